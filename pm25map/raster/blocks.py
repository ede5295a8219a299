"""The lazy array of a record: tasks that each read whole stored chunks, cropped."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise, product

import dask.array
import numpy as np

from pm25map.raster.grids.placement import Placement
from pm25map.raster.record import Series, Steps, sources_of
from pm25map.raster.sources import Reader
from pm25map.raster.values.packing import NO_LIMITS, common_dtype, stale_limits
from pm25map.raster.values.plateaus import mask_plateaus
from pm25map.raster.values.sampling import sample_of
from pm25map.raster.values.tally import Cause, Counts, Tally, mask, tell, undeclared

BLOCK_BYTES = 16 * 2**20
_LEAST_STEPS = 8
_MOST_FILES = 48  # per task, so that a small box from many files still keeps all threads busy

Runs = tuple[range, ...]


@dataclass(frozen=True)
class Rules:
    """How all blocks of a record are decoded. `fills` are plateaus of its first step.

    A mask has no `tally`, and its values may well be a plateau.
    """

    dtype: np.dtype
    stale: tuple[bool, bool] = (False, False)
    fills: tuple[float, ...] = ()
    tally: Tally | None = None


@dataclass(frozen=True)
class _Part:
    """Steps of one file, and where it stores the selection's rows and columns."""

    reader: Reader
    steps: tuple[int, ...]
    rows: Runs
    columns: Runs

    def read(self, rows: slice, columns: slice, dtype: np.dtype) -> tuple[np.ndarray, Counts]:
        index = [np.array(self.steps), _expand(self.rows)[rows], _expand(self.columns)[columns]]
        return self.reader.read(index, dtype)


def read_record(
    record: Series, rows: np.ndarray, columns: np.ndarray, name: str
) -> tuple[dask.array.Array, Tally]:
    """The (steps, rows, columns) values of the chosen cells, and the count of what they lack."""
    down, across = (
        _pieces(cells, [place[side] for place in record.tiles])
        for side, cells in enumerate((rows, columns))
    )
    covered = {
        (i, j): (steps, y - place[0].start, x - place[1].start)
        for (i, y), (j, x) in product(enumerate(down), enumerate(across))
        for place, steps in record.tiles.items()
        if int(y[0]) in place[0] and int(x[0]) in place[1]
    }
    dtype = common_dtype([source.reader.packing for source in record.sources])
    rules = _survey(*next(iter(covered.values())), dtype) if covered else Rules(dtype)
    tally = rules.tally or Tally()
    lone = len(down) == len(across) == 1

    def piece(i: int, j: int) -> dask.array.Array:
        if (i, j) in covered:
            return lazy_array(*covered[i, j], name if lone else f"{name}-{i}-{j}", rules)
        shape = record.length, len(down[i]), len(across[j])
        return dask.array.full(shape, np.nan, dtype=dtype, chunks=(_LEAST_STEPS, 1024, 1024))

    pieces = [[piece(i, j) for j in range(len(across))] for i in range(len(down))]
    absent = len(rows) * len(columns) - sum(len(y) * len(x) for _, y, x in covered.values())
    if absent:
        tally.blocks += 1
        tally.add("holes", Counter({Cause("where there is no tile"): absent * record.length}))
    return pieces[0][0] if lone else dask.array.block(pieces), tally


def lazy_array(
    steps: Steps, rows: np.ndarray, columns: np.ndarray, name: str, rules: Rules
) -> dask.array.Array:
    """The values of the chosen cells of one grid, under the dask name `name`."""
    budget = BLOCK_BYTES // rules.dtype.itemsize
    in_time, in_y, in_x = _plan(steps, rows, columns, budget)
    # Files on the very same coordinates share their index arrays.
    cache: dict[tuple[int, int], tuple[Runs, Runs]] = {}

    def runs(space: Placement) -> tuple[Runs, Runs]:
        key = id(space.rows), id(space.columns)
        if key not in cache:
            cache[key] = _runs(space.rows[rows]), _runs(space.columns[columns])
        return cache[key]

    whole = {
        source: _Part(
            replace(source.reader, packing=replace(source.reader.packing, stale=rules.stale)),
            (),
            *runs(source.layout.space),
        )
        for source in sources_of(steps)
    }
    groups = [
        [
            replace(whole[source], steps=tuple(step for _, step in own))
            for source, own in groupby(steps[span], key=lambda step: step[0])
        ]
        for span in in_time
    ]
    graph = {
        (name, t, i, j): (partial(_read_block, parts, y, x, rules, (name, t, i, j)),)
        for (t, parts), (i, y), (j, x) in product(
            enumerate(groups), enumerate(in_y), enumerate(in_x)
        )
    }
    if rules.tally:
        rules.tally.blocks += len(graph)
    chunks = [tuple(s.stop - s.start for s in spans) for spans in (in_time, in_y, in_x)]
    array = dask.array.Array(graph, name, chunks, meta=np.empty((0, 0, 0), rules.dtype))
    return _split(array, budget)


def group_chunks(labels: np.ndarray, size: int) -> list[slice]:
    """Cut an axis into pieces of up to `size` cells, but only where its chunk label changes."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    cuts = [0]
    for edge, following in pairwise(edges[1:]):
        if following - cuts[-1] > size:
            cuts.append(edge)
    return [slice(start, stop) for start, stop in pairwise([*cuts, len(labels)])]


def _pieces(cells: np.ndarray, tiles: list[range]) -> list[np.ndarray]:
    """Cut the chosen rows or columns wherever they pass the edge of a tile."""
    edges = np.unique([(tile.start, tile.stop) for tile in tiles])
    return np.split(cells, np.flatnonzero(np.diff(np.searchsorted(edges, cells, "right"))) + 1)


def _survey(steps: Steps, rows: np.ndarray, columns: np.ndarray, dtype: np.dtype) -> Rules:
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
    reader = replace(reader, packing=replace(reader.packing, stale=stale))
    values, counts = reader.read(first, dtype)
    fills = mask_plateaus(values, counts)
    tell(counts, str(reader.location))
    return Rules(dtype, stale, tuple(fills), Tally(told=counts))


def _plan(steps: Steps, rows: np.ndarray, columns: np.ndarray, budget: int) -> list[list[slice]]:
    def longest(spans: list[slice]) -> int:
        return max(span.stop - span.start for span in spans)

    model = max(sources_of(steps), key=lambda source: math.prod(source.chunks))
    stored = [(source, step // source.chunks[0]) for source, step in steps]
    in_time = np.cumsum([False, *(a != b for a, b in pairwise(stored))])
    in_y = model.layout.space.rows[rows] // model.chunks[1]
    in_x = model.layout.space.columns[columns] // model.chunks[2]
    area = budget // max(longest(group_chunks(in_time, 1)), min(len(in_time), _LEAST_STEPS))
    tall = max(longest(group_chunks(in_y, 1)), min(len(rows), math.isqrt(area)), 1)
    x = group_chunks(in_x, area // tall)
    y = group_chunks(in_y, area // longest(x))
    most = min(budget // (longest(x) * longest(y)), _MOST_FILES * model.layout.time.steps)
    return [group_chunks(in_time, most), y, x]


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
    parts: list[_Part], rows: slice, columns: slice, rules: Rules, key: tuple[object, ...]
) -> np.ndarray:
    values, counts = parts[0].read(rows, columns, rules.dtype)
    if len(parts) > 1:  # filled file by file, so that memory holds the block only once
        first, done = values, len(values)
        values = np.empty((sum(len(part.steps) for part in parts), *first.shape[1:]), rules.dtype)
        values[:done] = first
        for part in parts[1:]:
            values[done : done + len(part.steps)], found = part.read(rows, columns, rules.dtype)
            counts.update(found)
            done += len(part.steps)
    if rules.tally:
        for fill in rules.fills:
            mask(values, values == fill, undeclared(fill), counts)
        mask_plateaus(values, counts)
        rules.tally.add(key, counts)
    return values


def _runs(index: np.ndarray) -> Runs:
    """Positions as a few ranges, which keeps tasks small."""
    step = 1 if 2 * np.count_nonzero(np.diff(index) > 0) >= len(index) - 1 else -1
    pieces = np.split(index, np.flatnonzero(np.diff(index) != step) + 1)
    return tuple(range(piece[0], piece[-1] + step, step) for piece in pieces)


def _expand(runs: Runs) -> np.ndarray:
    return np.concatenate([np.arange(run.start, run.stop, run.step) for run in runs])
