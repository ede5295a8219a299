"""Test a change in how local extremes are, by shuffling whole years between two periods.

The statistic is the share of exceedances that a nearby cell does not share. Whole years keep their
seasons and their serial dependence, and each period keeps its own ranks.
"""

from collections.abc import Mapping

import numpy as np

from pm25map.models.windows.windows import Windows, along
from pm25map.record.ranks import Exceedances

_SHUFFLES_AT_ONCE = 250


def distances(window: int) -> list[int]:
    """Near pairs give power, and those half a window apart tie the test to the map's chi."""
    return sorted({2, window // 2})


def yearly_discordance(data: Exceedances, windows: Windows, starts: np.ndarray) -> np.ndarray:
    """Window means, per year, of the pairs with one exceedance and of all pairs' exceedances.

    They are shaped (2, distances, windows, years). The last of `starts` ends the last year.
    """
    above, found = data.above, []
    for distance in distances(windows.size):
        sums = 0.0
        for lag in ((0, distance), (distance, 0)):
            both_valid = np.logical_and(*along(data.valid, lag))
            a, b = (end & both_valid for end in along(above, lag))
            marks = np.stack([(a ^ b).view(np.uint8), a.view(np.uint8) + b], axis=-2)
            yearly = np.add.reduceat(
                marks[..., : starts[-1]], starts[:-1], axis=-1, dtype=np.float32
            )
            plane = yearly.reshape(*yearly.shape[:2], -1)
            sums = sums + windows.total(plane) / windows.groups(plane)
        found.append(np.reshape(sums, (-1, 2, len(starts) - 1)))
    return np.array(found).transpose(2, 0, 1, 3)


def shuffles(first: int, second: int, count: int, seed: int) -> np.ndarray:
    """Which years are in the second period, shaped (years, 1 + count): truly, and then by lot."""
    true = np.arange(first + second) >= first
    drawn = np.random.default_rng(seed).permuted(np.tile(true, (count, 1)), axis=1)
    return np.vstack([true, drawn]).T.astype(np.float32)


def permutation_test(yearly: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per window: the change in the log discordant share, and how many of `later` match it.

    `yearly` joins both periods' `yearly_discordance`, and `later` is from `shuffles`.
    """
    sums = np.ascontiguousarray(yearly)
    small = 0.01 * sums[1].mean(axis=-1, keepdims=True) + 1e-12  # finite where pairs always agree

    def changes(members: np.ndarray) -> np.ndarray:
        second, first = sums @ members + small, sums @ (1 - members) + small
        return np.log(second[0] * first[1] / second[1] / first[0]).mean(axis=0)

    true = changes(later[:, :1])
    reached = sum(
        (np.abs(changes(later[:, start : start + _SHUFFLES_AT_ONCE])) >= np.abs(true) - 1e-5).sum(1)
        for start in range(0, later.shape[1], _SHUFFLES_AT_ONCE)
    )
    return true[:, 0], np.asarray(reached)


def q_values(histogram: Mapping[int, float], count: int) -> np.ndarray:
    """Benjamini and Hochberg's adjustment of each p-value k / count, given how many have it."""
    up_to = np.cumsum([histogram.get(k, 0) for k in range(count + 1)])
    q = np.where(up_to > 0, np.arange(count + 1) / count * up_to[-1] / up_to.clip(1), 1)
    return np.minimum.accumulate(q[::-1])[::-1]
