"""Keep an account of how a raster was read, and describe it for `inspect`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pm25map.io.raster.dates.sequence import cadence, dates_of, describe_gaps, show
from pm25map.io.raster.grids.grid import Grid
from pm25map.io.raster.layout import Layout
from pm25map.io.raster.values.missing import Tally
from pm25map.options import named

_KEY = "pm25map_account"


@dataclass(frozen=True)
class Account:
    """A record of how a raster was read.

    `dates` and `crs` say where those came from, and `selected` which entries `select` kept.
    `tallies` count the missing ones among the `values` values that are read.
    """

    dates: str = "the coordinate time"
    crs: str = "the coordinate spatial_ref"
    selected: tuple[str, ...] = ()
    tallies: tuple[Tally, ...] = ()
    values: int = 0
    shape: tuple[int, ...] = ()


def with_account(
    raster: xr.DataArray, layout: Layout, dates: str, tallies: Sequence[Tally], values: int
) -> xr.DataArray:
    """Attach an `Account` to the raster's encoding, which xarray drops with any arithmetic and
    never writes to a file.
    """
    origin, selected = layout.space.origin, layout.time.selected
    raster.encoding[_KEY] = Account(dates, origin, selected, (*tallies,), values, raster.shape)
    return raster


def account_of(raster: xr.DataArray) -> Account:
    """The raster's `Account`, or a blank one if the raster was cut since it was read."""
    account = raster.encoding.get(_KEY, Account())
    return account if account.shape == raster.shape else Account()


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
    """The lines on missing values, and on doubtful values that were kept."""
    if not account.tallies or not all(tally.complete for tally in account.tallies):
        count = int(raster.isnull().sum().compute(scheduler="threads"))
        # Causes are unknown if the values were read elsewhere, or changed since.
        if not account.tallies or not all(tally.complete for tally in account.tallies):
            return {"Missing": f"{count:,} of {raster.size:,} values are NaN"}
    counts = [item for tally in account.tallies for item in tally.totals().most_common()]
    missing = [(cause, count) for cause, count in counts if not cause.kept]
    causes = "; ".join(f"{count:,} {cause.text}" for cause, count in missing)
    total = f"{sum(count for _, count in missing):,} of {account.values:,} values"
    doubtful = "; ".join(f"{count:,} {cause.text}" for cause, count in counts if cause.kept)
    lines = {"Missing": f"{total}: {causes}" if causes else total}
    return lines | {"Kept": doubtful} if doubtful else lines


def _cell_size(grid: Grid) -> str:
    def span(values: np.ndarray) -> str:
        ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        return " to ".join(dict.fromkeys(f"{end:.3g}" for end in ends))

    height, width = grid.cell_size_km(*grid.spaced_points(101))
    return f"{span(height)} km high, {span(width)} km wide"


def _dates(raster: xr.DataArray, origin: str) -> dict[str, str]:
    dates, steps = dates_of(raster), raster.sizes["time"]
    count = f"{steps:,} step{'s' if steps > 1 else ''}"
    if dates is None:
        options = f"{named('time')} and {named('deseasonalize', True)}"
        return {"Dates": f"{count} without dates, so {options} need {named('dates')}"}
    spacing = cadence(dates)
    return {
        "Dates": f"{count}, {spacing}, {show(dates[0], spacing)} to {show(dates[-1], spacing)}",
        "Dated by": origin,
        "Gaps": describe_gaps(dates) or "no date is absent",
    }


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
