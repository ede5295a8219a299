"""One variable in one file: understanding it, and reading a box of it."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from pm25map.errors import InputError
from pm25map.io.raster.bands import STACK
from pm25map.io.raster.formats.location import InMemory, Location
from pm25map.io.raster.layout import Layout, choose_variable, find_layout
from pm25map.io.raster.selection import Selection
from pm25map.io.raster.values.missing import Counts
from pm25map.io.raster.values.packing import DESCRIPTIONS, Packing, decode_layers
from pm25map.io.raster.variables import check_chunk
from pm25map.options import mentions, named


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
