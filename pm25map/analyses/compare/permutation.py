"""A permutation test of whether extremes have become more local, or wider, between two periods.

The statistic is the discordance: the share of exceedances that a nearby cell does not share. Whole
years are shuffled between the periods, which keeps their seasons and their serial dependence. Each
period keeps its own ranks.

The test takes years to be exchangeable. But a wild year, such as one of great fires, bends its
period's curves or takes all its exceedances, and so changes what is extreme in every other year.
Such years are left out of the test.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.windows import Windows, along
from pm25map.record.preparation import prepare
from pm25map.record.ranks import Exceedances, row_quantiles
from pm25map.record.timeline import Timeline

_SHUFFLES_AT_ONCE = 250
_WILD = 2.4  # times the median year's size


def yearly_discordance(data: Exceedances, windows: Windows, starts: np.ndarray) -> np.ndarray:
    """The numerator and the denominator of the discordance, shaped (2, distances, windows, years).

    They are the window's mean counts of the pairs with just one exceedance, and of all pairs'
    exceedances. Years begin at the steps `starts`, the last of which ends the last year.
    """
    above, by_distance = data.above, []
    # Near pairs give power, and those half a window apart tie the test to the map's chi.
    for distance in sorted({2, windows.size // 2}):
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
        by_distance.append(np.reshape(sums, (-1, 2, len(starts) - 1)))
    return np.array(by_distance).transpose(2, 0, 1, 3)


def shuffles(first: int, second: int, count: int, seed: int) -> np.ndarray:
    """Mark the years of the second period with 1, shaped (years, 1 + count).

    The periods have `first` and `second` years. Column 0 is the truth, and the others are random.
    """
    true = np.arange(first + second) >= first
    drawn = np.random.default_rng(seed).permuted(np.tile(true, (count, 1)), axis=1)
    return np.vstack([true, drawn]).T.astype(np.float32)


def permutation_test(yearly: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each window, the change in the log discordance, and how many shuffles change it as much.

    `yearly` joins both periods' `yearly_discordance`, and `later` is from `shuffles`.
    """
    sums = np.ascontiguousarray(yearly)
    small = 0.01 * sums[1].mean(axis=-1, keepdims=True) + 1e-12  # no log(0) if pairs always agree

    def changes(members: np.ndarray) -> np.ndarray:
        second, first = sums @ members + small, sums @ (1 - members) + small
        return np.log(second[0] * first[1] / second[1] / first[0]).mean(axis=0)

    true = changes(later[:, :1])
    as_large = sum(
        (np.abs(changes(later[:, start : start + _SHUFFLES_AT_ONCE])) >= np.abs(true) - 1e-5).sum(1)
        for start in range(0, later.shape[1], _SHUFFLES_AT_ONCE)
    )
    return true[:, 0], np.asarray(as_large)


def q_values(histogram: Sequence[float]) -> np.ndarray:
    """Benjamini and Hochberg's adjustment of evenly spaced p-values from 0 to 1, given how many
    windows have each."""
    up_to = np.cumsum(histogram)
    p = np.arange(len(up_to)) / (len(up_to) - 1)
    q = np.where(up_to > 0, p * up_to[-1] / up_to.clip(1), 1)
    return np.minimum.accumulate(q[::-1])[::-1]


def _in_wild_year(cells: np.ndarray, timeline: Timeline, starts: np.ndarray) -> np.ndarray:
    """Mark the steps of wild years in records shaped (cells, steps).

    A year's size is the root mean square of its cube roots' departures from their monthly medians.
    """
    roots = np.cbrt(cells)
    months = np.zeros(cells.shape[1]) if timeline.phase is None else (12 * timeline.phase) // 1
    for in_month in months == np.unique(months)[:, None]:
        roots[:, in_month] -= _median(roots[:, in_month])
    squares, counts = (
        np.add.reduceat(by_step[:, : starts[-1]], starts[:-1], axis=1, dtype=float)
        for by_step in (np.nan_to_num(roots) ** 2, np.isfinite(roots))
    )
    sizes = np.sqrt(squares / np.where(counts > 0, counts, np.nan))
    usual = _median(sizes)
    wild = np.zeros(cells.shape, bool)
    wild[:, : starts[-1]] = np.repeat((sizes > _WILD * usual) & (usual > 0), np.diff(starts), 1)
    return wild


def _median(values: np.ndarray) -> np.ndarray:
    return row_quantiles(values, 0.5)[:, None].astype(values.dtype)


def without_wild(
    data: Exceedances, values: np.ndarray, model: WindowModel, starts: np.ndarray
) -> tuple[Exceedances, np.ndarray]:
    """A period's exceedances as if its wild years were missing, and how many values each cell
    loses by that."""
    cells = values[data.land]
    wild = _in_wild_year(cells, model.timeline, starts) & np.isfinite(cells)
    lost = np.zeros(data.land.shape, int)
    lost[data.land] = wild.sum(axis=1)
    if not wild.any():
        return data, lost
    calm = np.where(wild, np.nan, cells)[wild.any(axis=1)]
    again = prepare(calm[None], replace(model.settings.preparation, max_missing=1), model.timeline)
    score, valid = data.score.copy(), data.valid.copy()
    score[lost > 0], valid[lost > 0] = again.score[0], again.valid[0]
    return replace(data, score=score, valid=valid), lost
