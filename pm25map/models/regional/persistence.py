"""Carry chi from a level that a record shows well to a rarer one.

Take the Gaussian pair and the max-stable pair that have a given chi at the first level. At the
rarer one they have G and M, and the pair itself has G^(1 - v) M^v. The persistence v is so 0 where
joint extremes fade as a Gaussian copula's do, and 1 where they never fade. An inverted max-stable
process has about -0.3 to -0.8. In each family, one value serves well at all distances.
"""

import numpy as np

from pm25map.models.jackknife import jackknife_fits, jackknife_variance
from pm25map.models.regional.common_factor import gaussian_chi
from pm25map.models.site_pairs import pair_counts
from pm25map.processes.brown_resnick import MaxStableLaw

_USUAL_TAU, _ENOUGH_EXTREMES = 0.9, 30
_CORRELATIONS = np.cos(np.linspace(np.pi / 2, 0, 200))
_LIMITS = -1.2, 1.1  # of the persistence, a little beyond those of the families
_PRIOR_MEAN, _PRIOR_VARIANCE = 0.25, 0.5**2  # about those of the prior over the families
_DRIFT_VARIANCE = 0.2**2  # of the persistence beyond the counted levels, about that between them


def fitted_level(tau: float, steps: int) -> float:
    """The level at which to fit chances that are wanted at tau: it has enough extremes."""
    return min(tau, max(_USUAL_TAU, 1 - _ENOUGH_EXTREMES / steps))


def carry(chi: np.ndarray, tau: float, rarer: float, persistence: np.ndarray | float) -> np.ndarray:
    """Chi at the level `rarer`, of pairs that have this chi at tau."""
    gaussian, max_stable = _gaussian_and_max_stable(chi, tau, rarer)
    below_chance = np.minimum(chi / (1 - tau), 1)
    return np.minimum(below_chance * gaussian * (max_stable / gaussian) ** persistence, chi)


def carry_interval(
    chi: np.ndarray, tau: float, rarer: float, persistence: np.ndarray
) -> np.ndarray:
    """The same for estimates and the ends of their intervals, which are shaped (3, pairs) and (3,).

    Their errors are taken to go together, as they do in a window's posterior.
    """
    centre, lower, upper = carry(chi, tau, rarer, persistence[:, None])
    return np.array([centre, np.minimum(lower, centre), np.maximum(upper, centre)])


def persistence_of(
    chi: np.ndarray, chi_rarer: np.ndarray, tau: float, rarer: float, weights: np.ndarray
) -> np.ndarray:
    """The inverse of `carry`, for a weighted mean along the last axis."""
    gaussian, max_stable = _gaussian_and_max_stable(chi, tau, rarer)
    observed, lowest, highest = (
        np.log((values * weights).sum(axis=-1) + 1e-12)
        for values in (chi_rarer, gaussian, max_stable)
    )
    return ((observed - lowest) / (highest - lowest).clip(1e-9)).clip(*_LIMITS)


def counted_persistence(u: np.ndarray, tau: float, groups: np.ndarray) -> np.ndarray:
    """The persistence and the ends of its 95% interval, from ranks (sites, steps).

    It is counted over all pairs, from a level below tau to the one that is twice as rare as tau.
    It is shrunk to its prior as far as a jackknife over the `groups` of steps finds it uncertain.
    """
    levels = min(1 - 2 * (1 - tau), _USUAL_TAU), 1 - (1 - tau) / 2
    others = ~np.eye(len(u), dtype=bool)
    estimates = []
    for kept in jackknife_fits(groups):
        (both, given), (both_rarer, given_rarer) = (pair_counts(u[:, kept], t) for t in levels)
        chi, chi_rarer = (both / given.clip(1))[others], (both_rarer / given_rarer.clip(1))[others]
        estimates.append(persistence_of(chi, chi_rarer, *levels, given_rarer[others]))
    noise = jackknife_variance(np.array(estimates), groups) + _DRIFT_VARIANCE
    share = _PRIOR_VARIANCE / (_PRIOR_VARIANCE + noise)
    centre = _PRIOR_MEAN + share * (estimates[0] - _PRIOR_MEAN)
    return (centre + 1.96 * np.sqrt(share * noise) * np.array([0, -1, 1])).clip(*_LIMITS)


def _gaussian_and_max_stable(
    chi: np.ndarray, tau: float, rarer: float
) -> tuple[np.ndarray, np.ndarray]:
    gaussian = np.interp(chi, gaussian_chi(_CORRELATIONS, tau), gaussian_chi(_CORRELATIONS, rarer))
    law = MaxStableLaw(inverted=False)
    return gaussian, law.chi(law.coefficient(np.asarray(chi, float), tau), rarer)
