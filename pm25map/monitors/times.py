"""Read the dates and times in a table's cells."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.dates import DAY, HOUR

has_date = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\w{1,3}[-/.](?:\d\d){1,2}|(?:19|20)\d{6,8})(?:\s|T|$)"
).match
"""Matches a cell that surely starts with a date."""

_OFFSET = r"(?:UTC|GMT|Z)?(?:([-+])(\d\d?):?(\d\d)?)?"
_CLOCK = re.compile(
    r"(?i)(.+?)(?:[T ,]+(\d\d?):([0-5]\d)(?::(\d\d)(?:[.,]\d+)?)?"
    rf" ?([AP]M)? ?({_OFFSET}|[A-Z]{{2,3}}T))?"
)
_RUN_TOGETHER = re.compile(r"(\d{4}-\d\d-\d\d|(?:19|20)\d{6})[T ]?(\d\d)(\d\d)?(\d\d)?(Z?)")
_PLAIN_FORMATS = "%Y %m %d,%Y %m,%Y,%m %Y,%d %b %Y,%d %b %y,%b %d %Y,%b %Y,%Y %b %d"
_ORDERS = {"dmy": "%d %m %Y", "mdy": "%m %d %Y", "ymd": "%y %m %d"}


class Timestamps(NamedTuple):
    """What each of a list of texts says. All times are in seconds."""

    seconds: np.ndarray
    """Since 1970, by the clock as written. NaN where the text is no date."""
    clock: np.ndarray
    """The time of day, which may be 24:00. NaN where the text has a date alone."""
    offset: np.ndarray
    """How far the clock is ahead of UTC. NaN where the text does not say."""
    length: np.ndarray
    """From the start to the end of the sample. NaN where no end is given."""


def zone_named(name: str) -> tzinfo:
    try:
        offset = _offset(name)
        return ZoneInfo(name) if np.isnan(offset) else timezone(timedelta(seconds=offset))
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(
            f"{named('timezone', name)} is not known: give one such as Asia/Kolkata or +05:30."
        ) from error


def _offset(text: str | None) -> float:
    """The seconds ahead of UTC of a text such as "Z" or "+05:30", and NaN for any other."""
    if not (text and (match := re.fullmatch(_OFFSET, text, re.IGNORECASE))):
        return np.nan
    sign, hours, minutes = match.groups()
    return (-1 if sign == "-" else 1) * (HOUR * int(hours or 0) + 60 * int(minutes or 0))


def read_times(rows: Sequence[Sequence[str]], date_format: str | None, name: str) -> Timestamps:
    """Parse the distinct times of the file `name`.

    Each row holds the network's order of day and month, the number of cells that its date takes,
    the sample's end, the cells of its date, and those of its time of day.
    """
    starts = [_joined(cells[: int(size)], cells[int(size) :]) for _, size, _, *cells in rows]
    texts = starts + [row[2] for row in rows]
    split = {text: _split(text, date_format) for text in {*texts}}
    table = pd.DataFrame(map(split.get, texts), None, ["day", "clock", "offset"])
    clock, offset = table[["clock", "offset"]].to_numpy(float).T
    seconds = np.nan_to_num(clock)
    for usual, days in table["day"].groupby(np.tile([row[0] for row in rows], 2)):
        places, distinct = days.factorize()
        seconds[days.index] += _midnights([*distinct], str(usual), name)[places]
    # Spreadsheets and loggers miss some whole minutes by a few seconds, so round those. But keep
    # times such as 00:59:59 if all are like that, and keep 23:59:59, since those are intended.
    error = (np.nan_to_num(clock) + 30) % 60 - 30
    is_early = (error < 0) & (clock < DAY - 60)
    if (abs(error) <= 5).all() and is_early.any() and (clock % 60 <= 5).any():
        seconds = seconds - error
        clock = np.where(error < 0, (clock - error) % DAY, clock - error)
    start, end = np.split(seconds - np.nan_to_num(offset), 2)
    length = np.where(end > start, end - start, np.nan)
    return Timestamps(seconds[: len(rows)], clock[: len(rows)], offset[: len(rows)], length)


def _joined(date: Sequence[str], clock: Sequence[str]) -> str:
    """One text from the cells of a date, such as year, month and day, and those of its clock."""
    day = "-".join(date)
    time = ":".join([*clock[:1], *(part.zfill(2) for part in clock[1:])])
    if time.isdecimal():  # 5, or 0500
        time = f"{time}:00" if len(time) <= 2 else f"{time[:-2]}:{time[-2:]}"
    if has_date(time):
        return time
    time = time.partition(" - ")[0]  # 05:00 - 06:00
    return re.sub(r"[T ]\d\d?:\d\d.*", "", day) + f" {time}" if time else day


def _split(text: str, date_format: str | None) -> tuple[str, float, float]:
    """The text of the day, the time of day and the offset from UTC."""
    if date_format and (time := _by_format(text, date_format)):
        text = time.isoformat() if re.search("%[HI]", date_format) else f"{time:%F}"
    elif re.fullmatch(r"(1[0-8]|9)\d{8}(\d{3})?", text):  # Unix time, perhaps in milliseconds
        text = datetime.fromtimestamp(int(text) / (1000 if len(text) > 10 else 1), UTC).isoformat()
    elif parts := _RUN_TOGETHER.fullmatch(text):
        text = f"{parts[1]} {parts[2]}:{parts[3] or '00'}:{parts[4] or '00'}{parts[5]}"
    match = _CLOCK.fullmatch(text)
    day, hour, minute, second, half, zone = match.groups()[:6] if match else [""] * 6
    if date_format and (time := _by_format(day, re.split("[T ,]*%[HI]", date_format)[0])):
        day = f"{time:%F}"
    if not hour or int(hour) > 24:
        return "" if hour else day, np.nan, np.nan
    hours = int(hour) % 12 + (12 if half.upper() == "PM" else 0) if half else int(hour)
    return day, HOUR * hours + 60 * int(minute) + int(second or 0), _offset(zone)


def _by_format(text: str, date_format: str) -> datetime | None:
    try:
        return datetime.strptime(text, date_format)
    except (ValueError, re.error):
        return None


def _midnights(days: list[str], usual: str, name: str) -> np.ndarray:
    """The start of each day, in seconds since 1970.

    All are read in the one order of day, month and year that leaves the fewest unread. If several
    orders do equally well, the network's `usual` one is taken, or else the dates are refused.
    """
    spaced = [*map(_spaced, days)]

    def parse(*formats: str) -> np.ndarray:
        dates = (pd.to_datetime(spaced, format=form, errors="coerce") for form in formats)
        seconds = [date.to_numpy("M8[s]").astype("i8") for date in dates]
        return np.fmax.reduce(np.where(np.abs(np.array(seconds, float)) < 5e9, seconds, np.nan))

    certain = parse(*_PLAIN_FORMATS.split(","))
    readings = {
        order: np.fmax(certain, parse(form, form.replace("%Y", "%y")))
        for order, form in _ORDERS.items()
    }
    unread = {order: np.isnan(seconds).sum() for order, seconds in readings.items()}
    best = [order for order in _ORDERS if unread[order] == min(unread.values())]
    first, *others = [usual] if usual in best else best
    for other in others:
        if (differ := ~np.isclose(readings[first], readings[other], 0, 1, equal_nan=True)).any():
            day = days[differ.argmax()]
            mark = re.sub(r"\w", "", day)[:1]
            year = "%Y" if re.search(r"\d{4}", day) else "%y"
            forms = (_ORDERS[o].replace(" ", mark).replace("%Y", year) for o in (first, other))
            choices = " or ".join(named("date_format", form) for form in forms)
            raise InputError(
                f"{name}: {day!r} may have the day, the month or the year first, and the other "
                f"dates do not settle it: give {choices}."
            )
    return readings[first]


def _spaced(day: str) -> str:
    """The numbers and the month's first three letters, without any weekday or "th"."""
    day = re.sub(r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3", day.lower())
    day = re.sub(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", day)
    return " ".join(re.findall(r"\d+|(?<![a-z])[a-z]{1,3}", day))
