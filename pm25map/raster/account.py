"""What reading did to a raster, kept with it so that `inspect` can tell."""

from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr

from pm25map.raster.layout import Layout
from pm25map.raster.values.tally import Tally

_KEY = "pm25map_account"


@dataclass(frozen=True)
class Account:
    """Where the dates and the CRS came from, and the counts of the `values` that are read."""

    dates: str = "the coordinate time"
    crs: str = "the coordinate spatial_ref"
    selected: tuple[str, ...] = ()
    tallies: tuple[Tally, ...] = ()
    values: int = 0
    shape: tuple[int, ...] = ()


def with_account(
    raster: xr.DataArray, layout: Layout, dates: str, tallies: Sequence[Tally], values: int
) -> xr.DataArray:
    """It goes in the encoding, which xarray drops with any arithmetic and never writes."""
    origin, selected = layout.space.origin, layout.time.selected
    raster.encoding[_KEY] = Account(dates, origin, selected, (*tallies,), values, raster.shape)
    return raster


def account_of(raster: xr.DataArray) -> Account:
    """The counts of the whole do not hold for a part that was cut from it since."""
    account = raster.encoding.get(_KEY, Account())
    return account if account.shape == raster.shape else Account()
