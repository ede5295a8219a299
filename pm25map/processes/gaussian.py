"""The Matern Gaussian process, the chi of Gaussian pairs, and the nugget."""

from collections.abc import Mapping
from functools import lru_cache
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from pm25map.processes.base import (
    MAP_RANGE,
    RANGE_LIMITS,
    STUDY_RANGE,
    BuiltIn,
    Lattice,
    Parameters,
)
from pm25map.processes.geometry import lag_distances, site_matrix

_NUGGET_ANGLES = np.linspace(0, np.pi / 2, 257)


def matern(h: ArrayLike, smoothness: ArrayLike) -> np.ndarray:
    """The correlation 2^(1-k) / Gamma(k) h^k K_k(h), for h = distance / range and smoothness k."""
    h, k = np.asarray(h, dtype=float), np.asarray(smoothness, dtype=float)
    positive = np.where(h > 0, h, 1.0)
    value = 2 ** (1 - k) / special.gamma(k) * positive**k * special.kv(k, positive)
    return np.where(h > 0, np.minimum(value, 1.0), 1.0)


def matern_angle(h: np.ndarray, smoothness: ArrayLike) -> np.ndarray:
    """The angle whose cosine is the correlation. Chi is nearly linear in it."""
    return np.arccos(np.where(np.isnan(h), np.nan, matern(h, smoothness)))


def only_first_exceeds(p: ArrayLike, angle: np.ndarray) -> np.ndarray:
    """P(U1 > 1 - p >= U2) for a Gaussian pair whose correlation is cos(angle)."""
    return 2 * special.owens_t(special.ndtri(p), np.tan(angle / 2))


def chi_of_angle(angle: np.ndarray, tau: float | np.ndarray) -> np.ndarray:
    """Chi(tau) of a Gaussian pair whose correlation is cos(angle)."""
    return 1 - only_first_exceeds(1 - tau, angle) / (1 - tau)


def gaussian_chi(correlation: np.ndarray, tau: float) -> np.ndarray:
    """Chi(tau) of a Gaussian pair with this correlation."""
    return chi_of_angle(np.arccos(correlation.clip(-0.999, 1)), tau)


def square_root(covariance: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """Return a matrix F such that F F' is the covariance, by a pivoted Cholesky decomposition.

    Long ranges with a high smoothness give a covariance that is numerically singular. F then has
    only as many columns as its numerical rank, so no nugget needs to be added and no draw fails.
    """
    tolerance *= covariance.diagonal().max()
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


class Gaussian(BuiltIn):
    """Parameters: range (lambda), smoothness (kappa) and, if anisotropic, stretch and rotation."""

    name = "gp"
    limits: ClassVar = {"range": RANGE_LIMITS, "smoothness": (0.01, 20.0)}
    priors: ClassVar = {
        "map": {"range": MAP_RANGE, "smoothness": (0.1, 4.0)},
        "study": {"range": STUDY_RANGE, "smoothness": (0.5, 2.0)},
    }

    @classmethod
    def chi_at(cls, h: np.ndarray, parameters: Mapping[str, np.ndarray], tau: float) -> np.ndarray:
        return chi_of_angle(matern_angle(h, parameters["smoothness"]), tau)

    def simulate(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        self.check(parameters)
        fields = gaussian_fields(parameters, lattice, steps, rng)
        return as_record(special.ndtr(fields.astype(float)), lattice)


def both_exceed(a: np.ndarray, b: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """P(Z1 > a, Z2 > b) for standard normals whose correlation is cos(angle), by Owen's T."""
    wedges = sum(
        special.ndtr(-h) / 2 - special.owens_t(h, (k / h - np.cos(angle)) / np.sin(angle))
        for h, k in ((a, b), (b, a))
    )
    return wedges - (a * b < 0) / 2


def add_nugget(scores: np.ndarray, nugget: float, rng: np.random.Generator) -> np.ndarray:
    """Mix white noise into standard normal scores, so that it has this share of their variance."""
    noise = rng.standard_normal(scores.shape, np.float32)
    return (1 - nugget) ** 0.5 * scores + nugget**0.5 * noise


def chi_with_nugget(chi: ArrayLike, nugget: ArrayLike, tau: float) -> np.ndarray:
    """Return chi(tau) after a nugget is added to the normal scores.

    The pair is treated as the Gaussian pair that has the given chi.
    """
    apart = _one_minus_chi(tau)
    angle = np.interp(1 - np.asarray(chi), apart, _NUGGET_ANGLES)
    noisy = np.arccos((1 - np.asarray(nugget)) * np.cos(angle))
    return chi - (np.interp(noisy, _NUGGET_ANGLES, apart) - np.interp(angle, _NUGGET_ANGLES, apart))


@lru_cache(maxsize=64)
def _one_minus_chi(tau: float) -> np.ndarray:
    return only_first_exceeds(1 - tau, _NUGGET_ANGLES) / (1 - tau)
