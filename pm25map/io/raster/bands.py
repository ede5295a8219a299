"""Tell the series in a stack of bands apart, by the bands' names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pm25map.io.raster.dates.calendars import month_number
from pm25map.io.raster.dates.names import MONTH_WORD, periods_in
from pm25map.io.raster.values.packing import ENCODINGS, Packing
from pm25map.io.raster.variables import Header, Variable

STACK = "band_data"
"""The name of a variable whose bands may be several quantities."""
BAND = "band"
NAMES = "band_name"

_GENERIC = ("", "b", "band", "banddata", "layer", "lyr", "x")
_NUMBERED = re.compile(r"(?:band|layer|lyr)[._]?(\d+)", re.IGNORECASE)
_COUNTERS = (re.compile(r"(\d+)(?=\D*$)"), re.compile(r"^[Xx]?(\d+)"), re.compile(r"[_.](\d+)$"))


@dataclass(frozen=True)
class Bands:
    """The bands of a stack, grouped into time series.

    `series` maps each series' name to the positions of its bands, in order. `dated` says that the
    bands' names hold dates. If they hold only month names, `months` has each band's month.
    """

    series: dict[str, list[int]]
    dated: bool = False
    months: list[int] | None = None

    def named(self, name: str, labels: Sequence[str]) -> list[int] | None:
        """The positions of the series or the single band with this name.

        The exact spelling is tried first. If there is only one series, part of its name will do.
        """
        for spell in (str, _plain):
            wanted = spell(name)
            matches = [bands for key, bands in self.series.items() if spell(key) == wanted]
            matches = matches or [[i] for i, label in enumerate(labels) if spell(label) == wanted]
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
        return Bands(series, dated=True)
    month_words = [re.search(MONTH_WORD, rest) for rest in stems]
    if len(labels) > 1 and all(month_words):
        months = [month_number(word[0]) or 0 for word in month_words if word]
        stems = [re.sub(MONTH_WORD, "", rest, count=1) for rest in stems]
        return Bands(_grouped(stems, range(len(stems))), months=months)
    for counter in _COUNTERS:
        numbers = [int(match[1][:18]) if (match := counter.search(rest)) else 0 for rest in stems]
        series = _grouped([counter.sub("", rest, count=1) for rest in stems], numbers)
        if all(_are_serial([numbers[i] for i in bands]) for bands in series.values()):
            return Bands(series)
    return Bands(_grouped(stems, range(len(stems))))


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
