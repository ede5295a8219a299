"""Date the steps of all files, from their contents or their names, and put them in order."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from pathlib import PurePath

from pm25map.errors import InputError, listing, notice
from pm25map.io.raster.dates import (
    Date,
    add_months,
    cadence,
    date_order,
    fields,
    make_date,
    months_between,
    regular_dates,
    run_of_dates,
    show,
    usual_days,
    within,
)
from pm25map.io.raster.dimensions import TimeAxis
from pm25map.io.raster.names import (
    BAND,
    MONTH_WORD,
    AmbiguousDatesError,
    Period,
    end_of,
    period_in,
    periods_in,
)
from pm25map.io.raster.selection import Selection
from pm25map.io.raster.time_variables import Stamps
from pm25map.io.raster.variables import quoted
from pm25map.options import named

Dates = list[Date] | None

_UNITS = {"years": (12, 0.0), "months": (1, 0.0), "days": (0, 86400.0), "hours": (0, 3600.0)}
_FEW_ENTRIES = 6
_MOST_QUANTITIES = 20
"""More unnamed bands than this in a year's file are weeks or the like, and not species."""


@dataclass(frozen=True)
class Part:
    """A file or an array: what messages call it, the path that may hold a date, and its steps."""

    label: str
    path: PurePath | None
    time: TimeAxis


def _periods_of(parts: Sequence[Part], selection: Selection, needed: bool) -> list[Period | None]:
    """The period in each part's name or, failing that, in the names of its folders.

    `needed` says that some parts hold no dates inside, so that an ambiguous name must be refused.
    """
    paths = [part.path for part in parts if part.path]
    no_periods: list[Period | None] = [None] * len(parts)
    names = [path.name for path in paths]
    if pattern := selection.date_format:
        tails = ["/".join(path.parts[-1 - pattern.count("/") :]) for path in paths]
        if paths and (periods := periods_in(tails, pattern)):
            return [*periods]
        texts = [
            text for p in parts if p.time.stamps.texts is not None for text in p.time.stamps.texts
        ]
        if texts and periods_in(texts, pattern):
            return no_periods
        misfit = next((n for n in (*tails, *texts) if not periods_in([n], pattern)), "any name")
        raise InputError(
            f"{named('date_format')} {quoted(pattern)} finds no date in {quoted(misfit)}: correct "
            "it."
        )
    if not paths:
        return no_periods
    try:
        periods = periods_in(names)
    except AmbiguousDatesError:
        if needed:
            raise
        return no_periods
    if periods and len({period.start for period in periods}) == len(periods):
        return [*periods]
    one_by_one = [period_in(name) for name in names]
    if periods and len({period and period.span for period in one_by_one}) == 1:
        return [*periods]
    numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
    if numbered and 2 * one_by_one.count(None) > len(one_by_one):
        one_by_one = no_periods  # step1 to step3000, of which some look like years
    if not any(one_by_one) and needed and len({path.anchor for path in paths}) == 1:
        top = os.path.commonpath([path.parent for path in paths])
        periods = periods_in([path.relative_to(top).as_posix() for path in paths])
        if periods and len({period.start for period in periods}) == len(periods) > 1:
            return [*periods]
    return one_by_one


def _check_spans(
    parts: Sequence[Part], part_dates: list[Dates], periods: list[Period | None]
) -> None:
    """Refuse a mix of, say, annual and monthly files.

    A day in the name of a file that holds its own date says nothing of the span.
    """
    spans = {
        period.span: part.label
        for part, dates, period in zip(parts, part_dates, periods, strict=True)
        if period and part.time.steps == 1 and not (dates and period.span == "daily")
    }
    if len(spans) > 1:
        kinds = " and ".join(f"{span} files ({label})" for span, label in spans.items())
        raise InputError(f"The input mixes {kinds}: give one kind, by a glob or in its own folder.")


def _names_are_better(
    parts: Sequence[Part],
    part_dates: list[Dates],
    periods: list[Period | None],
    selection: Selection,
) -> bool:
    """Whether files of one step take their dates from their names, though they hold some."""
    in_names = [period for period in periods if period]
    stored = [dates[0] for dates in part_dates if dates]
    if len(in_names) < len(parts) or not stored or any(part.time.steps > 1 for part in parts):
        return False
    if selection.date_format:
        return True
    if len(stored) < len(parts) or len({period.start for period in in_names}) < max(len(parts), 2):
        return False
    if len({*map(fields, stored)}) == 1:
        notice("Every file holds the same date, so the dates in their names are used.")
        return True
    if len({*map(fields, stored)}) < len(stored) and all(
        fields(date) == fields(make_date(period.start.year))
        for date, period in zip(stored, in_names, strict=True)
    ):
        return True  # they hold only the year
    precision = {"annual": 1, "monthly": 2}.get(in_names[0].span)  # in fields of a date
    if precision is None:
        return False
    pairs = list(zip(parts, stored, in_names, strict=True))
    if all(fields(d) == fields(end_of(p.start, p.span)) for _, d, p in pairs):
        notice("Each file is stamped at the end of the period in its name, so the names are used.")
        return True
    for part, date, period in pairs:
        if fields(date)[:precision] != fields(period.start)[:precision]:
            notice(
                f"{part.label} holds the date {show(date)}, which is used though its name says "
                f"otherwise. To go by the names, give {named('date_format')}."
            )
            break
    return False


def _dates_from_names(parts: Sequence[Part], periods: Sequence[Period]) -> list[Dates]:
    """Date the steps of undated files from the periods in their names.

    A single step takes the period's start. Several steps are dated only if they fill the period
    exactly, as its years, months, days or hours. The latest file may be incomplete.
    """
    if all(part.time.steps == 1 for part in parts):
        return [[period.start] for period in periods]
    pairs = list(zip(parts, periods, strict=True))
    months = [part.time.months for part in parts if part.time.months is not None]
    years = [p.start.year for p in periods if p.start.month == 1 and _units_in(p, (1, 0)) == 12]
    if len(months) == len(years) == len(parts):
        return [[make_date(year, month) for month in months[i]] for i, year in enumerate(years)]
    latest = max(period.start for period in periods) if len(parts) > 1 else None
    for name, unit in _UNITS.items():
        fits = (
            part.time.unit in (None, unit)
            and part.time.months is None
            and part.time.steps <= (full_length := _units_in(period, unit))
            and (part.time.steps == full_length or period.start == latest)
            for part, period in pairs
        )
        if all(fits) and len({period.start for period in periods}) == len(periods):
            notice(
                f"The {parts[0].time.steps} steps of {parts[0].label} have no dates, and are "
                f"taken as the {name} of the period in its name."
            )
            return [run_of_dates(period.start, unit, part.time.steps) for part, period in pairs]
    return [None] * len(parts)


def _units_in(period: Period, unit: tuple[int, float]) -> int:
    """How many whole units make up the period; 0 if they do not."""
    start, stop = period.start, period.stop or end_of(period.start, period.span)
    if not unit[0]:
        return int((stop - start).total_seconds() // unit[1])
    months = months_between(start, stop)
    return months // unit[0] if add_months(start, months) == stop and not months % unit[0] else 0


def _check_undated(
    parts: Sequence[Part], part_dates: list[Dates], periods: list[Period | None]
) -> None:
    """Refuse a mix of dated and undated files, and files whose extra dimension may not be time."""
    if any(part_dates):
        dated = next(part for part, dates in zip(parts, part_dates, strict=True) if dates)
        part = parts[part_dates.index(None)]
        why = f" ({part.time.stamps.notes[0][:-1]})" if part.time.stamps.notes else ""
        raise InputError(
            f"{part.label} has no date{why}, but {dated.label} has: "
            "leave it out, or put its date in its name."
        )
    doubtful = [pair for pair in zip(parts, periods, strict=True) if not pair[0].time.certain]
    if len(parts) < 2 or not doubtful:
        return
    part, period = max(doubtful, key=lambda pair: pair[0].time.steps)
    dim, steps = part.time.dims[0], part.time.steps
    dates_differ = len({other.start for other in periods if other}) > 1
    if period and dates_differ and _is_one_date(period, steps):
        finding = f"one date in its name, but {steps} entries along {dim}"
    elif steps <= _FEW_ENTRIES:
        finding = f"only {steps} entries along {dim}, and nothing says what they are"
    else:
        notice(
            f"Nothing says what the {steps} entries of {dim} in {part.label} are: taken as time."
        )
        return
    raise InputError(
        f"{part.label} has {finding}: keep one, as in {named('select', dim + '=1')}, "
        f"or if they are time give {named('dates')}."
    )


def _check_order(parts: Sequence[Part]) -> None:
    """Undated files get --dates in the order of their names, which had better be that of time."""
    if all(re.search(MONTH_WORD, part.label) for part in parts):
        months = {re.findall(MONTH_WORD, part.label)[0] for part in parts}
        if len(months) > 1:
            raise InputError(
                f"Names such as {parts[0].label} do not sort by time, so {named('dates')} would "
                f"mix them up: give {named('date_format')} instead, as in %b_%y."
            )
    labels = listing((part.label for part in parts), 3)
    notice(f"{named('dates')} goes to the files in the order of their names: {labels}.")


def _is_one_date(period: Period, steps: int) -> bool:
    """Whether a file with this period in its name and so many entries is likely one time step."""
    single_period = period.stop in (None, end_of(period.start, period.span))
    return single_period and (period.span != "annual" or steps <= _MOST_QUANTITIES)


@dataclass(frozen=True)
class Dating:
    """The steps in order, each as the index of its `Part` and its stored position there.

    `origin` says where the `dates` came from.
    """

    steps: list[tuple[int, int]]
    dates: Dates
    origin: str


def date_steps(parts: Sequence[Part], selection: Selection) -> Dating:
    """The steps within --time, each date once and in order."""
    part_dates, origins = _stored_dates(parts, selection.date_format)
    periods = _periods_of(parts, selection, needed=not all(part_dates))
    _check_spans(parts, part_dates, periods)
    if _names_are_better(parts, part_dates, periods, selection):
        part_dates = [None] * len(parts)
    undated = {i: period for i, period in enumerate(periods) if period and not part_dates[i]}
    from_names = _dates_from_names([parts[i] for i in undated], [*undated.values()])
    for i, dates in zip(undated, from_names, strict=True):
        part_dates[i], origins[i] = dates, "the files' names"
    if not all(part_dates) and not selection.dates:
        _check_undated(parts, part_dates, periods)
    elif not all(part_dates) and not all(periods) and len(parts) > 1:
        _check_order(parts)

    order = list(range(len(parts)))
    starts = [period.start for period in periods if period]
    if not all(part_dates) and len(starts) == len(parts):
        order.sort(key=starts.__getitem__)
    steps = [(i, int(position)) for i in order for position in parts[i].time.positions]
    dates = [date for stored in part_dates for date in stored or ()] if all(part_dates) else None
    origin = " and ".join(dict.fromkeys(origins)) if dates else ""
    if selection.dates:
        if dates and len({*map(fields, dates)}) > 1:
            steps = _sorted(parts, Dating(steps, dates, origin), None).steps
            notice(f"{named('dates')} replaces the dates from {origin}, in their order.")
        start, step = map(str, selection.dates)
        dates, origin = regular_dates(start, step, len(steps)), named("dates")
    if dates:
        return _sorted(parts, Dating(steps, dates, origin), selection.period)
    if selection.time is not None:
        raise InputError(
            f"{parts[0].label} has no dates, inside or in its name: give {named('dates')}, or drop "
            f"{named('time')}."
        )
    if len(parts) > 1:
        notice("The files have no dates, and are taken in the order of their names.")
    return Dating(steps, None, "")


def _sorted(parts: Sequence[Part], dating: Dating, period: Sequence[object] | None) -> Dating:
    """Keep the steps within the period, sort them by date, and refuse a date that comes twice."""
    dates = dating.dates or []
    kept = range(len(dates)) if period is None else within(dates, period)
    labels = [parts[dating.steps[i][0]].label for i in kept]
    remedy = "give each date once"
    if len(parts) > 1:
        remedy += ", with a glob that matches one product"
    if "names" in dating.origin or "text" in dating.origin:
        remedy += f", or if the names hold more of the date, give {named('date_format')}"
    elif parts[0].time.dims == (BAND,):
        remedy += f", or if the bands are not time, keep one with {named('select', 'band=1')}"
    elif len(parts[0].time.dims) > 1 or re.search("plus|valid_time", dating.origin):
        remedy += f", or if forecasts overlap, keep one lead time with {named('select')}"
    order = [kept[i] for i in date_order([dates[i] for i in kept], labels, remedy)]
    dates = [dates[i] for i in order]
    on_last_evenings = all(date.day == date.daysinmonth and 10 <= date.hour < 23 for date in dates)
    if on_last_evenings and cadence(dates) == "monthly":
        notice(
            f"Each date is late on a month's last day ({show(dates[0])}). If it stands for local "
            f"midnight of the next month's first day, give {named('dates')}."
        )
    return Dating([dating.steps[i] for i in order], dates, dating.origin)


def _stored_dates(parts: Sequence[Part], date_format: str | None) -> tuple[list[Dates], list[str]]:
    """The dates that each part holds inside, and the names of their sources."""
    stamps = [part.time.stamps for part in parts]
    part_dates: list[Dates] = [None if s.dates is None else list(s.dates) for s in stamps]
    origins = [s.origin for s in stamps]
    if any(s.zones is not None and s.zones.any() for s in stamps):
        utc = [_in_utc(s) for s in stamps]
        # Days and months are those of the producer's zone, unless they begin at midnight UTC.
        every = sorted((date for dates in utc for date in dates or ()), key=fields)
        one_calendar = len({date.calendar for date in every}) == 1
        off_midnight = any(date.hour or date.minute for date in every)
        local = one_calendar and off_midnight and not 0 < usual_days(every) < 0.9
        part_dates = part_dates if local else utc
        origins = [f"{origin}, in {'its own time zone' if local else 'UTC'}" for origin in origins]
    texts = {i: list(s.texts) for i, s in enumerate(stamps) if s.texts is not None}
    if not texts:
        return part_dates, origins
    every_text = [text for labels in texts.values() for text in labels]
    periods = periods_in(every_text, date_format) if date_format else None
    periods = periods or periods_in(every_text)
    starts = (period.start for period in periods or ())
    for i, labels in texts.items():
        part_dates[i] = list(islice(starts, len(labels))) or None
    if not periods and re.search(r"\d{4}", every_text[0]):
        notice(
            f"No dates were made out in {origins[next(iter(texts))]} ({quoted(every_text[0])}): "
            f"if there are any, give {named('date_format')}."
        )
    return part_dates, origins


def _in_utc(stamps: Stamps) -> Dates:
    if stamps.dates is None:
        return None
    zones = [0] * len(stamps.dates) if stamps.zones is None else stamps.zones.tolist()
    return [date - timedelta(minutes=zone) for date, zone in zip(stamps.dates, zones, strict=True)]
