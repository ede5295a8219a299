"""Intervals from fits that each leave out one group of whole years."""

import numpy as np
from scipy import special

SIDES = (-1.1, 1.3)
"""How far the interval of a level or a rate goes down and up, in units of `jackknife_reach`.

It is asymmetric because a record that by chance lacks high values gives both a low estimate and a
small standard error."""
_GROUPS = 10
_RATE_POWER = 1 / 3


def jackknife_groups(years: np.ndarray) -> np.ndarray:
    """Each step's group. Whole years go together, which allows for serial dependence."""
    return np.unique(years, return_inverse=True)[1] % _GROUPS


def jackknife_fits(groups: np.ndarray) -> list[np.ndarray]:
    """Which steps each fit has: all of them, and then all but each group."""
    return [groups >= 0, *(groups != group for group in np.unique(groups))]


def jackknife_variance(estimates: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The variance of an estimate, from its values (fits, ...) in the `jackknife_fits`.

    Groups may differ in size (Busing, Meijer and van der Leeden 1999).
    """
    sizes = np.unique(groups, return_counts=True)[1]
    odds = (len(groups) / sizes - 1).reshape(-1, *[1] * (estimates.ndim - 1))
    pseudovalues = odds * (estimates[0] - estimates[1:])
    centre = (pseudovalues / (odds + 1)).sum(axis=0)
    return (np.square(pseudovalues - centre) / odds).mean(axis=0)


def jackknife_reach(estimates: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Half the width of a 95% interval."""
    variance = jackknife_variance(estimates, groups)
    return special.stdtrit(len(estimates) - 2, 0.975) * np.sqrt(variance)


def rate_interval(rates: np.ndarray, most: float, groups: np.ndarray) -> np.ndarray:
    """The ends of a 95% interval, from a rate's values in the `jackknife_fits`.

    Rates lie between 0 and `most`. On the transformed scale their errors hardly depend on their
    size, and zero is no special case.
    """
    angles = np.arcsin((rates / most).clip(0, 1) ** _RATE_POWER)
    ends = angles[0] + np.multiply.outer(SIDES, jackknife_reach(angles, groups))
    return most * np.sin(ends.clip(0, np.pi / 2)) ** (1 / _RATE_POWER)
