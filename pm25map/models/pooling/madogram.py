"""How far apart two cells' uncensored normal scores are, on average.

Unlike the variogram, the madogram is not ruled by a few rough steps, and 1 - chi is nearly in
proportion to it.
"""

import numpy as np

from pm25map.models.windows.windows import Windows, along
from pm25map.record.land import count_steps
from pm25map.record.ranks import NORMAL_SCALE, Exceedances


def lags_of(window: int) -> list[int]:
    """In cells, up to half a window."""
    return sorted(lag for lag in {1, 2, 4, window // 4, window // 2} if lag <= window // 2)


def differences(first: np.ndarray, second: np.ndarray, gaps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Of pairs of `Exceedances.normal`: the sum of absolute differences, and how many there are."""
    low, apart = np.minimum(first, second), np.maximum(first, second)
    apart -= low
    if gaps:
        apart *= (known := low > 0).view(np.uint8)
        count = count_steps(known)
    else:
        count = (low[..., 0] > 0) * low.shape[-1]
    return apart.sum(axis=-1, dtype=np.uint32) * (count > 0) / NORMAL_SCALE, count


def madograms(data: Exceedances, windows: Windows) -> np.ndarray:
    """Per lag and window, the mean of east and north; NaN where either has no pair of cells."""
    assert data.normal is not None
    gaps, found = bool((data.valid.all(axis=-1) != data.land).any()), []
    for lag in lags_of(windows.size):
        for step in ((0, lag), (lag, 0)):
            first, second = along(data.normal, step)
            total, count = map(windows.mean_of, differences(first, second, gaps))
            found.append(total / np.where(count > 0, count, np.nan))
    return (np.array(found[::2]) + found[1::2]) / 2
