"""What a per-tile job must offer, and all that is needed to run one beside the raster's values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import xarray as xr

from pm25map.engine.staging import Cut
from pm25map.engine.tiles import Span, spans, tile_bytes, tile_size
from pm25map.io.raster.grids.grid import Grid
from pm25map.io.raster.masks import region_mask
from pm25map.version import __version__

Index = tuple[int, int]
Sample = Mapping[str, np.ndarray]


class Tile(NamedTuple):
    rows: Span
    columns: Span
    inside: np.ndarray | None
    """Which of its windows are in the region, if there is one."""


@dataclass(frozen=True)
class TileResult:
    stack: np.ndarray
    """The job's `stacked` layers, shaped (layers, window rows, window columns)."""
    counts: Mapping[str, float] = field(default_factory=dict)
    """Whatever the job wants summed over all tiles."""
    sample: Sample = field(default_factory=dict)
    """For its `second_pass`. Those of all tiles are held at once, so it must be small."""

    def read(self, name: str) -> np.ndarray:
        """One array of the `sample`, as a tile that was saved to disk gives it."""
        return self.sample[name]


class CellWork(Protocol):
    """Work that needs no neighbours, and so is done once for each cell, whatever tiles and jobs
    use it."""

    @property
    def facts(self) -> object:
        """Equal facts mean equal work. See `fingerprint`."""

    def __call__(self, values: np.ndarray) -> Any:
        """One block of cells, from its values shaped (rows, columns, steps)."""

    def join(self, blocks: Sequence[tuple[Cut, Any]], shape: tuple[int, int]) -> Any:
        """A tile's input, from the blocks that it touches."""


class SecondPass(Protocol):
    """Layers that depend on all tiles: a model is fitted to their samples, and applied to each."""

    @property
    def layers(self) -> tuple[str, ...]: ...

    def fit(self, samples: Sequence[Sample]) -> Any: ...

    def apply(
        self, fitted: Any, rows: slice, columns: slice, layers: Mapping[str, np.ndarray]
    ) -> Mapping[str, np.ndarray]:
        """Its layers at these windows, from the job's `stacked` ones. Any left out are NaN."""


class TileJob(ABC):
    """Every worker holds one copy. It knows nothing of Dask or files."""

    @property
    @abstractmethod
    def layers(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def facts(self) -> object:
        """With the raster and its tiling, these decide every result. See `fingerprint`."""

    @property
    def stacked(self) -> tuple[str, ...]:
        """What `run` gives: the layers that no second pass adds, and any that only it reads."""
        return self.layers

    @property
    def second_pass(self) -> SecondPass | None:
        return None

    @property
    def inputs(self) -> tuple[CellWork | None, ...]:
        """What `run` is given of a tile's cells. None is their values (rows, columns, steps)."""
        return (None,)

    @property
    def requirement(self) -> Callable[[], None] | None:
        """A check, if one is needed, that raises an InputError on a machine unfit for the job."""
        return None

    def loaded(self) -> "TileJob":
        """Itself, once it has loaded what all tiles need. Meanwhile, other threads read."""
        return self

    @abstractmethod
    def run(self, tile: Tile, /, *inputs: Any, **_: Any) -> TileResult:
        """One tile, from one argument for each of `inputs`."""

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        """Finish a result, perhaps lazy, from the counts of all tiles. An InputError refuses it."""
        return result

    def fit(self, samples: Sequence[Sample]) -> Any:
        return None if self.second_pass is None else self.second_pass.fit(samples)

    def finish(self, fitted: Any, rows: Span, columns: Span, stack: np.ndarray) -> np.ndarray:
        """A tile's `layers`, from its `stacked` ones."""
        if self.second_pass is None:
            return stack
        planes = dict(zip(self.stacked, stack, strict=True))
        planes |= self.second_pass.apply(fitted, rows.windows, columns.windows, planes)
        empty = np.full(stack.shape[1:], np.nan, np.float32)
        return np.stack([planes.get(name, empty) for name in self.layers], dtype=np.float32)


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
    task_bytes: int
    """About what one tile needs."""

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
        size = (steps, *grid.shape), window + 2 * halo, stride
        tile = tile_size(*size, tile)
        rows, columns = (
            [span.with_halo(halo, cells) for span in spans(cells, window, stride, tile)]
            for cells in grid.shape
        )
        centres = grid.windows(window, stride)
        inside = None if region is None else region_mask(region, centres, _chunks(rows, columns))
        return cls(job, rows, columns, centres, inside, attrs, tile_bytes(*size, tile))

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
        return __version__, self.job.facts, self.centres, self.chunks, region

    def finishing(
        self, fitted: Any, stack_of: Callable[[Index], np.ndarray], tiles: Sequence[Index]
    ) -> tuple[np.ndarray, list[Callable[[], None]]]:
        """An array for the job's layers over a rectangle of tiles, and for each tile the call that
        fills its part, from its stack and from what the job has `fit` to all samples."""
        (top, left), (bottom, right) = tiles[0], tiles[-1]
        south, west = self.rows[top].windows.start, self.columns[left].windows.start
        shape = self.rows[bottom].windows.stop - south, self.columns[right].windows.stop - west
        whole = np.empty((len(self.job.layers), *shape), np.float32)

        def fill(index: Index) -> None:
            rows, columns = self.rows[index[0]], self.columns[index[1]]
            part = whole[:, rows.windows.start - south :, columns.windows.start - west :]
            layers = self.job.finish(fitted, rows, columns, stack_of(index))
            part[:, : rows.size, : columns.size] = layers

        return whole, [partial(fill, index) for index in tiles]


def _chunks(*axes: list[Span]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(span.size for span in axis) for axis in axes)
