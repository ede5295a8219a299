"""The one rule for the cell of a place, and the window that is centred there."""

import math
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from pm25map.argument_types import Place
from pm25map.errors import InputError
from pm25map.raster import crs
from pm25map.raster.grid import Grid, is_geometry, point_of
from pm25map.raster.values import without_codes

OTHER_DATA = (
    "These are not the data that the map was made from ({}): give the same inputs and mask."
)


def coordinates_of(at: Any, wkt: str) -> tuple[float, float]:
    """A place's x and y, in the units of this CRS."""
    pair: Any = tuple(point_of(at, wkt) if is_geometry(at) else at if np.iterable(at) else ())
    if len(pair) != 2 or not all(isinstance(v, Real) and math.isfinite(v) for v in pair):
        raise InputError(f"{at} is not a place: give two numbers, longitude (or x) first.")
    return pair


def cells_of(grid: Grid, x: Any, y: Any, wkt: str | None = None) -> np.ndarray:
    """The flat position of each place's cell, or -1. Places are in this CRS, or else the grid's.

    As in GDAL, and so in a GIS, a cell holds its western and its northern edge.
    """
    if wkt and not crs.same(wkt, grid.wkt):
        x, y = crs.transformer(wkt, grid.wkt).transform(x, y)
    west, _, _, north = grid.bounds
    x, y = (np.where(np.isfinite(values), values, np.nan) for values in (x, y))
    east = np.round(x - west, 9) % 360 if grid.geographic else x - west
    column = np.floor(np.round(east / grid.columns.step, 7))
    row = grid.rows.size - 1 - np.floor(np.round((north - y) / grid.rows.step, 7))
    inside = (row >= 0) & (row < grid.rows.size) & (column >= 0) & (column < grid.columns.size)
    return np.where(inside, row * grid.columns.size + column, -1).astype(int)


def cell_at(grid: Grid, at: Place, what: str = "cell") -> tuple[int, int]:
    """The row and column of the cell that holds one place."""
    x, y = coordinates_of(at, grid.wkt)
    if (cell := int(cells_of(grid, x, y))) < 0:
        west, south, east, north = grid.bounds
        raise InputError(
            f"No {what} is centred near {x:.9g} {y:.9g}: give longitude (or x) first, "
            f"from {west:.9g} to {east:.9g}, then latitude (or y), from {south:.9g} to {north:.9g}."
        )
    return divmod(cell, grid.shape[1])


def nearest_window(centres: Grid, at: Place) -> tuple[int, int]:
    """`cell_at` on a map. A window reaches beyond its pixel, so those on the rim take the places
    up to half a step outside too."""
    x, y = coordinates_of(at, centres.wkt)
    if centres.geographic:
        x = centres.x.mean() + (x - centres.x.mean() + 180) % 360 - 180
    moved = []
    for value, axis in ((x, centres.columns), (y, centres.rows)):
        moved.append(float(np.clip(value, *axis.values[[0, -1]])))
        if abs(moved[-1] - value) > axis.step:
            return cell_at(centres, at, "window")
    return cell_at(centres, moved, "window")


def window_at(
    raster: xr.DataArray, centres: Grid, row: int, column: int, size: int
) -> xr.DataArray:
    """The part of a clean raster that is one window of a map."""
    grid = Grid.of(raster)
    north, east = centres.y[row] - grid.y[0], centres.x[column] - grid.x[0]
    east = east % 360 if grid.geographic else east
    corner = np.array([north / grid.rows.step, east / grid.columns.step]) - (size - 1) / 2
    first = corner.round().astype(int)
    fits = (first >= 0).all() and (first + size <= grid.shape).all()
    if not (crs.same(grid.wkt, centres.wkt) and fits and np.abs(corner - first).max() < 0.1):
        raise InputError(OTHER_DATA.format("they lack this window's cells"))
    return raster[:, first[0] : first[0] + size, first[1] : first[1] + size]


def records_of(window: xr.DataArray) -> np.ndarray:
    """A clean raster's values, shaped (rows, columns, steps)."""
    return without_codes(np.ascontiguousarray(window.values.transpose(1, 2, 0)))
