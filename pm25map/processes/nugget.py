"""Noise in single cells, as a share of the variance of a record's normal scores."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pm25map.processes.gaussian import only_first_exceeds

_ANGLES = np.linspace(0, np.pi / 2, 257)


def add_nugget(scores: np.ndarray, nugget: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normal scores, of whose variance white noise has this share."""
    noise = rng.standard_normal(scores.shape, np.float32)
    return (1 - nugget) ** 0.5 * scores + nugget**0.5 * noise


def chi_with_nugget(chi: ArrayLike, nugget: ArrayLike, tau: float) -> np.ndarray:
    """What the noise leaves of chi(tau). The pair is taken as the Gaussian one with that chi."""
    apart = _one_minus_chi(tau)
    angle = np.interp(1 - np.asarray(chi), apart, _ANGLES)
    noisy = np.arccos((1 - np.asarray(nugget)) * np.cos(angle))
    return chi - (np.interp(noisy, _ANGLES, apart) - np.interp(angle, _ANGLES, apart))


@lru_cache(maxsize=64)
def _one_minus_chi(tau: float) -> np.ndarray:
    return only_first_exceeds(1 - tau, _ANGLES) / (1 - tau)
