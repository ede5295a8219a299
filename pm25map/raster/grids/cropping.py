"""Choose the cells of a box, and average blocks of cells."""

from collections.abc import Sequence

import dask.array
import numpy as np

from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.grids.axes import Axis
from pm25map.raster.grids.grid import Grid


def crop(grid: Grid, bbox: Sequence[float] | None) -> tuple[Grid, np.ndarray, np.ndarray]:
    """The grid of the cells whose centres lie in the box, and their rows and columns."""
    if bbox is None:
        return grid, np.arange(grid.rows.size), np.arange(grid.columns.size)
    text = named("bbox", *map(float, bbox))
    if len(bbox) != 4 or not np.isfinite(bbox).all() or bbox[1] > bbox[3]:
        raise InputError(f"{text} is not a box: give west, south, east and north, in that order.")
    west, south, east, north = bbox
    rows = _between(grid.rows, south, north)
    columns = (_around if grid.geographic else _between)(grid.columns, west, east)
    if not rows.size or not columns.size:
        raise InputError(
            f"{text} holds no cell of the data ({grid}): choose a box within them, in their units."
        )
    if (np.diff(columns) != 1).any() and not grid.columns.circles_globe:
        raise InputError(
            f"{text} cuts two separate pieces from the data ({grid}): "
            "give west before east, or map the pieces one by one."
        )
    across = grid.columns.part(columns[0], columns.size)
    across = across.wrapped() if grid.geographic else across
    return Grid(grid.rows.part(rows[0], rows.size), across, grid.wkt), rows, columns


def _between(axis: Axis, low: float, high: float) -> np.ndarray:
    slack = 1e-6 * axis.step
    return np.flatnonzero((axis.values >= low - slack) & (axis.values <= high + slack))


def _around(axis: Axis, west: float, east: float) -> np.ndarray:
    """Columns from `west` eastwards to `east`, in either longitude convention."""
    slack = 1e-6 * axis.step
    width = east - west if east >= west else (east - west) % 360
    eastwards = (axis.values - west + slack) % 360
    columns = np.flatnonzero(eastwards <= width + 2 * slack)
    return columns[np.argsort(eastwards[columns])] if axis.circles_globe else columns


def grid_blocks(grid: Grid, chunks: Sequence[Sequence[int]]) -> dict[tuple[int, int], Grid]:
    """The grid of each block of an array with these chunks."""
    rows, columns = (
        [axis.part(sum(sizes[:i]), size) for i, size in enumerate(sizes)]
        for axis, sizes in zip((grid.rows, grid.columns), chunks, strict=True)
    )
    return {(i, j): Grid(y, x, grid.wkt) for i, y in enumerate(rows) for j, x in enumerate(columns)}


def whole_blocks(
    grid: Grid, rows: np.ndarray, columns: np.ndarray, size: int
) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Drop what is left over by blocks of size x size cells from the south-west corner."""
    if size > min(grid.shape):
        raise InputError(
            f"{named('coarsen', size)} is more than the selection ({grid}): choose less."
        )
    height, width = (cells - cells % size for cells in grid.shape)
    part = Grid(grid.rows.part(0, height), grid.columns.part(0, width), grid.wkt)
    return part, rows[:height], columns[:width]


def average_blocks(
    values: dask.array.Array, grid: Grid, size: int
) -> tuple[dask.array.Array, Grid]:
    """Average size x size cells of a grid that `whole_blocks` has trimmed."""
    coarse = grid.windows(size, size)
    counts = [np.diff(np.unique(np.cumsum((0, *chunks)) // size)) for chunks in values.chunks[1:]]
    values = values.rechunk((values.chunks[0], *(tuple((n * size).tolist()) for n in counts)))
    chunks = (values.chunks[0], *(tuple(n.tolist()) for n in counts))
    return values.map_blocks(_average, size, chunks=chunks, meta=values._meta), coarse


def _average(values: np.ndarray, size: int) -> np.ndarray:
    """A block needs half of its cells, lest a sliver of coast stand for the whole."""
    steps, rows, columns = values.shape
    blocks = values.reshape(steps, rows // size, size, columns // size, size)
    valid = ~np.isnan(blocks)
    count = valid.sum(axis=(2, 4))
    total = blocks.sum(axis=(2, 4), dtype=np.float64, where=valid)
    return np.where(2 * count >= size**2, total / np.maximum(count, 1), np.nan).astype(values.dtype)
