"""Numbers as dates: counts since an origin, digits such as 20100131, and decimal years.

A ValueError says why numbers that are meant as dates cannot be decoded.
"""

import re
from datetime import timedelta
from typing import NamedTuple

import cftime
import numpy as np

from pm25map.raster.dates.calendars import (
    STANDARD,
    Date,
    add_months,
    day_of_year,
    duration,
    make_date,
    tidy,
)

YEARS = range(1850, 2101)
"""The numbers that are taken for years where nothing says that they are."""
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)

_COUNT = re.compile(r"(?:calendar[ _])?([a-z]+) (?:since|after|from|ref) (.{1,80})")
_ORIGIN = re.compile(
    r"(?:(\d{4})(\d\d)(\d\d)?|(\d{1,4})(?:[-/.](\d\d?)(?:[-/.](\d\d?))?)?)"
    r"(?:(?:[t_ ]|, |(?<=\d{8}))"
    r"(?:(\d\d)(\d\d)(\d\d)?|(\d\d?)(?::(\d\d?)(?::(\d\d?))?)?)(?:\.\d*)?)?"
    r" ?(?:\(?(?![ap]m)[a-z]{1,5}(?: time)?\)?)? ?(?:([+-]|(?<= ))(\d\d?)(?::?(\d\d))?)?"
)
_WORDY_ORIGIN = re.compile(r"^(\d\d?)[- ]([a-z]{3,9})[- ](\d{4})")
_DIGITS = {
    4: r"(decimal|fractional|calendar)?[ _]?(years?|yrs?|yyyy)([ _]?\(?(a\.?d\.?|c\.?e\.?)\)?)?"
    r"|year as %y(\.%f)?",
    6: r"months?|yyyy-?mm|%y%m|month as %y%m(\.%f)?",
    7: r"yyyy-?(ddd|doy|jjj)|%y%j",
    8: r"days?|date|yyyy-?mm-?dd|%y%m%d|day as %y%m%d(\.%f)?",
    10: r"date|yyyymmddhh|%y%m%d%h",
    12: r"yyyymmddhhmm|%y%m%d%h%m",
    14: r"yyyymmddhhmmss|%y%m%d%h%m%s",
}


class Count(NamedTuple):
    """Units such as "days since 2010-01-01 00:00 +08:00". `zone` is in minutes east of UTC."""

    step: tuple[int, float]
    origin: tuple[int, ...]
    zone: int


def counts_time(units: str) -> bool:
    words = units.lower().split()
    return "since" in words[1:] or bool(_COUNT.fullmatch(" ".join(words)) and duration(words[0]))


def parse_count(units: str) -> Count:
    count = _COUNT.fullmatch(" ".join(units.lower().split()))
    if not count or not (step := duration(count[1])):
        raise ValueError("the unit is not known")
    text = _WORDY_ORIGIN.sub(lambda m: f"{m[3]}-{month_number(m[2])}-{m[1]}", count[2])
    if not (origin := _ORIGIN.fullmatch(text)):
        raise ValueError("the origin is not a date")
    *parts, sign, hours, minutes = origin.groups()
    day, clock = ([int(part) for part in half if part] for half in (parts[:6], parts[6:]))
    zone = (-1 if sign == "-" else 1) * (60 * int(hours or 0) + int(minutes or 0))
    if abs(zone) > 14 * 60 or (clock and len(day) < 3):
        raise ValueError("the origin is not a date")
    return Count(step, (*day, *clock), zone)


def month_number(word: str) -> int | None:
    """Of an English name, whole or cut short."""
    found = (i for i, name in enumerate(MONTH_NAMES, 1) if name.startswith(word.lower()))
    return next(found, None) if len(word) >= 3 else None


def counted_dates(values: np.ndarray, count: Count, calendar: str) -> list[Date]:
    """The dates in the time zone of their origin."""
    months, seconds = count.step
    start = make_date(*count.origin, calendar=calendar)
    numbers = values.astype(float)
    years = numbers * (months / 12 + seconds / (365.25 * 86400))
    if not (np.abs(years) < 10_000).all():
        raise ValueError("some dates are missing")
    for end in (years.min(), years.max()):
        make_date(np.floor(start.year + (start.month - 1) / 12 + end), calendar=calendar)
    if months:
        return [tidy(add_months(start, months * number)) for number in numbers]
    elapsed = numbers * seconds
    if values.dtype == np.float32:  # so coarse that midnight can come out in the day before
        noise = float(np.spacing(np.abs(values).max())) * seconds
        rounded = (np.round(elapsed / unit) * unit for unit in (3600, 60))
        elapsed = next((r for r in rounded if np.abs(r - elapsed).max() <= noise), elapsed)
    whole = np.round(elapsed).astype(np.int64)
    return [tidy(date) for date in cftime.num2date(whole, f"seconds since {start}", calendar)]


def written_dates(values: np.ndarray, units: str, calendar: str, years: bool) -> list[Date] | None:
    """The dates of numbers such as 2010.042, 201001 or 20100131.25, if their units allow it.

    `years` says whether numbers of four digits without any unit may be years.
    """
    numbers = values.astype(float)
    if not ((numbers >= 1000) & (numbers < 1e14)).all():
        return None
    lengths = {len(str(int(end))) for end in (numbers.min(), numbers.max())}
    digits = lengths.pop()
    allowed = re.fullmatch(_DIGITS.get(digits, ""), units) if units else years or digits > 4
    if lengths or digits not in _DIGITS or not allowed:
        return None
    if not all(int(str(int(end))[:4]) in YEARS for end in (numbers.min(), numbers.max())):
        if "%" not in units:
            return None
    elif values.dtype == np.float32 and digits > 7:
        raise ValueError("float32 cannot hold so many digits")
    calendar = STANDARD if calendar == "standard" else calendar
    if digits == 4:
        return decimal_years(numbers, calendar)
    try:
        return [_from_digits(number, calendar) for number in numbers]
    except ValueError:
        if units:
            raise
        return None


def decimal_years(years: np.ndarray, calendar: str = STANDARD) -> list[Date]:
    """2010.0 and 2010.042 are both January, if the steps are months."""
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


def _from_digits(number: float, calendar: str) -> Date:
    text = str(int(number))
    if len(text) == 7:
        date = day_of_year(int(text[:4]), int(text[4:]), calendar)
    else:
        date = make_date(text[:4], *re.findall("..", text[4:]), calendar=calendar)
    return date + timedelta(minutes=round(number % 1 * 1440) if len(text) in (7, 8) else 0)
