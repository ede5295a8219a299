"""Find a repeated value far above all others, which would pass for the extremes."""

import re

import numpy as np

from pm25map.raster.values.tally import Cause, Counts, mask, undeclared

_CODE = re.compile(r"9{3,}8?|3276[678]|6553[456]|214748\d|429496\d")
_MOST_LEVELS = 3
_LEAST_VARIETY = 20
"""Different values below a plateau. Among fewer, as in classes or dry days, gaps are natural."""


def mask_plateaus(values: np.ndarray, counts: Counts) -> list[float]:
    """Make such values of a (steps, rows, columns) block missing, and return them.

    A plateau lies further above the other values than those spread. It is a fill value if it
    looks like one (9999, 6553.5), or is five times as far out and comes at several steps. Any
    other is kept, and noted.
    """
    masked: list[float] = []
    for _ in range(_MOST_LEVELS):
        fills, doubts = _plateaus(values)
        for value in fills:
            mask(values, values == value, undeclared(value), counts)
        for value, count in doubts.items():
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
        return [high] * (high >= 999 and _is_code(high)), {}
    upper = values > low / 2 + high / 2
    top = values[upper]
    if np.unique(top[:: top.size // 64 + 1]).size <= _MOST_LEVELS:
        levels, repeats = (part.tolist() for part in np.unique(top, return_counts=True))
        if len(levels) <= _MOST_LEVELS and (min(repeats) > 1 or all(map(_is_code, levels))):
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
    return value == 255 or (value > 300 and bool(_CODE.fullmatch(digits)))
