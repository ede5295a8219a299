"""Censored log-likelihoods of pairs of sites that are equally far apart.

Each depends on the parameters through one positive number, the `gap`, which is zero for identical
sites and grows with distance.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from scipy import special

from pm25map.processes.gaussian import matern

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Pairs(ABC):
    """Observed pairs (u1, u2), sorted by how many of the two exceed tau. NaN is left out."""

    def __init__(self, u1: np.ndarray, u2: np.ndarray, tau: float) -> None:
        high, low = np.maximum(u1, u2), np.minimum(u1, u2)
        both = low > tau
        alone, self.repeats = np.unique(high[(high > tau) & ~both], return_counts=True)
        self.tau, self.neither = tau, int((high <= tau).sum())
        self.level, self.alone = self.scale(np.array(tau)), self.scale(alone)
        self.first, self.second = self.scale(high[both]), self.scale(low[both])

    def log_likelihood(self, gap: float) -> float:
        """The sum of log C(tau, tau), log dC/du1 (u1, tau) and log c(u1, u2), C the copula."""
        return float(
            self.neither * self._neither(gap) + self.repeats @ self._one(gap) + self._both(gap)
        )

    @staticmethod
    @abstractmethod
    def gaps(h: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        """The gap at each h = distance / range."""

    @staticmethod
    @abstractmethod
    def scale(u: np.ndarray) -> np.ndarray:
        """The margins on which the formulas are simplest."""

    @abstractmethod
    def _neither(self, gap: float) -> float: ...

    @abstractmethod
    def _one(self, gap: float) -> np.ndarray: ...

    @abstractmethod
    def _both(self, gap: float) -> float: ...


class GaussianPairs(Pairs):
    """The gap is the angle whose cosine is the correlation."""

    @staticmethod
    def gaps(h: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        return np.arccos(np.minimum(matern(h, parameters["smoothness"]), 1 - 1e-13))

    @staticmethod
    def scale(u: np.ndarray) -> np.ndarray:
        return special.ndtri(u)

    def _neither(self, gap: float) -> float:
        return np.log(self.tau - 2 * special.owens_t(self.level, np.tan(gap / 2)))

    def _one(self, gap: float) -> np.ndarray:
        return special.log_ndtr((self.level - np.cos(gap) * self.alone) / np.sin(gap))

    def _both(self, gap: float) -> float:
        residual = (self.second - np.cos(gap) * self.first) / np.sin(gap)
        squares = self.second @ self.second - residual @ residual
        return squares / 2 - len(residual) * np.log(np.sin(gap))


class BrownResnickPairs(Pairs):
    """The gap is a = sqrt(2 g). With x = -log u, the copula is exp(-V).

    V = x1 Phi(w) + x2 Phi(a - w), where w = a / 2 + log(x1 / x2) / a.
    """

    @staticmethod
    def gaps(h: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        return np.sqrt(2 * h ** parameters["smoothness"])

    @staticmethod
    def scale(u: np.ndarray) -> np.ndarray:
        return -np.log(u)

    def _neither(self, gap: float) -> float:
        return -2 * self.level * special.ndtr(gap / 2)

    def _one(self, gap: float) -> np.ndarray:
        w = gap / 2 + np.log(self.alone / self.level) / gap
        beyond = self.alone * special.ndtr(-w) - self.level * special.ndtr(gap - w)
        return beyond + special.log_ndtr(w)

    def _both(self, gap: float) -> float:
        small, large = np.minimum(self.first, self.second), np.maximum(self.first, self.second)
        # Further out the density is proportional to exp(-w^2 / 2), which is added as a logarithm.
        exact = gap / 2 + np.log(small / large) / gap
        w = np.maximum(exact, -30)
        below, other = special.ndtr(w), special.ndtr(gap - w)
        density = below * other + np.exp(-w * w / 2 - _LOG_ROOT_TWO_PI) / (gap * large)
        beyond = small @ (1 - below) + large @ (1 - other)
        return beyond + np.log(density).sum() + (w @ w - exact @ exact) / 2


class InvertedPairs(BrownResnickPairs):
    """The Brown-Resnick copula of (1 - u1, 1 - u2)."""

    @staticmethod
    def scale(u: np.ndarray) -> np.ndarray:
        return -np.log1p(-u)

    def _neither(self, gap: float) -> float:
        return np.log(2 * self.tau - 1 + np.exp(super()._neither(gap)))

    def _one(self, gap: float) -> np.ndarray:
        log_complement = np.minimum(super()._one(gap), -1e-300)
        w = gap / 2 + np.log(self.alone / self.level) / gap
        far = np.flatnonzero((w > 30) & (w > gap + 10))  # where the complement rounds to one
        result = np.log(-np.expm1(log_complement))
        result[far] = special.log_ndtr(-w[far]) + np.log1p(self.alone[far] * gap / (w[far] - gap))
        return result
