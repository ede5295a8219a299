"""Dates in any CF calendar, and arithmetic on them."""

import math
import re
from datetime import datetime, timedelta
from typing import Any

import cftime
import numpy as np

Date = cftime.datetime
STANDARD = "proleptic_gregorian"

_CALENDARS = {
    "standard": ("", "standard", "gregorian", "mixed"),
    STANDARD: ("prolepticgregorian", "proleptic", "iso8601"),
    "noleap": ("noleap", "noleaps", "365", "365day", "365days"),
    "all_leap": ("allleap", "366", "366day", "366days"),
    "360_day": ("360", "360d", "360day", "360days", "thirtydaymonths"),
    "julian": ("julian",),
}
_SECONDS = {
    1e-9: ("ns", "nanosecond"),
    1e-6: ("us", "microsecond"),
    1e-3: ("ms", "msec", "millisecond"),
    1: ("s", "sec", "second"),
    60: ("min", "minute"),
    3600: ("h", "hr", "hour", "hourly"),
    86400: ("d", "day", "daily"),
    7 * 86400: ("w", "week", "weekly"),
}
_MONTHS = {1: ("mo", "mon", "month", "monthly"), 12: ("y", "yr", "year", "yearly", "annual")}


def calendar_named(text: str) -> str:
    """CF's name for any spelling of a calendar."""
    plain = re.sub(r"[^a-z0-9]", "", text.lower())
    for name, spellings in _CALENDARS.items():
        if plain in spellings:
            return name
    raise ValueError("the calendar is not known")


def duration(word: str) -> tuple[int, float] | None:
    """A unit of time as (months, seconds), of which one is zero."""
    for spelling in (word.lower(), word.lower().removesuffix("s")):
        for months, words in _MONTHS.items():
            if spelling in words:
                return months, 0
        for seconds, words in _SECONDS.items():
            if spelling in words:
                return 0, seconds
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


def run_of_dates(start: Date, step: tuple[int, float], count: int) -> list[Date]:
    """Dates that are a `duration` apart."""
    months, seconds = step
    if months:
        return [add_months(start, months * i) for i in range(count)]
    make_date(start.year + seconds * (count - 1) / (365.25 * 86400), calendar=start.calendar)
    return [start + timedelta(seconds=seconds * i) for i in range(count)]


def fields(date: Date) -> tuple[int, int, int, int, int, int]:
    return date.year, date.month, date.day, date.hour, date.minute, date.second


def tidy(date: Date) -> Date:
    """Round to seconds, and give all everyday dates one calendar."""
    if date.microsecond:
        date += timedelta(milliseconds=500)
    calendar = getattr(date, "calendar", STANDARD) or STANDARD
    everyday = calendar in ("standard", "gregorian") and date.year > 1582
    given: Any = fields(date)
    return Date(*given, calendar=STANDARD if everyday else calendar)  # type: ignore[misc]


def as_dates(values: np.ndarray) -> list[Date] | None:
    """The values of a coordinate, if they are dates already."""
    values = np.ravel(values)
    if values.dtype.kind == "M":
        if np.isnat(values).any():
            raise ValueError("some dates are missing")
        values = (values + np.timedelta64(500, "ms")).astype("datetime64[s]").astype(object)
    if not all(isinstance(value, datetime | Date) for value in values):
        return None
    return [tidy(value) for value in values]


def to_coordinate(dates: list[Date]) -> np.ndarray:
    """datetime64 where it can hold the dates, else the cftime objects that xarray knows."""
    if all(date.calendar == STANDARD and 1678 <= date.year <= 2261 for date in dates):
        return np.array([datetime(*fields(date)) for date in dates], "datetime64[ns]")
    kind = type(cftime.num2date(0, "days since 2000-01-01", dates[0].calendar))
    return np.array([kind(*fields(date)) for date in dates])
