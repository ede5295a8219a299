"""Join files into one record: one variable, one grid, each date once and in order."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pm25map.errors import InputError
from pm25map.notices import listing, notice
from pm25map.raster.dates.calendars import Date
from pm25map.raster.dates.sequence import date_order, describe_gaps, within
from pm25map.raster.formats.location import locate
from pm25map.raster.grids import crs
from pm25map.raster.sources import NoSuchVariableError, Source, scan


@dataclass(frozen=True)
class Record:
    """Each step is a source and a position along its time dimension."""

    steps: list[tuple[Source, int]]
    dates: list[Date] | None = None

    @property
    def sources(self) -> list[Source]:
        return list(dict.fromkeys(source for source, _ in self.steps))


def assemble(paths: list[Path], var: str | None, time: Sequence[object] | None) -> Record:
    sources = _scan_all(paths, var)
    _check_variables(sources)
    _check_spans(sources)
    steps = [(source, i) for source in sources for i in range(source.layout.steps)]
    dates = _dates(sources)
    if dates is None:
        if time is not None:
            raise InputError(f"{sources[0]} has no dates, inside or in its name: drop --time.")
        if len(sources) > 1:
            notice("The files have no dates, and are taken in the order of their names.")
        record = Record(steps)
    else:
        kept = range(len(dates)) if time is None else within(dates, time)
        order = date_order([dates[i] for i in kept], [str(steps[i][0]) for i in kept])
        record = Record([steps[kept[i]] for i in order], [dates[kept[i]] for i in order])
    _check_alike(record.sources)
    if gaps := describe_gaps(record.dates or []):
        notice(f"The record has gaps: {gaps}.")
    return record


def _scan_all(paths: list[Path], var: str | None) -> list[Source]:
    sources, lacking = [], {}
    for location in (location for path in paths for location in locate(path)):
        try:
            sources.append(scan(location, var))
        except NoSuchVariableError as error:
            lacking[location] = error
    if not sources:
        raise next(iter(lacking.values()))
    if lacking:
        notice(f"Left out, for lack of the variable {var}: {listing(lacking, 3)}.")
    return sources


def _check_variables(sources: list[Source]) -> None:
    named = {s.reader.name.lower(): s for s in sources if s.reader.location.format != "GeoTIFF"}
    if len(named) > 1:
        held = listing(f"{source.reader.name} in {source}" for source in named.values())
        raise InputError(f"The files hold different variables ({held}): choose one with --var.")


def _check_spans(sources: list[Source]) -> None:
    """Names that give a day may stand for any span, if the file has a date of its own."""
    spans = {
        source.period.span: source
        for source in sources
        if source.period and not (source.layout.dates and source.period.span == "daily")
    }
    if len(spans) > 1:
        kinds = " and ".join(f"{span} files ({source})" for span, source in spans.items())
        raise InputError(f"The input mixes {kinds}: give one kind, by a glob or in its own folder.")


def _dates(sources: list[Source]) -> list[Date] | None:
    """Dates inside the files, unless there are none or every file holds the same placeholder."""
    inside = [source.layout.dates for source in sources]
    named = [[source.period.start] if source.period else None for source in sources]
    placeholder = inside[0] and len({str(dates) for dates in inside}) == 1
    if placeholder and all(named) and len({str(dates) for dates in named}) > 1:
        notice("Every file holds the same date, so the dates in their names are used.")
        inside = named
    found = [own or name for own, name in zip(inside, named, strict=True)]
    if not any(found):
        return None
    if not all(found):
        dated = next(source for source, dates in zip(sources, found, strict=True) if dates)
        raise InputError(
            f"{sources[found.index(None)]} has no date, but {dated} has: "
            "leave it out, or put its date in its name."
        )
    return [date for dates in found for date in dates or []]


def _check_alike(sources: list[Source]) -> None:
    usual = Counter(source.layout.grid for source in sources).most_common(1)[0][0]
    model = next(source for source in sources if source.layout.grid == usual)
    for source in sources:
        grid = source.layout.grid
        if grid != usual and not grid.matches(usual):
            how = f"{grid}, against {usual}" if crs.same(grid.wkt, usual.wkt) else "another CRS"
            raise InputError(
                f"{source} is on another grid than {model} ({how}): regrid it, or leave it out."
            )
    units = {_plain(s.attrs["units"]): s for s in sources if _plain(s.attrs.get("units", ""))}
    if len(units) > 1:
        held = listing(f"{source.attrs['units']} in {source}" for source in units.values())
        raise InputError(f"The files have different units ({held}): convert them to one.")
    patterns = {re.sub(r"\d+", "0", source.reader.location.path.name): source for source in sources}
    if 1 < len(patterns) < len(sources):
        notice(
            f"The names follow several patterns ({listing(patterns.values(), 3)}): "
            "check that all files are of one product."
        )


def _plain(units: str) -> str:
    """One spelling for the likes of 'ug/m3', 'µg m-3' and 'micrograms per cubic meter'."""
    text = re.sub("\\\\mu|\u00b5|\u03bc|micro", "u", units.lower()).replace("\u00b3", "3")
    text = re.sub(r"per cubic met(er|re)", "m3", re.sub(r"grams?", "g", text))
    return re.sub(r"[^a-z0-9]", "", text)
