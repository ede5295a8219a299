"""Build the lazy array of a raster. Each task reads whole stored chunks, and crops them."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise, product

import dask.array
import numpy as np

from pm25map.io.raster.assembly import Mosaic, Steps, sources_of
from pm25map.io.raster.grids.placement import Placement
from pm25map.io.raster.sources import Reader
from pm25map.io.raster.values.missing import (
    Cause,
    Counts,
    Tally,
    mask_plateaus,
    report_causes,
    set_missing,
    undeclared,
)
from pm25map.io.raster.values.packing import NO_LIMITS, common_dtype, sample_of, stale_limits

BLOCK_BYTES = 16 * 2**20
_LEAST_STEPS = 8
_MOST_FILES = 48  # per task, so that a small box from many files still keeps all threads busy

Runs = tuple[range, ...]


@dataclass(frozen=True)
class Decoding:
    """How all blocks of a raster are decoded.

    `stale` says whether the lower and the upper valid limit are ignored, and `fills` are the
    undeclared fill values of the first step. A mask has no `tally`: its missing values are not
    counted, and its repeated values are not taken for fill values.
    """

    dtype: np.dtype
    stale: tuple[bool, bool] = (False, False)
    fills: tuple[float, ...] = ()
    tally: Tally | None = None


@dataclass(frozen=True)
class _FileSteps:
    """Some steps of one file, and where it stores the selected rows and columns."""

    reader: Reader
    steps: tuple[int, ...]
    rows: Runs
    columns: Runs

    def read(self, rows: slice, columns: slice, dtype: np.dtype) -> tuple[np.ndarray, Counts]:
        index = [np.array(self.steps), _expand(self.rows)[rows], _expand(self.columns)[columns]]
        return self.reader.read(index, dtype)


def read_mosaic(
    mosaic: Mosaic, rows: np.ndarray, columns: np.ndarray, name: str
) -> tuple[dask.array.Array, Tally]:
    """The lazy (steps, rows, columns) values of the chosen cells, and the tally of missing ones."""
    row_pieces = _cut_at_tiles(rows, [tile_rows for tile_rows, _ in mosaic.tiles])
    column_pieces = _cut_at_tiles(columns, [tile_columns for _, tile_columns in mosaic.tiles])
    covered = {
        (i, j): (steps, y - place[0].start, x - place[1].start)
        for (i, y), (j, x) in product(enumerate(row_pieces), enumerate(column_pieces))
        for place, steps in mosaic.tiles.items()
        if int(y[0]) in place[0] and int(x[0]) in place[1]
    }
    dtype = common_dtype([source.reader.packing for source in mosaic.sources])
    decoding = _survey(*next(iter(covered.values())), dtype) if covered else Decoding(dtype)
    tally = decoding.tally or Tally()
    one_piece = len(row_pieces) == len(column_pieces) == 1

    def piece(i: int, j: int) -> dask.array.Array:
        if (i, j) in covered:
            return lazy_array(*covered[i, j], name if one_piece else f"{name}-{i}-{j}", decoding)
        shape = mosaic.length, len(row_pieces[i]), len(column_pieces[j])
        return dask.array.full(shape, np.nan, dtype=dtype, chunks=(_LEAST_STEPS, 1024, 1024))

    pieces = [[piece(i, j) for j in range(len(column_pieces))] for i in range(len(row_pieces))]
    absent = len(rows) * len(columns) - sum(len(y) * len(x) for _, y, x in covered.values())
    if absent:
        tally.blocks += 1
        tally.add("holes", Counter({Cause("where there is no tile"): absent * mosaic.length}))
    return pieces[0][0] if one_piece else dask.array.block(pieces), tally


def lazy_array(
    steps: Steps, rows: np.ndarray, columns: np.ndarray, name: str, decoding: Decoding
) -> dask.array.Array:
    """The values of the chosen cells of one grid, under the dask name `name`."""
    budget = BLOCK_BYTES // decoding.dtype.itemsize
    time_spans, row_spans, column_spans = spans = _plan(steps, rows, columns, budget)
    # Files on the very same coordinates share their index arrays.
    cache: dict[tuple[int, int], tuple[Runs, Runs]] = {}

    def runs(space: Placement) -> tuple[Runs, Runs]:
        key = id(space.rows), id(space.columns)
        if key not in cache:
            cache[key] = _runs(space.rows[rows]), _runs(space.columns[columns])
        return cache[key]

    readers = {s: s.reader.with_packing(stale=decoding.stale) for s in sources_of(steps)}
    graph = {}
    for t, span in enumerate(time_spans):
        parts = [
            _FileSteps(readers[source], tuple(step for _, step in run), *runs(source.layout.space))
            for source, run in groupby(steps[span], key=lambda step: step[0])
        ]
        for (i, y), (j, x) in product(enumerate(row_spans), enumerate(column_spans)):
            graph[name, t, i, j] = (partial(_read_block, parts, y, x, decoding, (name, t, i, j)),)
    if decoding.tally:
        decoding.tally.blocks += len(graph)
    chunks = [tuple(span.stop - span.start for span in along_axis) for along_axis in spans]
    array = dask.array.Array(graph, name, chunks, meta=np.empty((0, 0, 0), decoding.dtype))
    return _split(array, budget)


def group_chunks(labels: np.ndarray, size: int) -> list[slice]:
    """Cut an axis into pieces of up to `size` cells, but only where its chunk label changes."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    cuts = [0]
    for edge, following in pairwise(edges[1:]):
        if following - cuts[-1] > size:
            cuts.append(edge)
    return [slice(start, stop) for start, stop in pairwise([*cuts, len(labels)])]


def _cut_at_tiles(cells: np.ndarray, tiles: list[range]) -> list[np.ndarray]:
    """Cut the chosen rows or columns wherever they pass the edge of a tile."""
    edges = np.unique([(tile.start, tile.stop) for tile in tiles])
    return np.split(cells, np.flatnonzero(np.diff(np.searchsorted(edges, cells, "right"))) + 1)


def _survey(steps: Steps, rows: np.ndarray, columns: np.ndarray, dtype: np.dtype) -> Decoding:
    """Read a little now, so that all blocks are treated alike and notices precede the long work."""
    limited = [step for step in steps if step[0].reader.packing.valid != NO_LIMITS]
    chosen, y, x = sample_of((len(limited), len(rows), len(columns)))

    def index(number: int, among: Steps) -> tuple[Reader, list[np.ndarray]]:
        source, step = among[number]
        space = source.layout.space
        return source.reader, [np.array([step]), space.rows[rows[y]], space.columns[columns[x]]]

    stale = False, False
    if limited:
        samples = [index(number, limited) for number in range(len(limited))[chosen]]
        stale = stale_limits([(reader.packing, reader.read_raw(at)) for reader, at in samples])
    reader, first = index(0, steps)
    values, counts = reader.with_packing(stale=stale).read(first, dtype)
    fills = mask_plateaus(values, counts)
    report_causes(counts, str(reader.location))
    return Decoding(dtype, stale, tuple(fills), Tally(reported=counts))


def _plan(steps: Steps, rows: np.ndarray, columns: np.ndarray, budget: int) -> list[list[slice]]:
    """The spans of steps, rows and columns that make blocks of about `budget` values.

    Blocks end only where stored chunks do, so that no chunk is decompressed twice.
    """

    def longest(spans: list[slice]) -> int:
        return max(span.stop - span.start for span in spans)

    coarsest = max(sources_of(steps), key=lambda source: math.prod(source.chunks))
    stored = [(source, step // source.chunks[0]) for source, step in steps]
    time_chunks = np.cumsum([False, *(a != b for a, b in pairwise(stored))])
    row_chunks = coarsest.layout.space.rows[rows] // coarsest.chunks[1]
    column_chunks = coarsest.layout.space.columns[columns] // coarsest.chunks[2]
    area = budget // max(longest(group_chunks(time_chunks, 1)), min(len(time_chunks), _LEAST_STEPS))
    height = max(longest(group_chunks(row_chunks, 1)), min(len(rows), math.isqrt(area)), 1)
    x = group_chunks(column_chunks, area // height)
    y = group_chunks(row_chunks, area // longest(x))
    most_steps = min(budget // (longest(x) * longest(y)), _MOST_FILES * coarsest.layout.time.steps)
    return [group_chunks(time_chunks, most_steps), y, x]


def _split(array: dask.array.Array, budget: int) -> dask.array.Array:
    """A stored chunk larger than the budget is still read once, and handed on in bands of rows."""
    steps, rows, columns = map(int, array.chunksize)
    if steps * rows * columns <= budget:
        return array
    band_rows = max(budget // (steps * columns), 1)
    sizes = map(int, array.chunks[1])
    bands = [min(band_rows, size - start) for size in sizes for start in range(0, size, band_rows)]
    return array.rechunk({1: tuple(bands)})


def _read_block(
    parts: list[_FileSteps],
    rows: slice,
    columns: slice,
    decoding: Decoding,
    key: tuple[object, ...],
) -> np.ndarray:
    values, counts = parts[0].read(rows, columns, decoding.dtype)
    if len(parts) > 1:  # filled file by file, so that memory holds the block only once
        first, done = values, len(values)
        steps = sum(len(part.steps) for part in parts)
        values = np.empty((steps, *first.shape[1:]), decoding.dtype)
        values[:done] = first
        for part in parts[1:]:
            start, done = done, done + len(part.steps)
            values[start:done], part_counts = part.read(rows, columns, decoding.dtype)
            counts.update(part_counts)
    if decoding.tally:
        for fill in decoding.fills:
            set_missing(values, values == fill, undeclared(fill), counts)
        mask_plateaus(values, counts)
        decoding.tally.add(key, counts)
    return values


def _runs(index: np.ndarray) -> Runs:
    """Compress positions into a few ranges, which keeps the task graph small."""
    step = 1 if 2 * np.count_nonzero(np.diff(index) > 0) >= len(index) - 1 else -1
    pieces = np.split(index, np.flatnonzero(np.diff(index) != step) + 1)
    return tuple(range(piece[0], piece[-1] + step, step) for piece in pieces)


def _expand(runs: Runs) -> np.ndarray:
    return np.concatenate([np.arange(run.start, run.stop, run.step) for run in runs])
