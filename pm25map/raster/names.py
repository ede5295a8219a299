"""What the names of files and bands say: their dates, and which bands form one time series.

Dates are read by the one pattern that fits all the names.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.dates import (
    MONTH_NAMES,
    Date,
    add_months,
    day_of_year,
    decimal_years,
    make_date,
    month_number,
    months_between,
)
from pm25map.raster.values import ENCODINGS, Packing
from pm25map.raster.variables import BAND, NAMES, STACK, Header, Variable, quoted

_Y = r"(?P<Y>18[5-9]\d|19\d\d|20\d\d|2100)"  # the same as dates.YEARS
_MM, _M = r"(?P<m>0[1-9]|1[0-2])", r"(?P<m>1[0-2]|0?[1-9])"
_DD, _D = r"(?P<d>0[1-9]|[12]\d|3[01])", r"(?P<d>[12]\d|3[01]|0?[1-9])"
_WORDS = "|".join(f"{name}|{name[:3]}" for name in MONTH_NAMES) + "|sept"
MONTH_WORD = rf"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))(?P<b>(?i:{_WORDS}))(?![a-z])"
_CLOCK = (
    r"(?:(?:[T_ -]|[._]t|(?<=\d{8})|(?<=\d{7})\.(?=\d{4}))(?P<H>[01]\d|2[0-3]|\d(?=:|[hzZ]))"
    r"(?:[:_-]?(?P<M>[0-5]\d|(?<=:)\d)(?:[:_-]?(?P<S>[0-5]\d|(?<=:)\d))?)?(?![a-gi-y]|\.\d))?"
)
_DAY_MARK = r"(?:(?<=[-_./]\d\d)[-_./]|(?<=\d{6}))"  # so 202212-202212 is not 20 December
_START = r"(?<!\d)"
_ALONE = r"(?<![A-Za-z\d])(?:(?<!\d\.)|(?=\d\d))"  # not the end of PM25 or of PM2.5
_END = r"(?!\d|k?m(?![a-z\d]))"  # neither part of a longer number nor a resolution, as in 2019_10km
_SHORT_END = r"(?![A-Za-z\d]|\.\d|_k?m(?![a-z]))"
_GAP = "[-_. ]"

# If two patterns match the same text, the earlier one is used.
_PATTERNS = {
    "padded": rf"{_START}{_Y}[-_./]?{_MM}(?:{_DAY_MARK}{_DD}{_CLOCK})?{_END}",
    "unpadded": rf"{_START}{_Y}[-_./ ]{_M}(?:[-_./]{_D}{_CLOCK})?{_SHORT_END}",
    "marked": rf"{_START}(?:(?<![A-Za-z])[yY])?{_Y}{_GAP}?(?i:m|month{_GAP}?|年){_M}"
    rf"(?:{_GAP}?(?i:d|day|月){_GAP}?{_D})?{_END}",
    "day of year": rf"{_START}(?:(?<![A-Za-z])A)?{_Y}[-_.]?(?i:d|doy|day)?"
    rf"(?P<j>[0-3]\d\d){_CLOCK}(?![\dkm])",
    "word after year": rf"{_START}{_Y}[-_./ ]?{MONTH_WORD}(?:{_GAP}?{_D}{_CLOCK}{_SHORT_END})?",
    "word and day": rf"{MONTH_WORD}{_GAP}?{_D},?{_GAP}{_Y}{_CLOCK}{_END}",
    "day and word": rf"{_ALONE}{_D}{_GAP}?{MONTH_WORD}{_GAP}?{_Y}{_CLOCK}{_END}",
    "word": rf"{MONTH_WORD},?{_GAP}?{_Y}{_END}",
    "day first": rf"{_ALONE}{_D}[-_./]{_M}[-_./]{_Y}{_CLOCK}{_END}",
    "month first": rf"{_ALONE}{_M}[-_./]{_D}[-_./]{_Y}{_CLOCK}{_END}",
    "day first, joined": rf"{_START}{_DD}{_MM}{_Y}{_CLOCK}{_END}",
    "month first, joined": rf"{_START}{_MM}{_DD}{_Y}{_CLOCK}{_END}",
    "month and year": rf"(?:{_ALONE}|(?<=[_-][mM])|{_START}(?=\d{{6}})){_M}"
    rf"(?:[-_./ ]|(?<=\d\d)){_Y}{_END}",
    "unpadded day of year": rf"{_START}{_Y}[-_](?i:d|doy|day)?(?P<j>\d{{1,3}}){_SHORT_END}",
    "decimal year": rf"{_START}{_Y}(?P<f>\.\d+){_END}",
    "year": rf"{_START}{_Y}{_END}",
}
# The patterns that can be trusted on a single name, without other names to compare it with.
_SAFE_ALONE = ("padded", "unpadded", "marked", "day of year", "word", "year")
# The digits or letters that each directive of `date_format` stands for.
_DIRECTIVES = {"Y": r"\d{4}", "y": r"\d\d", "j": r"\d{1,3}", "b": "[A-Za-z]{3,9}"}
_DIRECTIVES |= dict.fromkeys("mdHMS", r"\d\d?")
_TILE = re.compile(r"-\d{10}-\d{10}")  # Earth Engine's offsets of a tile
_LONGEST_NAME = 300


class AmbiguousDatesError(InputError):
    """Day and month could be either way round."""


class Period(NamedTuple):
    """The time that a name stands for, and the `rest` of the name.

    `span` is, say, "monthly" or "annual". `stop` is the end of a range that the name gives.
    """

    start: Date
    span: str
    rest: str
    stop: Date | None = None


class _Reading(NamedTuple):
    """One way to read all the names: the pattern's key, and each name's match and period."""

    pattern: str
    matches: list[re.Match[str]]
    periods: list[Period]

    @property
    def starts(self) -> list[Date]:
        return [period.start for period in self.periods]


def periods_in(
    names: Sequence[str], date_format: str | None = None, *, strict: bool = True
) -> list[Period] | None:
    """A period for each name, or None if no pattern fits all.

    The first date in the names that varies is taken, as fully as it can be read. If day and
    month could be swapped, that is refused unless `strict` is off.
    """
    names = [_TILE.sub("", name[-_LONGEST_NAME:]) for name in names]
    if not names:
        return None
    if date_format is not None:
        readings = list(_readings("given", compile_format(date_format), names))
    else:
        wordy = all(re.search(MONTH_WORD, name) for name in names)
        keys = [key for key in _PATTERNS if wordy or "word" not in key]  # slow to compile
        readings = [reading for key in keys for reading in _readings(key, _compiled(key), names)]
    readings = [reading for reading in readings if _is_likely(reading)]
    readings = [reading for reading in readings if len({*reading.starts}) > 1] or readings
    if not readings:
        return None
    first = min(readings, key=lambda reading: sum(match.start() for match in reading.matches))
    rivals = [
        reading
        for reading in readings
        if all(a.start() < b.end() for a, b in zip(reading.matches, first.matches, strict=True))
    ]
    best = max(rivals, key=lambda reading: sum(len(match[0]) for match in reading.matches))
    for other in rivals if strict and best.pattern.startswith("day first") else ():
        if other.pattern == best.pattern.replace("day", "month") and other.starts != best.starts:
            raise _ambiguity(best, other)
    return best.periods


def period_in(name: str) -> Period | None:
    """The first date in one name, such as 199801-199812, 2024-07-31, 202407, 2019123 or 2019."""
    name = _TILE.sub("", name[-_LONGEST_NAME:])
    readings = [r for key in _SAFE_ALONE for r in _readings(key, _compiled(key), [name])]
    readings.sort(key=lambda r: (r.pattern == "year", r.matches[0].start(), -r.matches[0].end()))
    return readings[0].periods[0] if readings else None


@lru_cache(maxsize=8)
def compile_format(date_format: str) -> re.Pattern[str]:
    """A pattern for a format such as %d_%m_%Y, in which * stands for any text."""
    pieces = re.findall(r"%.?|.", date_format.replace("%B", "%b").strip("*"), re.DOTALL)
    used = [piece[1:] for piece in pieces if piece[0] == "%"]
    given = "".join(used).translate(str.maketrans({"y": "Y", "b": "m", "j": "md"}))
    complete = given and sorted(given) == sorted("YmdHMS"[: len(given)])
    if not complete or not {*used} <= {*_DIRECTIVES} or pieces.count("*") > 2:
        raise InputError(
            f"{named('date_format')} {quoted(date_format)} cannot be used: give %Y or %y, and then "
            "as needed %m or %b, %d or %j, %H, %M and %S, each once, with * at most twice."
        )
    pattern = _START if pieces[0][0] == "%" and pieces[0] != "%b" else ""
    for before, piece, after in zip(["", *pieces], pieces, [*pieces[1:], ""], strict=False):
        if piece == "%b":
            pattern += f"(?P<b>(?i:{_WORDS}))"
        elif piece[0] == "%":
            digits = _DIRECTIVES[piece[1]]
            if any(other[:1] == "%" and other != "%b" for other in (before, after)):
                digits = digits.replace("?", "").replace("1,", "")  # adjacent numbers need padding
            pattern += _START if before == "*" else ""
            pattern += f"(?P<{piece[1]}>{digits})"
            pattern += r"(?!\d)" if after in ("", "*") else ""
        else:
            pattern += ".*?" if piece == "*" else re.escape(piece)
    return re.compile(pattern, re.ASCII)


@lru_cache
def _compiled(key: str) -> re.Pattern[str]:
    return re.compile(_PATTERNS[key], re.ASCII)


def _readings(key: str, pattern: re.Pattern[str], names: Sequence[str]) -> Iterator[_Reading]:
    """The pattern's first match in every name, then its second, and its third."""
    by_name = []
    for name in names:
        by_name.append(list(islice(pattern.finditer(name), 3)))
        if not by_name[-1]:
            return
    for matches in map(list, zip(*by_name, strict=False)):
        try:
            periods = [_period(match) for match in matches]
        except ValueError:
            continue
        if key == "decimal year":
            starts = decimal_years(np.array([float(match[0]) for match in matches]))
            periods = [p._replace(start=start) for p, start in zip(periods, starts, strict=True)]
        yield _Reading(key, matches, periods)


def _is_likely(reading: _Reading) -> bool:
    """Loose patterns need more evidence: 10 in pm_10_2019 is no month, nor week 52 a day."""
    if reading.pattern == "unpadded day of year":
        return max(int(match["j"]) for match in reading.matches) > 60
    group = {"month and year": "m", "decimal year": "f"}.get(reading.pattern)
    if group is None:
        return True
    texts = [match[group] for match in reading.matches]
    return len({*texts}) > 1 or texts[0].startswith("0")


def _start(match: re.Match[str]) -> tuple[Date, str]:
    """The date that a match gives, and whether it is "daily", "monthly" or "annual"."""
    given = {name: text for name, text in match.groupdict().items() if text}
    year = int(given.get("Y") or given["y"])
    if "y" in given:
        year += 1900 if year >= 69 else 2000
    month = month_number(given["b"]) if "b" in given else given.get("m")
    day = given.get("d")
    if "j" in given:
        date = day_of_year(year, int(given["j"]))
        month, day = date.month, date.day
    clock = [given.get(name, 0) for name in "HMS"]
    span = "daily" if day else "monthly" if month else "annual"
    return make_date(year, month or 1, day or 1, *clock), span


def _period(match: re.Match[str]) -> Period:
    """The period that a match gives. A second date right after it makes it a range."""
    start, span = _start(match)
    name = match.string
    end = match.end()
    stop = None
    link = re.match(r"[-_]to[-_]|to|[-_]", name[end:])
    last = link and match.re.match(name, end + link.end())
    if link and last and len(last[0]) == len(match[0]) and (final := _start(last)[0]) >= start:
        stop = end_of(final, span)
        end = last.end()
        months = months_between(start, final) + 1
        whole_months = start.day == 1 and final.day >= 28 and (final - start).days >= 27
        if link[0] == "-" and (span == "monthly" or whole_months):
            span = {1: "monthly", 12: "annual"}.get(months, f"{months}-month")
    return Period(start, span, name[: match.start()] + name[end:], stop)


def end_of(start: Date, span: str) -> Date:
    """When the day, month or year that begins at `start` is over."""
    if span == "daily":
        return start + timedelta(1)
    return add_months(start, 1 if span == "monthly" else 12)


def _ambiguity(first: _Reading, second: _Reading) -> AmbiguousDatesError:
    match = next(
        match
        for match, one, other in zip(first.matches, first.starts, second.starts, strict=True)
        if one != other
    )
    mark = match.string[match.end("d") : match.start("m")]
    return AmbiguousDatesError(
        f"The date in {quoted(match.string)} may have the day or the month first: say which, "
        f"with {named('date_format')} %d{mark}%m{mark}%Y or %m{mark}%d{mark}%Y."
    )


_GENERIC = ("", "b", "band", "banddata", "layer", "lyr", "x")
_NUMBERED = re.compile(r"(?:band|layer|lyr)[._]?(\d+)", re.IGNORECASE)
_COUNTERS = (re.compile(r"(\d+)(?=\D*$)"), re.compile(r"^[Xx]?(\d+)"), re.compile(r"[_.](\d+)$"))


@dataclass(frozen=True)
class Bands:
    """The bands of a stack, grouped into time series.

    `series` maps each series' name to the positions of its bands, in order. `dated` says that the
    bands' names hold dates. If they hold only month names, `months` has each band's month.
    """

    labels: Sequence[str]
    series: dict[str, list[int]]
    dated: bool = False
    months: list[int] | None = None

    def named(self, name: str) -> list[int] | None:
        """The positions of the series or the single band with this name.

        The exact spelling is tried first. If there is only one series, part of its name will do.
        """
        for spell in (str, _plain):
            wanted = spell(name)
            matches = [bands for key, bands in self.series.items() if spell(key) == wanted]
            if not matches:
                matches = [[i] for i, label in enumerate(self.labels) if spell(label) == wanted]
            if len(matches) == 1:
                return matches[0]
        inside = re.search(rf"{_plain(name)}(?!\d)", _plain("".join(self.series)))
        return next(iter(self.series.values())) if len(self.series) == 1 and inside else None

    @property
    def anonymous(self) -> bool:
        """Whether the names say nothing of what the bands hold."""
        return len(self.series) == 1 and _plain(*self.series).rstrip("0123456789") in _GENERIC


def sort_bands(labels: Sequence[str], date_format: str | None = None) -> Bands:
    """Group bands into series by the stems of their names: what is left without the date, the month
    or the serial number.
    """
    periods = periods_in(labels, date_format, strict=False)
    stems = [period.rest for period in periods] if periods else list(labels)
    if periods and (len({period.start for period in periods}) > 1 or len(labels) == 1):
        if len({*stems}) > len(stems) / 2:  # Earth Engine puts the image's number in front
            stems = [re.sub(r"^\d+_", "", rest) for rest in stems]
        series = _grouped(stems, range(len(stems)))
        # If every date differs and most stems do too, the stems are mere identifiers of one series.
        if len({period.start for period in periods}) == len(labels) < 2 * len(series):
            series = {next(iter(series)) if len(series) == 1 else "": list(range(len(labels)))}
        return Bands(labels, series, dated=True)
    month_words = [re.search(MONTH_WORD, rest) for rest in stems]
    if len(labels) > 1 and all(month_words):
        months = [month_number(word[0]) or 0 for word in month_words if word]
        stems = [re.sub(MONTH_WORD, "", rest, count=1) for rest in stems]
        return Bands(labels, _grouped(stems, range(len(stems))), months=months)
    for counter in _COUNTERS:
        numbers = [int(match[1][:18]) if (match := counter.search(rest)) else 0 for rest in stems]
        series = _grouped([counter.sub("", rest, count=1) for rest in stems], numbers)
        if all(_are_serial([numbers[i] for i in bands]) for bands in series.values()):
            return Bands(labels, series)
    return Bands(labels, _grouped(stems, range(len(stems))))


def _grouped(names: Sequence[str], order: Sequence[int]) -> dict[str, list[int]]:
    """The positions at which each name occurs, sorted by `order`."""
    series = defaultdict(list)
    for i, name in enumerate(names):
        series[name.strip("_-. ")].append(i)
    return {name: sorted(bands, key=order.__getitem__) for name, bands in series.items()}


def _are_serial(numbers: list[int]) -> bool:
    """Whether numbers rise by one, with a few gaps at most. Those of PM1, PM10 and PM25 do not."""
    steps = np.diff(numbers)
    return steps.size > 0 and steps.min() == 1 and np.median(steps) == 1


def _plain(name: str) -> str:
    """A name in lower case, without punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def with_long_names(data: Variable, header: Header) -> Header:
    """Add the bands' names from `long_name`, where rioxarray lists those of the whole file."""
    if BAND not in data.dims or NAMES in header.variables:
        return header
    names = [str(name or "") for name in np.ravel(data.attrs.get("long_name", ()))]
    numbers = header.variables[BAND].read(...) if BAND in header.variables else None
    if numbers is not None and numbers.dtype.kind in "iu" and len(names) > 1:
        if not np.isin(numbers, range(1, len(names) + 1)).all():
            return header
        # Stacks that were concatenated keep only the first one's names. Those still identify
        # the species, but their dates would be wrong.
        if len({*numbers}) < len(numbers) and len(sort_bands(names).series) == 1:
            return header
        names = [names[number - 1] for number in numbers]
    if len(names) != data.sizes[BAND]:
        return header
    labels = Variable.holding((BAND,), names, _origin="long_name")
    return replace(header, variables={**header.variables, NAMES: labels})


def with_stack(header: Header) -> Header:
    """Add the stack of 2-D variables that are steps: Band1, Band2... or named by their dates."""
    layers = {name: v for name, v in header.variables.items() if len(v.dims) > 1}
    if len(layers) < 2 or STACK in layers or any(len(v.dims) > 2 for v in layers.values()):
        return header
    numbers = {name: int(match[1]) for name in layers if (match := _NUMBERED.fullmatch(name))}
    names = sorted(numbers, key=numbers.__getitem__)
    labels = [layers[name].text("long_name") for name in names]
    if len(names) < 2:
        names = labels = [name for name in layers if periods_in([name], strict=False)]
    members = [layers[name] for name in names]
    if len(members) < 2 or len({(member.dims, member.shape) for member in members}) > 1:
        return header
    first = members[0]
    same_packing = len({repr(Packing.of(member)) for member in members}) == 1
    attrs = {k: v for k, v in first.attrs.items() if k != "long_name"}
    if not same_packing:
        attrs = {k: v for k, v in attrs.items() if k not in ENCODINGS and "valid_" not in k}

    def read(key: tuple[slice, ...]) -> np.ndarray:
        chosen = members[key[0]]
        if same_packing:
            return np.stack([member.read(key[1:]) for member in chosen])
        return np.stack([Packing.of(m).decode(m.read(key[1:]), dtype)[0] for m in chosen])

    dtype = first.dtype if same_packing else np.dtype(float)
    chunks = (1, *first.chunks) if first.chunks else None
    stack = Variable((BAND, *first.dims), (len(names), *first.shape), dtype, attrs, read, chunks)
    labels = [re.sub(r"GDAL Band Number \d+", "", label) for label in labels]
    added = {STACK: stack, NAMES: Variable.holding((BAND,), labels, members=names)}
    return replace(header, variables={**header.variables, **added})
