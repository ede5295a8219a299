"""Dates in any CF calendar: parsing and arithmetic, a record's spacing and gaps, and seasons."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import cftime
import numpy as np
import xarray as xr

from pm25map.errors import InputError, listing
from pm25map.options import named
from pm25map.raster.variables import quoted

Date = cftime.datetime
STANDARD = "proleptic_gregorian"
HOUR, DAY = 3600, 86400  # seconds

_UNITS = {
    "ns|nanosecond": (0, 1e-9),
    "us|microsecond": (0, 1e-6),
    "ms|msec|millisecond": (0, 1e-3),
    "s|sec|second": (0, 1),
    "min|minute": (0, 60),
    "h|hr|hour|hourly": (0, HOUR),
    "d|day|daily": (0, DAY),
    "w|week|weekly": (0, 7 * DAY),
    "mo|mon|month|monthly": (1, 0),
    "y|yr|year|yearly|annual": (12, 0),
}

YEARS = range(1850, 2101)
"""The numbers that are taken for years where nothing says that they are."""
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)

_MOMENT = re.compile(
    r"(?:(\d{4})(\d\d)(\d\d)?|(\d{1,4})(?:[-/.](\d\d?)(?:[-/.](\d\d?))?)?)"
    r"(?:(?:[t_ ]|, |(?<=\d{8}))"
    r"(?:(\d\d)(\d\d)(\d\d)?|(\d\d?)(?::(\d\d?)(?::(\d\d?))?)?)(?:\.\d*)?)?"
    r" ?(?:\(?(?![ap]m)[a-z]{1,5}(?: time)?\)?)? ?(?:([+-]|(?<= ))(\d\d?)(?::?(\d\d))?)?"
)
_WORDY_DAY = re.compile(r"^(\d\d?)[- ]([a-z]{3,9})[- ](\d{4})")


def duration(text: str) -> tuple[int, float] | None:
    """A length of time such as "month", "8days" or "24-hr" as (months, seconds), of which one is
    zero. None if the text is something else.
    """
    match = re.fullmatch(r"([0-9]{1,6})?[ -]*([a-z]+)", text.strip().lower())
    if match and (count := int(match[1] or 1)):
        for spellings, (months, seconds) in _UNITS.items():
            if re.fullmatch(f"(?:{spellings})s?", match[2]):
                return count * months, count * seconds
    return None


def make_date(*parts: Any, calendar: str = STANDARD) -> Date:
    """The first moment of a year, a month, a day and so on."""
    given: Any = (*map(int, parts), *(1, 1)[len(parts) - 1 :])
    idealised = calendar in ("noleap", "all_leap", "360_day")
    if not (0 if idealised else 1) <= given[0] <= 9999:
        raise ValueError(f"there is no year {given[0]}")
    return Date(*given, calendar=calendar)  # type: ignore[misc]


def day_of_year(year: int, day: int, calendar: str = STANDARD) -> Date:
    date = make_date(year, calendar=calendar) + timedelta(min(max(day, 1), 367) - 1)
    if day < 1 or date.year != year:
        raise ValueError(f"{year} has no day {day}")
    return date


def add_months(start: Date, months: float) -> Date:
    """Count calendar months. A fraction never carries a date into the next month."""
    whole = math.floor(months + 0.01)
    year, month = divmod(12 * start.year + start.month - 1 + whole, 12)
    first = make_date(year, month + 1, 1, *fields(start)[3:], calendar=start.calendar)
    days = start.day - 1 + int(max(months - whole, 0) * first.daysinmonth)
    return first + timedelta(min(days, first.daysinmonth - 1))


def months_between(start: Date, end: Date) -> int:
    """The calendar months from one date's month to another's."""
    return 12 * (end.year - start.year) + end.month - start.month


def run_of_dates(start: Date, step: tuple[int, float], count: int) -> list[Date]:
    """`count` dates from `start`, which are one `duration` apart."""
    months, seconds = step
    if months:
        return [add_months(start, months * i) for i in range(count)]
    # This raises a ValueError if the last year is out of range.
    make_date(start.year + seconds * (count - 1) / (365.25 * DAY), calendar=start.calendar)
    return [start + timedelta(seconds=seconds * i) for i in range(count)]


def fields(date: Date) -> tuple[int, int, int, int, int, int]:
    return date.year, date.month, date.day, date.hour, date.minute, date.second


def normalized(date: Date) -> Date:
    """Round a date to seconds. Gregorian dates after 1582 all get the proleptic calendar."""
    if date.microsecond:
        date += timedelta(milliseconds=500)
    calendar = getattr(date, "calendar", STANDARD) or STANDARD
    gregorian = calendar in ("standard", "gregorian") and date.year > 1582
    parts: Any = fields(date)
    return Date(*parts, calendar=STANDARD if gregorian else calendar)  # type: ignore[misc]


def as_dates(values: np.ndarray) -> list[Date] | None:
    """The values of a coordinate, if they are dates already."""
    values = np.ravel(values)
    if values.dtype.kind == "M":
        if np.isnat(values).any():
            raise ValueError("some dates are missing")
        values = (values + np.timedelta64(500, "ms")).astype("datetime64[s]").astype(object)
    if not all(isinstance(value, datetime | Date) for value in values):
        return None
    return [normalized(value) for value in values]


def to_coordinate(dates: list[Date]) -> np.ndarray:
    """datetime64 where it can hold the dates, else the cftime objects that xarray knows."""
    if all(date.calendar == STANDARD and 1678 <= date.year <= 2261 for date in dates):
        return np.array([datetime(*fields(date)) for date in dates], "datetime64[ns]")
    kind = type(cftime.num2date(0, "days since 2000-01-01", dates[0].calendar))
    return np.array([kind(*fields(date)) for date in dates])


def parse_moment(text: str) -> tuple[tuple[int, ...], int]:
    """The year, month and so on, as far as the text gives them, and its minutes east of UTC.

    This reads ISO 8601 and the looser forms of CF's time units, such as "2010-1-1 0:0 +8".
    """
    text = _WORDY_DAY.sub(lambda m: f"{m[3]}-{month_number(m[2])}-{m[1]}", text.strip().lower())
    if match := _MOMENT.fullmatch(text):
        *parts, sign, hours, minutes = match.groups()
        day, clock = ([int(part) for part in half if part] for half in (parts[:6], parts[6:]))
        zone = (-1 if sign == "-" else 1) * (60 * int(hours or 0) + int(minutes or 0))
        exists = all(1 <= n <= most for n, most in zip(day[1:], (12, 31), strict=False))
        if exists and abs(zone) <= 14 * 60 and (len(day) == 3 or not clock):
            return (*day, *clock), zone
    raise ValueError("the origin is not a date")


def month_number(word: str) -> int | None:
    """The number of a month from its English name, whole or cut to three letters or more."""
    numbers = (i for i, name in enumerate(MONTH_NAMES, 1) if name.startswith(word.lower()))
    return next(numbers, None) if len(word) >= 3 else None


def decimal_years(years: np.ndarray, calendar: str = STANDARD) -> list[Date]:
    """The dates of decimal years. If the steps are months, 2010.0 and 2010.042 are both January."""
    gaps = np.diff(np.unique(years)) * 12
    if gaps.size and gaps.min() > 0.85:
        # Months differ in length, so the first of a month lies only near a twelfth of the year.
        starts = np.abs(years * 12 - np.round(years * 12)).max() < 0.2
        months = np.floor(years * 12 + (0.2 if starts else 0.01)).astype(int)
        return [make_date(month // 12, month % 12 + 1, calendar=calendar) for month in months]
    dates = []
    for year in years + (0 if gaps.size else 0.0005):  # a lone 2010.083 is February
        start, end = (make_date(int(year) + n, calendar=calendar) for n in (0, 1))
        dates.append(start + timedelta(hours=round(year % 1 * (end - start).days * 24)))
    return dates if gaps.size else [dates[0].replace(hour=0)] * len(dates)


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
        days = (date - new_year).total_seconds() / DAY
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
    spacing = cadence(dates)
    step = usual_days(dates)
    step = {"monthly": 30.44, "annual": max(step, 365.25)}.get(spacing, step)
    if not step:
        return ""
    absent = [round(days / step) - 1 for days in _days_between(dates)]
    after = [show(date, spacing) for date, n in zip(dates, absent, strict=False) if n > 0]
    total = sum(n for n in absent if n > 0)
    return f"{total} step{'s' if total > 1 else ''} absent, after {listing(after)}" if total else ""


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
    length = duration(step)
    if not length or 0 < length[1] < 1:
        raise InputError(
            f"The step {quoted(step)} of {named('dates')} is not understood: "
            "write it as 1year, 1month, 8days, 6h or 30min."
        )
    first = _bound(start, "dates")
    try:
        return run_of_dates(make_date(*first), length, count)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{named('dates')} {quoted(start)} {quoted(step)} gives dates that do not exist: "
            "correct it."
        ) from error


def _bound(bound: object, name: str) -> tuple[int, ...]:
    """The year, month and so on that the user gave for the option `name`, as far as they go."""
    with suppress(ValueError):
        parts, zone = parse_moment(str(bound))
        if not zone and str(bound).strip()[:4].isdecimal():
            return parts
    text = quoted(bound)[1:-1]
    raise InputError(f"{named(name)} {text} is not a date: write 2020, 2020-12 or 2020-12-31.")


def _days_between(dates: Sequence[Date]) -> list[float]:
    return [(later - earlier).total_seconds() / DAY for earlier, later in pairwise(dates)]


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
    season = Season.read(given)
    dates = dates_of(data)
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
