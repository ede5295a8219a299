"""What a network is told about each window beside its steps: the record's length, tau, the cell
shape, and how much is sea, missing or tied."""

import math

import numpy as np

from pm25map.estimator.windows import Windows, along
from pm25map.margins.ranks import Exceedances, count_steps

CONDITIONS = 13
LOG_STEPS = 0
"""The place of the logarithm of the record's length among the conditions."""


def conditions(data: Exceedances, windows: Windows, aspect: np.ndarray | float) -> np.ndarray:
    """The conditions of every window, shaped (window rows, window columns, CONDITIONS)."""
    land, far = data.land, 3 * windows.size // 4
    count = count_steps(data.valid)
    steps = np.maximum(windows.ratio(count, land), 1)
    exceeding = windows.ratio(count_steps(data.score > 0), count)
    ties = windows.ratio(data.ties, land)
    has_gaps = (count[land] < data.valid.shape[-1]).any()
    columns = [
        np.log(steps / data.parts),
        math.log(1 - data.tau),
        np.log(aspect),
        np.log(np.maximum(exceeding / (1 - data.tau), 0.1)),
        ties,
        np.log(ties + 0.003),
        windows.mean_of(land),
        *(
            windows.mean_of(np.logical_and(*along(land, lag)))
            for lag in ((0, far), (far, 0), (far, far), (far, -far))
        ),
        *(
            np.log1p(300 * _unshared_gaps(data, windows, distance) / steps) if has_gaps else 0.0
            for distance in (1, windows.size // 2)
        ),
    ]
    result = np.empty((*windows.shape, CONDITIONS), np.float32)
    for place, column in enumerate(columns):
        result[..., place] = column
    return result


def _unshared_gaps(data: Exceedances, windows: Windows, distance: int) -> np.ndarray:
    """How many steps only one of two land cells has: each such gap shifts their ranks apart."""
    total = np.zeros(windows.shape)
    for lag in ((0, distance), (distance, 0)):
        pairs = np.logical_and(*along(data.land, lag))
        unshared = count_steps(np.logical_xor(*along(data.valid, lag)))
        total += windows.ratio(unshared * pairs, pairs) / 2
    return total
