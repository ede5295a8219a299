"""One variable in one file or array: choosing it, understanding its header, and reading a box."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from pm25map.errors import InputError, listing
from pm25map.options import mentions, named
from pm25map.raster.coordinates import space_coordinates, with_ioapi_time
from pm25map.raster.dimensions import NotInFileError, TimeAxis, find_time_axis, kind_of
from pm25map.raster.location import InMemory, Location
from pm25map.raster.names import with_long_names
from pm25map.raster.placement import Placement, no_grid, place, space_dims
from pm25map.raster.selection import Selection
from pm25map.raster.values import DESCRIPTIONS, Counts, Packing, decode_layers
from pm25map.raster.variables import NAMES, STACK, Header, check_axes, check_chunk, short_name

Index = Sequence[np.ndarray]
"""Stored positions of some steps, rows and columns. Steps are flat over the time dimensions."""


@dataclass(frozen=True)
class Reader:
    """All that a task needs to read from one file.

    `axes` names the dimensions of versions, y and x. Dimensions that are neither these nor in
    `time` are read at their `fixed` position, or at their first.
    """

    location: Location | InMemory
    name: str
    sizes: dict[str, int]
    axes: tuple[str | None, str, str]
    time: tuple[str, ...]
    fixed: dict[str, int]
    packing: Packing

    def with_packing(self, **changes: Any) -> "Reader":
        """A reader that decodes with these fields of its `Packing` changed."""
        return replace(self, packing=replace(self.packing, **changes))

    def read(self, index: Index, dtype: np.dtype) -> tuple[np.ndarray, Counts]:
        """The decoded (steps, rows, columns) values, and why some are missing."""
        return decode_layers(self.read_raw(index), self.packing, dtype)

    def read_raw(self, index: Index) -> np.ndarray:
        """The undecoded values, shaped (versions, steps, rows, columns)."""
        runs = [_dense_runs(positions) for positions in index]
        if len(self.time) > 1:  # dates that follow each other are close along each dimension
            runs[0] = [index[0]]
        pieces = list(product(*runs))
        boxes = self.location.read(self.name, (*self.sizes.values(),), [*map(self.box, pieces)])
        arrays = [*map(self.arrange, boxes, pieces)]
        for axis in (3, 2, 1):
            if (count := len(runs[axis - 1])) > 1:
                starts = range(0, len(arrays), count)
                arrays = [np.ma.concatenate(arrays[i : i + count], axis) for i in starts]
        return arrays[0]

    def box(self, index: Index) -> tuple[slice, ...]:
        """The smallest box of the stored variable that holds these positions."""
        versions, y, x = self.axes
        wanted = {**self.fixed, **self._along_time(index[0]), y: index[1], x: index[2]}
        if versions:
            wanted[versions] = np.arange(self.sizes[versions])
        along_dims = (np.asarray(wanted.get(dim, 0)) for dim in self.sizes)
        return tuple(slice(int(along.min()), int(along.max()) + 1) for along in along_dims)

    def arrange(self, box: Any, index: Index) -> Any:
        """Turn the numpy or Dask values of `box(index)` into (versions, steps, rows, columns)."""
        versions, y, x = self.axes
        sizes = dict(zip(self.sizes, box.shape, strict=True))
        used = [dim for dim in (versions, *self.time, y, x) if dim]
        order = [dim for dim in sizes if dim not in used] + used
        values = box.transpose([[*sizes].index(dim) for dim in order])
        values = values.reshape(sizes[versions] if versions else 1, -1, sizes[y], sizes[x])
        steps = np.zeros(1, int)
        for dim, positions in self._along_time(index[0]).items():
            steps = steps * sizes[dim] + positions - positions.min()
        in_box = steps, index[1] - index[1].min(), index[2] - index[2].min()
        for axis, positions in enumerate(in_box, start=1):
            values = values[(*[slice(None)] * axis, _as_slice(positions, values.shape[axis]))]
        return values

    def _along_time(self, steps: np.ndarray) -> dict[str, np.ndarray]:
        """The positions of flat steps along each time dimension."""
        shape = [self.sizes[dim] for dim in self.time] or [1]
        return dict(zip(self.time, np.unravel_index(steps, shape), strict=False))


def _dense_runs(positions: np.ndarray) -> list[np.ndarray]:
    """Split positions at their jumps, unless they fill at least half of the range they span."""
    if np.ptp(positions) < 2 * len(positions):
        return [positions]
    return np.split(positions, np.flatnonzero(np.abs(np.diff(positions)) != 1) + 1)


def _as_slice(positions: np.ndarray, size: int) -> slice | np.ndarray:
    """A slice if the positions run along a whole axis, since indexing by it makes no copy."""
    for direction in (1, -1):
        if np.array_equal(positions, np.arange(size)[::direction]):
            return slice(None, None, direction)
    return positions


@dataclass(frozen=True, eq=False)
class Source:
    """One scanned file or array.

    `var` is the value of the option `var` that picks this variable, and `chunks` is the shape of a
    stored chunk as (steps, rows, columns).
    """

    reader: Reader
    space: Placement
    time: TimeAxis
    var: str
    chunks: tuple[int, ...]
    attrs: dict[str, Any]

    def __str__(self) -> str:
        return str(self.reader.location)

    @property
    def notes(self) -> tuple[str, ...]:
        """The notices to give if this source is used."""
        return self.space.notes + self.time.notes + self.time.stamps.notes

    def first_layer(self, rows: Any, columns: Any) -> np.ndarray:
        """The first step's values at these rows and columns of the grid, as for a mask."""
        index = self.time.positions[:1], self.space.rows[rows], self.space.columns[columns]
        return self.reader.read(index, np.dtype(float))[0][0]


def scan(location: Location | InMemory, selection: Selection, remedy: str = "") -> Source:
    """Understand a file from its header and coordinates.

    `remedy` says what to do if it holds several variables, where `var` is not the answer.
    """
    with location.open() as whole:
        path, var = _choose_variable(whole, selection.var, remedy)
        data = whole.variables[path]
        header = whole.seen_from(path)
        check_axes(data.sizes)
        space = place(data, header, selection.crs)
        header = with_long_names(data, with_ioapi_time(data, header))
        band = var if path == STACK != var else None
        time = find_time_axis(data, header.variables, (space.y, space.x), selection, band)
        packing = Packing.of(data)
        attrs = {k: data.text(k) for k in DESCRIPTIONS if isinstance(data.attrs.get(k), str)}
        if path == STACK and (units := header.variables.get("band_unit")):
            unit = units.texts()[time.fixed.get(units.dims[0], time.positions[0])]
            attrs |= {"units": unit} if unit else {}
        # Without chunks, whole runs along the last dimension are the cheap thing to read.
        stored = data.chunks or (*[1] * (len(data.dims) - 1), data.shape[-1])
        check_chunk(stored, data.dtype.itemsize)
    chunk = dict(zip(data.dims, stored, strict=True))
    chunks = (chunk[time.dims[0]] if len(time.dims) == 1 else 1, chunk[space.y], chunk[space.x])
    axes = (time.versions, space.y, space.x)
    reader = Reader(location, path, data.sizes, axes, time.dims, time.fixed, packing)
    return Source(reader, space, time, var, chunks, attrs)


def scan_beside(location: Location | InMemory, role: str) -> Source:
    """Scan a raster that is used beside the data, as the "mask" or the "population"."""
    try:
        return scan(location, Selection(), f"give {named(role)} the {role} alone")
    except InputError as error:
        if not mentions(error, vars(Selection()).keys() - {role}):
            raise
        raise InputError(
            f"The {role} {error} Options apply only to the data, so change the {role} itself."
        ) from error


def _choose_variable(header: Header, var: str | None, remedy: str) -> tuple[str, str]:
    """The variable's path in the header, and the name by which `var` picks it or its bands."""
    if header.is_array:
        return STACK, var or STACK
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
        remedy = remedy or f"choose one with {named('var')}"
        raise InputError(f"it holds several variables ({choices}): {remedy}.")
    return paths[0], names[paths[0]]


def _gridded(header: Header) -> dict[str, int]:
    """The number of steps of each variable on a grid, or 0 if no dimension may be time."""
    bounds = {variable.text("bounds") for variable in header.variables.values()}
    # A model's file has hundreds of variables, but few combinations of group and dimensions.
    alike = defaultdict(list)
    for path, data in header.variables.items():
        if len({*data.dims}) == len(data.dims) > 1 and data.dtype.kind in "biuf":
            alike[path.removesuffix(short_name(path)), data.dims].append(path)
    steps: dict[str, int] = {}
    for paths in alike.values():
        data = header.variables[paths[0]]
        view = header.seen_from(paths[0])
        coordinates = space_coordinates(view.variables)
        if space := space_dims(data, view, coordinates):
            others = (dim for dim in data.dims if dim not in space)
            sizes = [data.sizes[dim] for dim in others if kind_of(dim, view.variables) != "other"]
            paths = [path for path in paths if short_name(path) not in {*coordinates, *bounds}]
            steps |= dict.fromkeys(paths, max(sizes, default=0))
    return steps
