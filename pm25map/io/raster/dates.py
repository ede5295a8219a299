"""Dates in any CF calendar: arithmetic on them, and decoding them from numbers.

Numbers may be times since an origin, digits such as 20100131, or decimal years. A ValueError says
why numbers that are meant as dates cannot be decoded.

A record's dates: their order, spacing and gaps, their places in the year, and seasons.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray as xr

from pm25map.errors import InputError, listing
from pm25map.io.raster.variables import quoted
from pm25map.options import named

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

YEARS = range(1850, 2101)
"""The numbers that are taken for years where nothing says that they are."""
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)

_SINCE = re.compile(r"(?:calendar[ _])?([a-z]+) (?:since|after|from|ref) (.{1,80})")
_ORIGIN = re.compile(
    r"(?:(\d{4})(\d\d)(\d\d)?|(\d{1,4})(?:[-/.](\d\d?)(?:[-/.](\d\d?))?)?)"
    r"(?:(?:[t_ ]|, |(?<=\d{8}))"
    r"(?:(\d\d)(\d\d)(\d\d)?|(\d\d?)(?::(\d\d?)(?::(\d\d?))?)?)(?:\.\d*)?)?"
    r" ?(?:\(?(?![ap]m)[a-z]{1,5}(?: time)?\)?)? ?(?:([+-]|(?<= ))(\d\d?)(?::?(\d\d))?)?"
)
_WORDY_ORIGIN = re.compile(r"^(\d\d?)[- ]([a-z]{3,9})[- ](\d{4})")
# The units that a date of so many digits may have.
_DIGIT_UNITS = {
    4: r"(decimal|fractional|calendar)?[ _]?(years?|yrs?|yyyy)([ _]?\(?(a\.?d\.?|c\.?e\.?)\)?)?"
    r"|year as %y(\.%f)?",
    6: r"months?|yyyy-?mm|%y%m|month as %y%m(\.%f)?",
    7: r"yyyy-?(ddd|doy|jjj)|%y%j",
    8: r"days?|date|yyyy-?mm-?dd|%y%m%d|day as %y%m%d(\.%f)?",
    10: r"date|yyyymmddhh|%y%m%d%h",
    12: r"yyyymmddhhmm|%y%m%d%h%m",
    14: r"yyyymmddhhmmss|%y%m%d%h%m%s",
}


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


def months_between(start: Date, end: Date) -> int:
    """The calendar months from one date's month to another's."""
    return 12 * (end.year - start.year) + end.month - start.month


def run_of_dates(start: Date, step: tuple[int, float], count: int) -> list[Date]:
    """`count` dates from `start`, which are one `duration` apart."""
    months, seconds = step
    if months:
        return [add_months(start, months * i) for i in range(count)]
    # This raises a ValueError if the last year is out of range.
    make_date(start.year + seconds * (count - 1) / (365.25 * 86400), calendar=start.calendar)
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


class TimeUnits(NamedTuple):
    """CF time units, such as "days since 2010-01-01 00:00 +08:00".

    `step` is a `duration`, `origin` holds the year, the month and so on, and `zone` is in minutes
    east of UTC.
    """

    step: tuple[int, float]
    origin: tuple[int, ...]
    zone: int


def is_time_units(units: str) -> bool:
    """Whether units are meant as a time since some origin, even if they cannot be parsed."""
    words = units.lower().split()
    return "since" in words[1:] or bool(_SINCE.fullmatch(" ".join(words)) and duration(words[0]))


def parse_time_units(units: str) -> TimeUnits:
    match = _SINCE.fullmatch(" ".join(units.lower().split()))
    if not match or not (step := duration(match[1])):
        raise ValueError("the unit is not known")
    text = _WORDY_ORIGIN.sub(lambda m: f"{m[3]}-{month_number(m[2])}-{m[1]}", match[2])
    if not (origin := _ORIGIN.fullmatch(text)):
        raise ValueError("the origin is not a date")
    *parts, sign, hours, minutes = origin.groups()
    day, clock = ([int(part) for part in half if part] for half in (parts[:6], parts[6:]))
    zone = (-1 if sign == "-" else 1) * (60 * int(hours or 0) + int(minutes or 0))
    if abs(zone) > 14 * 60 or (clock and len(day) < 3):
        raise ValueError("the origin is not a date")
    return TimeUnits(step, (*day, *clock), zone)


def month_number(word: str) -> int | None:
    """The number of a month from its English name, whole or cut to three letters or more."""
    numbers = (i for i, name in enumerate(MONTH_NAMES, 1) if name.startswith(word.lower()))
    return next(numbers, None) if len(word) >= 3 else None


def counted_dates(values: np.ndarray, units: TimeUnits, calendar: str) -> list[Date]:
    """Decode times since an origin into dates, in the origin's time zone."""
    months, seconds = units.step
    start = make_date(*units.origin, calendar=calendar)
    numbers = values.astype(float)
    years = numbers * (months / 12 + seconds / (365.25 * 86400))
    if not (np.abs(years) < 10_000).all():
        raise ValueError("some dates are missing")
    for end in (years.min(), years.max()):  # raises a ValueError if a year is out of range
        make_date(np.floor(start.year + (start.month - 1) / 12 + end), calendar=calendar)
    if months:
        return [normalized(add_months(start, months * number)) for number in numbers]
    elapsed = numbers * seconds
    if values.dtype == np.float32:  # so coarse that midnight can come out in the day before
        noise = float(np.spacing(np.abs(values).max())) * seconds
        rounded = (np.round(elapsed / unit) * unit for unit in (3600, 60))
        elapsed = next((r for r in rounded if np.abs(r - elapsed).max() <= noise), elapsed)
    whole = np.round(elapsed).astype(np.int64)
    return [normalized(date) for date in cftime.num2date(whole, f"seconds since {start}", calendar)]


def written_dates(values: np.ndarray, units: str, calendar: str, years: bool) -> list[Date] | None:
    """The dates of numbers such as 2010.042, 201001 or 20100131.25, if their units allow it.

    `years` says whether numbers of four digits without any unit may be years.
    """
    numbers = values.astype(float)
    if not ((numbers >= 1000) & (numbers < 1e14)).all():
        return None
    lengths = {len(str(int(end))) for end in (numbers.min(), numbers.max())}
    digits = lengths.pop()
    allowed = re.fullmatch(_DIGIT_UNITS.get(digits, ""), units) if units else years or digits > 4
    if lengths or digits not in _DIGIT_UNITS or not allowed:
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


def _from_digits(number: float, calendar: str) -> Date:
    """The date of YYYYDDD, or of YYYYMM and further pairs of digits. A fraction is of a day."""
    text = str(int(number))
    if len(text) == 7:
        date = day_of_year(int(text[:4]), int(text[4:]), calendar)
    else:
        date = make_date(text[:4], *re.findall("..", text[4:]), calendar=calendar)
    return date + timedelta(minutes=round(number % 1 * 1440) if len(text) in (7, 8) else 0)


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
