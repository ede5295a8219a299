"""Keep the entries of a dimension that --select and --var name, or say how to choose."""

import numpy as np

from pm25map.errors import InputError
from pm25map.notices import listing
from pm25map.options import named
from pm25map.raster.bands import BAND, NAMES, Bands, sort_bands
from pm25map.raster.dates.coordinates import (
    holds_dates,
    is_named_as_time,
)
from pm25map.raster.selection import Selection
from pm25map.raster.values.packing import unpacked
from pm25map.raster.variables import Variable, Variables, quoted

FACET = "_facet"
"""An attribute of a variable along the bands that must not vary in a record, such as a level."""


class NotInFileError(InputError):
    """A file lacks the variable, band or entry that was asked for."""


def not_time(dim: str, size: int, variables: Variables, more: str = "") -> InputError:
    labels = _labels(variables[dim])[:4] if _is_coordinate(dim, variables) else []
    held = f" ({listing(labels, 3).replace('and 1 more', '...')})" if labels else ""
    return InputError(
        f"it has a dimension {dim} of {size}{held} that is not known to be time: keep one entry, "
        f"as in {_entry(dim, labels[0] if labels else 1)}{more}."
    )


def _is_coordinate(dim: str, variables: Variables) -> bool:
    return dim in variables and variables[dim].dims == (dim,)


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
    def plain(text: str) -> str:
        try:
            return text.lstrip("0") or "0" if text.isdecimal() else f"{float(text):.7g}"
        except ValueError:
            return text.lower()

    return np.flatnonzero([plain(label) == plain(wanted) for label in labels])


def select_entries(
    sizes: dict[str, int], variables: Variables, choice: Selection
) -> tuple[dict[str, np.ndarray], tuple[str, ...], tuple[str, ...]]:
    """The positions that --select keeps along each dimension, a text for each, and notes."""
    kept: dict[str, np.ndarray] = {}
    selected, notes = [], []
    usable = [name for name, v in variables.items() if len(v.dims) < 2 and {*v.dims} <= {*sizes}]
    names = {name.lower(): name for name in (*usable, *sizes)}
    for given, wanted in choice.entries.items():
        if (name := names.get(given.lower())) is None:
            known = listing([*sizes, *(n for n in usable if FACET in variables[n].attrs)], 12)
            raise InputError(
                f"it has no dimension {quoted(given)} beside its grid: "
                + (f"{named('select')} can name {known}." if known else f"drop {named('select')}.")
            )
        counted = name not in usable
        dim = name if counted else next(iter(variables[name].dims), None)
        labels = [*map(str, range(1, sizes[name] + 1))] if counted else _labels(variables[name])
        found = _matching(labels, wanted)
        if not found.size and (texts := _band_names(name, variables)):
            found = np.array(sort_bands(texts, choice.date_format).named(wanted, texts) or [], int)
            counted = False
        if dim in kept:
            found = found[np.isin(found, kept[dim])]
        if not found.size:
            error = InputError if counted else NotInFileError
            raise error(
                f"it has no entry {quoted(wanted)} of {name}: {named('select')} {name} can be "
                f"{listing(dict.fromkeys(labels), 12)}{', counted from 1' * counted}."
            )
        if dim:
            kept[dim] = found
        selected.append(f"{name} = {wanted}" + f", counted from 1 to {len(labels)}" * counted)
        if counted and name != BAND:
            notes.append(
                f"{name} has no coordinate, so {wanted} is counted from 1, the first entry."
            )
    return kept, tuple(selected), tuple(notes)


def _band_names(dim: str, variables: Variables) -> list[str] | None:
    for name in (NAMES, dim):
        variable = variables.get(name)
        text = variable and variable.dims == (dim,) and variable.dtype.kind in "OSU"
        if variable and text and not holds_dates(variable):
            return variable.texts()
    return None


def choose_bands(
    sizes: dict[str, int],
    variables: Variables,
    kept: dict[str, np.ndarray],
    choice: Selection,
    band: str | None,
) -> dict[str, Bands]:
    """Narrow `kept` to one series, along each dimension whose entries have names."""
    found = {}
    for dim in sizes:
        labels = _band_names(dim, variables)
        named_as_time = is_named_as_time(dim, variables[dim]) if dim in variables else False
        if not labels or named_as_time or dim.lower() == "expver":
            continue
        bands = found[dim] = sort_bands(labels, choice.date_format)
        index = kept.get(dim, np.arange(sizes[dim]))
        within = {name: np.compress(np.isin(p, index), p) for name, p in bands.series.items()}
        series = {name: positions for name, positions in within.items() if positions.size}
        names = listing((name or "(no name)" for name in series), 60)
        if band and (positions := bands.named(band, labels)) and np.isin(positions, index).any():
            kept[dim] = np.compress(np.isin(positions, index), positions)
        elif band and not bands.anonymous:
            raise NotInFileError(f"it has no band {band}: {named('var')} can be {names}.")
        elif len(series) == 1:
            kept[dim] = next(iter(series.values()))
        elif choice.dates and len(series) == index.size:
            kept[dim] = index  # the user says that they are steps, whatever their names
        else:
            first = next(iter(series)) or 1
            own = NAMES in variables and "_origin" not in variables[NAMES].attrs
            remedy = named("var") if own and not choice.var else _entry(dim, first)
            steps = f", or if they are time steps give {named('dates')}" * (
                len(series) == index.size
            )
            raise InputError(
                f"along its dimension {dim} it holds several quantities ({names}): "
                f"choose one with {remedy}{steps}."
            )
    if band and not found:
        raise NotInFileError(f"it has no bands with names, so none is {band}: drop {named('var')}.")
    return found


def check_facets(variables: Variables, kept: dict[str, np.ndarray]) -> None:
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
