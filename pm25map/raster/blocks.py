"""The lazy array of a record: tasks that each read whole stored chunks, cropped."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise, product

import dask.array
import numpy as np

from pm25map.raster.record import Record
from pm25map.raster.sources import Reader
from pm25map.raster.values import common_dtype, report_fills

BLOCK_BYTES = 32 * 2**20
_LEAST_STEPS = 8
_MOST_FILES = 48  # per task, so that a small box from many files still keeps all threads busy

Runs = tuple[range, ...]


@dataclass(frozen=True)
class _Part:
    """Steps of one file, and where it stores the selection's rows and columns."""

    reader: Reader
    steps: tuple[int, ...]
    rows: Runs
    columns: Runs

    def read(self, rows: slice, columns: slice, dtype: np.dtype) -> tuple[np.ndarray, set[str]]:
        index = [np.array(self.steps), _expand(self.rows)[rows], _expand(self.columns)[columns]]
        return self.reader.read(index, dtype)


def lazy_array(
    record: Record, rows: np.ndarray, columns: np.ndarray, name: str
) -> dask.array.Array:
    """The (steps, rows, columns) values of the chosen cells, under the dask name `name`."""
    sources = record.sources
    dtype = common_dtype([source.reader.packing for source in sources])
    budget = BLOCK_BYTES // dtype.itemsize
    in_time, in_y, in_x = _plan(record, rows, columns, budget)
    runs = {s: (_runs(s.layout.rows[rows]), _runs(s.layout.columns[columns])) for s in sources}
    groups = [
        [
            _Part(source.reader, tuple(step for _, step in steps), *runs[source])
            for source, steps in groupby(record.steps[span], key=lambda step: step[0])
        ]
        for span in in_time
    ]
    # One step is read now, so that the notice of a fill value comes before the long work.
    first = groups[0][0]
    probe = _Part(first.reader, first.steps[:1], first.rows, first.columns)
    known = probe.read(in_y[0], in_x[0], dtype)[1]
    report_fills(known, str(first.reader.location))

    graph = {
        (name, t, i, j): (partial(_read_block, parts, y, x, dtype, known),)
        for (t, parts), (i, y), (j, x) in product(
            enumerate(groups), enumerate(in_y), enumerate(in_x)
        )
    }
    chunks = [tuple(s.stop - s.start for s in spans) for spans in (in_time, in_y, in_x)]
    array = dask.array.Array(graph, name, chunks, meta=np.empty((0, 0, 0), dtype))
    return _split(array, budget)


def group_chunks(labels: np.ndarray, size: int) -> list[slice]:
    """Cut an axis into pieces of up to `size` cells, but only where its chunk label changes."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    cuts = [0]
    for edge, following in pairwise(edges[1:]):
        if following - cuts[-1] > size:
            cuts.append(edge)
    return [slice(start, stop) for start, stop in pairwise([*cuts, len(labels)])]


def _plan(record: Record, rows: np.ndarray, columns: np.ndarray, budget: int) -> list[list[slice]]:
    def longest(spans: list[slice]) -> int:
        return max(span.stop - span.start for span in spans)

    model = max(record.sources, key=lambda source: math.prod(source.chunks))
    stored = [(source, step // source.chunks[0]) for source, step in record.steps]
    in_time = np.cumsum([False, *(a != b for a, b in pairwise(stored))])
    in_y = model.layout.rows[rows] // model.chunks[1]
    in_x = model.layout.columns[columns] // model.chunks[2]
    area = budget // max(longest(group_chunks(in_time, 1)), min(len(in_time), _LEAST_STEPS))
    tall = max(longest(group_chunks(in_y, 1)), min(len(rows), math.isqrt(area)), 1)
    x = group_chunks(in_x, area // tall)
    y = group_chunks(in_y, area // longest(x))
    steps = min(budget // (longest(x) * longest(y)), _MOST_FILES * model.layout.steps)
    return [group_chunks(in_time, steps), y, x]


def _split(array: dask.array.Array, budget: int) -> dask.array.Array:
    """A stored chunk larger than the budget is still read once, and handed on in bands of rows."""
    steps, rows, columns = map(int, array.chunksize)
    if steps * rows * columns <= budget:
        return array
    most = max(budget // (steps * columns), 1)
    sizes = map(int, array.chunks[1])
    bands = [min(most, size - start) for size in sizes for start in range(0, size, most)]
    return array.rechunk({1: tuple(bands)})


def _read_block(
    parts: list[_Part], rows: slice, columns: slice, dtype: np.dtype, known: set[str]
) -> np.ndarray:
    pieces = []
    for part in parts:
        values, found = part.read(rows, columns, dtype)
        report_fills(found - known, "In some files")
        pieces.append(values)
    return np.concatenate(pieces) if len(pieces) > 1 else pieces[0]


def _runs(index: np.ndarray) -> Runs:
    """Positions as a few ranges, which keeps tasks small."""
    step = 1 if 2 * np.count_nonzero(np.diff(index) > 0) >= len(index) - 1 else -1
    pieces = np.split(index, np.flatnonzero(np.diff(index) != step) + 1)
    return tuple(range(piece[0], piece[-1] + step, step) for piece in pieces)


def _expand(runs: Runs) -> np.ndarray:
    return np.concatenate([np.arange(run.start, run.stop, run.step) for run in runs])
