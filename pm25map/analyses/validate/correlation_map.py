"""The plainest rival: chi by the Gaussian copula, from the correlation of all normal scores."""

import numpy as np

from pm25map.models.regional.common_factor import gaussian_chi
from pm25map.models.windows.chi import half_window_lags
from pm25map.models.windows.windows import Windows, along
from pm25map.record.ranks import NORMAL_ZERO


def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of pairs of `Exceedances.normal`, over the steps that both have; NaN without any."""
    known = (first > 0) & (second > 0)
    a, b = (np.subtract(own, NORMAL_ZERO, dtype=np.float32) * known for own in (first, second))
    ab, aa, bb = (np.einsum("...t,...t->...", *pair) for pair in ((a, b), (a, a), (b, b)))
    return ab / np.sqrt(np.where(aa * bb > 0, aa * bb, np.nan))


def in_windows(normal: np.ndarray, windows: Windows, levels: tuple[float, ...]) -> np.ndarray:
    """At each level, for the pairs of cells that `chi_empirical` counts."""
    found = []
    for lag in half_window_lags(windows.size):
        own = correlation(*along(normal, lag))
        known = windows.mean_of(np.isfinite(own))
        sums = [windows.mean_of(np.nan_to_num(gaussian_chi(own, level))) for level in levels]
        found.append(sums / np.where(known > 0, known, np.nan))
    return np.mean(found, axis=0)


def with_constant(gaussian: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Each half's map (2, windows), moved to the mean of its own counts."""
    return gaussian + (counted - gaussian).mean(axis=1, keepdims=True)
