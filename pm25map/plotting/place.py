"""Find the window at a place, and the cells of the raster from which it was estimated."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import xarray as xr

from pm25map.errors import InputError
from pm25map.plotting.frame import degrees
from pm25map.raster.grids import crs
from pm25map.raster.grids.grid import Grid

OTHER_DATA = (
    "These are not the data that the map was made from ({}): give the same inputs and mask."
)


def name_place(grid: Grid, x: float, y: float) -> str:
    if grid.geographic:
        return f"{degrees(y, 'NS')} {degrees(x, 'EW')}"
    return f"x = {x:.9g}, y = {y:.9g}"


def nearest_window(centres: Grid, at: Sequence[float]) -> tuple[int, int]:
    """The row and column of the window centred nearest to (x, y)."""
    if len(at) != 2 or not all(isinstance(v, Real) and np.isfinite(v) for v in at):
        raise InputError(f"{at} is not a place: give two numbers, longitude (or x) first.")
    west, south, east, north = centres.bounds
    x, y = west + (at[0] - west) % 360 if centres.geographic else at[0], at[1]
    if not (west <= x <= east and south <= y <= north):
        raise InputError(
            f"No window is centred near {at[0]:.9g} {at[1]:.9g}: give longitude (or x) first, "
            f"from {west:.9g} to {east:.9g}, then latitude (or y), from {south:.9g} to {north:.9g}."
        )
    return int(np.abs(centres.y - y).argmin()), int(np.abs(centres.x - x).argmin())


def window_cells(
    raster: xr.DataArray, centres: Grid, row: int, column: int, size: int
) -> np.ndarray:
    """The values of a clean raster in one window of a map, shaped (rows, columns, steps)."""
    grid = Grid.of(raster)
    north, east = centres.y[row] - grid.y[0], centres.x[column] - grid.x[0]
    east = east % 360 if grid.geographic else east
    corner = np.array([north / grid.rows.step, east / grid.columns.step]) - (size - 1) / 2
    first = corner.round().astype(int)
    fits = (first >= 0).all() and (first + size <= grid.shape).all()
    if not (crs.same(grid.wkt, centres.wkt) and fits and np.abs(corner - first).max() < 0.1):
        raise InputError(OTHER_DATA.format("they lack this window's cells"))
    cells = raster[:, first[0] : first[0] + size, first[1] : first[1] + size].values
    return np.ascontiguousarray(cells.transpose(1, 2, 0))
