"""Join files into one raster: one variable, one grid, and each date once and in order."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pm25map.errors import InputError, listing, notice
from pm25map.io.raster.bands import STACK
from pm25map.io.raster.dates.calendars import Date
from pm25map.io.raster.dates.dating import Dating, Part, date_steps
from pm25map.io.raster.dates.names import MONTH_WORD
from pm25map.io.raster.dates.sequence import describe_gaps
from pm25map.io.raster.dimensions import NotInFileError
from pm25map.io.raster.formats.location import Location
from pm25map.io.raster.grids import crs
from pm25map.io.raster.grids.grid import JITTER, Axis, Grid
from pm25map.io.raster.selection import Selection
from pm25map.io.raster.sources import Source, scan
from pm25map.io.raster.variables import check_steps, short_name
from pm25map.options import named
from pm25map.units import in_micrograms

Steps = list[tuple[Source, int]]
"""Each step is a source and a position along its time dimensions."""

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
        return sources_of(step for steps in self.tiles.values() for step in steps)

    @property
    def length(self) -> int:
        return len(next(iter(self.tiles.values())))


def sources_of(steps: Iterable[tuple[Source, int]]) -> list[Source]:
    return list(dict.fromkeys(source for source, _ in steps))


def assemble(locations: list[Location], selection: Selection) -> Mosaic:
    """Scan the files, and arrange their steps by tile and by date."""
    sources = _scan_all(locations, selection)
    _check_variables(sources)
    groups = _by_grid(sources)
    joined = join_grids(list(groups)) if len(groups) > 1 else None
    if joined:
        mosaic = _of_tiles(list(groups.values()), *joined, selection)
    else:
        steps, dating = _in_order(sources, selection)
        grid = _common_grid(sources_of(steps))
        place = range(grid.rows.size), range(grid.columns.size)
        mosaic = Mosaic({place: steps}, grid, dating.dates, dating.origin)
    _check_alike(mosaic.sources)
    # Each note is given once, with the first file that it applies to.
    notes = {note: source for source in mosaic.sources[::-1] for note in source.layout.notes}
    for note, source in list(notes.items())[::-1]:
        notice(f"{source}: {note}")
    if gaps := describe_gaps(mosaic.dates or []):
        notice(f"The record has gaps: {gaps}.")
    return mosaic


def _scan_all(locations: list[Location], selection: Selection) -> list[Source]:
    """Scan each file. Those that lack the chosen variable or entry are left out, with a notice."""
    sources, lacking = [], {}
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


def _in_order(sources: list[Source], selection: Selection) -> tuple[Steps, Dating]:
    check_steps(sum(source.layout.time.steps for source in sources))
    parts = []
    for source in sources:
        location = source.reader.location
        path = location.path / location.member if location.member else location.path
        parts.append(Part(str(source), path, source.layout.time))
    dating = date_steps(parts, selection)
    return [(sources[i], position) for i, position in dating.steps], dating


def _of_tiles(
    groups: list[list[Source]], grid: Grid, places: list[Place], selection: Selection
) -> Mosaic:
    steps, datings = zip(*(_in_order(group, selection) for group in groups), strict=True)
    for group, dating in zip(groups, datings, strict=True):
        if len(dating.steps) != len(datings[0].steps) or str(dating.dates) != str(datings[0].dates):
            raise InputError(
                f"{group[0]} is on another grid than {groups[0][0]}, and the two are tiles with "
                "different dates: give every tile for every date, or the files of one tile."
            )
    absent = grid.rows.size * grid.columns.size - sum(len(y) * len(x) for y, x in places)
    holes = f", of which no tile covers {absent:,} cells" if absent else ""
    notice(f"The files are joined as {len(groups)} tiles of one grid{holes}.")
    return Mosaic(dict(zip(places, steps, strict=True)), grid, datings[0].dates, datings[0].origin)


def _check_variables(sources: list[Source]) -> None:
    by_name = {short_name(s.var).lower(): s for s in sources if s.reader.name != STACK}
    if len(by_name) > 1:
        examples = listing(f"{source.var} in {source}" for source in by_name.values())
        raise InputError(
            f"The files hold different variables ({examples}): choose one with {named('var')}."
        )


def _by_grid(sources: list[Source]) -> dict[Grid, list[Source]]:
    """Group the files by grid. Of grids that differ only by jitter, the most frequent is used."""
    exact: dict[Grid, list[Source]] = {}
    for source in sources:
        exact.setdefault(source.layout.space.grid, []).append(source)
    groups: dict[Grid, list[Source]] = {}
    standing_for = {}
    for grid in sorted(exact, key=lambda grid: -len(exact[grid])):
        standing_for[grid] = next((known for known in groups if grid.matches(known)), grid)
        groups.setdefault(standing_for[grid], [])
    for source in sources:
        groups[standing_for[source.layout.space.grid]].append(source)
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
    return sources[0].layout.space.grid


def _check_alike(sources: list[Source]) -> None:
    """Refuse files with different units, and warn of names that suggest different products."""
    units = {_canonical_units(source.attrs.get("units", "")): source for source in sources}
    units.pop("", None)
    if len(units) > 1:
        examples = listing(f"{source.attrs['units']} in {source}" for source in units.values())
        raise InputError(f"The files have different units ({examples}): convert them to one.")
    patterns = {re.sub(rf"\d+|{MONTH_WORD}", "0", s.reader.location.path.name): s for s in sources}
    if 1 < len(patterns) < len(sources):
        notice(
            f"The names follow several patterns ({listing(patterns.values(), 3)}): "
            "check that all files are of one product."
        )


def _canonical_units(units: str) -> str:
    """One spelling for the likes of 'ug/m3', 'µg m-3' and 'micrograms per cubic meter'."""
    return str(in_micrograms(units) or re.sub(r"[^a-z0-9]", "", units.lower()))


def join_grids(grids: Sequence[Grid]) -> tuple[Grid, list[Place]] | None:
    """The grid of which these are tiles, as when Earth Engine splits a large export, and the rows
    and columns of each tile in it.

    Tiles must share one lattice, touch each other and not overlap. Otherwise the result is None.
    """
    first = grids[0]
    if not all(crs.same(grid.wkt, first.wkt) for grid in grids):
        return None
    rows = _join_axes([grid.rows for grid in grids], False)
    columns = _join_axes([grid.columns for grid in grids], first.geographic)
    if rows is None or columns is None:
        return None
    places = list(zip(rows[1], columns[1], strict=True))
    components = list(range(len(places)))
    for i, j in combinations(range(len(places)), 2):
        spans = zip(places[i], places[j], strict=True)
        overlap = min(min(a.stop, b.stop) - max(a.start, b.start) for a, b in spans)
        if overlap > 0:
            return None
        if overlap == 0:  # they touch, so their connected components become one
            components = [components[i] if c == components[j] else c for c in components]
    return (Grid(rows[0], columns[0], first.wkt), places) if len({*components}) == 1 else None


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
