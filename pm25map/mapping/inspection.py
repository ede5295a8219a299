"""Say what a map would make of a raster, before any long work."""

import math

import xarray as xr

from pm25map.margins.census import Cell, Census, take_census
from pm25map.raster.arrays import standardize
from pm25map.raster.grids.grid import Grid
from pm25map.raster.inspection import describe_input


def describe_raster(
    raster: xr.DataArray, window: int = 16, tau: float = 0.9, max_missing: float = 0.1
) -> dict[str, str]:
    """Lines of text by their headings. The data are read once, with bounded memory."""
    raster = standardize(raster)
    raster = raster if raster.chunks else raster.chunk("auto")
    census = take_census(raster.data, window, tau, max_missing)
    return {
        **describe_input(raster),
        **_land(census, tau, max_missing),
        "Windows": _windows(census, Grid.of(raster), window),
    }


def _land(census: Census, tau: float, max_missing: float) -> dict[str, str]:
    cells = census.cells
    land = cells[Cell.LAND] + cells[Cell.LAND_WITH_GAPS]
    lines = {
        "Land": f"{land:,} of {sum(cells.values()):,} cells, "
        f"{cells[Cell.LAND_WITH_GAPS]:,} of them with missing steps",
        "Not land": f"{cells[Cell.NO_DATA]:,} without data, "
        f"{cells[Cell.TOO_MANY_GAPS]:,} missing over {100 * max_missing:g}% of steps, "
        f"{cells[Cell.NEVER_EXCEEDS]:,} constant or never above tau = {tau:g}",
    }
    if census.tied is not None:
        lines["Ties"] = (
            f"{census.tied:.1%} of exceedances equal another value of their cell "
            f"(from {census.sampled:,} land cells)"
        )
    return lines


def _windows(census: Census, grid: Grid, window: int) -> str:
    possible = math.prod(max(size - window + 1, 0) for size in grid.shape)
    text = f"{census.windows:,} complete {window} x {window} windows, of {possible:,}"
    if census.windows:
        return text
    return f"{text}: try a larger area, a smaller --window, or a lower --min-land when mapping"
