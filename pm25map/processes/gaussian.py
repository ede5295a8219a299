"""The Matern Gaussian process."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from pm25map.processes.base import Lattice, Parameters, Process
from pm25map.processes.geometry import lag_distances, site_matrix
from pm25map.processes.limits import check_parameters


def matern(h: ArrayLike, smoothness: ArrayLike) -> np.ndarray:
    """The correlation 2^(1-k) / Gamma(k) h^k K_k(h), for h = distance / range and smoothness k."""
    h, k = np.asarray(h, dtype=float), np.asarray(smoothness, dtype=float)
    positive = np.where(h > 0, h, 1.0)
    value = 2 ** (1 - k) / special.gamma(k) * positive**k * special.kv(k, positive)
    return np.where(h > 0, np.minimum(value, 1.0), 1.0)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix F, with as many columns as the numerical rank, such that F F' is the covariance.

    Long ranges with high smoothness are singular to rounding. Pivoting stops at what rounding
    hides, so no nugget is added and no draw fails.
    """
    tolerance = 1e-12 * covariance.diagonal().max()
    factor, pivots, rank, _ = linalg.lapack.dpstrf(covariance.T, tol=tolerance, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]


def gaussian_fields(
    parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Standard normal Matern fields, shaped (sites, steps)."""
    h = lag_distances(parameters, lattice)
    half = matern(h.ravel()[: h.size // 2 + 1], parameters["smoothness"])
    correlation = np.concatenate([half, half[-2::-1]]).reshape(h.shape)
    factor = square_root(site_matrix(correlation)).astype(np.float32)
    return factor @ rng.standard_normal((factor.shape[1], steps), dtype=np.float32)


def as_record(by_site: np.ndarray, lattice: Lattice) -> np.ndarray:
    """View an array shaped (sites, steps) as (steps, rows, columns)."""
    return by_site.reshape(lattice.rows, lattice.columns, -1).transpose(2, 0, 1)


class Gaussian(Process):
    """Parameters: range (lambda), smoothness (kappa) and, if anisotropic, stretch and rotation."""

    name = "gp"

    def simulate(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        check_parameters("gp", parameters)
        fields = gaussian_fields(parameters, lattice, steps, rng)
        return as_record(special.ndtr(fields.astype(float)), lattice)
