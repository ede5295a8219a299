"""Land from another raster, at any resolution and in any CRS."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array
import numpy as np

from pm25map.errors import InputError
from pm25map.notices import notice
from pm25map.raster.blocks import Rules, lazy_array
from pm25map.raster.formats.location import Location
from pm25map.raster.grids import crs
from pm25map.raster.grids.axes import Axis
from pm25map.raster.grids.cropping import grid_blocks
from pm25map.raster.grids.grid import Grid
from pm25map.raster.limits import check_size
from pm25map.raster.sources import Source, scan_beside
from pm25map.raster.variables import naming

_LEAST_LAND = 0.5
_PATCH = 2048
"""Cells each way that are read at once from a mask in another CRS."""


def raster_mask(location: Location, grid: Grid, chunks: Any, name: str) -> dask.array.Array:
    """Land is where the mask's cell under a point holds at least 0.5, at its first step.

    The points move to the mask's CRS, as they do for polygons, so the mask is never resampled.
    """
    source = scan_beside(location, "mask")
    packing = source.reader.packing
    usual = tuple(fill for fill in packing.usual if fill != 255)  # in a mask, that is all land
    source = replace(source, reader=replace(source.reader, packing=replace(packing, usual=usual)))
    own = source.layout.space.grid
    if not crs.same(own.wkt, grid.wkt):
        y, x = (np.linspace(values[0], values[-1], 201) for values in (grid.y, grid.x))
        rows, columns, inside = cells_at(own, grid.wkt, y, x)
        _check_cover(source, rows[inside], columns[inside], inside.all())
        graph = {
            (name, *key): (partial(_land_of_block, source, block),)
            for key, block in grid_blocks(grid, chunks).items()
        }
        return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0), bool))
    rows, in_rows = _cells_under(own.rows, grid.y, False)
    columns, in_columns = _cells_under(own.columns, grid.x, grid.geographic)
    _check_cover(source, rows[in_rows], columns[in_columns], in_rows.all() and in_columns.all())
    y, x = (np.arange(cells.min(), cells.max() + 1) for cells in (rows, columns))
    step = source, int(source.layout.time.positions[0])
    land = lazy_array([step], y, x, name, Rules(packing.dtype))[0] >= _LEAST_LAND
    land = land[rows - rows.min()][:, columns - columns.min()] & in_rows[:, None] & in_columns
    return land.rechunk(chunks)


def _check_cover(source: Source, rows: np.ndarray, columns: np.ndarray, whole: Any) -> None:
    """`rows` and `columns` are the mask's cells under the data."""
    if not rows.size or not columns.size:
        raise InputError(
            f"The mask {source} ({source.layout.space.grid}) misses the data: "
            "give one that covers them."
        )
    with naming(f"The mask {source}"):
        check_size(1, int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1, "give a coarser mask")
    if not whole:
        notice(f"The mask {source} covers only part of the selection; the rest is not land.")


def _land_of_block(source: Source, block: Grid) -> np.ndarray:
    space, reader = source.layout.space, source.reader
    rows, columns, inside = cells_at(space.grid, block.wkt, block.y, block.x)
    patches = np.where(inside, rows // _PATCH * space.grid.columns.size + columns // _PATCH, -1)
    land = np.zeros(block.shape, bool)
    for patch in np.unique(patches[inside]):
        points = patches == patch
        y, x = rows[points], columns[points]
        box = space.rows[y.min() : y.max() + 1], space.columns[x.min() : x.max() + 1]
        values, _ = reader.read([source.layout.time.positions[:1], *box], reader.packing.dtype)
        land[points] = values[0, y - y.min(), x - x.min()] >= _LEAST_LAND
    return land


def cells_at(own: Grid, wkt: str, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """A grid's row and column at each (y[i], x[j]) of another CRS, and whether there is one."""
    east, north = crs.transformer(wkt, own.wkt).transform(*np.meshgrid(x, y))
    exists = np.isfinite(east) & np.isfinite(north)
    rows, in_rows = _cells_under(own.rows, np.where(exists, north, 0), False)
    columns, in_columns = _cells_under(own.columns, np.where(exists, east, 0), own.geographic)
    return rows, columns, exists & in_rows & in_columns


def _cells_under(axis: Axis, points: np.ndarray, wraps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The nearest cell to each point, and whether the point lies in it."""
    distance = points - axis.at(-0.5) + 1e-6 * axis.step
    cells = np.floor((distance % 360 if wraps else distance) / axis.step).astype(int)
    return cells.clip(0, axis.size - 1), (cells >= 0) & (cells < axis.size)
