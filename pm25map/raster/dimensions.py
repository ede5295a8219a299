"""The dimensions beside y and x: which are time, and on what evidence."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.bands import BAND, NAMES, Bands
from pm25map.raster.dates.calendars import duration
from pm25map.raster.dates.coordinates import (
    Stamps,
    find_stamps,
    holds_dates,
    is_named_as_time,
    month_numbers,
)
from pm25map.raster.entries import check_facets, choose_bands, not_time, select_entries
from pm25map.raster.limits import check_steps
from pm25map.raster.selection import Selection
from pm25map.raster.variables import Variable, Variables

Kind = Literal["time", "other", "unsure"]

_TIME = re.compile(
    r"n?_?(t|tstep|steps?|days?|doy|hours?|weeks?|mon|months?|yr|years?|lead|forecast_period)_?\d*"
    r"|.*(time|date).*|day_?of_?year"
)
_OTHER = re.compile(
    r"(n|num)?_?(p?lev|levels?|lay|lvl|height|depth|alt|altitude|sigma|eta|pres|pressure|p|plevel"
    r"|number|members?|realizations?|ens|ensemble|species|tracers?|quantiles?|percentiles?"
    r"|wavelengths?|bins?|models?|scenarios?|variables?|sectors?)_?\d*"
    r"|.*(bottom_top|_level|isobaric|hybrid|height_?above|_layers|member_id).*"
)
_VERTICAL_UNITS = ("m", "km", "pa", "hpa", "mb", "mbar", "millibars", "level", "layer", "nm", "um")
_MOST_VERSIONS = 8


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """A variable's steps: flat `positions` over the dimensions `dims`, at the `fixed` entries.

    Later entries of the dimension `versions` fill the gaps of earlier ones. `certain` says that
    the dimension is known to be time, `unit` what its steps are, and `months` which they are.
    """

    dims: tuple[str, ...]
    positions: np.ndarray
    stamps: Stamps
    fixed: dict[str, int] = field(default_factory=dict)
    versions: str | None = None
    certain: bool = True
    unit: tuple[int, float] | None = None
    months: np.ndarray | None = None
    selected: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def steps(self) -> int:
        return self.positions.size


def kind_of(dim: str, variables: Variables) -> Kind:
    """What the header says of a dimension. Dates along it count for more than its name."""
    own = variables.get(dim)
    for name, variable in variables.items():
        if variable.dims == (dim,) and name != NAMES:
            if is_named_as_time(name, variable) or (name == dim and holds_dates(variable)):
                return "time"
            if name.lower() in ("year", "month"):
                return "time"
    if own and (own.text("axis") == "Z" or "positive" in own.attrs or own.units in _VERTICAL_UNITS):
        return "other"
    if _TIME.fullmatch(dim.lower()) or (own and (own.dtype.kind == "m" or duration(own.units))):
        return "time"
    return "other" if _OTHER.fullmatch(dim.lower()) else "unsure"


def find_time_axis(
    data: Variable,
    variables: Variables,
    space: tuple[str, ...],
    choice: Selection,
    band: str | None,
) -> TimeAxis:
    """Understand the dimensions that are not `space`. `band` names a series of bands to keep."""
    variables = {name: variable.as_strings() for name, variable in variables.items()}
    sizes = {dim: size for dim, size in data.sizes.items() if dim not in space}
    if 0 in sizes.values():
        raise InputError("it holds no time steps: give a file with data.")
    kept, selected, notes = select_entries(sizes, variables, choice)
    bands = choose_bands(sizes, variables, kept, choice, band)
    fixed = {dim: int(index[0]) for dim, index in kept.items() if index.size == 1}
    variables = {name: variable.at(fixed) for name, variable in variables.items()}
    check_facets(variables, kept)
    sizes = {dim: size for dim, size in sizes.items() if size > 1 and dim not in fixed}
    versions = next((dim for dim in sizes if dim.lower() == "expver"), None)
    if versions and sizes.pop(versions) > _MOST_VERSIONS:
        raise not_time(versions, data.sizes[versions], variables)

    kinds = {dim: kind_of(dim, variables) for dim in sizes}
    for dim in sizes.keys() & bands.keys():
        kinds[dim] = "time" if bands[dim].dated or bands[dim].months else kinds[dim]
    for dim, kind in kinds.items():
        if kind == "other" or (kind == "unsure" and len(sizes) > 1):
            raise not_time(dim, sizes[dim], variables)
    check_steps(math.prod(sizes.values()))
    index = np.ix_(*(kept.get(dim, np.arange(size)) for dim, size in sizes.items()))
    positions = np.ravel(np.ravel_multi_index(index, [*sizes.values()]) if sizes else 0)
    stamps = find_stamps(variables, sizes, data.dims).take(positions)
    if stamps.dates is not None:
        exists = np.flatnonzero(stamps.dates)
        positions, stamps = positions[exists], stamps.take(exists)
    line = TimeAxis((*sizes,), positions, stamps, fixed, versions, selected=selected, notes=notes)
    if stamps.dates is not None:
        return line
    if len(sizes) > 1:
        second = sorted(sizes, key=lambda dim: "time" not in dim.lower())[1]
        raise not_time(second, sizes[second], variables)
    return _without_dates(line, data, variables, bands, kinds, choice)


def _without_dates(
    line: TimeAxis,
    data: Variable,
    variables: Variables,
    bands: dict[str, Bands],
    kinds: dict[str, Kind],
    choice: Selection,
) -> TimeAxis:
    """Gather what else is known of the steps, and refuse a dimension that may well not be time."""
    dim = line.dims[0] if line.dims else None
    labelled = bands.get(dim) if dim else next(iter(bands.values()), None)
    if labelled and labelled.dated and line.stamps.texts is None and NAMES in variables:
        texts = np.array(variables[NAMES].texts(), object)[line.positions]
        line = replace(line, stamps=replace(line.stamps, origin="the bands' names", texts=texts))
    if dim is None:
        return line
    own = variables.get(dim)
    months = np.array(labelled.months) if labelled and labelled.months else None
    unit = duration(own.units) if own and own.units else None
    unit = unit or (duration(dim) if len(dim) > 2 else None)
    if months is None and own and unit == (1, 0):
        months = month_numbers(own)
    line = replace(line, unit=unit, months=None if months is None else months[line.positions])
    if kinds[dim] == "time" or choice.dates:
        return line
    lone = find_stamps(variables, {}, data.dims)
    numbered = own is None or own.dtype.kind not in "iuf" or (np.diff(own.read(...)) == 1).all()
    # R's raster package calls its steps z, in the unit "unknown". Otherwise these are heights.
    height = dim.lower() in ("z", "layer", "layers") and not (
        own and own.text("units") == "unknown"
    )
    if lone.dates is not None or height or not (numbered or dim == BAND):
        raise not_time(dim, line.steps, variables, f", or if it is time give {named('dates')}")
    note = f"nothing says what the dimension {dim} is, and it is taken as time."
    return replace(line, certain=False, notes=line.notes + (note,) * (dim != BAND))
