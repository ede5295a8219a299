"""Which cells are used, which are left out, and why.

A cell counts as land if it has enough values, of which at least one exceeds the quantile tau.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from pm25map.errors import notice
from pm25map.options import named

ROUNDING = 1e-12
"""A rank exceeds tau only by more than this."""
BYTE_STEPS = 255
"""Counts of up to so many steps fit in a byte, and are then quickest to sum."""
_MOST_IN_BYTES = 8 * BYTE_STEPS
VARIES = 0.5
"""The tau of margins, which need no extremes: at this one every cell that varies is land."""
_USUAL_ZEROS = 0.01  # of the values; ACAG's Asia has 0.005%, and a product of smoke has far more


def count_steps(marks: np.ndarray) -> np.ndarray:
    """How many steps, along the last axis, are true."""
    ones, counts = marks.view(np.uint8), np.zeros(marks.shape[:-1], int)
    if marks.shape[-1] > _MOST_IN_BYTES:
        return ones.sum(axis=-1, dtype=np.uint32 if ones.shape[-1] >> 16 else np.uint16).astype(int)
    for start in range(0, marks.shape[-1], BYTE_STEPS):
        counts += np.einsum("...t->...", ones[..., start : start + BYTE_STEPS])
    return counts


def count_values(records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many values each of these records (..., steps) has, and how many of those are zero."""
    return count_steps(np.isfinite(records)), count_steps(records == 0)


def cells_with_data(counts: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """Which cells of a raster have data, from the `count_values` of all its cells.

    Many files hold zero over the sea or beyond a border, and do not declare it as a fill value. So
    a cell that is always zero has no data, unless the other cells are often zero too, as they are
    in a product of smoke. It takes two steps or more to tell these cases apart.
    """
    always_zero = (counts > 0) & (zeros == counts)
    if not always_zero.any():
        return counts > 0
    if zeros[~always_zero].sum() >= _USUAL_ZEROS * counts[~always_zero].sum():
        return counts > 0
    notice(
        f"{always_zero.sum():,} cells are zero at every step, while the others seldom or never "
        "are. They are taken to have no data, like the sea."
    )
    return zeros < counts


def has_enough(count: np.ndarray, steps: int, max_missing: float) -> np.ndarray:
    """Whether cells with `count` values have any, and miss at most the share `max_missing`."""
    return (count > 0) & (steps - count <= max_missing * steps + 1e-9)


def can_exceed(count: np.ndarray, at_top: np.ndarray, tau: float) -> np.ndarray:
    """Whether the highest of `count` values, which comes `at_top` times, has a rank above tau."""
    return (count - (at_top - 1) / 2) / (count + 1) > tau + ROUNDING


def find_land(values: np.ndarray, tau: float, max_missing: float) -> tuple[np.ndarray, np.ndarray]:
    """Which records (..., steps) have enough values, and which of those vary enough to be land."""
    finite = np.isfinite(values)
    count = count_steps(finite)
    top = np.fmax.reduce(values if finite.all() else np.where(finite, values, np.nan), axis=-1)
    enough = has_enough(count, values.shape[-1], max_missing)
    at_top = count_steps(values == top[..., None])
    return enough, enough & can_exceed(count, at_top, tau) & (at_top < count)


def exceeds(u: np.ndarray, tau: float) -> np.ndarray:
    """Whether ranks over n + 1, in single precision, are above tau."""
    return u > np.float32(tau)


def mostly_tied(values: np.ndarray) -> np.ndarray:
    """Which records (..., steps) are so often at their lowest value, such as zero, or at their
    highest, that the ranks of their anomalies say little of how they move with others."""
    lowest, highest = (end.reduce(values, axis=-1, keepdims=True) for end in (np.fmin, np.fmax))
    at_ends = count_steps((values == lowest) | (values == highest))
    return at_ends > count_steps(np.isfinite(values)) / 3


def is_land_enough(share: np.ndarray, min_land: float) -> np.ndarray:
    """Whether windows with these shares of land get an estimate."""
    return share >= min_land - 1e-9


_PARTS = 20  # missing shares are counted in twentieths, to suggest a limit that keeps the cells


def count_left_out(
    count: np.ndarray, land: np.ndarray, steps: int, max_missing: float
) -> Counter[str]:
    """Count cells by cause, from their numbers of values. Tiles' counts can be summed."""
    enough = has_enough(count, steps, max_missing)
    missing = -(-_PARTS * (steps - count[(count > 0) & ~enough]) // steps)
    gappy = Counter(f"missing {parts}" for parts in missing.tolist())
    return gappy + Counter(
        {"with values": int((count > 0).sum()), "tied": int((enough & ~land).sum())}
    )


def why_left_out(counts: Mapping[str, float], max_missing: float) -> list[str]:
    """A clause for each cause."""
    gappy = {n: cells for n in range(_PARTS + 1) if (cells := counts.get(f"missing {n}", 0))}
    causes = []
    if gappy:
        causes.append(
            f"{sum(gappy.values()):,.0f} miss over {max_missing:.0%} of their steps, and "
            f"{named('max_missing', max(gappy) / _PARTS)} would keep them"
        )
    if tied := counts.get("tied", 0):
        causes.append(f"{tied:,.0f} are constant, or too often at their highest value")
    return causes


def keep_sites(
    sites: np.ndarray, causes: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Which sites no cause applies to, and the others' ids by the first that does."""
    kept, left_out = np.ones(len(sites), bool), {}
    for cause, unfit in causes.items():
        if (kept & unfit).any():
            left_out[cause] = sites[kept & unfit].tolist()
        kept &= ~unfit
    return kept, left_out


def note_left_out(counts: Mapping[str, float], causes: list[str], places: str = "cells") -> None:
    if causes:
        notice(
            f"Of {counts['with values']:,.0f} {places} with values, some are left out: "
            f"{'; '.join(causes)}."
        )


def count_codes(given: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """How many of each record's values `without_codes` took out."""
    if clean is given:
        return np.zeros(given.shape[:-1], int)
    return count_steps(np.isfinite(given)) - count_steps(np.isfinite(clean))


def note_codes(count: float) -> None:
    if count:
        notice(
            f"{count:,.0f} negative values lie apart from the real ones, as a code such as -99 "
            "does, and are taken as missing."
        )
