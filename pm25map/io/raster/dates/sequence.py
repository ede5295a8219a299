"""A record's dates: their order, spacing and gaps, their places in the year, and seasons."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from pm25map.errors import InputError, listing
from pm25map.io.raster.dates.calendars import (
    MONTH_NAMES,
    Date,
    as_dates,
    duration,
    fields,
    make_date,
    month_number,
    run_of_dates,
)
from pm25map.io.raster.variables import quoted
from pm25map.options import named

_BOUND = re.compile(r"(\d{4})(?:-?(\d\d?)(?:-?(\d\d?)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d))?)?)?)?)?")


def dates_of(da: xr.DataArray) -> list[Date] | None:
    """The dates of a clean raster."""
    return as_dates(da["time"].values) if "time" in da.coords else None


def year_fraction(dates: Sequence[Date] | None) -> np.ndarray | None:
    """Each step's position in its year, in [0, 1). None without dates and for annual data."""
    if not dates or cadence(dates) == "annual":
        return None
    return places_in_year(dates, usual_days(dates))


def places_in_year(dates: Sequence[Date], step_days: float) -> np.ndarray:
    """The middle of each date's month or day or, for steps shorter than a day, the date itself."""
    if step_days >= 28:
        return np.array([(date.month - 0.5) / 12 for date in dates])
    whole_days = step_days >= 1
    fractions = []
    for date in dates:
        new_year = Date(date.year, 1, 1, calendar=date.calendar)
        days = (date - new_year).total_seconds() / 86400
        length = (Date(date.year + 1, 1, 1, calendar=date.calendar) - new_year).days
        fractions.append((int(days) + 0.5 if whole_days else days) / length)
    return np.array(fractions)


def usual_days(dates: Sequence[Date]) -> float:
    """The lower median of the days between sorted dates."""
    days = sorted(_days_between(dates))
    return days[(len(days) - 1) // 2] if days else 0.0


def cadence(dates: Sequence[Date]) -> str:
    """The spacing of sorted dates in words, such as "monthly" or "every 8 days"."""
    days = usual_days(dates)
    if days >= 360:
        return "annual"
    if 28 <= days <= 31:
        return "monthly"
    if days >= 1:
        return "daily" if days == 1 else f"every {days:g} days"
    return f"every {24 * days:g} h" if days else "one date"


def show(date: Date, spacing: str = "") -> str:
    """A date, no more precise than the cadence needs."""
    text = "{:04}-{:02}-{:02} {:02}:{:02}".format(*fields(date)).removesuffix(" 00:00")
    return text[: {"annual": 4, "monthly": 7}.get(spacing)]


def describe_gaps(dates: Sequence[Date]) -> str:
    """Which steps are absent from sorted dates; empty if none is."""
    spacing, step = cadence(dates), usual_days(dates)
    step = {"monthly": 30.44, "annual": max(step, 365.25)}.get(spacing, step)
    if not step:
        return ""
    absent = [round(days / step) - 1 for days in _days_between(dates)]
    after = [show(date, spacing) for date, n in zip(dates, absent, strict=False) if n > 0]
    total = sum(n for n in absent if n > 0)
    return f"{total} step{'s' if total > 1 else ''} absent, after {listing(after)}" if total else ""


def date_order(dates: Sequence[Date], origins: Sequence[str], remedy: str) -> list[int]:
    """Positions that sort the dates. `origins` names where each came from, and `remedy` says
    what to do about a date that comes twice."""
    for date, origin in zip(dates, origins, strict=True):
        if date.calendar != dates[0].calendar:
            raise InputError(
                f"{origin} uses the {date.calendar} calendar, but {origins[0]} the "
                f"{dates[0].calendar} one: give files of one calendar."
            )
    order = sorted(range(len(dates)), key=lambda i: fields(dates[i]))
    monthly = cadence([dates[i] for i in order]) == "monthly"
    for i, j in pairwise(order):
        one_month = fields(dates[i])[:2] == fields(dates[j])[:2] and (dates[j] - dates[i]).days < 27
        if dates[i] == dates[j] or (monthly and one_month):
            raise InputError(
                f"The date {show(dates[i])} comes twice, in "
                f"{' and '.join(dict.fromkeys((origins[i], origins[j])))}: {remedy}."
            )
    return order


def within(dates: Sequence[Date], period: Sequence[object], name: str = "time") -> list[int]:
    """Positions of the dates in an inclusive period. `2020-12` stands for that whole month, and
    None for the record's own start or end."""
    if isinstance(period, str) or not np.iterable(period) or len(period) != 2:
        raise InputError(f"{named(name)} takes a start and an end, such as 1998-01 2020-12.")
    start, end = (() if bound is None else _bound(bound, name) for bound in period)
    keys = [fields(date) for date in dates]
    kept = [i for i, key in enumerate(keys) if start <= key and key[: len(end)] <= end]
    if not kept:
        first, last = min(dates, key=fields), max(dates, key=fields)
        raise InputError(
            f"No step lies in {named(name, *(b if b is None else str(b) for b in period))}: "
            f"choose a start and a later end from {show(first)} to {show(last)}."
        )
    return kept


def regular_dates(start: str, step: str, count: int) -> list[Date]:
    """The dates that --dates START STEP stands for."""
    match = re.fullmatch(r"(\d{1,6})?[ -]?([A-Za-z]+)", step.strip(), re.ASCII)
    times, unit = (int(match[1] or 1), duration(match[2])) if match else (0, None)
    if not times or not unit or 0 < unit[1] < 1:
        raise InputError(
            f"The step {quoted(step)} of {named('dates')} is not understood: "
            "write it as 1year, 1month, 8days, 6h or 30min."
        )
    first = _bound(start, "dates")
    try:
        return run_of_dates(make_date(*first), (times * unit[0], times * unit[1]), count)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{named('dates')} {quoted(start)} {quoted(step)} gives dates that do not exist: "
            "correct it."
        ) from error


def _bound(bound: object, name: str) -> tuple[int, ...]:
    """The year, month and so on that the user gave for the option `name`, as far as they go."""
    match = _BOUND.fullmatch(str(bound).strip().removesuffix(".000000000"))
    parts = tuple(int(part) for part in match.groups() if part) if match else ()
    if not parts or not all(1 <= n <= most for n, most in zip(parts[1:], (12, 31), strict=False)):
        text = quoted(bound)[1:-1]
        raise InputError(f"{named(name)} {text} is not a date: write 2020, 2020-12 or 2020-12-31.")
    return parts


def _days_between(dates: Sequence[Date]) -> list[float]:
    return [(later - earlier).total_seconds() / 86400 for earlier, later in pairwise(dates)]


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
