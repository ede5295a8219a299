"""Multivariate normal vectors of which some entries are observed and the others censored."""

import numpy as np
from scipy import special
from scipy.stats import qmc

_JITTER = 1e-10  # relative, on the diagonal: smooth processes are singular to rounding


def shifted_points(vectors: int, sites: int, points: int, rng: np.random.Generator) -> np.ndarray:
    """Sobol points in (0, 1), with an own random shift per vector: (vectors, sites, points)."""
    base = qmc.Sobol(sites, seed=rng).random(points).T
    return np.clip((base + rng.random((vectors, sites, 1))) % 1, 1e-12, 1 - 1e-12)


def site_order(u: np.ndarray, tau: float, distances: np.ndarray) -> np.ndarray:
    """Per step of u (steps, sites): the exceedances from the largest, then the nearest to them.

    Taking the tightest constraints first lowers the variance of the integration. The order is free
    of the parameters, so that the likelihood is smooth in them.
    """
    closeness = (u > tau) @ (1 / (1 + distances**4))
    return np.lexsort((-closeness, -np.where(u > tau, u, 0)), axis=1)


def log_integrand(
    covariance: np.ndarray, values: np.ndarray, observed: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Terms shaped (vectors, points) whose exponentials average to the censored likelihood.

    That is the density of the first `observed` entries at their values, times the probability that
    the others, given those, lie below theirs: the separation of variables of Genz (1992).
    `covariance` is (vectors, sites, sites); `values` (vectors, sites, 1 or points), of mean zero;
    `observed` is ascending.
    """
    sites = covariance.shape[1]
    factor = np.linalg.cholesky(covariance * (1 + _JITTER * np.eye(sites)))
    noise = np.empty(points.shape)
    total = np.zeros((len(points), points.shape[2]))
    for site in range(sites):
        spread = factor[:, site, site, None]
        z = (values[:, site] - (factor[:, site, None, :site] @ noise[:, :site])[:, 0]) / spread
        split = np.searchsorted(observed, site, side="right")
        total[split:] -= z[split:] ** 2 / 2 + np.log(spread[split:] * np.sqrt(2 * np.pi))
        noise[:, site] = z
        binding = z[:split] < 6  # the others have probability one
        limit = z[:split][binding]
        log_p = special.log_ndtr(limit)
        total[:split][binding] += log_p
        share = points[:split, site].copy()
        share[binding] *= np.exp(np.maximum(log_p, -600))
        noise[:split, site] = np.minimum(special.ndtri(share), z[:split])
    return total


def log_mean(terms: np.ndarray) -> np.ndarray:
    """The logarithm of the mean of exp(terms) along the last axis."""
    peak = terms.max(axis=-1)
    return peak + np.log(np.exp(terms - peak[..., None]).mean(axis=-1))
