"""Turn stored numbers into floats with NaN for missing, neither making nor breaking ties.

Undeclared codes for missing values are found too. All missing values are counted by their cause.
"""

import math
import re
import threading
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from pm25map.errors import InputError, notice
from pm25map.options import named
from pm25map.raster.variables import Variable

_HIGH_CODE = re.compile(r"9{3,}8?|3276[678]|6553[456]|214748\d|429496\d")
_MOST_PLATEAUS = 3
_LEAST_VARIETY = 20
"""The distinct values needed below a plateau. Among fewer, as in classes, gaps are natural."""

_MOST_NEGATIVE_CODES = 3
_FEWEST_CONSTANT = 6  # fewer whole-numbered anomalies may be equal by chance
_SURELY_CODE = -99


class Cause(NamedTuple):
    """Why values are missing or, if they are `kept`, doubtful. A `note` becomes a notice."""

    text: str
    note: str = ""
    kept: bool = False


Counts = Counter[Cause]


def undeclared(value: float) -> Cause:
    return Cause(
        f"as the undeclared fill value {value:.6g}",
        f"{value:.6g} is not declared as a fill value, but was read as missing.",
    )


def set_missing(values: np.ndarray, where: np.ndarray, cause: Cause, counts: Counts) -> None:
    """Make values missing, and count those that were not so before."""
    if where.any() and (count := np.count_nonzero(~np.isnan(values[where]))):
        counts[cause] += int(count)
        values[where] = np.nan


def report_causes(causes: Collection[Cause], label: str) -> None:
    for cause in sorted(causes):
        if cause.note:
            notice(f"{label}: {cause.note}")


class Tally:
    """Counts the missing values of a lazy array as its blocks are read, for whatever purpose.

    So counting needs no pass of its own, and the totals are reported after the last block. Causes
    that were `reported` already get no notice before then. Tasks in other processes get an empty
    copy, so they report each cause, but no total.
    """

    def __init__(self, blocks: int = 0, reported: Collection[Cause] = ()) -> None:
        self.blocks = blocks
        self.reported = frozenset(reported)
        self._counts: dict[Hashable, Counts] = {}
        self._lock = threading.Lock()

    def add(self, block: Hashable, counts: Counts) -> None:
        with self._lock:
            last = block not in self._counts and len(self._counts) + 1 == self.blocks
            self._counts[block] = counts
        if not last:
            report_causes(counts.keys() - self.reported, "In some of the data")
            return
        for cause, count in sorted(self.totals().items()):
            report_causes([cause], f"In all, {count:,} value{'s' if count > 1 else ''}")

    @property
    def complete(self) -> bool:
        return len(self._counts) >= self.blocks

    def totals(self) -> Counts:
        with self._lock:
            totals: Counts = Counter()
            for counts in self._counts.values():
                totals.update(counts)
        return totals

    def __reduce__(self) -> tuple[Any, ...]:
        return Tally, (self.blocks, sorted(self.reported))

    def __deepcopy__(self, memo: object) -> "Tally":
        return self  # a copy of an array keeps its tasks, which count here

    def __dask_tokenize__(self) -> str:
        return "tally"


def mask_plateaus(values: np.ndarray, counts: Counts) -> list[float]:
    """Make undeclared high fill values in a (steps, rows, columns) block missing, and return them.

    A plateau is a repeated value that lies further above the other values than those spread, and
    so would pass for the extremes. It is a fill value if it looks like one (9999, 6553.5), or is
    five times as far out and comes at several steps. Any other is kept, and noted.
    """
    masked: list[float] = []
    for _ in range(_MOST_PLATEAUS):
        fills, doubtful = _plateaus(values)
        for value in fills:
            set_missing(values, values == value, undeclared(value), counts)
        for value, count in doubtful.items():
            note = (
                f"{value:.6g} is repeated above all other values, and was kept as the extremes. "
                "If it marks missing values, declare it as the fill value."
            )
            counts[Cause(f"equal to {value:.6g}, above all others", note, kept=True)] = count
        masked += fills
        if not fills:
            break
    return masked


def _plateaus(values: np.ndarray) -> tuple[list[float], dict[float, int]]:
    """The fill values at the top, and the counts of other values that pile up there."""
    if not values.size:
        return [], {}
    high = float(np.fmax.reduce(values, axis=None))
    if not _is_code(high) and np.count_nonzero(values == high) < 3:
        return [], {}  # as nearly always, after two quick passes
    low = float(np.fmin.reduce(values, axis=None))
    if not high > low:
        return [high] if high >= 999 and _is_code(high) else [], {}
    upper = values > low / 2 + high / 2
    top = values[upper]
    if np.unique(top[:: top.size // 64 + 1]).size <= _MOST_PLATEAUS:
        levels, repeats = (part.tolist() for part in np.unique(top, return_counts=True))
        if len(levels) <= _MOST_PLATEAUS and (min(repeats) > 1 or all(map(_is_code, levels))):
            rest = values[~upper & ~np.isnan(values)]
            variety = np.unique(rest[:: rest.size // 100_000 + 1]).size
            spread = float(rest.max()) - low
            gap = levels[0] - float(rest.max())
            if gap > spread and all(map(_is_code, levels)) and (sum(repeats) > 1 or high > 9000):
                return levels, {}
            if gap > spread and variety >= _LEAST_VARIETY and min(repeats) > 2:
                if gap > 4 * spread and np.count_nonzero(upper.any(axis=(1, 2))) > 1:
                    return levels, {}
                return [], dict(zip(levels, repeats, strict=True))
    if _is_code(high) and (count := np.count_nonzero(top == high)) >= 10:
        below = top[top < high]
        if not below.size or count > 10 * np.count_nonzero(below == below.max()):
            return [], {high: int(count)}
    return [], {}


def _is_code(value: float) -> bool:
    """Whether a number is all nines or the end of an integer type, perhaps scaled by tens."""
    digits = f"{value:.6e}".partition("e")[0].replace(".", "").rstrip("0")
    return value == 255 or (value > 300 and bool(_HIGH_CODE.fullmatch(digits)))


def without_codes(records: np.ndarray) -> np.ndarray:
    """Replace negative codes for missing values, such as -99, by NaN in (..., steps) records.

    If there are none, the same array is returned. Negative values that trail off from the others,
    as those of anomalies or of a noisy instrument do, are data.
    """
    suspect = np.fmin.reduce(records, axis=-1) < 0
    if not suspect.any():
        return records
    ordered = np.sort(records[suspect], axis=1)
    count = np.isfinite(ordered).sum(axis=1, keepdims=True)
    negative = (ordered < 0).sum(axis=1, keepdims=True)

    def value_at(place: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, np.minimum(place.astype(int), count - 1), axis=1)

    gaps = np.diff(ordered, axis=1, append=np.nan)
    below = ordered < 0
    among_lowest = np.cumsum(below & (gaps > 0), axis=1) <= _MOST_NEGATIVE_CODES
    rounding = np.where((gaps > 0) & ~below, gaps, np.inf).min(axis=1, keepdims=True)
    low, high = (value_at(negative + share * (count - negative)) for share in (0.1, 0.9))
    # A code lies far below all the rest, or is a whole number just below values that stop at zero.
    far = gaps > 2 * np.maximum(high - ordered - gaps, rounding)
    last = np.arange(ordered.shape[1]) == negative - 1
    stands_apart = gaps > np.maximum(low - value_at(negative), 1.5 * rounding)
    whole = (ordered == np.round(ordered)) & stands_apart
    codes = below & among_lowest & (negative < count) & (far | (last & whole))
    # A cell may also hold nothing but a code, as over the sea.
    constant = (ordered == value_at(count - 1)) & (ordered == ordered[:, :1])
    sure = (count >= _FEWEST_CONSTANT) | (ordered <= _SURELY_CODE)
    codes |= constant & sure & (ordered == np.round(ordered))
    highest = np.where(codes, ordered, -np.inf).max(axis=1, keepdims=True)
    if not codes.any():
        return records
    records = records.copy()
    records[suspect] = np.where(records[suspect] <= highest, np.nan, records[suspect])
    return records


KNOWN_FILLS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0, -9.99e8, 1e15, 1e20)
_FILLS_OF_INTEGERS_AS_FLOATS = (-32768.0, -32767.0, 65535.0, -(2.0**31), 2.0**31 - 1, 2.0**32 - 1)
_HUGE = 1e30
# What the netCDF library writes for a missing value if the variable has no _FillValue.
_DEFAULT_FILLS = {
    "uint8": 255,
    "int16": -32767,
    "uint16": 65535,
    "int32": -(2**31) + 1,
    "uint32": 2**32 - 1,
    "int64": -(2**63) + 2,
    "uint64": 2**64 - 2,
}
_CUSTOMARY_FILLS = {"int16": (-32768, -9999, -999), "int32": (-(2**31), -9999, -999)}
_MOST_CODES = 10
DESCRIPTIONS = ("long_name", "standard_name", "units")
ENCODINGS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
NO_LIMITS = (-np.inf, np.inf)

_UNPACKING = ("scale_factor", "add_offset", "_Unsigned")
_LIMITS = ("valid_min", "valid_max", "valid_range")

_SAMPLE_STEPS = 8
_SAMPLE_SIDE = 1024


@dataclass(frozen=True)
class Packing:
    """How one file encodes one variable.

    `fills` are the declared fill values, and `usual` the undeclared ones that are customary for
    the type. Values outside the range `valid` are missing, unless that limit is `stale`: left over
    from before the data were changed. All these refer to the values as stored. `left_in` is the
    range in which a default fill value lies after xarray has unpacked it as if it were data.
    """

    stored: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[float, ...] = ()
    valid: tuple[float, float] = NO_LIMITS
    usual: tuple[int, ...] = ()
    stale: tuple[bool, bool] = (False, False)
    left_in: tuple[float, float] | None = None

    @classmethod
    def of(cls, variable: Variable) -> "Packing":
        attrs = variable.attrs
        stored = variable.dtype.newbyteorder("=")
        if variable.undone.keys() & _UNPACKING:
            attrs = {k: v for k, v in attrs.items() if k not in _LIMITS} | _limits_left(variable)
        if stored.kind not in "biuf":
            raise InputError(
                f"its values are not real numbers ({stored}): choose another {named('var')}."
            )
        wrap = 0
        if variable.text("_Unsigned").lower() == "true" and stored.kind == "i":
            wrap = 256**stored.itemsize
            stored = np.dtype(f"u{stored.itemsize}")

        def numbers(name: str) -> list[Any]:
            if name not in attrs:
                return []
            values = np.ravel(attrs[name])
            try:
                values = values if values.dtype.kind in "iuf" else values.astype(float)
            except ValueError:
                return []
            unsigned = wrap and values.dtype.kind == "i"
            return [int(n) + wrap if unsigned and n < 0 else n for n in values]

        # Converting through text makes a float32 scale of 0.1 exactly the float64 0.1.
        scale, offset = (
            float(str((numbers(name) or [default])[0]))
            for name, default in (("scale_factor", 1), ("add_offset", 0))
        )
        if not np.isfinite([scale, offset]).all():
            raise InputError("its scale_factor or add_offset is not a number: repair it.")
        valid = list(NO_LIMITS)
        for side, name in enumerate(("valid_min", "valid_max")):
            for limit in (numbers(name) or numbers("valid_range")[side:])[:1]:
                valid[side] = float(limit)
                # Limits of packed integers that are given as floats mean the unpacked values.
                if stored.kind != "f" and isinstance(limit, np.floating) and scale > 0:
                    valid[side] = float(np.round((limit - offset) / scale))
        fills = tuple(float(n) for n in numbers("_FillValue") + numbers("missing_value") if n == n)
        usual: tuple[int, ...] = ()
        if not fills and offset == 0:
            usual = _CUSTOMARY_FILLS.get(stored.name, ())
        plain_bytes = stored.itemsize == 1 and (scale, offset) == (1, 0)
        if "_FillValue" not in attrs and stored.name in _DEFAULT_FILLS and not plain_bytes:
            usual += (_DEFAULT_FILLS[stored.name],)
        low, high = valid
        return cls(stored, scale, offset, fills, (low, high), usual, left_in=_left_in(variable))

    @property
    def dtype(self) -> np.dtype:
        """The type of the decoded values: float32 if that keeps all stored values distinct."""
        if self.stored.kind == "f":
            narrow = self.stored.itemsize <= 4 and self.offset == 0
        else:
            steps = 256.0**self.stored.itemsize + abs(self.offset / (self.scale or 1))
            narrow = steps < 2**22
        return np.dtype(np.float32 if narrow else np.float64)

    def decode(self, raw: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, Counts]:
        """The values, and how many are missing for each cause. `raw` may be a masked array."""
        hidden = np.ma.getmask(raw)
        raw = np.ma.getdata(raw).astype(self.stored, copy=False)
        factors = self.scale, self.offset
        packed = factors != (1, 0)
        floats = self.stored.kind == "f"
        values = raw.astype(np.float64 if packed else self.dtype)
        counts: Counts = Counter()
        if floats and (count := np.count_nonzero(np.isnan(values))):
            counts[Cause("stored as NaN")] = int(count)
        with np.errstate(over="ignore"):
            for fill in self.fills:
                set_missing(
                    values, raw == fill, Cause(f"as the declared fill value {fill:.6g}"), counts
                )
        masked_in_file = Cause("by the file's own mask or alpha band")
        set_missing(values, np.asarray(hidden), masked_in_file, counts)
        for fill in self.usual:
            set_missing(values, raw == fill, undeclared(fill), counts)
        if self.left_in:
            low, high = self.left_in
            set_missing(values, (raw > low) & (raw < high), undeclared((low + high) / 2), counts)
        if floats:
            _mask_known_fills(values, KNOWN_FILLS + _FILLS_OF_INTEGERS_AS_FLOATS, counts)
        self._apply_limits(raw, values, counts)
        if packed:
            values = values * self.scale + self.offset
            decimals = max(-int(Decimal(repr(n)).as_tuple().exponent) for n in factors)
            if not floats and decimals <= 8:
                values = values.round(decimals)  # 123 x 0.1 must tie with 1230 x 0.01
        if packed or not floats:
            _mask_known_fills(values, KNOWN_FILLS, counts)
        return values.astype(dtype, copy=False), counts

    def beyond_limits(self, raw: np.ndarray) -> list[np.ndarray]:
        """The stored values below and above the valid range, apart from fill values."""
        values = replace(self, valid=NO_LIMITS).decode(raw, self.dtype)[0]
        raw = np.ma.getdata(raw).astype(self.stored, copy=False)[~np.isnan(values)]
        return [raw[self._beyond(raw, side)] for side in (0, 1)]

    def _beyond(self, raw: np.ndarray, side: int) -> np.ndarray:
        with np.errstate(over="ignore"):
            return raw > self.valid[1] if side else raw < self.valid[0]

    def _apply_limits(self, raw: np.ndarray, values: np.ndarray, counts: Counts) -> None:
        for side, limit in enumerate(self.valid):
            if not np.isfinite(limit):
                continue
            is_upper = side == (self.scale > 0)  # a negative scale swaps the limits
            where = f"{'above' if is_upper else 'below'} the valid range"
            where += f", which ends at {limit * self.scale + self.offset:.6g}"
            if not self.stale[side]:
                note = f"whatever lies {where}, was read as missing. If it is real, drop the range."
                set_missing(values, self._beyond(raw, side), Cause(where, note), counts)
            elif count := np.count_nonzero(self._beyond(raw, side) & ~np.isnan(values)):
                note = f"whatever lies {where}, was kept, since it does not look like a code."
                counts[Cause(where, note, kept=True)] += int(count)


def stale_limits(samples: Sequence[tuple[Packing, np.ndarray]]) -> tuple[bool, bool]:
    """Whether the lower and the upper valid limit would cut data, from samples of raw values.

    What a producer means to exclude is a few codes, each used many times. A range that outlived
    a change of the data cuts many different values. Where the samples show neither, floats above
    the range are kept: they are then rare, and so are the extremes.
    """
    outside = [packing.beyond_limits(raw) for packing, raw in samples]
    floats = samples[0][0].stored.kind == "f"
    stale = []
    for side, beyond in enumerate(map(np.concatenate, zip(*outside, strict=True))):
        distinct = np.unique(beyond).size
        if distinct > _MOST_CODES:
            stale.append(True)
        else:
            stale.append(bool(floats and side and (not distinct or beyond.size < 2 * distinct)))
    return stale[0], stale[1]


def unpacked(variable: Variable, raw: np.ndarray) -> np.ndarray:
    """Unpack a coordinate's values. Unlike in data, no undeclared fill value is looked for."""
    if not variable.attrs.keys() & ENCODINGS:
        return raw
    packing = Packing.of(variable)
    raw = raw.astype(packing.stored, copy=False)
    missing = np.isin(raw, packing.fills)
    if (packing.scale, packing.offset) != (1, 0):
        raw = raw.astype(float) * packing.scale + packing.offset
    # A fill value of 0 is an artefact of Zarr 2, and 0 a common coordinate.
    return np.where(missing, np.nan, raw) if missing.any() and 0 not in packing.fills else raw


def common_dtype(packings: list[Packing]) -> np.dtype:
    """The type for several files. Beside float32 files, a float64 12.3 must tie with theirs."""
    if any(p.stored == p.dtype == np.float32 for p in packings):
        return np.dtype(np.float32)
    return np.result_type(*{p.dtype for p in packings})


def decode_layers(raw: np.ndarray, packing: Packing, dtype: np.dtype) -> tuple[np.ndarray, Counts]:
    """Decode raw (versions, steps, rows, columns). Each version fills the gaps of earlier ones."""
    layers, counts = packing.decode(raw, dtype)
    values = layers[0]
    for layer in layers[1:]:
        values = np.where(np.isnan(values), layer, values)
    if len(layers) > 1:
        counts = Counter({cause: count for cause, count in counts.items() if cause.note})
        counts[Cause("in every expver")] = int(np.count_nonzero(np.isnan(values)))
    return values, +counts


def _limits_left(variable: Variable) -> dict[str, float]:
    """xarray unpacks values but leaves their limits as stored. These are the unpacked limits."""
    undone = variable.undone
    attrs = {k: v for k, v in {**variable.attrs, **undone}.items() if k in (*_LIMITS, *_UNPACKING)}
    stored = np.dtype(undone.get("dtype", variable.dtype))
    packing = Packing.of(replace(variable, dtype=stored, attrs=attrs, undone={}))
    slack = 0 if stored.kind == "f" else 0.4  # of an integer step, since unpacking rounds
    ends = (packing.valid[0] - slack, packing.valid[1] + slack)
    low, high = sorted(end * (packing.scale or 1) + packing.offset for end in ends)
    return {"valid_min": low, "valid_max": high}


def _left_in(variable: Variable) -> tuple[float, float] | None:
    """The range of the default fill value, if xarray has unpacked it as if it were data."""
    undone = variable.undone
    fill = _DEFAULT_FILLS.get(np.dtype(undone.get("dtype", float)).name)
    if not fill or "_FillValue" in undone or not {"scale_factor", "add_offset"} & {*undone}:
        return None
    scale, offset = float(undone.get("scale_factor", 1)), float(undone.get("add_offset", 0))
    return fill * scale + offset - abs(scale) / 2, fill * scale + offset + abs(scale) / 2


def _mask_known_fills(values: np.ndarray, fills: tuple[float, ...], counts: Counts) -> None:
    low = float(np.fmin.reduce(values, axis=None, initial=0))
    high = float(np.fmax.reduce(values, axis=None, initial=0))
    for fill in fills:
        if low <= fill * 0.999 <= high:
            set_missing(
                values, (values == fill) | (values == np.float32(fill)), undeclared(fill), counts
            )
    if max(-low, high) >= _HUGE:
        huge = np.abs(values) >= _HUGE
        for fill in np.unique(values[huge])[:3]:
            set_missing(values, values == fill, undeclared(fill), counts)
        set_missing(values, huge, undeclared(_HUGE), counts)


def sample_of(shape: tuple[int, ...]) -> tuple[slice, slice, slice]:
    """Slices for a sample of (steps, rows, columns): a few spread steps, and the grid's middle."""
    steps, *sides = shape
    y, x = (slice(max(n - _SAMPLE_SIDE, 0) // 2, (n + _SAMPLE_SIDE) // 2) for n in sides)
    stride = math.ceil(steps / _SAMPLE_STEPS) or 1
    # Twelve months or 24 hours apart, all steps would be of one season or hour.
    if stride % 6 == 0:
        stride += 1
    return slice(0, steps, stride), y, x
