"""Give the steps of all files their dates, from the best evidence, and put them in order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice

from pm25map.errors import InputError
from pm25map.notices import notice
from pm25map.options import named
from pm25map.raster.bands import BAND
from pm25map.raster.dates.calendars import fields
from pm25map.raster.dates.file_names import (
    Dates,
    Part,
    check_order,
    check_spans,
    check_undated,
    dates_within,
    names_are_better,
    periods_of,
)
from pm25map.raster.dates.names import (
    periods_in,
)
from pm25map.raster.dates.sequence import (
    cadence,
    date_order,
    regular_dates,
    show,
    usual_days,
    within,
)
from pm25map.raster.selection import Selection
from pm25map.raster.variables import quoted


@dataclass(frozen=True)
class Dating:
    """Each step is a part's number and a stored position. `origin` tells the dates' source."""

    steps: list[tuple[int, int]]
    dates: Dates
    origin: str


def date_steps(parts: Sequence[Part], choice: Selection) -> Dating:
    """The steps within --time, each date once and in order."""
    found, origins = _inside(parts, choice.date_format)
    periods = periods_of(parts, choice, needed=not all(found))
    check_spans(parts, found, periods)
    if names_are_better(parts, found, periods, choice):
        found = [None] * len(parts)
    lacking = [i for i, dates in enumerate(found) if not dates and periods[i]]
    spread = dates_within([parts[i] for i in lacking], [p for i in lacking if (p := periods[i])])
    for i, dates in zip(lacking, spread, strict=True):
        found[i], origins[i] = dates, "the files' names"
    if not all(found) and not choice.dates:
        check_undated(parts, found, periods)
    elif not all(found) and not all(periods) and len(parts) > 1:
        check_order(parts)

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
            notice(f"{named('dates')} replaces the dates from {origin}, in their order.")
        start, step = map(str, choice.dates)
        dates, origin = regular_dates(start, step, len(steps)), named("dates")
    if dates:
        return _sorted(parts, Dating(steps, dates, origin), choice.period)
    if choice.time is not None:
        raise InputError(
            f"{parts[0].label} has no dates, inside or in its name: give {named('dates')}, or drop "
            f"{named('time')}."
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
        remedy += f", or if the names hold more of the date, give {named('date_format')}"
    elif parts[0].time.dims == (BAND,):
        remedy += f", or if the bands are not time, keep one with {named('select', 'band=1')}"
    elif len(parts[0].time.dims) > 1 or re.search("plus|valid_time", dating.origin):
        remedy += f", or if forecasts overlap, keep one lead time with {named('select')}"
    order = [kept[i] for i in date_order([dates[i] for i in kept], labels, remedy)]
    dates = [dates[i] for i in order]
    eves = all(date.day == date.daysinmonth and 10 <= date.hour < 23 for date in dates)
    if eves and cadence(dates) == "monthly":
        notice(
            f"Each date is late on a month's last day ({show(dates[0])}). If it stands for local "
            f"midnight of the next month's first day, give {named('dates')}."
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
            f"if there are any, give {named('date_format')}."
        )
    return found, origins
