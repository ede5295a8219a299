"""The neighbours with which a cell shares its residuals."""

import numpy as np
from scipy import ndimage

POOLING = 3
"""They are the cells within so many rows and columns."""
_SIDE = 2 * POOLING + 1


def around(cells: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(cells, _SIDE, mode="constant")


def sums_around(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For each cell of a plane, the sum of the rows of values that lie within `POOLING` of it."""
    sums = np.zeros((*where.shape, values.shape[1]))
    sums[where] = values
    for axis in (0, 1):
        sums = ndimage.correlate1d(sums, np.ones(_SIDE), axis, mode="constant")
    return sums


def highest_around(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For each cell `where` a plane is true, the highest of these cells' values around it."""
    plane = np.full(where.shape, -np.inf)
    plane[where] = values
    return ndimage.maximum_filter(plane, _SIDE, mode="nearest")[where]
