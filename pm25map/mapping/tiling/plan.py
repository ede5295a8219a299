"""What a per-tile job must offer, and all that is needed to run one beside the raster's values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain, product
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

import numpy as np
import xarray as xr

from pm25map import __version__
from pm25map.mapping.tiling.tiles import Span, spans, tile_size
from pm25map.outputs.maps import label_map
from pm25map.raster.grids.grid import Grid
from pm25map.raster.masks import region_mask
from pm25map.work_folders import fingerprint

Index = tuple[int, int]


@dataclass(frozen=True)
class TileResult:
    stack: np.ndarray
    """The job's layers, shaped (layers, window rows, window columns)."""
    counts: Mapping[str, float] = field(default_factory=dict)
    """Whatever the job wants summed over all tiles."""


class TileJob(Protocol):
    """Every worker holds one copy. It knows nothing of Dask or files."""

    @property
    def layers(self) -> tuple[str, ...]: ...

    @property
    def facts(self) -> object:
        """With the raster and its tiling, these decide every result. See `fingerprint`."""

    def run(
        self, values: np.ndarray, rows: Span, columns: Span, inside: np.ndarray | None
    ) -> TileResult:
        """One tile, from its cells' values shaped (rows, columns, steps)."""

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        """Finish a result, perhaps lazy, from the counts of all tiles. An InputError refuses it."""


@runtime_checkable
class SharingJob(Protocol):
    """A job whose `run` has two stages. Jobs with equal `cell_facts` do the first only once."""

    @property
    def cell_facts(self) -> object: ...

    def cell_work(self, values: np.ndarray) -> Any: ...

    def window_work(
        self, done: Any, rows: Span, columns: Span, inside: np.ndarray | None
    ) -> TileResult:
        """`done` starts at the tile's first cell, and may reach beyond its last."""


Job = TypeVar("Job", bound=TileJob, covariant=True)


@dataclass(frozen=True)
class Plan(Generic[Job]):
    job: Job
    rows: list[Span]
    columns: list[Span]
    centres: Grid
    inside: Any
    """Which windows are in the region, as a lazy array chunked like the tiles; or None."""
    attrs: dict[str, Any]

    @classmethod
    def over(
        cls,
        job: Any,
        grid: Grid,
        steps: int,
        attrs: dict[str, Any],
        *,
        window: int = 1,
        stride: int = 1,
        tile: int | None = None,
        region: Any = None,
        halo: int = 0,
    ) -> "Plan[Job]":
        """Cut a grid into tiles of windows. A job on single cells has windows of one, and
        may ask for a `halo` of cells around each tile."""
        tile = tile_size((steps, *grid.shape), window + 2 * halo, stride, tile)
        rows, columns = (
            [span.with_halo(halo, cells) for span in spans(cells, window, stride, tile)]
            for cells in grid.shape
        )
        centres = grid.windows(window, stride)
        inside = None if region is None else region_mask(region, centres, _chunks(rows, columns))
        return cls(job, rows, columns, centres, inside, attrs)

    @property
    def tiles(self) -> list[Index]:
        return list(product(range(len(self.rows)), range(len(self.columns))))

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return _chunks(self.rows, self.columns)

    @property
    def facts(self) -> tuple[object, ...]:
        """With the raster's values, these decide every tile."""
        region = None if self.inside is None else self.inside.name
        device = getattr(self.job, "device", None)  # tiles of a faulty GPU must not be reused
        return __version__, self.job.facts, self.centres, self.chunks, region, device

    def shares_with(self, other: "Plan[Any]") -> bool:
        """Whether their tiles start at the same cells, and treat each cell alike."""
        if not (isinstance(self.job, SharingJob) and isinstance(other.job, SharingJob)):
            return False
        pairs = chain(*map(zip, (self.rows, self.columns), (other.rows, other.columns)))
        aligned = all(a.cells.start == b.cells.start for a, b in pairs)
        return aligned and fingerprint(self.job.cell_facts) == fingerprint(other.job.cell_facts)

    def join(self, stacks: Iterable[tuple[Index, np.ndarray]]) -> np.ndarray:
        """The stacks of all tiles as one."""
        whole = np.empty((len(self.job.layers), *self.centres.shape), np.float32)
        for (i, j), stack in stacks:
            whole[:, self.rows[i].windows, self.columns[j].windows] = stack
        return whole

    def label(self, stack: Any) -> xr.Dataset:
        """The whole stack, lazy or not, as a map."""
        return label_map(dict(zip(self.job.layers, stack, strict=True)), self.centres, self.attrs)


def _chunks(*axes: list[Span]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(span.size for span in axis) for axis in axes)
