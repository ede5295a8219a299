"""What the names of files say of their steps, and whether that fits what the files hold."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

from pm25map.errors import InputError
from pm25map.notices import listing, notice
from pm25map.options import named
from pm25map.raster.dates.calendars import Date, add_months, fields, make_date, run_of_dates
from pm25map.raster.dates.names import (
    MONTH_WORD,
    AmbiguousDatesError,
    Period,
    end_of,
    period_in,
    periods_in,
)
from pm25map.raster.dates.sequence import (
    show,
)
from pm25map.raster.dimensions import TimeAxis
from pm25map.raster.selection import Selection
from pm25map.raster.variables import quoted

Dates = list[Date] | None

_UNITS = {"years": (12, 0.0), "months": (1, 0.0), "days": (0, 86400.0), "hours": (0, 3600.0)}
_FEW = 6
_MOST_QUANTITIES = 20
"""More unnamed bands than this in a year's file are weeks or the like, and not species."""


@dataclass(frozen=True)
class Part:
    """A file or an array: what messages call it, the path that may hold a date, and its steps."""

    label: str
    path: PurePath | None
    time: TimeAxis


def periods_of(parts: Sequence[Part], choice: Selection, needed: bool) -> list[Period | None]:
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
            f"{named('date_format')} {quoted(pattern)} finds no date in {quoted(misfit)}: correct "
            "it."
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


def check_spans(parts: Sequence[Part], found: list[Dates], periods: list[Period | None]) -> None:
    """Names that give a day may stand for any span, if the file has a date of its own."""
    spans = {
        period.span: part.label
        for part, dates, period in zip(parts, found, periods, strict=True)
        if period and part.time.steps == 1 and not (dates and period.span == "daily")
    }
    if len(spans) > 1:
        kinds = " and ".join(f"{span} files ({label})" for span, label in spans.items())
        raise InputError(f"The input mixes {kinds}: give one kind, by a glob or in its own folder.")


def names_are_better(
    parts: Sequence[Part], found: list[Dates], periods: list[Period | None], choice: Selection
) -> bool:
    """Whether files of one step take their dates from their names, though they hold some."""
    in_names = [period for period in periods if period]
    own = [dates[0] for dates in found if dates]
    if len(in_names) < len(parts) or not own or any(part.time.steps > 1 for part in parts):
        return False
    if choice.date_format:
        return True
    if len(own) < len(parts) or len({period.start for period in in_names}) < max(len(parts), 2):
        return False
    if len({*map(fields, own)}) == 1:
        notice("Every file holds the same date, so the dates in their names are used.")
        return True
    if len({*map(fields, own)}) < len(own) and all(
        fields(date) == fields(make_date(period.start.year))
        for date, period in zip(own, in_names, strict=True)
    ):
        return True  # they hold only the year
    length = {"annual": 1, "monthly": 2, "daily": 3}.get(in_names[0].span, 0)
    pairs = list(zip(parts, own, in_names, strict=True))
    if length in (1, 2) and all(fields(d) == fields(end_of(p.start, p.span)) for _, d, p in pairs):
        notice("Each file is stamped at the end of the period in its name, so the names are used.")
        return True
    for part, date, period in pairs if length in (1, 2) else ():
        if fields(date)[:length] != fields(period.start)[:length]:
            notice(
                f"{part.label} holds the date {show(date)}, which is used though its name says "
                f"otherwise. To go by the names, give {named('date_format')}."
            )
            break
    return False


def dates_within(parts: Sequence[Part], periods: Sequence[Period]) -> list[Dates]:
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


def check_undated(parts: Sequence[Part], found: list[Dates], periods: list[Period | None]) -> None:
    if any(found):
        dated = next(part for part, dates in zip(parts, found, strict=True) if dates)
        part = parts[found.index(None)]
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
    several = len({own.start for own in periods if own}) > 1
    if period and several and _is_one_date(period, steps):
        finding = f"one date in its name, but {steps} entries along {dim}"
    elif steps <= _FEW:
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


def check_order(parts: Sequence[Part]) -> None:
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
    lone = period.stop in (None, end_of(period.start, period.span))
    return lone and (period.span != "annual" or steps <= _MOST_QUANTITIES)
