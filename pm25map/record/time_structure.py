"""How far each cell's exceedances are from independent and alike in time."""

from typing import NamedTuple

import numpy as np

from pm25map.record.land import count_steps
from pm25map.record.ranks import Exceedances
from pm25map.record.timeline import Curves, Timeline


class Ratio(NamedTuple):
    """Two planes of cells. A window's measure is the ratio of their sums over it."""

    numerator: np.ndarray
    denominator: np.ndarray


def time_structure(data: Exceedances, timeline: Timeline) -> dict[str, Ratio]:
    """Measures that are near 0 for independent, alike steps.

    `seasonality` is the share of the exceedances' variance that the calendar month explains, and
    `trend` the share of the rest that a slow curve does, both adjusted for chance.
    `autocorrelation` is the lag-one correlation of what the month leaves.
    """
    steps, phase = data.score.shape[-1], timeline.phase
    month = np.zeros(steps, int) if phase is None else (phase * 12).astype(int)
    member = (month[:, None] == np.unique(month)).astype(np.float32)
    slow = Curves(timeline.trend()).basis.astype(np.float32)
    above, valid = data.above[data.land], data.valid[data.land]
    residual, counted = above.astype(np.float32), valid.astype(np.float32)
    hits, trials = residual @ member, counted @ member
    residual -= hits / np.maximum(trials, 1) @ member.T
    residual *= counted
    within, lagged = np.vecdot(residual, residual), np.vecdot(residual[:, 1:], residual[:, :-1])
    count = np.maximum(trials.sum(axis=1, dtype=float), member.shape[1] + 1)
    variance = within / (count - member.shape[1])
    explained = np.square(residual @ slow).sum(axis=1)

    def ratio(numerator: np.ndarray, denominator: np.ndarray) -> Ratio:
        planes = np.zeros((2, *data.land.shape))
        planes[:, data.land] = numerator, denominator
        return Ratio(*planes)

    measures = {
        "autocorrelation": ratio(lagged, within),
        "trend": ratio(explained - variance * (slow.shape[1] - 1), within),
    }
    if phase is not None:
        share = hits.sum(axis=1) / count
        total = share * (1 - share) * count / (count - 1)
        measures["seasonality"] = ratio(total - variance, total)
    return measures


def persistence(data: Exceedances, lags: tuple[int, ...]) -> list[Ratio]:
    """The exceedances' raw autocorrelations at these lags, which need no dates."""
    above, steps = data.above, data.score.shape[-1]
    hits = count_steps(above)
    chance = hits * np.maximum(hits - 1, 0) / np.maximum(count_steps(data.valid) - 1, 1)
    return [
        Ratio(
            count_steps(above[..., lag:] & above[..., :-lag]) - chance * (1 - lag / steps),
            hits - chance,
        )
        for lag in lags
    ]
