"""The dates that a file's time variables give to its steps."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from pm25map.io.raster.dates import (
    Date,
    as_dates,
    calendar_named,
    counted_dates,
    day_of_year,
    duration,
    is_time_units,
    make_date,
    month_number,
    parse_time_units,
    written_dates,
)
from pm25map.io.raster.values import unpacked
from pm25map.io.raster.variables import Variable, Variables, quoted
from pm25map.options import named

_NAMES = ("valid_time", "times", "time", "date", "dates", "datetime", "t", "xtime", "timestamp")
_REFERENCES = ("forecast_reference_time", "reftime", "reference_time", "init_time")
_LEADS = ("forecast_period", "step", "lead", "leadtime", "lead_time", "hour", "hours")
_BOOKKEEPING = re.compile("creat|writ|process|modif|produc|updat")
_PARTS = {
    "year": ("year", "years", "yr"),
    "month": ("month", "months", "mon"),
    "day": ("day", "days"),
    "doy": ("doy", "dayofyear", "day_of_year"),
    "hour": ("hour", "hours"),
}


@dataclass(frozen=True, eq=False)
class Stamps:
    """What a file's time variables say of each step, in the stored order.

    `dates` are in the file's local time, and `zones` holds their offsets in minutes east of UTC. A
    date is None if it does not exist, such as 30 February in an array of months by days. `texts`
    are labels that may hold dates, and have not been parsed yet. `origin` names the source for
    messages.
    """

    origin: str = ""
    dates: np.ndarray | None = None
    zones: np.ndarray | None = None
    texts: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def take(self, positions: np.ndarray) -> "Stamps":
        dates, zones, texts = (
            None if values is None else values[positions]
            for values in (self.dates, self.zones, self.texts)
        )
        return replace(self, dates=dates, zones=zones, texts=texts)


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
    notes, texts = [], Stamps()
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
    return _from_parts(fitting, sizes) or replace(texts, notes=tuple(notes[:1]))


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
    is_date_part = any(name.lower() in names for names in _PARTS.values())
    decoded = _decode(variable, years=not is_date_part and is_named_as_time(name, variable))
    if decoded is None:
        if variable.units and not is_date_part and is_named_as_time(name, variable):
            raise ValueError("nothing says when it starts")
        return None
    dates, zones = decoded
    stamps = _within_bounds(name, variables, dates)
    assert stamps.dates is not None
    step_dates, origin = _broadcast(stamps.dates, variable, sizes), stamps.origin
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
    return Stamps(origin, step_dates, _broadcast(zones, variable, sizes), notes=stamps.notes)


def _decode(variable: Variable, years: bool = False) -> tuple[np.ndarray, np.ndarray] | None:
    """A variable's dates and their time zones as flat arrays, or None if it holds no dates."""
    units, kind, zone = variable.text("units"), variable.dtype.kind, 0
    if kind in "MO":
        values = np.ravel(variable.read(...))
        if (dates := as_dates(values)) is None:
            return None
        if getattr(values[0], "tzinfo", None):
            minutes = [value.utcoffset() // timedelta(minutes=1) for value in values]
            return np.array(dates, object), np.array(minutes)
        with suppress(ValueError):  # xarray has turned these to UTC
            zone = parse_time_units(str(variable.undone.get("units"))).zone
            dates = [date + timedelta(minutes=zone) for date in dates] if zone else dates
    elif kind in "iufm":
        values, units = np.ravel(variable.read(...)), "seconds" if kind == "m" else units
        values = values / np.timedelta64(1, "s") if kind == "m" else unpacked(variable, values)
        # CAMS Europe: "hours", and the long name "ANALYSIS time from 20200101".
        start = re.search(r"\b(?:from|since) (\d{4}.*)", variable.text("long_name"))
        if start and duration(units):
            units = f"{units} since {start[1]}"
        calendar = variable.text("calendar") or variable.text("calendar_type")
        if is_time_units(units):
            time_units = parse_time_units(units)
            dates = counted_dates(values, time_units, calendar_named(calendar))
            zone = time_units.zone
        elif kind == "m":
            return None
        else:
            dates = written_dates(values, variable.units, calendar_named(calendar), years)
    else:
        return None
    return (np.array(dates, object), np.full(len(dates), zone)) if dates else None


def _within_bounds(name: str, variables: Variables, dates: np.ndarray) -> Stamps:
    """A mean that is stamped at the end of its interval takes the date of the start."""
    variable = variables[name]
    unchanged = Stamps(variable.text("_origin") or f"the coordinate {name}", dates)
    names = variable.text("bounds"), f"{name}_bnds", f"{name}_bounds"
    key = next((key for key in names if key in variables), None)
    if key is None:
        if names[0] and dates.size > 1 and all(map(_starts_month, dates)):
            note = (
                f"{name} refers to bounds ({names[0]}) that are not there. If each step is stamped "
                f"at its end, as in CESM, the dates are one step late: give {named('dates')}."
            )
            return replace(unchanged, notes=(note,))
        return unchanged
    bounds, edges = variables[key], None
    extra = [dim for dim in bounds.dims if dim not in variable.dims]
    inherited = {k: v for k, v in variable.attrs.items() if k in ("units", "calendar", "long_name")}
    bounds_attrs = {k: v for k, v in bounds.attrs.items() if k != "units" or is_time_units(str(v))}
    bounds = replace(bounds, attrs=inherited | bounds_attrs)
    if len(extra) == 1 and bounds.sizes == variable.sizes | {extra[0]: 2}:
        with suppress(ValueError, OverflowError):
            edges = [_decode(bounds.at({extra[0]: side}), years=True) for side in (0, 1)]
    if not edges or not edges[0] or not edges[1] or edges[0][0][0].calendar != dates[0].calendar:
        return replace(unchanged, notes=(f"{key} cannot be decoded, so {name} is taken as it is.",))
    low, high = np.minimum(edges[0][0], edges[1][0]), np.maximum(edges[0][0], edges[1][0])
    if ((dates < low) | (dates > high)).any():
        return replace(unchanged, notes=(f"{name} lies outside {key}, and is taken as it is.",))
    at_end = (dates == high) & (low < high)
    if (low == high).any():  # a first snapshot would share its date with the first mean
        low = low + (high - low) / 2
    moved = np.where(at_end, low, dates)
    if not at_end.any() or len({*moved}) < len({*dates}):  # accumulations share their start
        return unchanged
    return Stamps(f"{key}, since {name} marks the end of each interval", moved)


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
    """Dates from separate variables for the year, the month and so on."""
    names = {p: n for p, known in _PARTS.items() for n in along if n.lower() in known}
    parts: dict[str, np.ndarray] = {}
    for part, name in names.items():
        variable = along[name]
        values = month_numbers(variable) if part == "month" else None
        if part != "month" and variable.dtype.kind in "iuf":
            values = np.ravel(variable.read(...))
        if values is None:
            return None
        parts[part] = _broadcast(values, variable, sizes)
    covered = {dim for name in names.values() for dim in along[name].dims}
    if "year" not in parts or not sizes.keys() <= covered:
        return None
    try:
        years = written_dates(parts.pop("year"), along[names["year"]].units, "standard", True)
    except ValueError:
        return None
    if years is None or not all(np.isin(values, range(367)).all() for values in parts.values()):
        return None
    dates = np.array(years, object)
    if parts:
        dates[:] = [
            _combine(year.year, {part: int(values[i]) for part, values in parts.items()})
            for i, year in enumerate(years)
        ]
    days_count_from_zero = any(0 in parts.get(part, ()) for part in ("day", "doy"))
    if days_count_from_zero or np.count_nonzero(dates) < 0.9 * dates.size:
        return None
    return Stamps(f"the coordinate{'s' if parts else ''} {' and '.join(names.values())}", dates)


def _combine(year: int, parts: dict[str, int]) -> Date | None:
    """The date of a year and its other parts, or None if there is no such day."""
    try:
        if "doy" in parts or ("day" in parts and "month" not in parts):
            day = day_of_year(year, parts.get("doy") or parts.get("day", 0))
        else:
            day = make_date(year, parts.get("month", 1), parts.get("day", 1))
    except ValueError:
        return None
    return day + timedelta(hours=parts.get("hour", 0))


def _broadcast(values: np.ndarray, variable: Variable, sizes: Mapping[str, int]) -> np.ndarray:
    """A variable's flat values, repeated for every step."""
    dims = [dim for dim in variable.dims if dim in sizes]
    values = values.reshape([sizes[dim] for dim in dims])
    values = values.transpose([dims.index(dim) for dim in sizes if dim in dims])
    shape = [size if dim in dims else 1 for dim, size in sizes.items()]
    return np.broadcast_to(values.reshape(shape), [*sizes.values()]).flatten()
