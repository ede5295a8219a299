"""How far each cell's exceedances are from independent and alike in time."""

from typing import NamedTuple

import numpy as np

from pm25map.record.curves import Curves
from pm25map.record.land import count_steps
from pm25map.record.ranks import Exceedances
from pm25map.record.timeline import Timeline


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
    steps, shape, phase = data.score.shape[-1], data.land.shape, timeline.phase
    month = np.zeros(steps, int) if phase is None else (phase * 12).astype(int)
    member = (month[:, None] == np.unique(month)).astype(np.float32)
    above = np.sign(data.score).reshape(-1, steps)
    valid = data.valid.reshape(-1, steps).astype(np.float32)
    hits, trials = above @ member, valid @ member
    left = (above - (hits / np.maximum(trials, 1)).astype(np.float32) @ member.T) * valid
    within = np.einsum("ct,ct->c", left, left).reshape(shape)
    lagged = np.einsum("ct,ct->c", left[:, 1:], left[:, :-1]).reshape(shape)
    count = np.maximum(count_steps(data.valid), member.shape[1] + 1)
    variance = within / (count - member.shape[1])

    slow = Curves(timeline.trend()).basis.astype(np.float32)
    explained = np.square(left @ slow).sum(axis=1).reshape(shape)
    measures = {
        "autocorrelation": Ratio(lagged, within),
        "trend": Ratio(explained - variance * (slow.shape[1] - 1), within),
    }
    if phase is not None:
        share = hits.sum(axis=1).reshape(shape) / count
        total = share * (1 - share) * count / (count - 1)
        measures["seasonality"] = Ratio(total - variance, total)
    return measures


def persistence(data: Exceedances, lags: tuple[int, ...]) -> list[Ratio]:
    """The exceedances' raw autocorrelations at these lags, which need no dates."""
    above, steps = data.score > 0, data.score.shape[-1]
    hits = count_steps(above)
    chance = hits * np.maximum(hits - 1, 0) / np.maximum(count_steps(data.valid) - 1, 1)
    return [
        Ratio(
            count_steps(above[..., lag:] & above[..., :-lag]) - chance * (1 - lag / steps),
            hits - chance,
        )
        for lag in lags
    ]
