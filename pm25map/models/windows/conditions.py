"""The conditions of each window, which a network is given beside the statistics of its steps.

They are the record's length, tau, the cells' shape, and the shares of sea, missing values and ties.
A realistic network is also told whether a season and a trend were removed, how coarsely values are
rounded, how persistent exceedances are, and how uneven the ground is.
"""

import math
from typing import NamedTuple

import numpy as np

from pm25map.models.windows.windows import Windows, along
from pm25map.record.land import count_steps
from pm25map.record.ranks import Exceedances, split_steps
from pm25map.record.time_structure import persistence

LOG_STEPS, DIAGONALS = 0, (9, 10)
"""The indices of two kinds of condition: the record's length, and the land on each diagonal."""
_PERSISTENCE_LAGS = (1, 4, 12)  # together they tell serial dependence from a season or a trend

MOST_PARTS = 8
"""A realistic network learns how intervals narrow for records split into up to so many parts."""


class Context(NamedTuple):
    """Both arrays are shaped (window rows, window columns, values)."""

    conditions: np.ndarray
    unevenness: np.ndarray


def record_conditions(realistic: bool) -> int:
    """Return the number of conditions that describe the record and grid, rather than the field."""
    return 13 + (5 + len(_PERSISTENCE_LAGS) if realistic else 0)


def all_conditions(realistic: bool) -> int:
    return record_conditions(realistic) + (unevenness_size(realistic) if realistic else 0)


def context(
    data: Exceedances,
    score: np.ndarray,
    windows: Windows,
    aspect: np.ndarray | float,
    realistic: bool,
) -> Context:
    """Compute each window's conditions and unevenness.

    `score` is `data.score`, from which steps without an exceedance may have been dropped.
    """
    columns = _of_any_record(data, windows, aspect)
    uneven = unevenness(score, data, windows, realistic)
    if realistic:
        columns += [*_of_real_records(data, windows), *uneven.transpose(2, 0, 1)]
    conditions = np.empty((*windows.shape, len(columns)), np.float32)
    for place, column in enumerate(columns):
        conditions[..., place] = column
    return Context(conditions, uneven)


def _of_real_records(data: Exceedances, windows: Windows) -> list[np.ndarray | float]:
    return [
        *map(float, data.removed),
        np.log(windows.ratio(np.minimum(data.rounding, 2), data.land) + 0.003),
        np.log(1.01 - windows.ratio(data.ties, data.land)),
        *(windows.ratio(*planes) for planes in persistence(data, _PERSISTENCE_LAGS)),
        math.log(min(data.parts, MOST_PARTS)),
    ]


def _of_any_record(
    data: Exceedances, windows: Windows, aspect: np.ndarray | float
) -> list[np.ndarray | float]:
    land = data.land
    far = 3 * windows.size // 4
    count = count_steps(data.valid)
    steps = np.maximum(windows.ratio(count, land), 1)
    exceeding = windows.ratio(count_steps(data.above), count)
    ties = windows.ratio(data.ties, land)
    has_gaps = (count[land] < data.valid.shape[-1]).any()
    return [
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


def _unshared_gaps(data: Exceedances, windows: Windows, distance: int) -> np.ndarray:
    """Return the mean number of steps that only one cell of a pair has.

    Each such gap shifts the two cells' ranks apart.
    """
    total = np.zeros(windows.shape)
    for lag in ((0, distance), (distance, 0)):
        pairs = np.logical_and(*along(data.land, lag))
        unshared = count_steps(np.logical_xor(*along(data.valid, lag)))
        total += windows.ratio(unshared * pairs, pairs) / 2
    return total


def unevenness_size(realistic: bool) -> int:
    return 6 if realistic else 2


def unevenness(
    score: np.ndarray, data: Exceedances, windows: Windows, realistic: bool
) -> np.ndarray:
    """Measure how much roughness varies within each window, which window means cannot show.

    A pair of neighbouring cells has as its roughness the sum of their absolute differences. The
    first measure is its squared coefficient of variation, eastwards and northwards. A realistic
    network also gets measures of its upper and lower tails, which tell a seam (a few very rough
    pairs) and repeated cells (very smooth pairs) from uneven ground.
    """
    parts = min(data.parts, MOST_PARTS if realistic else 1)
    if data.parts > parts:  # sampling noise depends on length, so use a length seen in training
        steps = np.concatenate(split_steps(data.score.shape[-1], data.parts)[:parts])
        score = data.score.take(steps, axis=-1)
    columns = []
    for lag in ((0, 1), (1, 0)):
        pairs = np.logical_and(*along(data.land, lag))
        difference = np.subtract(*along(score, lag))
        np.abs(difference, out=difference)
        roughness = np.einsum("ijt->ij", difference).astype(float) * pairs / parts
        mean, square = windows.ratio(roughness, pairs), windows.ratio(roughness**2, pairs)
        columns.append(square / (mean**2 + 1e-8) - 1)
        if realistic:
            columns.append(np.log((windows.ratio(roughness**4, pairs) + 1e-8) / (square**2 + 1e-8)))
            logs = windows.ratio(np.log(roughness + 0.05) * pairs, pairs)
            columns.append(np.log(mean + 0.05) - logs)
    return np.log(np.maximum(np.stack(columns, axis=-1), 0) + 1e-3).astype(np.float32)
