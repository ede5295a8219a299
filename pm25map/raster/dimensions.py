"""The dimensions beside y and x: which are time, and which entries of the others to keep."""

import math
import re
from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from pm25map.errors import InputError, listing
from pm25map.options import named
from pm25map.raster.dates import duration
from pm25map.raster.names import Bands, sort_bands
from pm25map.raster.selection import Selection
from pm25map.raster.time_variables import (
    Stamps,
    find_stamps,
    holds_dates,
    is_named_as_time,
    month_numbers,
)
from pm25map.raster.values import unpacked
from pm25map.raster.variables import BAND, FACET, NAMES, Variable, Variables, check_steps, quoted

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
    """Where a variable's time steps are stored.

    `positions` are flat indices over the dimensions `dims`. Other dimensions are read at their
    `fixed` entry. Along the dimension `versions` (ECMWF's expver), later entries fill the gaps of
    earlier ones. `certain` says that the dimension is known to be time, and not just assumed to be.
    For steps without dates, `unit` is their `duration` and `months` their month numbers, where
    known.
    """

    dims: tuple[str, ...]
    positions: np.ndarray
    stamps: Stamps
    fixed: dict[str, int] = field(default_factory=dict)
    versions: str | None = None
    certain: bool = True
    unit: tuple[int, float] | None = None
    months: tuple[int, ...] = ()
    selected: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def steps(self) -> int:
        return self.positions.size


def kind_of(dim: str, variables: Variables) -> Kind:
    """Whether the header shows a dimension to be time. Its coordinates count before its name."""
    for name, variable in variables.items():
        if variable.dims == (dim,) and name != NAMES:
            if is_named_as_time(name, variable) or (name == dim and holds_dates(variable)):
                return "time"
            if name.lower() in ("year", "month"):
                return "time"
    if coord := variables.get(dim):
        if coord.text("axis") == "Z" or "positive" in coord.attrs or coord.units in _VERTICAL_UNITS:
            return "other"
        if coord.dtype.kind == "m" or duration(coord.units):
            return "time"
    if _TIME.fullmatch(dim.lower()):
        return "time"
    return "other" if _OTHER.fullmatch(dim.lower()) else "unsure"


def find_time_axis(
    data: Variable, variables: Variables, space: Container, selection: Selection, band: str | None
) -> TimeAxis:
    """Find the time steps among the dimensions that are not in `space`.

    `band` names the series of bands to keep, if any.
    """
    variables = {name: variable.as_strings() for name, variable in variables.items()}
    sizes = {dim: size for dim, size in data.sizes.items() if dim not in space}
    if 0 in sizes.values():
        raise InputError("it holds no time steps: give a file with data.")
    kept, selected, notes = _select_entries(sizes, variables, selection)
    bands = {}
    for dim, size in sizes.items():
        if labels := _band_names(dim, variables):
            bands[dim] = sort_bands(labels, selection.date_format)
            index = kept.get(dim, np.arange(size))
            kept[dim] = _one_series(dim, bands[dim], index, variables, selection, band)
    if band and not bands:
        raise NotInFileError(f"it has no bands with names, so none is {band}: drop {named('var')}.")
    fixed = {dim: int(index[0]) for dim, index in kept.items() if index.size == 1}
    variables = {name: variable.at(fixed) for name, variable in variables.items()}
    _check_facets(variables, kept)
    sizes = {dim: size for dim, size in sizes.items() if size > 1 and dim not in fixed}
    versions = next((dim for dim in sizes if dim.lower() == "expver"), None)
    if versions and sizes.pop(versions) > _MOST_VERSIONS:
        raise _not_time(versions, data.sizes[versions], variables)

    kinds = {dim: kind_of(dim, variables) for dim in sizes}
    for dim in sizes.keys() & bands.keys():
        kinds[dim] = "time" if bands[dim].dated or bands[dim].months else kinds[dim]
    for dim, kind in kinds.items():
        if kind == "other" or (kind == "unsure" and len(sizes) > 1):
            raise _not_time(dim, sizes[dim], variables)
    check_steps(math.prod(sizes.values()))
    mesh = np.ix_(*(kept.get(dim, np.arange(size)) for dim, size in sizes.items()))
    positions = np.ravel(np.ravel_multi_index(mesh, [*sizes.values()]) if sizes else 0)
    stamps = find_stamps(variables, sizes, data.dims).take(positions)
    axis = TimeAxis((*sizes,), positions, stamps, fixed, versions, selected=selected, notes=notes)
    if stamps.dates.size:
        return axis
    if len(sizes) > 1:
        second = sorted(sizes, key=lambda dim: "time" not in dim.lower())[1]
        raise _not_time(second, sizes[second], variables, ", or join the dimensions into one time")
    axis = _with_labels(axis, variables, bands)
    if not sizes or "time" in kinds.values() or selection.dates:
        return axis
    return _assumed_to_be_time(axis, data, variables)


def _with_labels(axis: TimeAxis, variables: Variables, bands: dict[str, Bands]) -> TimeAxis:
    """Add what else is known of undated steps: their names, their unit of time, or their months."""
    dim = axis.dims[0] if axis.dims else ""
    labelled = bands.get(dim) if dim else next(iter(bands.values()), None)
    if labelled and labelled.dated and not axis.stamps.texts.size and NAMES in variables:
        texts = np.array(variables[NAMES].texts(), object)[axis.positions]
        axis = replace(axis, stamps=axis.stamps._replace(origin="the bands' names", texts=texts))
    coord = variables.get(dim)
    unit = (duration(coord.units) if coord else None) or (duration(dim) if len(dim) > 2 else None)
    months: Any = labelled.months if labelled and dim else None
    if months is None and coord and unit == (1, 0):
        months = month_numbers(coord)
    months = () if months is None else tuple(months[position] for position in axis.positions)
    return replace(axis, unit=unit, months=months)


def _assumed_to_be_time(axis: TimeAxis, data: Variable, variables: Variables) -> TimeAxis:
    """Take a lone dimension of which nothing is known as time, unless a clue says otherwise."""
    dim = axis.dims[0]
    coord = variables.get(dim)
    scalar_time = find_stamps(variables, {}, data.dims)
    numbered = not coord or coord.dtype.kind not in "iuf" or (np.diff(coord.read(...)) == 1).all()
    # R's raster package calls its steps z, in the unit "unknown". Otherwise these are heights.
    from_r = coord and coord.text("units") == "unknown"
    is_height = dim.lower() in ("z", "layer", "layers") and not from_r
    if scalar_time.dates.size or is_height or not (numbered or dim == BAND):
        raise _not_time(dim, axis.steps, variables, f", or if it is time give {named('dates')}")
    note = f"nothing says what the dimension {dim} is, and it is taken as time."
    return replace(axis, certain=False, notes=axis.notes if dim == BAND else (*axis.notes, note))


class NotInFileError(InputError):
    """A file lacks the variable, band or entry that was asked for."""


def _not_time(dim: str, size: int, variables: Variables, other_remedy: str = "") -> InputError:
    """The error for a dimension of several entries that cannot be taken as time."""
    has_coordinate = dim in variables and variables[dim].dims == (dim,)
    labels = _labels(variables[dim])[:4] if has_coordinate else []
    examples = f" ({listing(labels, 3).replace('and 1 more', '...')})" if labels else ""
    return InputError(
        f"it has a dimension {dim} of {size}{examples} that is not known to be time: keep one "
        f"entry, as in {_entry(dim, labels[0] if labels else 1)}{other_remedy}."
    )


def _labels(variable: Variable) -> list[str]:
    """The entries of a coordinate as a user would write them. Durations are in hours."""
    values = np.ravel(variable.read(...))
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "h")
    elif values.dtype.kind == "M":
        return [str(text) for text in np.datetime_as_string(values, "auto")]
    elif values.dtype.kind not in "iuf":
        return variable.texts()
    else:
        values = unpacked(variable, values)
    return [f"{value:.7g}" if values.dtype.kind == "f" else str(value) for value in values]


def _matching(labels: list[str], wanted: str) -> np.ndarray:
    """The positions of the labels that equal `wanted`, as numbers or without regard to case."""

    def plain(text: str) -> str:
        try:
            return (text.lstrip("0") or "0") if text.isdecimal() else f"{float(text):.7g}"
        except ValueError:
            return text.lower()

    return np.flatnonzero([plain(label) == plain(wanted) for label in labels])


def _select_entries(
    sizes: dict[str, int], variables: Variables, selection: Selection
) -> tuple[dict[str, np.ndarray], tuple[str, ...], tuple[str, ...]]:
    """The positions that --select keeps along each dimension, a text for each, and notes."""
    kept: dict[str, np.ndarray] = {}
    selected = []
    notes = []
    usable = [name for name, v in variables.items() if len(v.dims) < 2 and {*v.dims} <= {*sizes}]
    names = {name.lower(): name for name in (*usable, *sizes)}
    for given, wanted in selection.entries.items():
        if (name := names.get(given.lower())) is None:
            known = listing([*sizes, *(n for n in usable if FACET in variables[n].attrs)], 12)
            raise InputError(
                f"it has no dimension {quoted(given)} beside its grid: "
                + (f"{named('select')} can name {known}." if known else f"drop {named('select')}.")
            )
        by_number = name not in usable
        dim = name if by_number else next(iter(variables[name].dims), None)
        labels = [*map(str, range(1, sizes[name] + 1))] if by_number else _labels(variables[name])
        positions = _matching(labels, wanted)
        if not positions.size and (texts := _band_names(name, variables)):
            bands = sort_bands(texts, selection.date_format)
            positions = np.array(bands.named(wanted) or [], int)
            by_number = False
        if dim in kept:
            positions = positions[np.isin(positions, kept[dim])]
        if not positions.size:
            error = InputError if by_number else NotInFileError
            raise error(
                f"it has no entry {quoted(wanted)} of {name}: {named('select')} {name} can be "
                f"{listing(dict.fromkeys(labels), 12)}{', counted from 1' if by_number else ''}."
            )
        if dim:
            kept[dim] = positions
        numbering = f", counted from 1 to {len(labels)}" if by_number else ""
        selected.append(f"{name} = {wanted}{numbering}")
        if by_number and name != BAND:
            notes.append(
                f"{name} has no coordinate, so {wanted} is counted from 1, the first entry."
            )
    return kept, tuple(selected), tuple(notes)


def _band_names(dim: str, variables: Variables) -> list[str] | None:
    """The names of a dimension's entries, if it has any and is not known to be something else."""
    if dim.lower() == "expver" or (dim in variables and is_named_as_time(dim, variables[dim])):
        return None
    for name in (NAMES, dim):
        variable = variables.get(name)
        text = variable and variable.dims == (dim,) and variable.dtype.kind in "OSU"
        if variable and text and not holds_dates(variable):
            return variable.texts()
    return None


def _one_series(
    dim: str, bands: Bands, index: Any, variables: Variables, selection: Selection, band: str | None
) -> np.ndarray:
    """The positions, among those in `index`, of the series named `band` or of the only one."""

    def among_kept(positions: list[int]) -> np.ndarray:
        return np.compress(np.isin(positions, index), positions)

    series = {name: kept for name, at in bands.series.items() if (kept := among_kept(at)).size}
    names = listing((name or "(no name)" for name in series), 60)
    if band and (chosen := among_kept(bands.named(band) or [])).size:
        return chosen
    if band and not bands.anonymous:
        raise NotInFileError(f"it has no band {band}: {named('var')} can be {names}.")
    if len(series) == 1:
        return next(iter(series.values()))
    if selection.dates and len(series) == index.size:
        return index  # the user says that they are steps, whatever their names
    first = next(iter(series)) or 1
    named_in_file = NAMES in variables and "_origin" not in variables[NAMES].attrs
    remedy = named("var") if named_in_file and not selection.var else _entry(dim, first)
    if len(series) == index.size:
        remedy += f", or if they are time steps give {named('dates')}"
    raise InputError(
        f"along its dimension {dim} it holds several quantities ({names}): "
        f"choose one with {remedy}."
    )


def _check_facets(variables: Variables, kept: dict[str, np.ndarray]) -> None:
    """Refuse bands that differ in level, member or the like, since they are not one time series."""
    for name, variable in variables.items():
        if FACET in variable.attrs and variable.dims:
            labels = np.array(_labels(variable))[kept.get(variable.dims[0], slice(None))]
            if len(entries := list(dict.fromkeys(labels))) > 1:
                raise InputError(
                    f"its bands differ in {name} ({listing(entries, 12)}): keep one, "
                    f"as in {_entry(name, entries[0])}."
                )


def _entry(dim: str, value: object) -> str:
    return named("select", f"{dim}={value}")
