"""Date the steps of all files, from their contents or their names, and put them in order."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import chain, islice, pairwise
from typing import Any

from pm25map.errors import InputError, listing, notice
from pm25map.options import named
from pm25map.raster import names
from pm25map.raster.dates import (
    Date,
    add_months,
    cadence,
    duration,
    fields,
    make_date,
    months_between,
    regular_dates,
    run_of_dates,
    show,
    usual_days,
    within,
)
from pm25map.raster.dimensions import TimeAxis
from pm25map.raster.names import MONTH_WORD, Period, periods_in
from pm25map.raster.selection import Selection
from pm25map.raster.sources import Source
from pm25map.raster.variables import BAND, check_steps, quoted

Steps = list[tuple[Source, int]]
"""Each step is a source and a position along its time dimensions."""

_FEW_ENTRIES = 6
"""So few entries of an unknown dimension, in each of several files, may well be species."""
_MOST_QUANTITIES = 20
"""More unnamed bands than this in a year's file are weeks or the like, and not species."""


@dataclass(frozen=True)
class Dating:
    """The steps in order, with their dates. `origin` says where those came from."""

    steps: Steps
    dates: list[Date] | None
    origin: str


@dataclass
class _File:
    """A source, the dates of its steps so far, and the period that its name stands for."""

    source: Source
    dates: list[Date]
    origin: str
    period: Period | None = None

    @property
    def time(self) -> TimeAxis:
        return self.source.time


def date_steps(sources: Sequence[Source], selection: Selection) -> Dating:
    """The steps within the selected period, each date once and in order."""
    check_steps(sum(source.time.steps for source in sources))
    files = _with_stored_dates(sources)
    _date_by_labels(files, selection.date_format)
    for file, period in zip(files, _periods_of(files, selection.date_format), strict=False):
        file.period = period
    _check_spans(files)
    if _names_are_better(files, selection.date_format):
        files = [replace(file, dates=[]) for file in files]
    _date_by_names([file for file in files if file.period and not file.dates])

    all_dated = all(file.dates for file in files)
    if not all_dated and not selection.dates:
        _check_undated(files)
    if not all_dated and all(file.period for file in files):
        files.sort(key=lambda file: file.period.start)  # type: ignore[union-attr]
    elif not all_dated and selection.dates and len(files) > 1:
        _check_order(sources)

    steps = [(file.source, int(position)) for file in files for position in file.time.positions]
    dates = [date for file in files for date in file.dates] if all_dated else []
    origin = " and ".join(dict.fromkeys(file.origin for file in files))
    if selection.dates:
        if len({*map(fields, dates)}) > 1:
            steps = _sorted(steps, dates, origin).steps
            notice(f"{named('dates')} replaces the dates from {origin}, in their order.")
        start, step = map(str, selection.dates)
        dates = regular_dates(start, step, len(steps))
        origin = named("dates")
    if dates:
        return _sorted(steps, dates, origin, selection.period)
    if selection.time is not None:
        raise InputError(
            f"{sources[0]} has no dates, inside or in its name: give {named('dates')}, or drop "
            f"{named('time')}."
        )
    if len(sources) > 1:
        notice("The files have no dates, and are taken in the order of their names.")
    return Dating(steps, None, "")


def _with_stored_dates(sources: Sequence[Source]) -> list[_File]:
    """The dates of the time coordinates. Steps shorter than a day become UTC.

    Days and months are those of the producer's zone, unless they begin at midnight UTC.
    """
    files = [_File(s, [*s.time.stamps.dates], s.time.stamps.origin) for s in sources]
    if not any(source.time.stamps.zones.any() for source in sources):
        return files
    in_utc = [[*map(_in_utc, file.dates, file.time.stamps.zones)] for file in files]
    every = sorted(chain(*in_utc), key=fields)
    one_calendar = len({date.calendar for date in every}) == 1
    off_midnight = any(date.hour or date.minute for date in every)
    is_local = one_calendar and off_midnight and not 0 < usual_days(every) < 0.9
    for file, dates in zip(files, in_utc, strict=True):
        file.dates = file.dates if is_local else dates
        file.origin += ", in its own time zone" if is_local else ", in UTC"
    return files


def _in_utc(date: Date, zone: int) -> Date:
    return date - timedelta(minutes=int(zone))


def _date_by_labels(files: list[_File], date_format: str | None) -> None:
    """Read the dates in labels of text, such as the bands' names, by one pattern for all files."""
    labelled = [file for file in files if file.time.stamps.texts.size]
    if not (texts := [text for file in labelled for text in file.time.stamps.texts]):
        return
    periods = (periods_in(texts, date_format) if date_format else None) or periods_in(texts)
    starts = (period.start for period in periods or ())
    for file in labelled:
        file.dates = list(islice(starts, file.time.steps))
    if not periods and re.search(r"\d{4}", texts[0]):
        notice(
            f"No dates were made out in {labelled[0].origin} ({quoted(texts[0])}): "
            f"if there are any, give {named('date_format')}."
        )


def _periods_of(files: list[_File], date_format: str | None) -> Sequence[Period | None]:
    """The period in each file's name or, failing that, in its folders' names. May be empty."""
    paths = [path for file in files if (path := file.source.reader.location.full_path)]
    if date_format:
        tails = ["/".join(path.parts[-1 - date_format.count("/") :]) for path in paths]
        texts = [text for file in files for text in file.time.stamps.texts]
        if (periods := periods_in(tails, date_format)) or periods_in(texts, date_format):
            return periods or []
        misfit = next((n for n in (*tails, *texts) if not periods_in([n], date_format)), "any name")
        given = f"{named('date_format')} {quoted(date_format)}"
        raise InputError(f"{given} finds no date in {quoted(misfit)}: correct it.")
    file_names = [path.name for path in paths]
    are_needed = not all(file.dates for file in files)
    try:
        periods = periods_in(file_names)
    except names.AmbiguousDatesError:
        if are_needed:
            raise
        return []
    if periods and _are_distinct(periods):
        return periods
    # Read one by one, the names may show a mix of annual and monthly files, or an undated one.
    one_by_one = [names.period_in(name) for name in file_names]
    if periods and len({period and period.span for period in one_by_one}) == 1:
        return periods
    are_numbered = len({re.sub(r"\d+", "", name) for name in file_names}) == 1
    if are_numbered and 2 * one_by_one.count(None) > len(one_by_one):
        one_by_one = []  # step1 to step3000, of which some look like years
    if not any(one_by_one) and are_needed and len({path.anchor for path in paths}) == 1:
        top = os.path.commonpath([path.parent for path in paths])
        periods = periods_in([path.relative_to(top).as_posix() for path in paths])
        if periods and len(periods) > 1 and _are_distinct(periods):
            return periods
    return one_by_one


def _are_distinct(periods: Sequence[Period]) -> bool:
    return len({period.start for period in periods}) == len(periods)


def _check_spans(files: list[_File]) -> None:
    """Refuse a mix of, say, annual and monthly files.

    A day in the name of a file that holds its own date says nothing of the span.
    """
    spans = {}
    for file in files:
        if file.period and file.time.steps == 1 and (not file.dates or file.period.span != "daily"):
            spans[file.period.span] = file.source
    if len(spans) > 1:
        kinds = " and ".join(f"{span} files ({source})" for span, source in spans.items())
        raise InputError(f"The input mixes {kinds}: give one kind, by a glob or in its own folder.")


def _names_are_better(files: list[_File], date_format: str | None) -> bool:
    """Whether files of one step take their dates from their names, though they hold some."""
    periods = [file.period for file in files if file.period and file.time.steps == 1]
    stored = [fields(file.dates[0]) for file in files if file.dates]
    if len(periods) < len(files):
        return False
    if date_format or len(stored) < max(len(files), 2) or not _are_distinct(periods):
        return bool(date_format)
    has_only_years = stored == [fields(make_date(period.start.year)) for period in periods]
    if len({*stored}) == 1 or (has_only_years and len({*stored}) < len(stored)):
        notice("The files repeat a date, so the dates in their names are used.")
        return True
    if not (precision := {"annual": 1, "monthly": 2}.get(periods[0].span)):  # in a date's fields
        return False
    if stored == [fields(names.end_of(period.start, period.span)) for period in periods]:
        notice("Each file is stamped at the end of the period in its name, so the names are used.")
        return True
    for file, date, period in zip(files, stored, periods, strict=True):
        if date[:precision] != fields(period.start)[:precision]:
            notice(
                f"{file.source} holds the date {show(file.dates[0])}, which is used though its "
                f"name says otherwise. To go by the names, give {named('date_format')}."
            )
            break
    return False


def _date_by_names(files: list[_File]) -> None:
    """Date the steps of files that have a period in their name and no dates inside."""
    for file, dates in zip(files, _steps_of_periods(files), strict=False):
        file.dates = dates
        file.origin = "the files' names"


def _steps_of_periods(files: list[_File]) -> list[list[Date]]:
    """The dates of each file's steps, or none at all.

    A single step takes its period's start. Several steps are dated only if they name their months,
    or fill the period exactly as its years, months, days or hours. The latest file may end early.
    """
    pairs = [(file.time, file.period) for file in files if file.period]
    if all(time.steps == 1 for time, _ in pairs):
        return [[period.start] for _, period in pairs]
    if all(t.months and p.start.month == 1 and _units_in(p, (1, 0)) == 12 for t, p in pairs):
        return [[make_date(p.start.year, month) for month in t.months] for t, p in pairs]
    periods = [period for _, period in pairs]
    if not _are_distinct(periods) or any(time.months for time, _ in pairs):
        return []
    latest = max(period.start for period in periods) if len(pairs) > 1 else None

    def fills(time: TimeAxis, period: Period, unit: tuple[int, float]) -> bool:
        spare = _units_in(period, unit) - time.steps
        return time.unit in (None, unit) and (spare == 0 or (spare > 0 and period.start == latest))

    for word in ("years", "months", "days", "hours"):
        if (unit := duration(word)) and all(fills(*pair, unit) for pair in pairs):
            notice(
                f"The {files[0].time.steps} steps of {files[0].source} have no dates, and are "
                f"taken as the {word} of the period in its name."
            )
            return [run_of_dates(period.start, unit, time.steps) for time, period in pairs]
    return []


def _units_in(period: Period, unit: tuple[int, float]) -> int:
    """How many whole units make up the period; 0 if they do not."""
    start = period.start
    stop = period.stop or names.end_of(start, period.span)
    if not unit[0]:
        return int((stop - start).total_seconds() // unit[1])
    months = months_between(start, stop)
    return months // unit[0] if add_months(start, months) == stop and not months % unit[0] else 0


def _check_undated(files: list[_File]) -> None:
    """Refuse a mix of dated and undated files, and files whose extra dimension may not be time."""
    if dated := [file.source for file in files if file.dates]:
        undated = next(file for file in files if not file.dates)
        why = "".join(f" ({note[:-1]})" for note in undated.time.stamps.notes[:1])
        raise InputError(
            f"{undated.source} has no date{why}, but {dated[0]} has: "
            "leave it out, or put its date in its name."
        )
    doubtful = [file for file in files if not file.time.certain]
    if len(files) < 2 or not doubtful:
        return
    file = max(doubtful, key=lambda file: file.time.steps)
    entries = f"{file.time.steps} entries along {file.time.dims[0]}"
    dates_differ = len({other.period.start for other in files if other.period}) > 1
    if file.period and dates_differ and _is_one_date(file.period, file.time.steps):
        finding = f"one date in its name, but {entries}"
    elif file.time.steps <= _FEW_ENTRIES:
        finding = f"only {entries}, and nothing says what they are"
    else:
        notice(f"Nothing says what the {entries} in {file.source} are, and they are taken as time.")
        return
    raise InputError(
        f"{file.source} has {finding}: keep one, as in {named('select', file.time.dims[0] + '=1')}"
        f", or if they are time give {named('dates')}."
    )


def _is_one_date(period: Period, steps: int) -> bool:
    """Whether a file with this period in its name and so many entries is likely one time step."""
    single_period = period.stop in (None, names.end_of(period.start, period.span))
    return single_period and (period.span != "annual" or steps <= _MOST_QUANTITIES)


def _check_order(sources: Sequence[Source]) -> None:
    """Undated files get the given dates in the order of their names, which must be that of time."""
    months = [re.search(MONTH_WORD, str(source)) for source in sources]
    if all(months) and len({month[0] for month in months if month}) > 1:
        raise InputError(
            f"Names such as {sources[0]} do not sort by time, so {named('dates')} would "
            f"mix them up: give {named('date_format')} instead, as in %b_%y."
        )
    notice(f"{named('dates')} follows the order of the files' names: {listing(sources, 3)}.")


def _sorted(steps: Steps, dates: list[Date], origin: str, period: Any = None) -> Dating:
    """Keep the steps within the period, sort them by date, and refuse a date that comes twice."""
    kept = range(len(dates)) if period is None else within(dates, period)
    for i in kept:
        if dates[i].calendar != dates[kept[0]].calendar:
            raise InputError(
                f"{steps[i][0]} uses the {dates[i].calendar} calendar, but {steps[kept[0]][0]} "
                f"the {dates[kept[0]].calendar} one: give files of one calendar."
            )
    order = sorted(kept, key=lambda i: fields(dates[i]))
    dates = [dates[i] for i in order]
    is_monthly = cadence(dates) == "monthly"
    for i, (earlier, later) in enumerate(pairwise(dates)):
        one_month = fields(earlier)[:2] == fields(later)[:2] and (later - earlier).days < 27
        if earlier == later or (is_monthly and one_month):
            where = " and ".join(dict.fromkeys(str(steps[k][0]) for k in order[i : i + 2]))
            remedy = _remedy_for_repeats(steps, origin)
            raise InputError(f"The date {show(earlier)} comes twice, in {where}: {remedy}.")
    if is_monthly and all(date.day == date.daysinmonth and 10 <= date.hour < 23 for date in dates):
        notice(
            f"Each date is late on a month's last day ({show(dates[0])}). If it stands for local "
            f"midnight of the next month's first day, give {named('dates')}."
        )
    return Dating([steps[i] for i in order], dates, origin)


def _remedy_for_repeats(steps: Steps, origin: str) -> str:
    time = steps[0][0].time
    remedy = "give each date once"
    if steps[0][0] is not steps[-1][0]:
        remedy += ", with a glob that matches one product"
    if "names" in origin or "text" in origin:
        remedy += f", or if the names hold more of the date, give {named('date_format')}"
    elif time.dims == (BAND,):
        remedy += f", or if the bands are not time, keep one with {named('select', 'band=1')}"
    elif len(time.dims) > 1 or re.search("plus|valid_time", origin):
        remedy += f", or if forecasts overlap, keep one lead time with {named('select')}"
    return remedy
