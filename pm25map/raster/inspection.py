"""Say what was understood of a raster, before any long work."""

import math

import numpy as np
import xarray as xr

from pm25map.raster.census import Cell, Census, take_census
from pm25map.raster.dates import cadence, dates_of, describe_gaps, show
from pm25map.raster.grid import Grid, standardize


def describe_raster(
    raster: xr.DataArray, window: int = 16, tau: float = 0.9, max_missing: float = 0.1
) -> dict[str, str]:
    """Lines of text by their headings. The data are read once, with bounded memory."""
    raster = standardize(raster)
    values = raster.data if raster.chunks else raster.chunk("auto").data
    grid, census = Grid.of(raster), take_census(values, window, tau, max_missing)
    units = f", in {raster.attrs['units']}" if raster.attrs.get("units") else ""
    block = math.prod(values.chunksize) * values.dtype.itemsize
    return {
        "Input": raster.attrs.get("inputs", "an array"),
        "Variable": f"{raster.name}{units}",
        "Grid": str(grid),
        "CRS": "latitude and longitude" if grid.geographic else grid.crs.name,
        "Cell size": _cell_size(grid),
        **_dates(raster),
        **_land(census, tau, max_missing),
        "Windows": _windows(census, grid, window),
        "Memory": f"{_size(raster.nbytes)} as {raster.dtype}, in blocks of up to {_size(block)}",
    }


def _cell_size(grid: Grid) -> str:
    def span(values: np.ndarray) -> str:
        ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        return " to ".join(dict.fromkeys(f"{end:.3g}" for end in ends))

    height, width = grid.cell_size_km(*(np.linspace(v[0], v[-1], 101) for v in (grid.y, grid.x)))
    return f"{span(height)} km high, {span(width)} km wide"


def _dates(raster: xr.DataArray) -> dict[str, str]:
    dates, steps = dates_of(raster), raster.sizes["time"]
    count = f"{steps:,} step{'s' * (steps > 1)}"
    if dates is None:
        return {"Dates": f"{count} without dates, so --time and --deseasonalize cannot be used"}
    spacing = cadence(dates)
    return {
        "Dates": f"{count}, {spacing}, {show(dates[0], spacing)} to {show(dates[-1], spacing)}",
        "Gaps": describe_gaps(dates) or "no date is absent",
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


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
