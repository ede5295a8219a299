"""The regional model: how the cells of a region are extreme together.

Each cell is the unit vector of its steps' Gaussian scores. A random Gaussian combination of the
steps is then a draw from the record's Gaussian copula, with no matrix of cells by cells. The
direction of the region's mean is given a heavy upper tail, which leaves correlations as they are.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from pm25map.models.regional import common_factor as law

SAMPLE_CELLS = 300
_TAU = 0.9  # at which the tail's weight is set
_SHARES = np.array([0, 0.3, 0.5, 0.65, 0.8, 0.9, 1])  # of the mean's direction that is heavy
_FEW_PAIRS, _TURNS = 60, 8


def sample_cells(weights: np.ndarray) -> np.ndarray:
    """Cells that each stand for an equal part of the weight, spread evenly. Heavy ones repeat."""
    total = np.cumsum(weights)
    jitter = np.random.default_rng(0).random(SAMPLE_CELLS)  # even steps could follow one column
    return np.searchsorted(total, (np.arange(SAMPLE_CELLS) + jitter) / SAMPLE_CELLS * total[-1])


def unit_vectors(scores: np.ndarray) -> np.ndarray:
    return scores / np.sqrt(np.einsum("...t,...t->...", scores, scores)).clip(1e-9)[..., None]


@dataclass(frozen=True)
class Copula:
    """Its methods take any cells' `unit_vectors`, shaped (cells, steps)."""

    direction: np.ndarray
    """The unit vector of the region's mean."""
    heavy: float
    """From 0, for the Gaussian copula, to 1."""

    @classmethod
    def fit(cls, sample: np.ndarray, delta: float) -> "Copula":
        """From the scores of a region's `sample_cells`, and the window map's delta there, or NaN.

        Pairs of those cells get a chi above the Gaussian one by the mean of two estimates: what
        delta implies, and what is counted. Either alone does worse on held-out years.
        """
        vectors = unit_vectors(sample)
        direction = unit_vectors(vectors.mean(axis=0))
        first = np.tile(np.arange(len(sample)), _TURNS)
        second = np.random.default_rng(0).permutation(first)
        correlation = np.einsum("ct,ct->c", vectors[first], vectors[second]).astype(float)
        above = sample > special.ndtri(_TAU) + 1e-6
        counted = (above[first] & above[second]).sum() / max(above[first].sum(), 1)
        excess = [counted - law.gaussian_chi(correlation, _TAU).mean()]
        if np.isfinite(delta):
            excess.append(max(law.excess_for_delta(correlation, delta, _TAU).mean(), 0))
        if np.mean(excess) <= 0:
            return cls(direction, 0.0)
        few = slice(None, None, len(first) // _FEW_PAIRS + 1)
        pairs = vectors[first[few]], vectors[second[few]]
        chis = np.array([cls(direction, share).chi(*pairs, _TAU).mean() for share in _SHARES])
        gains = np.maximum.accumulate(chis - chis[0]) + 1e-3 * _SHARES
        # Where the tail's weight hardly moves chi, chi says little of it.
        return cls(
            direction, float(np.interp(min(np.mean(excess), 0.9 * gains[-1]), gains, _SHARES))
        )

    def loadings(self, vectors: np.ndarray) -> np.ndarray:
        return (self.heavy * (vectors @ self.direction)).clip(*law.loadings()[[0, -1]])

    def kinds(self, vectors: np.ndarray) -> np.ndarray:
        return law.kinds_of(self.loadings(vectors))

    def chi(self, first: np.ndarray, second: np.ndarray, tau: float) -> np.ndarray:
        """Of each of the first cells with its partner among the second."""
        correlation = np.einsum("...t,...t->...", first, second).astype(float)
        angle = law.own_angle(correlation, self.loadings(first), self.loadings(second))
        return law.pair_chi(self.kinds(first), self.kinds(second), angle, tau)

    def chi_with(self, site: np.ndarray, vectors: np.ndarray, tau: float) -> np.ndarray:
        """`chi` of one cell with very many, read from a table."""
        own, others = self.kinds(site), self.kinds(vectors)
        first, last = min(others.min(), own - 1), max(others.max(), own)
        kinds = np.unique([first, last, *range(first + (own - first) % 4, last, 4)])
        angles = np.pi * np.linspace(1e-3, 0.995, 30) ** 1.5
        table = law.pair_chi(own, kinds[:, None], angles, tau)
        angle = law.own_angle(
            (vectors @ site).astype(float), self.loadings(site), self.loadings(vectors)
        )
        places = [np.interp(v, at, range(len(at))) for v, at in ((others, kinds), (angle, angles))]
        return ndimage.map_coordinates(table, places, order=1, mode="nearest")

    def draw(self, vectors: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Values (cells, draws), from standard normal noise shaped (steps + 1, draws).

        `common_factor.level` gives their quantiles, for the cells' `kinds`.
        """
        return self.weights(vectors) @ self.sources(noise).T

    @property
    def _factor(self) -> np.ndarray:
        """The combination of the noise that is R."""
        return np.append(self.heavy * self.direction, (1 - self.heavy**2) ** 0.5).astype("f4")

    def weights(self, vectors: np.ndarray) -> np.ndarray:
        """Each cell's weights on the `sources`."""
        a = law.STRENGTHS[self.kinds(vectors), None].clip(0)  # the others are Gaussian as they are
        loading = self.loadings(vectors)[:, None] * (a > 0)
        own = np.pad(vectors, ((0, 0), (0, 1)))
        own -= loading.astype(np.float32) * self._factor
        own *= np.sqrt((1 - a * a) / (1 - loading**2))
        return np.hstack([own, a], dtype=np.float32)

    def sources(self, noise: np.ndarray) -> np.ndarray:
        """Per draw, its noise and then E(R)."""
        common = law.exponential(np.einsum("t,td->d", self._factor, noise))
        return np.column_stack([noise.T, common])
