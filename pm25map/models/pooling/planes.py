"""Averages and interpolation of planes that are NaN where nothing is known."""

import numpy as np
from scipy import ndimage

_OWN_WEIGHT = 0.002  # of a fallback, beside 1 for surroundings that are known all round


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
