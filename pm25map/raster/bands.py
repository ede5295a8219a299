"""Tell the series in a stack of bands apart, by the bands' names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pm25map.raster.dates.names import MONTH_WORD, periods_in
from pm25map.raster.dates.numbers import month_number
from pm25map.raster.values.packing import ENCODINGS, Packing
from pm25map.raster.variables import Header, Variable

STACK = "band_data"
"""The name of a variable whose bands may be several quantities."""
BAND = "band"
NAMES = "band_name"

_GENERIC = ("", "b", "band", "banddata", "layer", "lyr", "x")
_NUMBERED = re.compile(r"(?:band|layer|lyr)[._]?(\d+)", re.IGNORECASE)
_COUNTERS = (re.compile(r"(\d+)(?=\D*$)"), re.compile(r"^[Xx]?(\d+)"), re.compile(r"[_.](\d+)$"))


@dataclass(frozen=True)
class Bands:
    """The positions of each named series, in its order.

    `dated` says that the names give dates, and `months` holds those that they give instead.
    """

    series: dict[str, list[int]]
    dated: bool = False
    months: list[int] | None = None

    def named(self, name: str, labels: Sequence[str]) -> list[int] | None:
        """The series or the single band that a name means. Part of a lone series' name will do."""
        for plain in (str, _plain):
            found = [kept for key, kept in self.series.items() if plain(key) == plain(name)]
            found = found or [[i] for i, label in enumerate(labels) if plain(label) == plain(name)]
            if len(found) == 1:
                return found[0]
        inside = re.search(rf"{_plain(name)}(?!\d)", _plain("".join(self.series)))
        return next(iter(self.series.values())) if len(self.series) == 1 and inside else None

    @property
    def anonymous(self) -> bool:
        """Whether the names say nothing of what the bands hold."""
        return len(self.series) == 1 and _plain(*self.series).rstrip("0123456789") in _GENERIC


def sort_bands(labels: Sequence[str], date_format: str | None = None) -> Bands:
    """What remains of a name without its date, month or serial number names the series."""
    periods = periods_in(labels, date_format, strict=False)
    rests = [period.rest for period in periods] if periods else list(labels)
    if periods and (len({period.start for period in periods}) > 1 or len(labels) == 1):
        if len({*rests}) > len(rests) / 2:  # Earth Engine puts the image's number in front
            rests = [re.sub(r"^\d+_", "", rest) for rest in rests]
        series = _grouped(rests, range(len(rests)))
        if len({period.start for period in periods}) == len(labels) < 2 * len(series):
            series = {next(iter(series)) if len(series) == 1 else "": list(range(len(labels)))}
        return Bands(series, dated=True)
    words = [re.search(MONTH_WORD, rest) for rest in rests]
    if len(labels) > 1 and all(words):
        months = [month_number(word[0]) or 0 for word in words if word]
        rests = [re.sub(MONTH_WORD, "", rest, count=1) for rest in rests]
        return Bands(_grouped(rests, range(len(rests))), months=months)
    for counter in _COUNTERS:
        numbers = [int(found[1][:18]) if (found := counter.search(rest)) else 0 for rest in rests]
        series = _grouped([counter.sub("", rest, count=1) for rest in rests], numbers)
        if all(_counts([numbers[i] for i in kept]) for kept in series.values()):
            return Bands(series)
    return Bands(_grouped(rests, range(len(rests))))


def _grouped(names: Sequence[str], order: Sequence[int]) -> dict[str, list[int]]:
    series = defaultdict(list)
    for i, name in enumerate(names):
        series[name.strip("_-. ")].append(i)
    return {name: sorted(kept, key=order.__getitem__) for name, kept in series.items()}


def _counts(numbers: list[int]) -> bool:
    """Serial numbers run on by one, with a few gaps at most: PM1, PM10 and PM25 do not."""
    steps = np.diff(numbers)
    return steps.size > 0 and steps.min() == 1 and np.median(steps) == 1


def _plain(name: str) -> str:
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
        # Where stacks were joined, the first one's names still tell species, but not dates.
        if len({*numbers}) < len(numbers) and len(sort_bands(names).series) == 1:
            return header
        names = [names[number - 1] for number in numbers]
    if len(names) != data.sizes[BAND]:
        return header
    labels = Variable.holding((BAND,), names, _origin="long_name")
    return replace(header, variables={**header.variables, NAMES: labels})


def with_stack(header: Header) -> Header:
    """Add the stack of 2-D variables that are steps: Band1, Band2... or named by their dates."""
    planes = {name: v for name, v in header.variables.items() if len(v.dims) > 1}
    if len(planes) < 2 or STACK in planes or any(len(v.dims) > 2 for v in planes.values()):
        return header
    numbers = {name: int(found[1]) for name in planes if (found := _NUMBERED.fullmatch(name))}
    names = sorted(numbers, key=numbers.__getitem__)
    labels = [planes[name].text("long_name") for name in names]
    if len(names) < 2:
        names = labels = [name for name in planes if periods_in([name], strict=False)]
    members = [planes[name] for name in names]
    if len(members) < 2 or len({(member.dims, member.shape) for member in members}) > 1:
        return header
    first = members[0]
    alike = len({repr(Packing.of(member)) for member in members}) == 1
    attrs = {k: v for k, v in first.attrs.items() if k != "long_name"}
    if not alike:
        attrs = {k: v for k, v in attrs.items() if k not in ENCODINGS and "valid_" not in k}

    def read(key: tuple[slice, ...]) -> np.ndarray:
        layers = [(member, member.read(key[1:])) for member in members[key[0]]]
        if alike:
            return np.stack([raw for _, raw in layers])
        return np.stack([Packing.of(v).decode(raw, np.dtype(float))[0] for v, raw in layers])

    dtype = first.dtype if alike else np.dtype(float)
    chunks = (1, *first.chunks) if first.chunks else None
    stack = Variable((BAND, *first.dims), (len(names), *first.shape), dtype, attrs, read, chunks)
    labels = [re.sub(r"GDAL Band Number \d+", "", label) for label in labels]
    added = {STACK: stack, NAMES: Variable.holding((BAND,), labels, members=names)}
    return replace(header, variables={**header.variables, **added})
