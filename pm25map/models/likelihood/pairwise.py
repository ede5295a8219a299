"""The censored pairwise log-likelihood of one data set.

The likelihood of a pair depends on the parameters through one positive number, the `gap`. It is
zero for identical sites, and grows with distance.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy import special

from pm25map.errors import InputError
from pm25map.processes.base import Parameters
from pm25map.processes.gaussian import matern
from pm25map.processes.geometry import distance

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)

_GAP_STEP = 1e-6  # the step of the finite difference in the logarithm of a gap


class Pairs(ABC):
    """Observed pairs (u1, u2) with one gap, split by how many of the two exceed tau."""

    def __init__(self, u1: np.ndarray, u2: np.ndarray, tau: float) -> None:
        high, low = np.maximum(u1, u2), np.minimum(u1, u2)
        both = low > tau
        alone, self.repeats = np.unique(high[(high > tau) & ~both], return_counts=True)
        self.tau = tau
        self.neither = int((high <= tau).sum())
        self.level, self.alone = self.scale(np.array(tau)), self.scale(alone)
        self.first, self.second = self.scale(high[both]), self.scale(low[both])

    def log_likelihood(self, gap: float) -> float:
        """Sum the log-likelihoods of the pairs that have both values.

        With the copula C and its density c, a pair adds log C(tau, tau) if neither site exceeds,
        log dC/du1 (u1, tau) if one does, and log c(u1, u2) if both do.
        """
        return float(
            self.neither * self._neither(gap) + self.repeats @ self._one(gap) + self._both(gap)
        )

    @staticmethod
    @abstractmethod
    def gaps(h: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        """Return the gap at each h = distance / range."""

    @staticmethod
    @abstractmethod
    def scale(u: np.ndarray) -> np.ndarray:
        """Transform uniform margins to those on which the formulas are simplest."""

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


PAIRS: dict[str, type[Pairs]] = {
    "gp": GaussianPairs,
    "brown-resnick": BrownResnickPairs,
    "inverted-brown-resnick": InvertedPairs,
}


class PairwiseLikelihood:
    """Sums over all pairs of sites at most `cutoff` cell heights apart.

    `u` is shaped (steps, rows, columns). Pairs are grouped by lag or, if isotropic, by distance.
    """

    def __init__(
        self,
        u: np.ndarray,
        kind: type[Pairs],
        tau: float,
        aspect: float,
        cutoff: float,
        isotropic: bool,
    ) -> None:
        _, rows, columns = u.shape
        present = np.isfinite(u).any(axis=0, keepdims=True)
        lags = defaultdict(list)
        for north in range(rows):
            for east in range(1 - columns if north else 1, columns):
                length = round(float(np.hypot(east * aspect, north)), 9)
                if length <= cutoff and _ends(present, east, north).all(axis=0).any():
                    lags[length if isotropic else (east, north)].append((east, north))
        if not lags:
            raise InputError(
                f"No two cells with values lie within the cut-off of {cutoff:g}: raise it."
            )
        self.kind = kind
        self.groups = []
        for alike in lags.values():
            ends = np.concatenate([_ends(u, *lag) for lag in alike], axis=1)
            self.groups.append(kind(ends[0], ends[1], tau))
        east_cells, self.north = np.array([alike[0] for alike in lags.values()]).T
        self.east = east_cells * aspect

    def log_gaps(self, parameters: Parameters) -> np.ndarray:
        """Return the logarithm of each group's gap."""
        stretch, rotation = parameters.get("stretch", 1.0), parameters.get("rotation", 0.0)
        h = distance(self.east, self.north, stretch, rotation) / parameters["range"]
        return np.log(self.kind.gaps(h, parameters))

    def terms(self, log_gaps: np.ndarray) -> np.ndarray:
        """The log-likelihood of each group."""
        gaps = zip(self.groups, np.exp(log_gaps), strict=True)
        return np.array([group.log_likelihood(gap) for group, gap in gaps])

    def value_and_slopes(self, parameters: Parameters) -> tuple[float, np.ndarray]:
        """Return the log-likelihood, and its derivatives with respect to the `log_gaps`."""
        log_gaps = self.log_gaps(parameters)
        terms = self.terms(log_gaps)
        return float(terms.sum()), (self.terms(log_gaps + _GAP_STEP) - terms) / _GAP_STEP


def _ends(u: np.ndarray, east: int, north: int) -> np.ndarray:
    """The values at both ends of every pair with this lag, shaped (2, pairs)."""
    _, rows, columns = u.shape
    left, right = max(-east, 0), columns - max(east, 0)
    start, end = u[:, : rows - north, left:right], u[:, north:, left + east : right + east]
    return np.stack([start, end]).reshape(2, -1)
