"""Shrink direct estimates towards a regression on covariates (Fay and Herriot 1979).

The direct estimates use only the exceedances, so they are noisy. The covariates use all steps. The
regression's residual variance, minus the sampling variance, decides how much of its residual each
estimate keeps. Arrays are shaped (quantities, y, x), with NaN where nothing is known, and each
quantity is pooled separately.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

Z = 1.959964
FEWEST_WINDOWS = 8
"""A map with at most this many non-overlapping windows is not pooled."""
SURROUNDINGS = 1.5
"""The standard deviation, in windows, of the Gaussian weights of a local mean."""
NOISE_SHARE = 0.5
"""The share of an estimate's posterior variance that appears in its residual. The rest is sampling
error that the covariates share, or uncertainty that would be the same in any record."""
# The record lengths at which sampling error is half of the variance: first of a covariate around
# its local mean, then of the local mean residual. Chosen on held-out years of half of Asia.
_DETAIL_STEPS, _RESIDUAL_STEPS = 38, 180
_VARIANCE_WIDTH = 2.5  # in windows; a variance needs more of them than a mean does
_RIDGE = 0.5  # the penalty, in separate windows; the covariates are nearly collinear
_NARROWING = 0.3  # the most variance that pooling removes, since all windows share their steps
_FARTHEST_MOVE = 1.5  # in standard deviations; this protects a window unlike all others

_FALLBACK_WEIGHT = 0.002  # a fallback's weight, where fully known surroundings have 1


class Estimate(NamedTuple):
    """An estimate, with the ends of its 95% interval."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return np.square((self.upper - self.lower) / (2 * Z)) + 1e-12


def credit_for(separate_windows: float) -> float:
    """Return the strength of pooling in a map of this size, from 0 (none) to 1 (full)."""
    return 1 - (FEWEST_WINDOWS / max(separate_windows, FEWEST_WINDOWS)) ** 2


def ridge_slopes(values: np.ndarray, covariates: np.ndarray, separate_windows: float) -> np.ndarray:
    """Regress values (quantities, windows) on covariates (covariates, windows), with a ridge."""
    centred = covariates - covariates.mean(axis=1, keepdims=True)
    products = centred @ centred.T
    products += np.diag(products.diagonal()) * _RIDGE / separate_windows
    return values @ centred.T @ np.linalg.pinv(products, rtol=1e-10, hermitian=True)


def steadied(covariates: np.ndarray, surroundings: np.ndarray, steps: int) -> np.ndarray:
    """Shrink covariates towards their local means, since they have sampling error too."""
    return surroundings + (covariates - surroundings) * (steps / (steps + _DETAIL_STEPS))


def fit_residuals(
    residual: np.ndarray, noise: np.ndarray, window: float, steps: int, fitted_share: float = 0.0
) -> np.ndarray:
    """Return two planes: a correction to the regression, and the true variance around the result.

    The correction is the overall mean residual, moved part of the way to the local mean residual.
    `noise` is the residuals' sampling variance, `window` the width of a window in points of the
    planes, and `fitted_share` the number of coefficients divided by the number of separate windows.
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
    """Move the estimate towards the prediction, so that it keeps the share `kept` of its residual.

    Returns the new estimate, and the share of the residual that was actually removed. An estimate
    without a prediction stays as it is.
    """
    residual = np.nan_to_num(direct.value - prediction)
    farthest = _FARTHEST_MOVE * np.sqrt(direct.variance) / (np.abs(residual) + 1e-12)
    share = np.minimum(credit * (1 - kept).clip(0) * np.isfinite(prediction), farthest)
    value = direct.value - share * residual
    sides = np.abs(np.array(direct[1:]) - direct.value)
    # Near a bound of the prior, one side of the interval is short. Pooling does not remove the bias
    # that the bound causes, so both sides get the longer length.
    sides += credit * (sides.max(axis=0) - sides)
    sides *= np.sqrt(1 - _NARROWING * share)
    return Estimate(value, value - sides[0], value + sides[1]), share


def nearby(planes: np.ndarray, width: float) -> np.ndarray:
    """Return the Gaussian-weighted sum of the known values around each point, and their weight.

    The planes are shaped (..., rows, columns).
    """
    known = np.isfinite(planes)
    both = np.stack([np.where(known, planes, 0), known])
    return ndimage.gaussian_filter(both, width, mode="constant", truncate=3, axes=(-2, -1))


def mean_or(sums: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    """Turn the sums of `nearby` into a mean, which fades into `fallback` where no value is near."""
    return (sums[0] + _FALLBACK_WEIGHT * fallback) / (sums[1] + _FALLBACK_WEIGHT)


def interpolate(planes: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Interpolate planes (..., rows, columns) bilinearly, from the corners that are not NaN."""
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
