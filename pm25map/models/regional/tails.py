"""How heavy the joint upper tail of an area is, in the whole record and in parts of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pm25map.models.regional import common_factor as law
from pm25map.models.regional.copula import Copula, unit_vectors

SAMPLE_CELLS = 300
_TAU = 0.9  # at which the tail's weight is set
_SHARES = np.array([0, 0.3, 0.5, 0.65, 0.8, 0.9, 1])  # of the mean's direction that is heavy
_PAIRS, _FEW_PAIRS = 1200, 60


def sample_cells(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cells that stand for an area, and their shares of its weight. Of a small area they are all
    that have any; of a large one, a sample that is spread evenly over the weight."""
    if len(cells := np.flatnonzero(weights > 0)) <= SAMPLE_CELLS:
        return cells, weights[cells] / weights.sum()
    total = np.cumsum(weights)
    jitter = np.random.default_rng(0).random(SAMPLE_CELLS)  # even steps could follow one column
    places = (np.arange(SAMPLE_CELLS) + jitter) / SAMPLE_CELLS * total[-1]
    cells, times = np.unique(np.searchsorted(total, places), return_counts=True)
    return cells, times / SAMPLE_CELLS


@dataclass(frozen=True)
class Tail:
    """An area's `sample_cells`. Its methods take `fits`, each of which marks the steps to use."""

    scores: np.ndarray
    """Shaped (cells, steps)."""
    weights: np.ndarray
    delta: float
    """The mean of the window map's there, or NaN."""

    def copulas(self, fits: Sequence[np.ndarray]) -> list[Copula]:
        """For the unit vectors of any cells' scores at those steps."""
        heavy = self.heaviness(self.correlations(fits), fits)
        means = (self.weights.astype("f4") @ unit_vectors(self.scores[:, kept]) for kept in fits)
        return [Copula(unit_vectors(m), float(h)) for m, h in zip(means, heavy, strict=True)]

    def copula(self) -> Copula:
        """That of the whole record."""
        return self.copulas([np.ones(self.scores.shape[1], bool)])[0]

    def correlations(self, fits: Sequence[np.ndarray]) -> np.ndarray:
        """Shaped (fits, cells, cells)."""
        sums = _products(self.scores, fits)
        sizes = np.sqrt(np.einsum("fii->fi", sums).clip(1e-18))
        return sums / sizes[:, :, None] / sizes[:, None]

    def heaviness(self, correlations: np.ndarray, fits: Sequence[np.ndarray]) -> np.ndarray:
        """Each fit's `Copula.heavy`.

        Pairs of cells get a chi above the Gaussian one by the mean of two estimates: what delta
        implies, and what is counted. Either alone does worse on held-out years.
        """
        if len(self.weights) < 2:
            return np.zeros(len(fits))
        first, second, shares = self._pairs()
        joint = _products((self.scores > special.ndtri(_TAU) + 1e-6).astype(np.float32), fits)
        either = (joint[:, first, first] + joint[:, second, second]) @ shares / 2
        own = correlations[:, first, second]
        counted = joint[:, first, second] @ shares / either.clip(1e-9)
        estimates = [counted - law.gaussian_chi(own, _TAU) @ shares]
        if np.isfinite(self.delta):
            estimates.append((law.excess_for_delta(own, self.delta, _TAU) @ shares).clip(0))
        if ((excess := np.mean(estimates, axis=0)) <= 0).all():
            return np.zeros(len(fits))

        few = slice(None, None, len(shares) // _FEW_PAIRS + 1)
        with_mean = correlations[0] @ self.weights
        with_mean /= np.sqrt(max(self.weights @ with_mean, 1e-18))
        a, b = (law.possible(np.outer(_SHARES, with_mean[ends[few]])) for ends in (first, second))
        chis = np.average(law.chi(own[0, few], a, b, _TAU), axis=1, weights=shares[few])
        gains = np.maximum.accumulate(chis - chis[0]) + 1e-3 * _SHARES
        # Where the tail's weight hardly moves chi, chi says little of it.
        return np.interp(excess.clip(max=0.9 * gains[-1]), gains, _SHARES)

    def _pairs(self) -> tuple[np.ndarray, ...]:
        """Pairs of different cells, and their shares of all pairs' weight."""
        first, second = np.triu_indices(len(self.weights), 1)
        shares = self.weights[first] * self.weights[second]
        shares /= shares.sum()
        if len(shares) <= _PAIRS:
            return first, second, shares
        drawn = np.random.default_rng(0).choice(len(shares), _PAIRS, p=shares)
        return first[drawn], second[drawn], np.full(_PAIRS, 1 / _PAIRS)


def _products(values: np.ndarray, fits: Sequence[np.ndarray]) -> np.ndarray:
    """The sums of products of each two rows. A fit lacks few steps, so those are taken away."""
    whole, lacking = (values @ values.T).astype(float), (values[:, ~kept] for kept in fits)
    return np.array([whole - part @ part.T for part in lacking])
