"""Give the steps of all files their dates, from the best evidence, and put them in order."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from pathlib import PurePath

from pm25map.errors import InputError
from pm25map.notices import notice
from pm25map.raster.dates.calendars import Date, add_months, fields, make_date, run_of_dates
from pm25map.raster.dates.names import AmbiguousDatesError, Period, end_of, period_in, periods_in
from pm25map.raster.dates.sequence import (
    cadence,
    date_order,
    regular_dates,
    show,
    usual_days,
    within,
)
from pm25map.raster.dimensions import Timeline
from pm25map.raster.selection import Selection
from pm25map.raster.variables import quoted

Dates = list[Date] | None

_UNITS = {"years": (12, 0.0), "months": (1, 0.0), "days": (0, 86400.0), "hours": (0, 3600.0)}
_MOST_QUANTITIES = 20
"""More unnamed bands than this in a year's file are weeks or the like, and not species."""


@dataclass(frozen=True)
class Part:
    """A file or an array: what messages call it, the path that may hold a date, and its steps."""

    label: str
    path: PurePath | None
    time: Timeline


@dataclass(frozen=True)
class Dating:
    """Each step is a part's number and a stored position. `origin` tells the dates' source."""

    steps: list[tuple[int, int]]
    dates: Dates
    origin: str


def date_steps(parts: Sequence[Part], choice: Selection) -> Dating:
    """The steps within --time, each date once and in order."""
    found, origins = _inside(parts, choice.date_format)
    periods = _named(parts, choice, needed=not all(found))
    _check_spans(parts, found, periods)
    if _names_are_better(parts, found, periods, choice):
        found = [None] * len(parts)
    lacking = [i for i, dates in enumerate(found) if not dates and periods[i]]
    spread = _from_names([parts[i] for i in lacking], [p for i in lacking if (p := periods[i])])
    for i, dates in zip(lacking, spread, strict=True):
        found[i], origins[i] = dates, "the files' names"
    if not all(found) and not choice.dates:
        _check_undated(parts, found, periods)

    order = list(range(len(parts)))
    starts = [period.start for period in periods if period]
    if not all(found) and len(starts) == len(parts):
        order.sort(key=starts.__getitem__)
    steps = [(i, int(position)) for i in order for position in parts[i].time.positions]
    dates = [date for own in found for date in own or ()] if all(found) else None
    origin = " and ".join(dict.fromkeys(origins)) if dates else ""
    if choice.dates:
        if dates and len({*map(fields, dates)}) > 1:
            steps = _sorted(parts, Dating(steps, dates, origin), None).steps
            notice(f"--dates replaces the dates from {origin}, in their order.")
        start, step = map(str, choice.dates)
        dates, origin = regular_dates(start, step, len(steps)), "--dates"
    if dates:
        return _sorted(parts, Dating(steps, dates, origin), choice.time)
    if choice.time is not None:
        raise InputError(
            f"{parts[0].label} has no dates, inside or in its name: give --dates, or drop --time."
        )
    if len(parts) > 1:
        notice("The files have no dates, and are taken in the order of their names.")
    return Dating(steps, None, "")


def _sorted(parts: Sequence[Part], dating: Dating, period: Sequence[object] | None) -> Dating:
    dates = dating.dates or []
    kept = range(len(dates)) if period is None else within(dates, period)
    labels = [parts[dating.steps[i][0]].label for i in kept]
    remedy = "give each date once" + ", with a glob that matches one product" * (len(parts) > 1)
    if "names" in dating.origin or "text" in dating.origin:
        remedy += ", or if the names hold more of the date, give --date-format"
    elif len(parts[0].time.dims) > 1 or re.search("plus|valid_time", dating.origin):
        remedy += ", or if forecasts overlap, keep one lead time with --select"
    order = [kept[i] for i in date_order([dates[i] for i in kept], labels, remedy)]
    dates = [dates[i] for i in order]
    eves = all(date.day == date.daysinmonth and 10 <= date.hour < 23 for date in dates)
    if eves and cadence(dates) == "monthly":
        notice(
            f"Each date is late on a month's last day ({show(dates[0])}). If it stands for local "
            "midnight of the next month's first day, give --dates."
        )
    return Dating([dating.steps[i] for i in order], dates, dating.origin)


def _inside(parts: Sequence[Part], date_format: str | None) -> tuple[list[Dates], list[str]]:
    """The dates that each part holds, and from where."""
    stamps = [part.time.stamps for part in parts]
    found: list[Dates] = [None if s.dates is None else list(s.dates) for s in stamps]
    origins = [s.origin for s in stamps]
    if any(s.zones is not None and s.zones.any() for s in stamps):
        zones = [() if s.zones is None else s.zones.tolist() for s in stamps]
        utc: list[Dates] = [
            [date - timedelta(minutes=zone) for date, zone in zip(dates, own, strict=True)]
            if dates and own
            else dates
            for dates, own in zip(found, zones, strict=True)
        ]
        # Days and months are those of the producer's zone, unless they begin at midnight UTC.
        every = sorted((date for dates in utc for date in dates or ()), key=fields)
        alike = len({date.calendar for date in every}) == 1
        local = alike and not 0 < usual_days(every) < 0.9 and any(d.hour or d.minute for d in every)
        found = found if local else utc
        origins = [f"{origin}, in {'its own time zone' if local else 'UTC'}" for origin in origins]
    texts = {i: list(s.texts) for i, s in enumerate(stamps) if s.texts is not None}
    every_text = [text for own in texts.values() for text in own]
    periods = texts and (periods_in(every_text, date_format) if date_format else None)
    periods = periods or (texts and periods_in(every_text))
    starts = (period.start for period in periods or ())
    for i, own in texts.items():
        found[i] = list(islice(starts, len(own))) or None
    if texts and not periods and re.search(r"\d{4}", every_text[0]):
        notice(
            f"No dates were made out in {origins[next(iter(texts))]} ({quoted(every_text[0])}): "
            "if there are any, give --date-format."
        )
    return found, origins


def _named(parts: Sequence[Part], choice: Selection, needed: bool) -> list[Period | None]:
    """The period in each part's name or, failing that, in the names of its folders."""
    paths = [part.path for part in parts if part.path]
    nothing: list[Period | None] = [None] * len(parts)
    names = [path.name for path in paths]
    if pattern := choice.date_format:
        tails = ["/".join(path.parts[-1 - pattern.count("/") :]) for path in paths]
        if paths and (periods := periods_in(tails, pattern)):
            return [*periods]
        texts = [
            text for p in parts if p.time.stamps.texts is not None for text in p.time.stamps.texts
        ]
        if texts and periods_in(texts, pattern):
            return nothing
        misfit = next((n for n in (*tails, *texts) if not periods_in([n], pattern)), "any name")
        raise InputError(
            f"--date-format {quoted(pattern)} finds no date in {quoted(misfit)}: correct it."
        )
    if not paths:
        return nothing
    try:
        periods = periods_in(names)
    except AmbiguousDatesError:
        if needed:
            raise
        return nothing
    if periods and len({period.start for period in periods}) == len(periods):
        return [*periods]
    alone = [period_in(name) for name in names]
    if periods and len({period and period.span for period in alone}) == 1:
        return [*periods]
    numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
    if numbered and 2 * alone.count(None) > len(alone):
        alone = nothing  # step1 to step3000, of which some look like years
    if not any(alone) and needed and len({path.anchor for path in paths}) == 1:
        top = os.path.commonpath([path.parent for path in paths])
        periods = periods_in([path.relative_to(top).as_posix() for path in paths])
        if periods and len({period.start for period in periods}) == len(periods) > 1:
            return [*periods]
    return alone


def _check_spans(parts: Sequence[Part], found: list[Dates], periods: list[Period | None]) -> None:
    """Names that give a day may stand for any span, if the file has a date of its own."""
    spans = {
        period.span: part.label
        for part, dates, period in zip(parts, found, periods, strict=True)
        if period and part.time.steps == 1 and not (dates and period.span == "daily")
    }
    if len(spans) > 1:
        kinds = " and ".join(f"{span} files ({label})" for span, label in spans.items())
        raise InputError(f"The input mixes {kinds}: give one kind, by a glob or in its own folder.")


def _names_are_better(
    parts: Sequence[Part], found: list[Dates], periods: list[Period | None], choice: Selection
) -> bool:
    """Whether files of one step take their dates from their names, though they hold some."""
    named = [period for period in periods if period]
    own = [dates[0] for dates in found if dates]
    if len(named) < len(parts) or not own or any(part.time.steps > 1 for part in parts):
        return False
    if choice.date_format:
        return True
    if len(own) < len(parts) or len({period.start for period in named}) < max(len(parts), 2):
        return False
    if len({*map(fields, own)}) == 1:
        notice("Every file holds the same date, so the dates in their names are used.")
        return True
    if len({*map(fields, own)}) < len(own) and parts[0].time.stamps.texts is not None:
        return True  # a band's name may give only the year
    length = {"annual": 1, "monthly": 2, "daily": 3}.get(named[0].span, 0)
    pairs = list(zip(parts, own, named, strict=True))
    if length in (1, 2) and all(fields(d) == fields(end_of(p.start, p.span)) for _, d, p in pairs):
        notice("Each file is stamped at the end of the period in its name, so the names are used.")
        return True
    for part, date, period in pairs if length in (1, 2) else ():
        if fields(date)[:length] != fields(period.start)[:length]:
            notice(
                f"{part.label} holds the date {show(date)}, which is used though its name says "
                "otherwise. To go by the names, give --date-format."
            )
            break
    return False


def _from_names(parts: Sequence[Part], periods: Sequence[Period]) -> list[Dates]:
    """A step has its file's date. Several steps have dates if they just fill the period."""
    if all(part.time.steps == 1 for part in parts):
        return [[period.start] for period in periods]
    pairs = list(zip(parts, periods, strict=True))
    months = [part.time.months for part in parts if part.time.months is not None]
    years = [p.start.year for p in periods if p.start.month == 1 and _holds(p, (1, 0)) == 12]
    if len(months) == len(years) == len(parts):
        return [[make_date(year, m) for m in own] for year, own in zip(years, months, strict=True)]
    latest = max(period.start for period in periods) if len(parts) > 1 else None
    for name, unit in _UNITS.items():
        fits = (
            part.time.unit in (None, unit)
            and part.time.months is None
            and part.time.steps <= (whole := _holds(period, unit))
            and (part.time.steps == whole or period.start == latest)
            for part, period in pairs
        )
        if all(fits) and len({period.start for period in periods}) == len(periods):
            notice(
                f"The {parts[0].time.steps} steps of {parts[0].label} have no dates, and are "
                f"taken as the {name} of the period in its name."
            )
            return [run_of_dates(period.start, unit, part.time.steps) for part, period in pairs]
    return [None] * len(parts)


def _holds(period: Period, unit: tuple[int, float]) -> int:
    """How many whole units make up the period; 0 if they do not."""
    start, stop = period.start, period.stop or end_of(period.start, period.span)
    if not unit[0]:
        return int((stop - start).total_seconds() // unit[1])
    months = 12 * (stop.year - start.year) + stop.month - start.month
    return months // unit[0] if add_months(start, months) == stop and not months % unit[0] else 0


def _check_undated(parts: Sequence[Part], found: list[Dates], periods: list[Period | None]) -> None:
    if any(found):
        dated = next(part for part, dates in zip(parts, found, strict=True) if dates)
        part = parts[found.index(None)]
        why = f" ({part.time.stamps.notes[0][:-1]})" if part.time.stamps.notes else ""
        raise InputError(
            f"{part.label} has no date{why}, but {dated.label} has: "
            "leave it out, or put its date in its name."
        )
    if len({period.start for period in periods if period}) < 2:
        return
    for part, period in zip(parts, periods, strict=True):
        if period and not part.time.certain and _is_one_date(period, part.time.steps):
            dim = part.time.dims[0]
            raise InputError(
                f"{part.label} has one date in its name, but {part.time.steps} entries along "
                f"{dim}: keep one, as in --select {dim}=1, or if they are time give --dates."
            )


def _is_one_date(period: Period, steps: int) -> bool:
    lone = period.stop in (None, end_of(period.start, period.span))
    return steps < 4 or (lone and (period.span != "annual" or steps <= _MOST_QUANTITIES))
