"""The dates that a file's time variables give to its steps.

Numbers may be times since an origin, digits such as 20100131, or decimal years. A ValueError says
why numbers that are meant as dates cannot be decoded.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import cftime
import numpy as np

from pm25map.options import named
from pm25map.raster.dates import (
    DAY,
    STANDARD,
    YEARS,
    Date,
    add_months,
    as_dates,
    day_of_year,
    decimal_years,
    duration,
    make_date,
    month_number,
    normalized,
    parse_moment,
)
from pm25map.raster.values import unpacked
from pm25map.raster.variables import Variable, Variables, quoted

_NAMES = ("valid_time", "times", "time", "date", "dates", "datetime", "t", "xtime", "timestamp")
_REFERENCES = ("forecast_reference_time", "reftime", "reference_time", "init_time")
_LEADS = ("forecast_period", "step", "lead", "leadtime", "lead_time", "hour", "hours")
_BOOKKEEPING = re.compile("creat|writ|process|modif|produc|updat")
_PARTS = {"year": "year", "years": "year", "yr": "year", "month": "month", "months": "month"}
_PARTS |= {"mon": "month", "day": "day", "days": "day", "hour": "hour", "hours": "hour"}
_EMPTY = np.empty(0)
_SINCE = re.compile(r"(?:calendar[ _])?([a-z]+) (?:since|after|from|ref) (.{1,80})")
_CALENDARS = {
    "standard": ("", "standard", "gregorian", "mixed"),
    STANDARD: ("prolepticgregorian", "proleptic", "iso8601"),
    "noleap": ("noleap", "noleaps", "365", "365day", "365days"),
    "all_leap": ("allleap", "366", "366day", "366days"),
    "360_day": ("360", "360d", "360day", "360days", "thirtydaymonths"),
    "julian": ("julian",),
}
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


class Stamps(NamedTuple):
    """What a file's time variables say of each step, in the stored order.

    `dates` are in the file's local time, and `zones` holds their offsets in minutes east of UTC.
    `texts` are labels that may hold dates, and have not been parsed yet. Each of the three arrays
    is empty if the file has no such thing. `origin` names the source for messages.
    """

    origin: str = ""
    dates: np.ndarray = _EMPTY
    zones: np.ndarray = _EMPTY
    texts: np.ndarray = _EMPTY
    notes: tuple[str, ...] = ()

    def take(self, positions: np.ndarray) -> "Stamps":
        arrays = self.dates, self.zones, self.texts
        dates, zones, texts = (v[positions] if v.size else v for v in arrays)
        return self._replace(dates=dates, zones=zones, texts=texts)


def is_time_units(units: str) -> bool:
    """Whether units are meant as a time since some origin, even if they cannot be parsed."""
    words = units.lower().split()
    return "since" in words[1:] or bool(_SINCE.fullmatch(" ".join(words)) and duration(words[0]))


def _zone_of(units: str) -> int:
    """The minutes east of UTC that the origin of time units states, or else 0."""
    match = _SINCE.fullmatch(" ".join(units.lower().split()))
    try:
        return parse_moment(match[2])[1] if match else 0
    except ValueError:
        return 0


def holds_dates(variable: Variable) -> bool:
    """Whether a variable's type or units show that it is time."""
    if variable.dtype.kind == "O" and all(variable.shape):
        first = np.ravel(variable.read((slice(0, 1),) * len(variable.dims) or ...))[0]
        return hasattr(first, "year")
    return variable.dtype.kind == "M" or is_time_units(variable.text("units"))


def is_named_as_time(name: str, variable: Variable) -> bool:
    marks = name.lower(), variable.text("standard_name")
    return variable.text("axis") == "T" or any(mark in _NAMES + _REFERENCES for mark in marks)


def find_stamps(
    variables: Variables, sizes: Mapping[str, int], data_dims: tuple[str, ...]
) -> Stamps:
    """The dates along the dimensions in `sizes`. `data_dims` names all of the data's dimensions."""
    fitting = {
        name: variable
        for name, variable in variables.items()
        if all(size == sizes.get(dim, 1) for dim, size in variable.sizes.items())
    }
    notes = []
    texts = Stamps()
    for name in _candidates(fitting, data_dims):
        variable = fitting[name]
        spans_all = sizes.keys() <= {*variable.dims}
        try:
            if stamps := _from_coordinate(name, variables, fitting, sizes):
                return stamps
        except (ValueError, OverflowError) as error:
            about = quoted(f"{variable.text('units')} {variable.text('calendar')}")
            reason = error if isinstance(error, ValueError) else "out of range"
            notes.append(f"{name} ({about}) cannot be decoded: {quoted(reason)[1:-1]}.")
        if spans_all and variable.dtype.kind in "OSU" and not texts.origin:
            labels = _broadcast(np.array(variable.texts(), object), variable, sizes)
            texts = Stamps(variable.text("_origin") or f"the text of {name}", texts=labels)
            if name.lower() == "times":  # WRF's exact times, better than its rounded XTIME
                break
    return _from_parts(fitting, sizes) or texts._replace(notes=tuple(notes[:1]))


def month_numbers(variable: Variable) -> np.ndarray | None:
    """The months that a coordinate numbers from 1, or names."""
    if variable.dtype.kind in "iuf":
        months = np.ravel(variable.read(...))
    else:
        months = np.array([month_number(text) or 0 for text in variable.texts()])
    return months.astype(int) if np.isin(months, range(1, 13)).all() else None


def _candidates(along: Variables, data_dims: tuple[str, ...]) -> Iterator[str]:
    """The variables that may hold the dates, the most trusted first."""

    def rank(name: str) -> tuple[int, bool]:
        return (*_NAMES, name.lower()).index(name.lower()), name not in data_dims

    for name in sorted(along, key=rank):
        variable = along[name]
        per_step = max(variable.shape, default=1) > 1 and not _BOOKKEEPING.search(name.lower())
        is_coordinate = name in data_dims or is_named_as_time(name, variable)
        if is_coordinate or (per_step and holds_dates(variable)):
            yield name


def _from_coordinate(
    name: str, variables: Variables, along: Variables, sizes: Mapping[str, int]
) -> Stamps | None:
    """The dates from one variable, plus the lead time if it holds the starts of forecasts."""
    variable = along[name]
    is_time = is_named_as_time(name, variable) and name.lower() not in _PARTS
    if (decoded := _decode(variable, years=is_time)) is None:
        if variable.units and is_time:
            raise ValueError("nothing says when it starts")
        return None
    dates, zones = decoded
    dates, origin, notes = _within_bounds(name, variables, dates)
    step_dates = _broadcast(dates, variable, sizes)
    covered = {*variable.dims}
    is_reference = {name.lower(), variable.text("standard_name")} & {*_REFERENCES}
    if is_reference or len({*step_dates}) < step_dates.size:
        for other, lead in along.items():
            if other != name and (seconds := _lead_seconds(other, lead)) is not None:
                leads = np.array([timedelta(seconds=round(n)) for n in seconds], object)
                step_dates = step_dates + _broadcast(leads, lead, sizes)
                origin = f"{origin} plus {other}"
                covered |= {*lead.dims}
                break
    if not sizes.keys() <= covered:
        return None
    return Stamps(origin, step_dates, _broadcast(zones, variable, sizes), notes=notes)


def _decode(variable: Variable, years: bool = False) -> tuple[np.ndarray, np.ndarray] | None:
    """A variable's dates and their time zones as flat arrays, or None if it holds no dates."""
    if variable.dtype.kind not in "MOiufm":
        return None
    values = np.ravel(variable.read(...))
    if variable.dtype.kind in "MO":
        if (dates := as_dates(values)) is None:
            return None
        if getattr(values[0], "tzinfo", None):
            minutes = [value.utcoffset() // timedelta(minutes=1) for value in values]
            return np.array(dates, object), np.array(minutes)
        if zone := _zone_of(str(variable.undone.get("units"))):  # xarray has turned these to UTC
            dates = [date + timedelta(minutes=zone) for date in dates]
    else:
        units = variable.text("units")
        if variable.dtype.kind == "m":  # xarray has turned numbers in "hours" to durations
            values = values / np.timedelta64(1, "s")
            units = "seconds"
        # CAMS Europe has the units "hours", and the long name "ANALYSIS time from 20200101".
        start = re.search(r"\b(?:from|since) (\d{4}.*)", variable.text("long_name"))
        if start and duration(units):
            units = f"{units} since {start[1]}"
        calendar = _calendar_named(variable.text("calendar") or variable.text("calendar_type"))
        zone = _zone_of(units)
        if is_time_units(units):
            dates = _counted_dates(unpacked(variable, values), units, calendar)
        elif variable.dtype.kind == "m":
            return None
        else:
            dates = _written_dates(unpacked(variable, values), variable.units, calendar, years)
    return (np.array(dates, object), np.full(len(dates), zone)) if dates else None


def _within_bounds(
    name: str, variables: Variables, dates: np.ndarray
) -> tuple[np.ndarray, str, tuple[str, ...]]:
    """The dates, their origin and any note. A mean stamped at its end takes the start's date."""
    variable = variables[name]
    origin = variable.text("_origin") or f"the coordinate {name}"
    stated = variable.text("bounds")
    key = next((k for k in (stated, f"{name}_bnds", f"{name}_bounds") if k in variables), None)
    if key is None:
        note = (
            f"{name} refers to bounds ({stated}) that are not there. If each step is stamped "
            f"at its end, as in CESM, the dates are one step late: give {named('dates')}."
        )
        may_be_late = stated and dates.size > 1 and all(map(_starts_month, dates))
        return dates, origin, (note,) if may_be_late else ()
    edges = _decode_bounds(variables[key], variable)
    if not edges or edges[0][0].calendar != dates[0].calendar:
        return dates, origin, (f"{key} cannot be decoded, so {name} is taken as it is.",)
    low, high = np.minimum(*edges), np.maximum(*edges)
    if ((dates < low) | (dates > high)).any():
        return dates, origin, (f"{name} lies outside {key}, and is taken as it is.",)
    at_end = (dates == high) & (low < high)
    if (low == high).any():  # a first snapshot would share its date with the first mean
        low = low + (high - low) / 2
    moved = np.where(at_end, low, dates)
    if not at_end.any() or len({*moved}) < len({*dates}):  # accumulations share their start
        return dates, origin, ()
    return moved, f"{key}, since {name} marks the end of each interval", ()


def _decode_bounds(bounds: Variable, time: Variable) -> list[np.ndarray] | None:
    """The two ends of each step, if they can be decoded. They inherit the time's units."""
    extra = [dim for dim in bounds.dims if dim not in time.dims]
    if len(extra) != 1 or bounds.sizes != time.sizes | {extra[0]: 2}:
        return None
    attrs = {k: v for k, v in time.attrs.items() if k in ("units", "calendar", "long_name")}
    attrs |= {k: v for k, v in bounds.attrs.items() if k != "units" or is_time_units(str(v))}
    sides = (replace(bounds, attrs=attrs).at({extra[0]: side}) for side in (0, 1))
    try:
        first, last = (_decode(side, years=True) for side in sides)
    except (ValueError, OverflowError):
        return None
    return [first[0], last[0]] if first and last else None


def _starts_month(date: Date) -> bool:
    return (date.day, date.hour, date.minute) == (1, 0, 0)


def _lead_seconds(name: str, variable: Variable) -> np.ndarray | None:
    """A forecast's lead times in seconds, or None if the variable is something else."""
    if name.lower() not in _LEADS and variable.text("standard_name") != "forecast_period":
        return None
    if variable.dtype.kind == "m":
        return np.ravel(variable.read(...)) / np.timedelta64(1, "s")
    step = duration(variable.units or name)
    if variable.dtype.kind not in "iuf" or not step or not step[1]:
        return None
    return np.ravel(unpacked(variable, variable.read(...))).astype(float) * step[1]


def _from_parts(along: Variables, sizes: Mapping[str, int]) -> Stamps | None:
    """Dates from separate variables for the year and, if any, the month, the day and the hour."""
    names = {_PARTS[name.lower()]: name for name in along if name.lower() in _PARTS}
    covered = {dim for name in names.values() for dim in along[name].dims}
    if "year" not in names or not sizes.keys() <= covered:
        return None
    ones = np.ones(math.prod(sizes.values()))
    parts = {"month": ones, "day": ones, "hour": 0 * ones}
    for part, name in names.items():
        values = month_numbers(along[name]) if part == "month" else along[name].read(...)
        if values is None or values.dtype.kind not in "iuf":
            return None
        parts[part] = _broadcast(values, along[name], sizes)
    try:
        dates = _written_dates(parts.pop("year"), along[names["year"]].units, "standard", True)
        if dates and len(names) > 1:
            rows = zip(dates, *parts.values(), strict=True)
            dates = [make_date(y.year, m, d) + timedelta(hours=int(h)) for y, m, d, h in rows]
    except (ValueError, OverflowError):
        return None
    origin = f"the coordinate{'s' if len(names) > 1 else ''} {' and '.join(names.values())}"
    return Stamps(origin, np.array(dates, object), np.zeros(len(dates))) if dates else None


def _broadcast(values: np.ndarray, variable: Variable, sizes: Mapping[str, int]) -> np.ndarray:
    """A variable's flat values, repeated for every step."""
    dims = [dim for dim in variable.dims if dim in sizes]
    values = values.reshape([sizes[dim] for dim in dims])
    values = values.transpose([dims.index(dim) for dim in sizes if dim in dims])
    shape = [size if dim in dims else 1 for dim, size in sizes.items()]
    return np.broadcast_to(values.reshape(shape), [*sizes.values()]).flatten()


def _calendar_named(text: str) -> str:
    """CF's name for any spelling of a calendar."""
    plain = re.sub(r"[^a-z0-9]", "", text.lower())
    for name, spellings in _CALENDARS.items():
        if plain in spellings:
            return name
    raise ValueError("the calendar is not known")


def _counted_dates(values: np.ndarray, units: str, calendar: str) -> list[Date]:
    """Decode times since an origin into dates, in the origin's time zone.

    cftime alone knows no "months since" in most calendars, and would give the dates in UTC.
    """
    match = _SINCE.fullmatch(" ".join(units.lower().split()))
    if not match or not (step := duration(match[1])):
        raise ValueError("the unit is not known")
    months, seconds = step
    start = make_date(*parse_moment(match[2])[0], calendar=calendar)
    numbers = values.astype(float)
    years = numbers * (months / 12 + seconds / (365.25 * DAY))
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


def _written_dates(values: np.ndarray, units: str, calendar: str, years: bool) -> list[Date] | None:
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


def _from_digits(number: float, calendar: str) -> Date:
    """The date of YYYYDDD, or of YYYYMM and further pairs of digits. A fraction is of a day."""
    text = str(int(number))
    if len(text) == 7:
        date = day_of_year(int(text[:4]), int(text[4:]), calendar)
    else:
        date = make_date(text[:4], *re.findall("..", text[4:]), calendar=calendar)
    return date + timedelta(minutes=round(number % 1 * 1440) if len(text) in (7, 8) else 0)
