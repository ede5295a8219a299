"""Say what was understood of a raster, before any long work."""

import math

import numpy as np
import xarray as xr

from pm25map.options import named
from pm25map.raster.account import Account, account_of
from pm25map.raster.dates.sequence import cadence, dates_of, describe_gaps, show
from pm25map.raster.grids.grid import Grid


def describe_input(raster: xr.DataArray) -> dict[str, str]:
    """Lines of text, by their headings, on how a clean and lazy raster was understood.

    Missing values are counted as the data are read. If all have been read in this process, for
    whatever purpose, nothing is read again. Otherwise they are read once, block by block.
    """
    grid, account = Grid.of(raster), account_of(raster)
    units = f", in {raster.attrs['units']}" if raster.attrs.get("units") else ""
    block = math.prod(getattr(raster.data, "chunksize", raster.shape)) * raster.dtype.itemsize
    system = "latitude and longitude" if grid.geographic else _projection(grid)
    return {
        "Input": raster.attrs.get("inputs", "an array"),
        "Variable": f"{raster.name}{units}",
        **({"Selected": "; ".join(account.selected)} if account.selected else {}),
        "Grid": str(grid),
        "CRS": f"{system}, from {account.crs}",
        "Cell size": _cell_size(grid),
        **_dates(raster, account.dates),
        **_missing(raster, account),
        "Memory": f"{_size(raster.nbytes)} as {raster.dtype}, in blocks of up to {_size(block)}",
    }


def _projection(grid: Grid) -> str:
    operation = grid.crs.coordinate_operation
    nameless = grid.crs.name.lower() in ("unknown", "undefined", "unnamed")
    return operation.method_name if nameless and operation else grid.crs.name


def _missing(raster: xr.DataArray, account: Account) -> dict[str, str]:
    if not account.tallies or not all(tally.complete for tally in account.tallies):
        count = int(raster.isnull().sum().compute(scheduler="threads"))
        # Causes are unknown if the values were read elsewhere, or changed since.
        if not account.tallies or not all(tally.complete for tally in account.tallies):
            return {"Missing": f"{count:,} of {raster.size:,} values are NaN"}
    counts = [item for tally in account.tallies for item in tally.totals().most_common()]
    missing = [(cause, count) for cause, count in counts if not cause.kept]
    causes = "; ".join(f"{count:,} {cause.text}" for cause, count in missing)
    total = f"{sum(count for _, count in missing):,} of {account.values:,} values"
    doubts = "; ".join(f"{count:,} {cause.text}" for cause, count in counts if cause.kept)
    lines = {"Missing": f"{total}: {causes}" if causes else total}
    return lines | {"Kept": doubts} if doubts else lines


def _cell_size(grid: Grid) -> str:
    def span(values: np.ndarray) -> str:
        ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        return " to ".join(dict.fromkeys(f"{end:.3g}" for end in ends))

    height, width = grid.cell_size_km(*(np.linspace(v[0], v[-1], 101) for v in (grid.y, grid.x)))
    return f"{span(height)} km high, {span(width)} km wide"


def _dates(raster: xr.DataArray, origin: str) -> dict[str, str]:
    dates, steps = dates_of(raster), raster.sizes["time"]
    count = f"{steps:,} step{'s' * (steps > 1)}"
    if dates is None:
        return {
            "Dates": (
                f"{count} without dates, so {named('time')} and {named('deseasonalize', True)} "
                f"need {named('dates')}"
            )
        }
    spacing = cadence(dates)
    return {
        "Dates": f"{count}, {spacing}, {show(dates[0], spacing)} to {show(dates[-1], spacing)}",
        "Dated by": origin,
        "Gaps": describe_gaps(dates) or "no date is absent",
    }


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
