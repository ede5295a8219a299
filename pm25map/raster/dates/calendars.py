"""Find dates in time coordinates, file names and band descriptions."""

import re
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import cftime
import numpy as np

from pm25map.errors import InputError
from pm25map.raster.variables import Variable

Date = cftime.datetime
STANDARD = "proleptic_gregorian"

_YEAR, _MONTH, _DAY = r"((?:19|20)\d\d)", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_TIME = r"([01]\d|2[0-3])(?:[:-]?([0-5]\d)(?:[:-]?([0-5]\d))?)?(?![a-y]|\.\d)"
_CLOCK = rf"(?:(?:[T_ -]|(?<=\d{{8}})){_TIME})?"
_DAY_MARK = r"(?:(?<=[-_./]\d\d)[-_./]|(?<=\d{6}))"  # so 202212-202212 is not 20 December
_END = r"(?!\d|k?m\b|k?m_)"  # neither part of a longer number nor a resolution, as in 2019_10km
_FULL = re.compile(rf"(?<!\d){_YEAR}[-_./]?{_MONTH}(?:{_DAY_MARK}{_DAY}{_CLOCK})?{_END}")
_UNPADDED = re.compile(rf"(?<!\d){_YEAR}[-_/](1[0-2]|0?[1-9])(?:[-_/](\d\d?))?(?!\w|\.\d)")
_ORDINAL = re.compile(rf"(?<!\d){_YEAR}[_.]?([0-3]\d\d)(?![\dkm])")
_ANNUAL = re.compile(rf"(?<!\d){_YEAR}{_END}")


class Period(NamedTuple):
    """The time that a name stands for. `span` is, say, "monthly" or "annual"."""

    start: Date
    span: str


def period_in(text: str) -> Period | None:
    """The first date in a name, such as 199801-199812, 2024-07-31, 202407, 2019123 or 2019."""
    matches = [m for m in (_FULL.search(text), _UNPADDED.search(text)) if m]
    try:
        if matches:
            return _period(min(matches, key=lambda m: (m.start(), -m.end())))
        if (match := _ORDINAL.search(text)) and 1 <= int(match[2]) <= 366:
            return Period(_date(int(match[1])) + timedelta(int(match[2]) - 1), "daily")
    except ValueError:
        return None
    match = _ANNUAL.search(text)
    return Period(_date(int(match[1])), "annual") if match else None


def _period(match: re.Match[str]) -> Period:
    fields = [int(field) for field in match.groups() if field]
    start = _date(*fields)
    last = _FULL.match(match.string, match.end() + 1)
    if last and match.string[match.end()] == "-" and len(last[0]) == len(match[0]):
        months = 12 * (int(last[1]) - start.year) + int(last[2]) - start.month + 1
        days = (_date(*(int(field) for field in last.groups() if field)) - start).days
        if len(fields) == 2 or (start.day == 1 and int(last[3]) >= 28 and days >= 27):
            return Period(start, {1: "monthly", 12: "annual"}.get(months, f"{months}-month"))
    return Period(start, "monthly" if len(fields) == 2 else "daily")


def _date(*parts: Any, calendar: str = STANDARD) -> Date:
    """The first moment of a year, a month, a day and so on."""
    given: Any = (*parts, *(1, 1)[len(parts) - 1 :])
    return Date(*given, calendar=calendar)  # type: ignore[misc]


def decode_dates(variable: Variable) -> list[Date] | None:
    """The dates of a coordinate, or None if it only numbers the steps."""
    values = np.ravel(variable.read(...))
    if values.dtype.kind == "M":
        if np.isnat(values).any():
            raise InputError("some of its dates are missing: repair the time coordinate.")
        values = (values + np.timedelta64(500, "ms")).astype("datetime64[s]").astype(object)
    if all(isinstance(value, datetime | Date) for value in values):
        return [_tidy(value) for value in values]
    if values.dtype.kind in "iuf" and " since " in variable.text("units").lower():
        return _count_from(values, variable.text("units"), variable.text("calendar").lower())
    if values.dtype.kind == "m":
        return None
    texts = [f"{v:.0f}" for v in np.floor(values)] if values.dtype.kind == "f" else map(str, values)
    periods = [period_in(text) for text in texts]
    return [period.start for period in periods if period] if all(periods) else None


def _count_from(values: np.ndarray, units: str, calendar: str) -> list[Date]:
    unit, origin = re.split(" since ", units, maxsplit=1, flags=re.IGNORECASE)
    months = {"month": 1, "year": 12}.get(unit.lower().split()[-1].removesuffix("s"))
    origin = re.sub(r"^(\d+-\d+)$", r"\1-01", re.sub(r"^(\d{4})$", r"\1-01", origin.strip()))
    calendar = calendar or "standard"
    try:
        if not np.isfinite(values).all():
            raise ValueError("some are missing")
        if months:
            start = cftime.num2date(0, f"days since {origin}", calendar)
            return [_tidy(_add_months(start, months * float(value))) for value in values]
        return [_tidy(date) for date in cftime.num2date(values, f"{unit} since {origin}", calendar)]
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"its dates ('{units}', {calendar} calendar) cannot be decoded: "
            "repair the time coordinate, with cdo settaxis."
        ) from error


def _add_months(start: Date, months: float) -> Date:
    """Count calendar months. A fraction never carries a date into the next month."""
    whole = int(np.floor(months + 0.01))
    year, month = divmod(12 * start.year + start.month - 1 + whole, 12)
    first = start.replace(year=year, month=month + 1, day=1)
    days = start.day - 1 + int(max(months - whole, 0) * first.daysinmonth)
    return first + timedelta(min(days, first.daysinmonth - 1))


def fields(date: Date) -> tuple[int, int, int, int, int, int]:
    return date.year, date.month, date.day, date.hour, date.minute, date.second


def _tidy(date: Date) -> Date:
    """Round to seconds, and give all everyday dates one calendar."""
    if date.microsecond:
        date += timedelta(milliseconds=500)
    calendar = getattr(date, "calendar", STANDARD)
    everyday = calendar in ("standard", "gregorian", "") and date.year > 1582
    return _date(*fields(date), calendar=STANDARD if everyday else calendar)


def to_coordinate(dates: list[Date]) -> np.ndarray:
    """datetime64 where it can hold the dates, else the cftime objects that xarray knows."""
    if all(date.calendar == STANDARD and 1678 <= date.year <= 2261 for date in dates):
        return np.array([datetime(*fields(date)) for date in dates], "datetime64[ns]")
    kind = type(cftime.num2date(0, "days since 2000-01-01", dates[0].calendar))
    return np.array([kind(*fields(date)) for date in dates])
