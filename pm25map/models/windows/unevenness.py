"""How much roughness varies within a window. Window means cannot see that."""

import numpy as np

from pm25map.models.windows.windows import Windows, along
from pm25map.record.ranks import Exceedances, split_steps

MOST_PARTS = 8
"""A realistic network learns how intervals narrow for records split into up to so many parts."""


def unevenness_size(realistic: bool) -> int:
    return 6 if realistic else 2


def unevenness(
    score: np.ndarray, data: Exceedances, windows: Windows, realistic: bool
) -> np.ndarray:
    """Per window, eastwards and northwards: the spread of how much neighbouring cells differ.

    A realistic network also gets both ends of that spread, which tell a seam (a few very rough
    pairs) and repeated cells (very smooth ones) from uneven ground. `score` may leave out the
    steps of `data` that have no exceedance.
    """
    parts = min(data.parts, MOST_PARTS if realistic else 1)
    if data.parts > parts:  # chance unevenness falls with length, so keep to a trained one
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
