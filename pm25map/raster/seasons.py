"""A season: the same whole months of every year, which may run across the new year."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.dates.calendars import MONTH_NAMES, Date, month_number
from pm25map.raster.dates.sequence import dates_of, usual_days


@dataclass(frozen=True)
class Season:
    """The same whole months of every year, by default all twelve.

    A season that crosses the new year belongs to the year in which it starts.
    """

    first: int = 1
    last: int = 12

    @classmethod
    def read(cls, given: Any) -> "Season":
        """From two months, as names or numbers; in Python also from a text such as "Oct-Feb"."""
        ends = given.replace(" to ", "-").split("-") if isinstance(given, str) else given
        words = [str(end).strip() for end in (ends if isinstance(ends, Iterable) else [ends])]
        first, *last = [int(w) if w.isdecimal() else month_number(w) or 0 for w in words] or [0]
        if len(last) != 1 or not (1 <= first <= 12 and 1 <= last[0] <= 12):
            raise InputError(
                f"{named('season', *words)} is no season: give its first and its last month, as "
                f"in {named('season', 'Oct', 'Feb')}, or their numbers."
            )
        return cls(first, last[0])

    @classmethod
    def of(cls, data: Any) -> "Season":
        """The season to which a record or a result was restricted."""
        try:
            return cls.read(data.attrs["pm25map_season"])
        except KeyError:
            return cls()

    def __str__(self) -> str:
        return " to ".join(MONTH_NAMES[month - 1].capitalize() for month in (self.first, self.last))

    @property
    def months(self) -> list[int]:
        return [(self.first + n - 1) % 12 + 1 for n in range((self.last - self.first) % 12 + 1)]

    def years(self, dates: Sequence[Date]) -> np.ndarray:
        """The year of the season that each date lies in."""
        return np.array([date.year - (date.month < self.first) for date in dates])


def keep_season(data: xr.DataArray, given: Any) -> xr.DataArray:
    """The steps of a clean record that lie in a season. Without one, all of them."""
    if given is None:
        return data
    season, dates = Season.read(given), dates_of(data)
    if not dates or usual_days(dates) > 31:
        raise InputError(
            f"{named('season')} needs dated steps of a month or less: give such a record, or drop "
            "the option."
        )
    if not set(season.months) <= set((before := Season.of(data)).months):
        raise InputError(f"The data are already kept to {before}: choose months within that.")
    kept = np.flatnonzero(np.isin([date.month for date in dates], season.months))
    if not kept.size:
        raise InputError(f"No step lies in {season}: choose another {named('season')}.")
    return data.isel(time=kept).assign_attrs(pm25map_season=str(season))
