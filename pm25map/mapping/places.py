"""Find the window at a place, and cut its cells from the raster."""

import math
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from pm25map.argument_types import Place
from pm25map.errors import InputError
from pm25map.raster.geometries import is_geometry, point_of
from pm25map.raster.grids import crs
from pm25map.raster.grids.grid import Grid

OTHER_DATA = (
    "These are not the data that the map was made from ({}): give the same inputs and mask."
)


def coordinates_of(at: Any, grid: Grid) -> tuple[float, float]:
    """A place's x and y, in the grid's own units."""
    pair: Any = tuple(point_of(at, grid.wkt) if is_geometry(at) else at if np.iterable(at) else ())
    if len(pair) != 2 or not all(isinstance(v, Real) and math.isfinite(v) for v in pair):
        raise InputError(f"{at} is not a place: give two numbers, longitude (or x) first.")
    return pair


def nearest_window(centres: Grid, at: Place, what: str = "window") -> tuple[int, int]:
    """The row and column of the window, or cell, nearest to (x, y) and at most one step away."""
    at = coordinates_of(at, centres)
    west, south, east, north = centres.bounds
    x, y, middle = at[0], at[1], (west + east) / 2
    if centres.geographic:
        x = middle + (x - middle + 180) % 360 - 180
    up, along = np.abs(centres.y - y), np.abs(centres.x - x)
    if up.min() > centres.rows.step or along.min() > centres.columns.step:
        raise InputError(
            f"No {what} is centred near {at[0]:.9g} {at[1]:.9g}: give longitude (or x) first, "
            f"from {west:.9g} to {east:.9g}, then latitude (or y), from {south:.9g} to {north:.9g}."
        )
    return int(up.argmin()), int(along.argmin())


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
    return np.ascontiguousarray(window.values.transpose(1, 2, 0))
