"""The copula of an area whose values are often at a floor, such as zero, or at a cap.

Such a value only bounds its cell's Gaussian score. It takes the score's mean beyond that bound,
which weakens correlations by a known amount, as in a polychoric correlation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, spatial, special

from pm25map.models.margins.distributions import Dated, Distributions
from pm25map.models.regional.copula import unit_vectors
from pm25map.models.regional.tails import Tail
from pm25map.record.timeline import Timeline

_NODES = np.arange(-4.5, 4.51, 0.04)
_CORRELATIONS = np.cos(np.linspace(2.2, 0.08, 24))
_BOUNDS = 400  # pairs of bounds that stand for all cells and steps
_FARTHEST = 4.0  # of a score: one that the fitted tail thinks impossible would rule its cell
_PAIRS = 1000
_RIDGE = 0.01  # only the mixture's ratios matter, and this settles its size
_IN_CACHE = 50_000


@dataclass(frozen=True)
class CensoredScores:
    scores: np.ndarray
    """Shaped (cells, steps), and zero in a gap."""
    weakened: np.ndarray
    """What the censoring and the gaps make of each of `_CORRELATIONS`."""

    @classmethod
    def of(cls, values: np.ndarray, margins: Distributions, timeline: Timeline) -> "CensoredScores":
        """From records (cells, steps) and their margins."""
        scores, size = np.empty(values.shape, np.float32), max(_IN_CACHE // values.shape[1], 1)
        for cells in (slice(start, start + size) for start in range(0, len(values), size)):
            dated = margins[cells].on(timeline)
            score = dated.score(values[cells]).clip(-_FARTHEST, _FARTHEST)
            score[values[cells] <= dated.bounds.floor] = -np.inf
            score[values[cells] >= dated.bounds.cap] = np.inf
            scores[cells] = np.where(np.isnan(values[cells]), 0, _expected(score, *_bounds(dated)))
        rng = np.random.default_rng(0)
        some_cells, some_steps = (rng.integers(count, size=_BOUNDS) for count in values.shape)
        bounds = _bounds(margins[some_cells].on(timeline.take(some_steps)))
        weakened = _weakened(*(bound.diagonal()[:, None] for bound in bounds))
        seen = np.isfinite(values[some_cells])
        return cls(scores, weakened * (seen[1:] & seen[:-1]).mean() / seen.mean())

    def true_correlations(self, correlations: np.ndarray) -> np.ndarray:
        """Those of the whole scores, from those of `scores`."""
        return np.interp(correlations, [*self.weakened, 1], [*_CORRELATIONS, 1])

    def restored(self, where: np.ndarray) -> np.ndarray:
        """Vectors that have the `true_correlations`, for cells that lie `where` a plane is true.

        There may be too many cells for a matrix of their correlations. But censoring acts as a
        noise that is more local than the field, so each cell's scores are mixed with their means
        over squares around it. The mixture is fitted to pairs of cells at all distances.
        """
        vectors, pairs = unit_vectors(self.scores), _pairs_at_all_distances(where)
        # Shaped (pairs, squares, steps), for each end of the pairs.
        first, second = np.stack([means[pairs] for means in _local_means(vectors, where)], axis=2)
        products = np.array([first @ second.mT, first @ first.mT, second @ second.mT], float)
        wanted = self.true_correlations(products[0, :, 0, 0])

        def errors(mixture: np.ndarray) -> np.ndarray:
            covariance, *variances = products @ mixture @ mixture
            return covariance / np.sqrt(np.prod(variances, axis=0).clip(1e-18)) - wanted

        unmixed = np.eye(first.shape[1])[0]
        mixture = optimize.least_squares(
            lambda mixture: np.append(errors(mixture), _RIDGE * (mixture - unmixed)), unmixed
        ).x
        mixed = np.zeros_like(vectors)
        for weight, means in zip(mixture.tolist(), _local_means(vectors, where), strict=True):
            mixed += weight * means
        return mixed


@dataclass(frozen=True)
class CensoredTail(Tail):
    censored: CensoredScores

    @classmethod
    def of(
        cls, values: np.ndarray, margins: Distributions, timeline: Timeline, weights: np.ndarray
    ) -> "CensoredTail":
        """From records (cells, steps) and their margins."""
        censored = CensoredScores.of(values, margins, timeline)
        return cls(censored.scores, weights, np.nan, censored)

    def correlations(self, fits: Sequence[np.ndarray]) -> np.ndarray:
        matrices = self.censored.true_correlations(super().correlations(fits))
        # The nearest possible matrix of the same trace, so that the leading eigenvalues are kept.
        sizes, axes = np.linalg.eigh(matrices)
        count = sizes.shape[1]
        cut = (sizes[:, ::-1].cumsum(axis=1) - count) / np.arange(1, count + 1)
        matrices = axes * (sizes - cut.max(axis=1, keepdims=True)).clip(0)[:, None] @ axes.mT
        spread = np.sqrt(np.einsum("fii->fi", matrices).clip(1e-18))
        return matrices / spread[:, :, None] / spread[:, None]

    def heaviness(self, correlations: np.ndarray, fits: Sequence[np.ndarray]) -> np.ndarray:
        """Above a floor the correlations are already the tail's, and a cap hides the tail."""
        return np.zeros(len(fits))


def _bounds(dated: Dated) -> tuple[np.ndarray, np.ndarray]:
    """The scores of the floor and of the cap."""
    low = special.ndtri(dated.at_floor.clip(1e-12, 1 - 1e-12))
    return low, -special.ndtri(((1 - dated.at_floor) * dated.at_cap).clip(1e-12))


def _pairs_at_all_distances(where: np.ndarray) -> np.ndarray:
    """Places among the true cells, shaped (2, pairs). Their distances' logarithms are even."""
    rng, places = np.random.default_rng(0), np.argwhere(where)
    first = rng.integers(len(places), size=_PAIRS)
    distance, angle = max(where.shape) ** rng.random(_PAIRS), rng.uniform(0, 2 * np.pi, _PAIRS)
    aims = places[first] + (distance * [np.sin(angle), np.cos(angle)]).T
    return np.array([first, spatial.KDTree(places).query(aims)[1]])


def _local_means(vectors: np.ndarray, where: np.ndarray) -> Iterator[np.ndarray]:
    """The vectors themselves, then their means over ever larger squares, up to the whole plane."""
    yield vectors
    field, side = np.zeros((*where.shape, vectors.shape[1]), np.float32), 1
    field[where] = vectors
    while side < 2 * max(where.shape):
        side *= 3
        sums, counts = (
            ndimage.uniform_filter(values, side, mode="constant", axes=(0, 1))[where]
            for values in (field, where[..., None].astype(np.float32))
        )
        yield sums / counts


def _expected(score: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The score itself between the bounds, and its mean beyond each."""
    below, above = (
        np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi) for z in (low, -high)
    )
    return np.where(score <= low, -below, np.where(score >= high, above, score))


def _weakened(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By quadrature, for pairs of scores that share each of these bounds, shaped (bounds, 1)."""
    censored, weights = _expected(_NODES, low, high), special.softmax(-np.square(_NODES) / 2)
    censored -= (censored @ weights)[:, None]
    products, rho = censored.T @ censored, _CORRELATIONS[:, None, None]
    given = special.softmax(-np.square(_NODES - rho * _NODES[:, None]) / (2 - 2 * rho**2), axis=2)
    return (given * products).sum(axis=2) @ weights / (products.diagonal() @ weights)
