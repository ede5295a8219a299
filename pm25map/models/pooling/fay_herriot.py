"""Shrink direct estimates towards a regression on covariates (Fay and Herriot 1979).

The direct estimates are censored, and so noisy. The covariates come from all steps. The variance
that the regression leaves, less that of the noise, says how much of its own each estimate keeps.
Arrays are shaped (quantities, y, x), and each quantity is pooled on its own.

Averages and interpolation of planes that are NaN where nothing is known.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

Z = 1.959964
FEWEST_WINDOWS = 8
"""Up to so many separate windows, no window's estimate is pooled."""
SURROUNDINGS = 1.5
"""The standard deviation, in windows, of the Gaussian weights of a mean nearby."""
NOISE_SHARE = 0.5
"""So much of an estimate's variance shows in its residual. The rest is chance that the covariates
share, or doubt that no other record of the place would settle."""
# With so many steps, half of the variance of a covariate about its mean nearby is chance, and half
# of that of the mean residual nearby. Both were chosen on held-out years of half of Asia.
_DETAIL_STEPS, _RESIDUAL_STEPS = 38, 180
_VARIANCE_WIDTH = 2.5  # in windows; a variance needs more of them than a mean does
_RIDGE = 0.5  # separate windows' worth of doubt in each slope; the covariates are nearly collinear
_NARROWING = 0.3  # of the variance, at most: all windows share their steps, and so some error
_FARTHEST_MOVE = 1.5  # standard deviations, which protects a window unlike all others

_OWN_WEIGHT = 0.002  # of a fallback, beside 1 for surroundings that are known all round


class Estimate(NamedTuple):
    """With the ends of its 95% interval."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return np.square((self.upper - self.lower) / (2 * Z)) + 1e-12


def credit_for(separate_windows: float) -> float:
    """How far a map of this size is pooled, from 0 to 1."""
    return 1 - (FEWEST_WINDOWS / max(separate_windows, FEWEST_WINDOWS)) ** 2


def ridge_slopes(values: np.ndarray, covariates: np.ndarray, separate_windows: float) -> np.ndarray:
    """Those of values (quantities, windows) on covariates (covariates, windows)."""
    centred = covariates - covariates.mean(axis=1, keepdims=True)
    products = centred @ centred.T
    products += np.diag(products.diagonal()) * _RIDGE / separate_windows
    return values @ centred.T @ np.linalg.pinv(products, rtol=1e-10, hermitian=True)


def steadied(covariates: np.ndarray, surroundings: np.ndarray, steps: int) -> np.ndarray:
    """Covariates shrunk towards their means nearby, since they have sampling error too."""
    return surroundings + (covariates - surroundings) * (steps / (steps + _DETAIL_STEPS))


def fit_residuals(
    residual: np.ndarray, noise: np.ndarray, window: float, steps: int, fitted_share: float = 0.0
) -> np.ndarray:
    """What to add to the regression at each place, and the true variance about that sum.

    The first is the mean residual, plus a share of what the mean nearby departs from it. A window
    is so many points of the planes wide. `noise` is the residuals' sampling variance, and
    `fitted_share` the number of coefficients over that of the separate windows.
    """

    def overall_and_nearby(planes: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        overall = np.nanmean(planes, axis=(-2, -1), keepdims=True)
        return overall, mean_or(nearby(planes, width * window), overall)

    overall, around = overall_and_nearby(residual, SURROUNDINGS)
    shift = overall + (around - overall) * (steps / (steps + _RESIDUAL_STEPS))
    beyond_noise = np.square(residual - shift) / (1 - fitted_share) - noise
    overall, around = overall_and_nearby(beyond_noise, _VARIANCE_WIDTH)
    # The few windows nearby may raise the map's variance, but are too few to lower it.
    return np.stack([shift, np.maximum(overall, (overall + around) / 2).clip(0)])


def shrink(
    direct: Estimate, prediction: np.ndarray, kept: np.ndarray, credit: float = 1.0
) -> tuple[Estimate, np.ndarray]:
    """The estimate that has `kept` a share of its residual, and the share that it gave up.

    A direct estimate without a prediction stays as it is.
    """
    residual = np.nan_to_num(direct.value - prediction)
    farthest = _FARTHEST_MOVE * np.sqrt(direct.variance) / (np.abs(residual) + 1e-12)
    share = np.minimum(credit * (1 - kept).clip(0) * np.isfinite(prediction), farthest)
    value, sides = direct.value - share * residual, np.abs(np.array(direct[1:]) - direct.value)
    # A bound shortens one side of an interval, and pooling leaves the bias that it gives.
    sides += credit * (sides.max(axis=0) - sides)
    sides *= np.sqrt(1 - _NARROWING * share)
    return Estimate(value, value - sides[0], value + sides[1]), share


def nearby(planes: np.ndarray, width: float) -> np.ndarray:
    """The Gaussian-weighted sum of the known values around each place, and their weight.

    The planes are shaped (..., rows, columns).
    """
    known = np.isfinite(planes)
    both = np.stack([np.where(known, planes, 0), known])
    return ndimage.gaussian_filter(both, width, mode="constant", truncate=3, axes=(-2, -1))


def mean_or(sums: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    """The mean, from `nearby`. Where that knows nothing, it passes smoothly into the fallback."""
    return (sums[0] + _OWN_WEIGHT * fallback) / (sums[1] + _OWN_WEIGHT)


def interpolate(planes: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Planes (..., rows, columns) between their points, from those of the four that are known."""
    weights, box = [], []
    for places, size in zip((rows, columns), planes.shape[-2:], strict=True):
        places = places.clip(0, size - 1)
        points = np.arange(int(places[0]), int(np.ceil(places[-1])) + 1)
        weights.append((1 - np.abs(places[:, None] - points)).clip(0).astype(planes.dtype))
        box.append(slice(points[0], points[-1] + 1))
    part = planes[..., box[0], box[1]]
    if (known := np.isfinite(part)).all():
        return weights[0] @ part @ weights[1].T
    total, weight = weights[0] @ np.stack([np.where(known, part, 0), known]) @ weights[1].T
    return total / np.where(weight > 0, weight, np.nan)
