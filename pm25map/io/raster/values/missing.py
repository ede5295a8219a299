"""Find undeclared codes for missing values, and count and report missing values by cause."""

import re
import threading
from collections import Counter
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from pm25map.errors import notice

_HIGH_CODE = re.compile(r"9{3,}8?|3276[678]|6553[456]|214748\d|429496\d")
_MOST_PLATEAUS = 3
_LEAST_VARIETY = 20
"""Different values below a plateau. Among fewer, as in classes or dry days, gaps are natural."""

_MOST_NEGATIVE_CODES = 3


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
        self.blocks, self.reported = blocks, frozenset(reported)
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
            spread, gap = float(rest.max()) - low, levels[0] - float(rest.max())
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
    highest = np.where(codes, ordered, -np.inf).max(axis=1, keepdims=True)
    if not codes.any():
        return records
    records = records.copy()
    records[suspect] = np.where(records[suspect] <= highest, np.nan, records[suspect])
    return records
