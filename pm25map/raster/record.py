"""Join files into one record: one variable, one grid, each date once and in order."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from pm25map.errors import InputError
from pm25map.notices import listing, notice
from pm25map.options import named
from pm25map.raster.bands import STACK
from pm25map.raster.dates.calendars import Date
from pm25map.raster.dates.dating import Dating, date_steps
from pm25map.raster.dates.file_names import Part
from pm25map.raster.dates.names import MONTH_WORD
from pm25map.raster.dates.sequence import describe_gaps
from pm25map.raster.entries import NotInFileError
from pm25map.raster.formats.location import Location
from pm25map.raster.grids import crs
from pm25map.raster.grids.grid import Grid
from pm25map.raster.limits import check_steps
from pm25map.raster.selection import Selection
from pm25map.raster.sources import Source, scan
from pm25map.raster.tiles import Place, join_grids
from pm25map.raster.variables import short_name
from pm25map.units import in_micrograms

Steps = list[tuple[Source, int]]
"""Each step is a source and a position along its time dimensions."""


@dataclass(frozen=True)
class Series:
    """The steps of each tile, by its rows and columns in `grid`. Most records are one tile.

    `origin` says where the dates came from.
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


def assemble(locations: list[Location], choice: Selection) -> Series:
    sources = _scan_all(locations, choice)
    _check_variables(sources)
    groups = _by_grid(sources)
    joined = join_grids(list(groups)) if len(groups) > 1 else None
    if joined:
        record = _of_tiles(list(groups.values()), *joined, choice)
    else:
        steps, dating = _in_order(sources, choice)
        grid = _common_grid(sources_of(steps))
        place = range(grid.rows.size), range(grid.columns.size)
        record = Series({place: steps}, grid, dating.dates, dating.origin)
    _check_alike(record.sources)
    notes = {note: source for source in record.sources[::-1] for note in source.layout.notes}
    for note, source in list(notes.items())[::-1]:
        notice(f"{source}: {note}")
    if gaps := describe_gaps(record.dates or []):
        notice(f"The record has gaps: {gaps}.")
    return record


def _scan_all(locations: list[Location], choice: Selection) -> list[Source]:
    sources, lacking = [], {}
    for location in locations:
        try:
            sources.append(scan(location, choice))
        except NotInFileError as error:
            lacking[location] = error
    if not sources:
        raise next(iter(lacking.values()))
    if lacking:
        wanted = [f"the variable {choice.var}"] * bool(choice.var) + [*(choice.select or ())]
        notice(f"Left out, for lack of {' or '.join(wanted)}: {listing(lacking, 3)}.")
    return sources


def _in_order(sources: list[Source], choice: Selection) -> tuple[Steps, Dating]:
    check_steps(sum(source.layout.time.steps for source in sources))
    parts = []
    for source in sources:
        location = source.reader.location
        path = location.path / location.member if location.member else location.path
        parts.append(Part(str(source), path, source.layout.time))
    dating = date_steps(parts, choice)
    return [(sources[i], position) for i, position in dating.steps], dating


def _of_tiles(
    groups: list[list[Source]], grid: Grid, places: list[Place], choice: Selection
) -> Series:
    steps, datings = zip(*(_in_order(group, choice) for group in groups), strict=True)
    for group, dating in zip(groups, datings, strict=True):
        if len(dating.steps) != len(datings[0].steps) or str(dating.dates) != str(datings[0].dates):
            raise InputError(
                f"{group[0]} is on another grid than {groups[0][0]}, and the two are tiles with "
                "different dates: give every tile for every date, or the files of one tile."
            )
    absent = grid.rows.size * grid.columns.size - sum(len(y) * len(x) for y, x in places)
    holes = f", of which no tile covers {absent:,} cells" if absent else ""
    notice(f"The files are joined as {len(groups)} tiles of one grid{holes}.")
    return Series(dict(zip(places, steps, strict=True)), grid, datings[0].dates, datings[0].origin)


def _check_variables(sources: list[Source]) -> None:
    held_by = {short_name(s.var).lower(): s for s in sources if s.reader.name != STACK}
    if len(held_by) > 1:
        held = listing(f"{source.var} in {source}" for source in held_by.values())
        raise InputError(
            f"The files hold different variables ({held}): choose one with {named('var')}."
        )


def _by_grid(sources: list[Source]) -> dict[Grid, list[Source]]:
    """Grids that differ by jitter count as one, and the most frequent of them stands for all."""
    exact: dict[Grid, list[Source]] = {}
    for source in sources:
        exact.setdefault(source.layout.space.grid, []).append(source)
    groups: dict[Grid, list[Source]] = {}
    model = {}
    for grid in sorted(exact, key=lambda grid: -len(exact[grid])):
        model[grid] = next((known for known in groups if grid.matches(known)), grid)
        groups.setdefault(model[grid], [])
    for source in sources:
        groups[model[source.layout.space.grid]].append(source)
    return groups


def _common_grid(sources: list[Source]) -> Grid:
    (usual, models), *others = sorted(_by_grid(sources).items(), key=lambda item: -len(item[1]))
    for grid, group in others:
        how = f"{grid}, against {usual}" if crs.same(grid.wkt, usual.wkt) else "another CRS"
        raise InputError(
            f"{group[0]} is on another grid than {models[0]} ({how}): regrid it, or leave it out."
        )
    return sources[0].layout.space.grid


def _check_alike(sources: list[Source]) -> None:
    units = {_plain(s.attrs["units"]): s for s in sources if _plain(s.attrs.get("units", ""))}
    if len(units) > 1:
        held = listing(f"{source.attrs['units']} in {source}" for source in units.values())
        raise InputError(f"The files have different units ({held}): convert them to one.")
    patterns = {re.sub(rf"\d+|{MONTH_WORD}", "0", s.reader.location.path.name): s for s in sources}
    if 1 < len(patterns) < len(sources):
        notice(
            f"The names follow several patterns ({listing(patterns.values(), 3)}): "
            "check that all files are of one product."
        )


def _plain(units: str) -> str:
    """One spelling for the likes of 'ug/m3', 'µg m-3' and 'micrograms per cubic meter'."""
    return str(in_micrograms(units) or re.sub(r"[^a-z0-9]", "", units.lower()))
