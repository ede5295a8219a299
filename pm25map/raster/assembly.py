"""Join files into one lazy array: one variable, one grid, and each date once and in order.

Each task of the array reads whole stored chunks, and crops them.
"""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations, groupby, pairwise, product

import dask.array
import numpy as np

from pm25map.errors import InputError, listing, notice
from pm25map.options import named
from pm25map.raster import crs
from pm25map.raster.dates import Date, describe_gaps
from pm25map.raster.dating import Steps, date_steps
from pm25map.raster.dimensions import NotInFileError
from pm25map.raster.grid import JITTER, Axis, Grid
from pm25map.raster.location import Location
from pm25map.raster.names import MONTH_WORD
from pm25map.raster.selection import Selection
from pm25map.raster.sources import Reader, Source, scan
from pm25map.raster.values import (
    NO_LIMITS,
    Cause,
    Counts,
    Tally,
    common_dtype,
    mask_plateaus,
    report_causes,
    sample_of,
    set_missing,
    stale_limits,
    undeclared,
)
from pm25map.raster.variables import STACK, short_name
from pm25map.units import in_micrograms

Place = tuple[range, range]


@dataclass(frozen=True)
class Mosaic:
    """The steps of each tile, keyed by the tile's rows and columns in `grid`.

    Most inputs are a single tile. `origin` says where the dates came from.
    """

    tiles: dict[Place, Steps]
    grid: Grid
    dates: list[Date] | None
    origin: str

    @property
    def sources(self) -> list[Source]:
        return _sources_of(step for steps in self.tiles.values() for step in steps)

    @property
    def length(self) -> int:
        return len(next(iter(self.tiles.values())))


def _sources_of(steps: Iterable[tuple[Source, int]]) -> list[Source]:
    return list(dict.fromkeys(source for source, _ in steps))


def assemble(locations: list[Location], selection: Selection) -> Mosaic:
    """Scan the files, and arrange their steps by tile and by date."""
    sources = _scan_all(locations, selection)
    _check_variables(sources)
    groups = _by_grid(sources)
    joined = _join_grids(list(groups)) if len(groups) > 1 else None
    if joined:
        mosaic = _of_tiles(list(groups.values()), *joined, selection)
    else:
        dating = date_steps(sources, selection)
        grid = _common_grid(_sources_of(dating.steps))
        place = range(grid.rows.size), range(grid.columns.size)
        mosaic = Mosaic({place: dating.steps}, grid, dating.dates, dating.origin)
    _check_alike(mosaic.sources)
    # Each note is given once, with the first file that it applies to.
    notes = {note: source for source in mosaic.sources[::-1] for note in source.notes}
    for note, source in list(notes.items())[::-1]:
        notice(f"{source}: {note}")
    if gaps := describe_gaps(mosaic.dates or []):
        notice(f"The record has gaps: {gaps}.")
    return mosaic


def _scan_all(locations: list[Location], selection: Selection) -> list[Source]:
    """Scan each file. Those that lack the chosen variable or entry are left out, with a notice."""
    sources = []
    lacking = {}
    for location in locations:
        try:
            sources.append(scan(location, selection))
        except NotInFileError as error:
            lacking[location] = error
    if not sources:
        raise next(iter(lacking.values()))
    if lacking:
        wanted = [f"the variable {selection.var}"] if selection.var else []
        wanted += selection.select or ()
        notice(f"Left out, for lack of {' or '.join(wanted)}: {listing(lacking, 3)}.")
    return sources


def _of_tiles(
    groups: list[list[Source]], grid: Grid, places: list[Place], selection: Selection
) -> Mosaic:
    datings = [date_steps(group, selection) for group in groups]
    for group, dating in zip(groups, datings, strict=True):
        if len(dating.steps) != len(datings[0].steps) or str(dating.dates) != str(datings[0].dates):
            raise InputError(
                f"{group[0]} is on another grid than {groups[0][0]}, and the two are tiles with "
                "different dates: give every tile for every date, or the files of one tile."
            )
    absent = grid.rows.size * grid.columns.size - sum(len(y) * len(x) for y, x in places)
    holes = f", of which no tile covers {absent:,} cells" if absent else ""
    notice(f"The files are joined as {len(groups)} tiles of one grid{holes}.")
    tiles = {place: dating.steps for place, dating in zip(places, datings, strict=True)}
    return Mosaic(tiles, grid, datings[0].dates, datings[0].origin)


def _check_variables(sources: list[Source]) -> None:
    by_name = {short_name(s.var).lower(): s for s in sources if s.reader.name != STACK}
    if len(by_name) > 1:
        examples = listing(f"{source.var} in {source}" for source in by_name.values())
        raise InputError(
            f"The files hold different variables ({examples}): choose one with {named('var')}."
        )


def _by_grid(sources: list[Source]) -> dict[Grid, list[Source]]:
    """Group the files by grid. Grids that differ only by jitter count as the first of them."""
    groups: dict[Grid, list[Source]] = {}
    for source in sources:
        grid = source.space.grid
        if grid not in groups:
            grid = next((known for known in groups if grid.matches(known)), grid)
        groups.setdefault(grid, []).append(source)
    return groups


def _common_grid(sources: list[Source]) -> Grid:
    """The grid of all the files. One that differs from the most frequent grid is refused."""
    groups = _by_grid(sources)
    usual, *others = sorted(groups, key=lambda grid: -len(groups[grid]))
    for grid in others:
        difference = f"{grid}, against {usual}" if crs.same(grid.wkt, usual.wkt) else "another CRS"
        raise InputError(
            f"{groups[grid][0]} is on another grid than {groups[usual][0]} ({difference}): "
            "regrid it, or leave it out."
        )
    return usual


def _check_alike(sources: list[Source]) -> None:
    """Refuse files with different units, and warn of names that suggest different products."""
    units = {_canonical_units(source.attrs.get("units", "")): source for source in sources}
    units.pop("", None)
    if len(units) > 1:
        examples = listing(f"{source.attrs['units']} in {source}" for source in units.values())
        raise InputError(f"The files have different units ({examples}): convert them to one.")
    patterns = {re.sub(rf"\d+|{MONTH_WORD}", "0", str(s)): s for s in sources}
    if 1 < len(patterns) < len(sources):
        notice(
            f"The names follow several patterns ({listing(patterns.values(), 3)}): "
            "check that all files are of one product."
        )


def _canonical_units(units: str) -> str:
    """One spelling for the likes of 'ug/m3', 'µg m-3' and 'micrograms per cubic meter'."""
    return str(in_micrograms(units) or re.sub(r"[^a-z0-9]", "", units.lower()))


def _join_grids(grids: Sequence[Grid]) -> tuple[Grid, list[Place]] | None:
    """The grid of which these are tiles, as when Earth Engine splits a large export, and the rows
    and columns of each tile in it.

    Tiles must share one lattice and not overlap. Otherwise the result is None.
    """
    first = grids[0]
    if not all(crs.same(grid.wkt, first.wkt) for grid in grids):
        return None
    rows = _join_axes([grid.rows for grid in grids], False)
    columns = _join_axes([grid.columns for grid in grids], first.geographic)
    if rows is None or columns is None:
        return None
    places = list(zip(rows[1], columns[1], strict=True))
    for pair in combinations(places, 2):
        if all(a.start < b.stop and b.start < a.stop for a, b in zip(*pair, strict=True)):
            return None
    return Grid(rows[0], columns[0], first.wkt), places


def _join_axes(axes: Sequence[Axis], wraps: bool) -> tuple[Axis, list[range]] | None:
    """The axis that spans all these, and each one's cells on it. None if they are not aligned."""
    step = max(axes, key=lambda axis: axis.size).step
    starts, sizes = np.array([(axis.start, axis.size) for axis in axes]).T

    def offsets(origin: float) -> np.ndarray:
        apart = starts - origin + step / 2
        return (apart % 360 if wraps else apart) / step - 0.5

    # Around the globe, begin where the tiles span least.
    origins = np.unique(starts) if wraps else [starts.min()]
    origin = float(min(origins, key=lambda origin: round((offsets(origin) + sizes).max())))
    firsts = np.round(offsets(origin))
    drift = max(abs(axis.step / step - 1) * axis.size for axis in axes)
    size = int((firsts + sizes).max())
    if max(drift, np.abs(offsets(origin) - firsts).max()) > 2 * JITTER:
        return None
    if wraps and (size - 0.5) * step > 360:
        return None
    spans = [range(int(a), int(a + n)) for a, n in zip(firsts, sizes, strict=True)]
    return Axis(origin, step, size), spans


BLOCK_BYTES = 16 * 2**20
_LEAST_STEPS = 8
_MOST_FILES = 48  # per task, so that a small box from many files still keeps all threads busy


@dataclass(frozen=True)
class Decoding:
    """How all blocks of a raster are decoded.

    `stale` says whether the lower and the upper valid limit are ignored, and `fills` are the
    undeclared fill values of the first step.
    """

    dtype: np.dtype
    stale: tuple[bool, bool] = (False, False)
    fills: tuple[float, ...] = ()
    tally: Tally = field(default_factory=Tally)


@dataclass(frozen=True)
class _FileSteps:
    """Some steps of one file, and where it stores the selected rows and columns."""

    reader: Reader
    steps: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray

    def read(self, rows: slice, columns: slice, dtype: np.dtype) -> tuple[np.ndarray, Counts]:
        index = np.array(self.steps), self.rows[rows], self.columns[columns]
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
    tally = decoding.tally
    one_piece = len(row_pieces) == len(column_pieces) == 1

    def piece(i: int, j: int) -> dask.array.Array:
        if (i, j) in covered:
            return _lazy_array(*covered[i, j], name if one_piece else f"{name}-{i}-{j}", decoding)
        shape = mosaic.length, len(row_pieces[i]), len(column_pieces[j])
        return dask.array.full(shape, np.nan, dtype=dtype, chunks=(_LEAST_STEPS, 1024, 1024))

    pieces = [[piece(i, j) for j in range(len(column_pieces))] for i in range(len(row_pieces))]
    absent = len(rows) * len(columns) - sum(len(y) * len(x) for _, y, x in covered.values())
    if absent:
        tally.blocks += 1
        tally.add("holes", Counter({Cause("where there is no tile"): absent * mosaic.length}))
    return pieces[0][0] if one_piece else dask.array.block(pieces), tally


def _lazy_array(
    steps: Steps, rows: np.ndarray, columns: np.ndarray, name: str, decoding: Decoding
) -> dask.array.Array:
    """The values of the chosen cells of one grid, under the dask name `name`."""
    budget = BLOCK_BYTES // decoding.dtype.itemsize
    time_spans, row_spans, column_spans = spans = _plan(steps, rows, columns, budget)
    readers = {s: s.reader.with_packing(stale=decoding.stale) for s in _sources_of(steps)}
    # Files that store their cells alike share their index arrays, which keeps the graph small.
    distinct: dict[bytes, np.ndarray] = {}
    positions = {}
    for source in readers:
        stored = source.space.rows[rows], source.space.columns[columns]
        positions[source] = [distinct.setdefault(index.tobytes(), index) for index in stored]
    graph = {}
    for t, span in enumerate(time_spans):
        parts = [
            _FileSteps(readers[source], tuple(step for _, step in run), *positions[source])
            for source, run in groupby(steps[span], key=lambda step: step[0])
        ]
        for (i, y), (j, x) in product(enumerate(row_spans), enumerate(column_spans)):
            graph[name, t, i, j] = (partial(_read_block, parts, y, x, decoding, (name, t, i, j)),)
    decoding.tally.blocks += len(graph)
    chunks = [tuple(span.stop - span.start for span in along_axis) for along_axis in spans]
    array = dask.array.Array(graph, name, chunks, meta=np.empty((0, 0, 0), decoding.dtype))
    if math.prod(array.chunksize) <= budget:
        return array
    # A stored chunk larger than the budget is still read once, and handed on in bands of rows.
    band = max(budget // int(array.chunksize[0] * array.chunksize[2]), 1)
    bands = [min(band, size - start) for size in chunks[1] for start in range(0, size, band)]
    return array.rechunk({1: tuple(bands)})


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
        space = source.space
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

    coarsest = max(_sources_of(steps), key=lambda source: math.prod(source.chunks))
    stored = [(source, step // source.chunks[0]) for source, step in steps]
    time_chunks = np.cumsum([False, *(a != b for a, b in pairwise(stored))])
    row_chunks = coarsest.space.rows[rows] // coarsest.chunks[1]
    column_chunks = coarsest.space.columns[columns] // coarsest.chunks[2]
    area = budget // max(longest(group_chunks(time_chunks, 1)), min(len(time_chunks), _LEAST_STEPS))
    height = max(longest(group_chunks(row_chunks, 1)), min(len(rows), math.isqrt(area)), 1)
    x = group_chunks(column_chunks, area // height)
    y = group_chunks(row_chunks, area // longest(x))
    most_steps = min(budget // (longest(x) * longest(y)), _MOST_FILES * coarsest.time.steps)
    return [group_chunks(time_chunks, most_steps), y, x]


def _read_block(
    parts: list[_FileSteps], rows: slice, columns: slice, decoding: Decoding, key: Hashable
) -> np.ndarray:
    values, counts = parts[0].read(rows, columns, decoding.dtype)
    if len(parts) > 1:  # filled file by file, so that memory holds the block only once
        first = values
        done = len(first)
        steps = sum(len(part.steps) for part in parts)
        values = np.empty((steps, *first.shape[1:]), decoding.dtype)
        values[:done] = first
        for part in parts[1:]:
            place = slice(done, done + len(part.steps))
            values[place], part_counts = part.read(rows, columns, decoding.dtype)
            done = place.stop
            counts.update(part_counts)
    for fill in decoding.fills:
        set_missing(values, values == fill, undeclared(fill), counts)
    mask_plateaus(values, counts)
    decoding.tally.add(key, counts)
    return values
