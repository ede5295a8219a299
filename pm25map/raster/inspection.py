"""Say what was understood of a raster, before any long work."""

import math

import numpy as np
import xarray as xr

from pm25map.raster.dates.sequence import cadence, dates_of, describe_gaps, show
from pm25map.raster.grids.grid import Grid


def describe_input(raster: xr.DataArray) -> dict[str, str]:
    """Lines of text, by their headings, on how a clean and lazy raster was understood."""
    grid = Grid.of(raster)
    units = f", in {raster.attrs['units']}" if raster.attrs.get("units") else ""
    block = math.prod(raster.data.chunksize) * raster.dtype.itemsize
    return {
        "Input": raster.attrs.get("inputs", "an array"),
        "Variable": f"{raster.name}{units}",
        "Grid": str(grid),
        "CRS": "latitude and longitude" if grid.geographic else grid.crs.name,
        "Cell size": _cell_size(grid),
        **_dates(raster),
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


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
