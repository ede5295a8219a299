"""How a grid is cut into tiles, and what a job must offer to be run on each."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import xarray as xr

from pm25map.engine.staging import Cut
from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.grid import Grid
from pm25map.raster.reading import region_mask
from pm25map.version import __version__

MAX_TILE_BYTES = 2 << 30
_AUTOMATIC_TILE_BYTES = 256 << 20
_BYTES_PER_VALUE = 32  # the copies made while ranking
_SPAN = 32  # cells
_FEW_TILES = 2000
_SHORT_RECORD, _SHORT_RECORD_SPAN = 500, 64  # steps, and cells


@dataclass(frozen=True)
class Span:
    """A tile along one axis."""

    windows: slice
    cells: slice
    """All that its windows cover, halo included."""
    unshared: int
    """How many of those cells, from the first, no later tile has."""

    @property
    def size(self) -> int:
        return self.windows.stop - self.windows.start

    @property
    def inner(self) -> slice:
        """For a job on single cells: the tile's own, among those of it and its halo."""
        return slice(self.windows.start - self.cells.start, self.windows.stop - self.cells.start)

    def with_halo(self, halo: int, cells: int) -> "Span":
        """Also so many cells on each side, as far as an axis of `cells` has them."""
        wider = slice(max(self.cells.start - halo, 0), min(self.cells.stop + halo, cells))
        return replace(self, cells=wider)


def spans(cells: int, window: int, stride: int, tile: int) -> list[Span]:
    """Cut an axis into tiles of at most `tile` windows."""
    count, result = (cells - window) // stride + 1, []
    for first in range(0, count, tile):
        stop = min(first + tile, count)
        covered = slice(first * stride, (stop - 1) * stride + window)
        end = covered.stop if stop == count else min(covered.stop, stop * stride)
        result.append(Span(slice(first, stop), covered, end - covered.start))
    return result


def tile_bytes(shape: tuple[int, ...], window: int, stride: int, tile: int) -> int:
    steps, rows, columns = shape
    side = (tile - 1) * stride + window
    return min(side, rows) * min(side, columns) * steps * _BYTES_PER_VALUE


def block_size(shape: tuple[int, ...]) -> int:
    """Cells along the side of a block, for work on single cells.

    Over Asia, blocks of 32 x 32 spend 0.5 s more on Python's calls than blocks of 64 x 64, but for
    a long record they save much memory.
    """
    span = _SHORT_RECORD_SPAN if shape[0] <= _SHORT_RECORD else _SPAN
    return tile_size(shape, 1, 1, None, span)


def tile_size(
    shape: tuple[int, ...], window: int, stride: int, tile: int | None, span: int = _SPAN
) -> int:
    """Windows along a tile's side: the user's choice, checked, or one that suits the raster.

    That is about `span` cells or a multiple, where memory allows.
    """
    steps, rows, columns = shape
    memory = partial(tile_bytes, shape, window, stride)
    if tile is None:
        # Small tiles balance the work; huge rasters get larger ones to keep the graph small.
        blocks = math.ceil(math.sqrt(rows * columns / _FEW_TILES) / span)
        tile = max(blocks * span // stride, 1)
        while tile > 1 and memory(tile) > max(_AUTOMATIC_TILE_BYTES, min(2 * memory(1), 1 << 30)):
            tile = tile * 3 // 4
    if memory(tile) > MAX_TILE_BYTES:
        remedy = (
            f"use a smaller {named('tile')}"
            if tile > 1
            else f"use a smaller {named('window')}, or {named('time')}"
        )
        raise InputError(
            f"A tile of {tile} x {tile} windows and {steps:,} steps needs "
            f"{memory(tile) / 2**30:.1f} GiB; the limit is {MAX_TILE_BYTES >> 30} GiB: {remedy}."
        )
    return tile


Index = tuple[int, int]
Sample = Mapping[str, np.ndarray]


class Tile(NamedTuple):
    rows: Span
    columns: Span
    inside: np.ndarray | None
    """Which of its windows are in the region, if there is one."""

    @property
    def unshared(self) -> tuple[slice, slice]:
        """Its cells that no later tile has. Counts over these can be summed over all tiles."""
        return slice(self.rows.unshared), slice(self.columns.unshared)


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
        """The cache key of this work, for `fingerprint`."""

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
        """Its cache key: all that decides its results, beside the raster and its tiling."""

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
    """The approximate memory that one tile needs."""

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
        """Its cache key: all that decides its tiles, beside the raster's values."""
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
