"""The plain rivals: chi by the Gaussian copula, from the correlation of all normal scores."""

import numpy as np

from pm25map.models.pooling.fay_herriot import mean_or, nearby
from pm25map.models.regional.common_factor import gaussian_chi
from pm25map.models.windows.chi import half_window_lags
from pm25map.models.windows.windows import Windows, along
from pm25map.record.ranks import NORMAL_ZERO

_OWN_SHARE, _EXCESS_SHARE, _WIDTH = 0.75, 0.65, 1.1  # the last is in windows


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


def smoothed(
    gaussian: np.ndarray, counted: np.ndarray, where: np.ndarray, window: float
) -> np.ndarray:
    """Each half's map (2, windows), shrunk towards its mean nearby, plus a share of the mean
    excess of the counts over it nearby.

    The windows lie `where` on a plane on which a window is so many points wide.
    """

    def mean_nearby(values: np.ndarray) -> np.ndarray:
        plane = np.full(where.shape, np.nan)
        plane[where] = values
        return mean_or(nearby(plane, _WIDTH * window), plane)[where]

    around, excess = (np.array([*map(mean_nearby, v)]) for v in (gaussian, counted - gaussian))
    return _OWN_SHARE * gaussian + (1 - _OWN_SHARE) * around + _EXCESS_SHARE * excess


def with_constant(chi: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Each half's map (2, windows), moved to the mean of its own counts."""
    return chi + np.nanmean(counted - chi, axis=1, keepdims=True)
