"""One variable in one file: choosing it, and reading a box of it."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pm25map.errors import InputError
from pm25map.notices import listing
from pm25map.raster.dates.calendars import Period, period_in
from pm25map.raster.formats.location import Location
from pm25map.raster.layout import Layout, Variables, find_layout, no_grid, space_coordinates
from pm25map.raster.values import DESCRIPTIONS, Packing, fill_gaps


class NoSuchVariableError(InputError):
    """A file lacks the variable that was asked for."""


@dataclass(frozen=True)
class Reader:
    """All that a task needs to read from one file. `axes` names versions, time, y and x."""

    location: Location
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    stored: np.dtype
    axes: tuple[str | None, ...]
    packing: Packing

    def read(self, index: list[np.ndarray], dtype: np.dtype) -> tuple[np.ndarray, set[str]]:
        """Values at the stored positions (steps, rows, columns), and any undeclared fills."""
        sizes = dict(zip(self.dims, self.shape, strict=True))
        index = [np.arange(sizes[self.axes[0]] if self.axes[0] else 1), *index]
        raw = np.empty([len(positions) for positions in index], self.stored)
        order = [self.dims.index(dim) for dim in self.axes if dim]
        order += [i for i in range(len(self.dims)) if i not in order]  # these have length one
        for pieces in product(*map(_spans, index)):
            spans, picks, places = zip(*pieces, strict=True)
            by_dim = dict(zip(self.axes, spans, strict=True))
            key = tuple(by_dim.get(dim, slice(0, 1)) for dim in self.dims)
            box = self.location.read(self.name, self.shape, key).transpose(order)
            box = box.reshape([span.stop - span.start for span in spans])
            for axis, pick in enumerate(picks):
                box = box[(*[slice(None)] * axis, pick)]
            raw[places] = box
        values, found = self.packing.decode(raw, dtype)
        return fill_gaps(values), found


@dataclass(frozen=True, eq=False)
class Source:
    """`chunks` is the stored chunk in (steps, rows, columns); `period` is what the name says."""

    reader: Reader
    layout: Layout
    chunks: tuple[int, ...]
    attrs: dict[str, Any]
    period: Period | None

    def __str__(self) -> str:
        return str(self.reader.location)


def scan(location: Location, var: str | None, remedy: str = "choose one with --var") -> Source:
    """Understand a file from its header and coordinates."""
    with location.open() as variables:
        name = _choose(variables, None if location.format == "GeoTIFF" else var, remedy)
        data = variables[name]
        layout, packing = find_layout(data, variables), Packing.of(data)
    # Without chunks, whole runs along the last dimension are the cheap thing to read.
    stored = data.chunks or (*[1] * (len(data.dims) - 1), data.shape[-1])
    sizes: dict[str | None, int] = dict(zip(data.dims, stored, strict=True))
    axes = (layout.versions, layout.time, layout.y, layout.x)
    return Source(
        Reader(location, name, data.dims, data.shape, data.dtype, axes, packing),
        layout,
        tuple(sizes.get(dim, 1) for dim in axes[1:]),
        {key: data.text(key) for key in DESCRIPTIONS if key in data.attrs},
        period_in(Path(location.member or location.path).name) if layout.steps == 1 else None,
    )


def _choose(variables: Variables, var: str | None, remedy: str) -> str:
    steps = {}
    for name, variable in variables.items():
        numeric = len(variable.dims) > 1 and variable.dtype.kind in "biuf"
        auxiliary = name.lower() in ("lat", "lon", "latitude", "longitude")
        if numeric and not auxiliary and (space := space_coordinates(variable, variables)):
            steps[name] = np.prod(variable.shape) // max(space[0][0].shape[0], 1)
            steps[name] //= max(space[1][0].shape[0], 1)
    if not steps:
        raise InputError(no_grid(variables))
    if var is not None:
        names = [var] if var in steps else [name for name in steps if name.lower() == var.lower()]
        if len(names) != 1:
            raise NoSuchVariableError(
                f"it has no variable {var}: --var can be {listing(steps, 60)}."
            )
        return names[0]
    # Fixed fields, such as a land mask beside a time series, cannot be what is meant.
    names = [name for name, count in steps.items() if count > 1] or list(steps)
    if len(names) > 1:
        raise InputError(f"it holds several variables ({listing(names, 60)}): {remedy}.")
    return names[0]


def _spans(index: np.ndarray) -> list[tuple[slice, Any, slice]]:
    """Cover stored positions by slices: what to read, what to pick of it, and where that goes."""
    low, high = int(index.min()), int(index.max()) + 1
    jumps = np.flatnonzero(np.abs(np.diff(index)) != 1) + 1
    if not jumps.size:
        return [(slice(low, high), slice(None, None, 1 if index[0] == low else -1), slice(None))]
    if high - low <= 2 * len(index):
        return [(slice(low, high), index - low, slice(None))]
    edges = [0, *jumps, len(index)]
    places = map(slice, edges[:-1], edges[1:])
    return [(*_spans(index[place])[0][:2], place) for place in places]
