"""Intervals from fits that each leave out one group of whole years."""

import numpy as np
from scipy import special

_GROUPS = 10
_RATE_POWER = 1 / 3


def jackknife_groups(years: np.ndarray) -> np.ndarray:
    """Each step's group. Whole years go together, which allows for serial dependence."""
    return np.unique(years, return_inverse=True)[1] % _GROUPS


def jackknife_reach(replicates: np.ndarray) -> np.ndarray:
    """Half the width of a 95% interval, from estimates (groups, ...) that each lack one group."""
    count = len(replicates)
    return special.stdtrit(count - 1, 0.975) * np.sqrt(count - 1) * replicates.std(axis=0)


def rate_interval(rates: np.ndarray, most: float) -> np.ndarray:
    """The ends of a 95% interval, from rates of 0 to `most` and then their replicates.

    On this scale a rate's error hardly depends on its size, and zero is no special case.
    """
    angles = np.arcsin((rates / most).clip(0, 1) ** _RATE_POWER)
    ends = angles[0] + np.multiply.outer((-1, 1), jackknife_reach(angles[1:]))
    return most * np.sin(ends.clip(0, np.pi / 2)) ** (1 / _RATE_POWER)
