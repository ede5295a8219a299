"""Choose a file's variable, and work out which of its dimensions is which, in any format.

One variable in one file: understanding it, and reading a box of it.
"""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from pm25map.errors import InputError, listing
from pm25map.io.raster.coordinates import Coordinates, space_coordinates, with_ioapi_time
from pm25map.io.raster.dimensions import NotInFileError, TimeAxis, find_time_axis, kind_of
from pm25map.io.raster.location import InMemory, Location
from pm25map.io.raster.names import NAMES, STACK, with_long_names
from pm25map.io.raster.placement import Placement, no_grid, place, space_dims
from pm25map.io.raster.selection import Selection
from pm25map.io.raster.values import DESCRIPTIONS, Counts, Packing, decode_layers
from pm25map.io.raster.variables import (
    Header,
    Variable,
    check_axes,
    check_chunk,
    check_size,
    short_name,
)
from pm25map.options import mentions, named


def choose_variable(header: Header, var: str | None, remedy: str) -> tuple[str, str]:
    """The variable's path in the header, and the name by which --var picks it or its bands.

    Among several variables, none is chosen silently: the error then ends with `remedy`.
    """
    steps = _gridded(header)
    if not steps:
        raise no_grid(header)
    uses = Counter(map(short_name, steps))
    names = {path: f"/{path}" if uses[short_name(path)] > 1 else short_name(path) for path in steps}
    if var is None:
        # Fixed fields, such as a land mask beside a time series, cannot be what is meant.
        paths = [path for path in steps if steps[path] or max(steps.values()) < 2]
        if STACK in paths and NAMES in header.variables:
            members = header.variables[NAMES].attrs.get("members", ())
            paths = [path for path in paths if path not in members]
    else:
        spelt = {path: f"/{path}" if "/" in var else short_name(path) for path in steps}
        wanted = f"/{var.lstrip('/')}" if "/" in var else var
        paths = [path for path in steps if spelt[path] == wanted]
        paths = paths or [path for path in steps if spelt[path].lower() == wanted.lower()]
        if not paths and STACK in steps:
            return STACK, var
        if not paths:
            known = listing(names.values(), 60)
            raise NotInFileError(f"it has no variable {var}: {named('var')} can be {known}.")
    if len(paths) > 1:
        choices = listing((names[path] for path in paths), 60)
        raise InputError(f"it holds several variables ({choices}): {remedy}.")
    return paths[0], names[paths[0]]


def _gridded(header: Header) -> dict[str, int]:
    """The number of steps of each variable on a grid, or 0 if no dimension may be time."""
    views: dict[object, tuple[Header, Coordinates]] = {}
    kinds: dict[object, str] = {}
    bounds = {variable.text("bounds") for variable in header.variables.values()}
    steps = {}
    for path, data in header.variables.items():
        name = short_name(path)
        if len({*data.dims}) < max(len(data.dims), 2) or data.dtype.kind not in "biuf":
            continue
        key = path.removesuffix(name), data.dims
        if key not in views:
            view = header.seen_from(path)
            views[key] = view, space_coordinates(view.variables)
        view, coordinates = views[key]
        dims = None if name in {*coordinates, *bounds} else space_dims(data, view, coordinates)
        if dims:
            others = {dim: size for dim, size in data.sizes.items() if dim not in dims}
            for dim in (dim for dim in others if (key, dim) not in kinds):
                kinds[key, dim] = kind_of(dim, view.variables)
            steps[path] = max((n for d, n in others.items() if kinds[key, d] != "other"), default=0)
    return steps


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a variable's cells and time steps are stored."""

    space: Placement
    time: TimeAxis

    @property
    def notes(self) -> tuple[str, ...]:
        """The notices to give if this variable is used."""
        return self.space.notes + self.time.notes + self.time.stamps.notes


def find_layout(
    data: Variable, header: Header, selection: Selection, band: str | None, too_large: str | None
) -> Layout:
    """Understand `data`, given the other variables of its file or its coordinates.

    `band` names a series of bands to keep. If all of the grid is to be read, `too_large` is the
    remedy for one that is over the limits.
    """
    check_axes(data.sizes)
    coordinates = space_coordinates(header.variables)
    dims = space_dims(data, header, coordinates)
    if dims is None:
        raise no_grid(header)
    if too_large:
        check_size(1, data.sizes[dims[0]], data.sizes[dims[1]], too_large)
    header = with_long_names(data, with_ioapi_time(data, header))
    time = find_time_axis(data, header.variables, dims, selection, band)
    return Layout(place(data, header, coordinates, selection), time)


@dataclass(frozen=True)
class Reader:
    """All that a task needs to read from one file.

    `axes` names the dimensions of versions, y and x. Those that are neither these nor `time` are
    read at their `fixed` position, or at their first.
    """

    location: Location | InMemory
    name: str
    sizes: dict[str, int]
    stored: np.dtype
    axes: tuple[str | None, str, str]
    time: tuple[str, ...]
    fixed: dict[str, int]
    packing: Packing

    def with_packing(self, **changes: Any) -> "Reader":
        """A reader that decodes with these fields of its `Packing` changed."""
        return replace(self, packing=replace(self.packing, **changes))

    def read(self, index: list[np.ndarray], dtype: np.dtype) -> tuple[np.ndarray, Counts]:
        """Values at the stored positions (steps, rows, columns), and why some are missing."""
        return decode_layers(self.read_raw(index), self.packing, dtype)

    def read_raw(self, index: list[np.ndarray]) -> np.ndarray:
        """The undecoded values at the stored positions, shaped (versions, steps, rows, columns)."""
        steps, rows, columns = index
        versions = np.arange(self.sizes[self.axes[0]] if self.axes[0] else 1)
        inner = max(self.time, key=self.sizes.__getitem__, default=None)
        axes, dims = (self.axes[0], inner, *self.axes[1:]), list(self.sizes)
        order = [dims.index(dim) for dim in axes if dim]
        order += [i for i in range(len(dims)) if i not in order]  # one entry of each is read
        keys, moves = [], []
        for fixed, along, wanted in self._runs(steps, inner):
            for pieces in product(*map(_spans, (versions, along, rows, columns))):
                spans, picks, places = zip(*pieces, strict=True)
                by_dim: dict[Any, slice] = {dim: slice(i, i + 1) for dim, i in fixed.items()}
                by_dim |= zip(axes, spans, strict=True)
                keys.append(tuple(by_dim.get(dim, slice(0, 1)) for dim in dims))
                moves.append((spans, picks, (places[0], wanted[places[1]], *places[2:])))
        boxes = self.location.read(self.name, (*self.sizes.values(),), keys)
        shape = [len(versions), len(steps), len(rows), len(columns)]
        masked = any(map(np.ma.isMaskedArray, boxes))
        raw = np.ma.masked_all(shape, self.stored) if masked else np.empty(shape, self.stored)
        for box, (spans, picks, places) in zip(boxes, moves, strict=True):
            box = box.transpose(order).reshape([span.stop - span.start for span in spans])
            for axis, pick in enumerate(picks):
                box = box[(*[slice(None)] * axis, pick)]
            if len(boxes) == 1:
                return box
            raw[places] = box
        return raw

    def _runs(self, steps: np.ndarray, inner: str | None) -> list[tuple[dict[str, int], Any, Any]]:
        """Split steps into runs along `inner`, the longest of the time dimensions.

        Each run has the fixed positions of all other dimensions, its positions along `inner`, and
        its indices into `steps`.
        """
        if len(self.time) < 2:
            return [(self.fixed, steps, np.arange(len(steps)))]
        shape = [self.sizes[dim] for dim in self.time]
        index: dict[Any, Any] = dict(zip(self.time, np.unravel_index(steps, shape), strict=True))
        along, outer = index.pop(inner), np.column_stack([*index.values()])
        runs = []
        for entry in np.unique(outer, axis=0):
            wanted = np.flatnonzero((outer == entry).all(axis=1))
            fixed = self.fixed | dict(zip(index, entry.tolist(), strict=True))
            runs.append((fixed, along[wanted], wanted))
        return runs


@dataclass(frozen=True, eq=False)
class Source:
    """One scanned file. `var` is the value of the option `var` that picks this variable, and
    `chunks` is the shape of a stored chunk as (steps, rows, columns).
    """

    reader: Reader
    layout: Layout
    var: str
    chunks: tuple[int, ...]
    attrs: dict[str, Any]

    def __str__(self) -> str:
        return str(self.reader.location)


def scan(location: Location | InMemory, selection: Selection, role: str | None = None) -> Source:
    """Understand a file from its header and coordinates. `role` is given for a mask or a
    population.
    """
    remedy = f"choose one with {named('var')}"
    if role:
        remedy = f"give {named(role)} the {role} alone"
    reads_whole_grid = not role and selection.bbox is None
    too_large = f"choose a part with {named('bbox')}" if reads_whole_grid else None
    with location.open() as file_header:
        path, var = choose_variable(file_header, selection.var, remedy)
        data, header = file_header.variables[path], file_header.seen_from(path)
        band = var if path == STACK != var else None
        layout, packing = find_layout(data, header, selection, band, too_large), Packing.of(data)
        attrs = {k: data.text(k) for k in DESCRIPTIONS if isinstance(data.attrs.get(k), str)}
        space, time = layout.space, layout.time
        if path == STACK and (units := header.variables.get("band_unit")):
            unit = units.texts()[time.fixed.get(units.dims[0], time.positions[0])]
            attrs |= {"units": unit} if unit else {}
        # Without chunks, whole runs along the last dimension are the cheap thing to read.
        stored = data.chunks or (*[1] * (len(data.dims) - 1), data.shape[-1])
        check_chunk(stored, data.dtype.itemsize)
    chunk = dict(zip(data.dims, stored, strict=True))
    chunks = (chunk[time.dims[0]] if len(time.dims) == 1 else 1, chunk[space.y], chunk[space.x])
    axes = (time.versions, space.y, space.x)
    reader = Reader(location, path, data.sizes, data.dtype, axes, time.dims, time.fixed, packing)
    return Source(reader, layout, var, chunks, attrs)


def scan_beside(location: Location | InMemory, role: str) -> Source:
    """A raster that is used beside the data, as the "mask" or the "population"."""
    try:
        return scan(location, Selection(), role)
    except InputError as error:
        if not mentions(error, vars(Selection()).keys() - {role}):
            raise
        raise InputError(
            f"The {role} {error.args[0]} Options apply only to the data, so change the "
            f"{role} itself instead."
        ) from error


def _spans(index: np.ndarray) -> list[tuple[slice, Any, slice]]:
    """Cover stored positions with slices.

    Each item has the slice to read, the entries to pick from it, and their place in the result.
    """
    low, high = int(index.min()), int(index.max()) + 1
    jumps = np.flatnonzero(np.abs(np.diff(index)) != 1) + 1
    if not jumps.size:
        return [(slice(low, high), slice(None, None, 1 if index[0] == low else -1), slice(None))]
    if high - low <= 2 * len(index):
        return [(slice(low, high), index - low, slice(None))]
    edges = [0, *jumps, len(index)]
    places = map(slice, edges[:-1], edges[1:])
    return [(*_spans(index[place])[0][:2], place) for place in places]
