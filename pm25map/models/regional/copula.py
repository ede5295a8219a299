"""The regional copula, and its fit to a sample of an area's cells.

Each cell is represented by the unit vector of its Gaussian scores over the steps. A random Gaussian
combination of the steps is then a draw from the record's Gaussian copula, which needs no matrix of
cells by cells. The direction of the region's mean is given a heavy upper tail, which leaves the
correlations as they are.

A value at a floor, such as zero, or at a cap only bounds its cell's score. It takes the score's
mean beyond that bound. That weakens correlations by a known amount, which is undone as in a
polychoric correlation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, spatial, special

from pm25map.models.jackknife import jackknife_variance
from pm25map.models.margins.distributions import Dated, Distributions
from pm25map.models.regional import common_factor as law
from pm25map.processes.gaussian import gaussian_chi
from pm25map.record.timeline import Timeline

SAMPLE_CELLS = 300
_TAU = 0.9  # the level at which the weight of the heavy tail is fitted
_HEAVINESSES = np.array([0, 0.3, 0.5, 0.65, 0.8, 0.9, 1])  # the values of `heavy` that are tried
_PAIRS, _FEW_PAIRS = 1200, 60

_NODES = np.arange(-4.5, 4.51, 0.04)  # for quadrature over a Gaussian score
_CORRELATIONS = np.cos(np.linspace(2.2, 0.08, 24))
_SAMPLED_BOUNDS = 400  # pairs of a floor and a cap that stand for all cells and steps
_LARGEST_SCORE = 4.0  # a value that the fitted tail finds impossible must not dominate its cell
_MIXTURE_PAIRS = 1000
_MIXTURE_RIDGE = 0.01  # only the ratios of the mixture's weights matter, and this fixes their size
_VALUES_IN_CACHE = 50_000


def unit_vectors(scores: np.ndarray) -> np.ndarray:
    return scores / np.sqrt(np.einsum("...t,...t->...", scores, scores)).clip(1e-9)[..., None]


@dataclass(frozen=True)
class Copula:
    """Its methods take the `unit_vectors` of any cells, shaped (cells, steps)."""

    direction: np.ndarray
    """The unit vector of the region's mean."""
    heavy: float
    """The share of that direction that has a heavy tail: from 0, for a Gaussian copula, to 1."""

    def loadings(self, vectors: np.ndarray) -> np.ndarray:
        return law.possible(self.heavy * (vectors @ self.direction))

    def kinds(self, vectors: np.ndarray) -> np.ndarray:
        return law.kinds_of(self.loadings(vectors))

    @property
    def _factor(self) -> np.ndarray:
        """The weights on the noise that give the common factor R."""
        return np.append(self.heavy * self.direction, (1 - self.heavy**2) ** 0.5).astype("f4")

    def weights(self, vectors: np.ndarray) -> np.ndarray:
        """Each cell's weights on the `sources`, whose weighted sums are draws from the copula.

        `common_factor.level` gives the quantiles of those sums, for the cells' `kinds`.
        """
        loading = self.loadings(vectors)[:, None]
        strength = law.STRENGTHS[law.kinds_of(loading)].clip(0)  # other cells stay Gaussian
        loading = loading * (strength > 0)
        on_noise = np.hstack([vectors, np.zeros_like(vectors[:, :1])])
        on_noise -= loading.astype(np.float32) * self._factor
        on_noise *= np.sqrt((1 - strength**2) / (1 - loading**2))
        return np.hstack([on_noise, strength], dtype=np.float32)

    def weights_given_mean(self, vectors: np.ndarray) -> np.ndarray:
        """The `weights` for a given value of the region's mean.

        The weights on the steps' noise lose their part along `direction`. That part becomes a
        weight on the mean, in the last column but one.
        """
        weights = self.weights(vectors)
        on_mean = weights[:, :-2] @ self.direction
        weights[:, :-2] -= np.outer(on_mean, self.direction)
        return np.insert(weights, -1, on_mean, axis=1)

    def common_factor(self, mean: np.ndarray, last_noise: np.ndarray) -> np.ndarray:
        """E(R), from the region's mean and the last row of the noise."""
        return law.exponential(self.heavy * mean + self._factor[-1] * last_noise)

    def sources(self, noise: np.ndarray) -> np.ndarray:
        """Each draw's noise and then its E(R), from standard normal noise (steps + 1, draws)."""
        common = law.exponential(np.einsum("t,td->d", self._factor, noise))
        return np.column_stack([noise.T, common])


def sample_cells(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose cells that stand for an area, and give their shares of its weight.

    A small area keeps all cells that have any weight. A large one gets a stratified sample.
    """
    if len(cells := np.flatnonzero(weights > 0)) <= SAMPLE_CELLS:
        return cells, weights[cells] / weights.sum()
    total = np.cumsum(weights)
    jitter = np.random.default_rng(0).random(SAMPLE_CELLS)  # even steps could follow one column
    places = (np.arange(SAMPLE_CELLS) + jitter) / SAMPLE_CELLS * total[-1]
    cells, times = np.unique(np.searchsorted(total, places), return_counts=True)
    return cells, times / SAMPLE_CELLS


def without_noise(limits: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Shrink the jackknife's estimates (fits, places, any) towards their mean over the places, so
    that the differences between places lose the variance that errors of estimation add."""
    mean = (weights @ limits)[:, None]
    noise = jackknife_variance(limits - mean, groups)
    true_variance = (weights @ (np.square(limits[0] - mean[0]) - noise)).clip(0)
    return mean + (limits - mean) * np.sqrt(true_variance / (true_variance + noise + 1e-12))


@dataclass(frozen=True)
class Tail:
    """The joint upper tail of an area, from its `sample_cells`.

    Its methods take `fits`, each of which marks the steps that one fit uses.
    """

    scores: np.ndarray
    """Shaped (cells, steps)."""
    weights: np.ndarray
    delta: float
    """The mean delta of the windows there, or NaN."""

    def copulas(self, fits: Sequence[np.ndarray]) -> list[Copula]:
        """Each applies to the unit vectors of any cells' scores at the steps of its fit."""
        heavy = self.heaviness(self.correlations(fits), fits)
        means = (self.weights.astype("f4") @ unit_vectors(self.scores[:, kept]) for kept in fits)
        return [Copula(unit_vectors(m), float(h)) for m, h in zip(means, heavy, strict=True)]

    def copula(self) -> Copula:
        """The copula of the whole record."""
        return self.copulas([np.ones(self.scores.shape[1], bool)])[0]

    def correlations(self, fits: Sequence[np.ndarray]) -> np.ndarray:
        """Shaped (fits, cells, cells)."""
        return _with_unit_diagonal(_products(self.scores, fits))

    def shrink(self, limits: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Take the noise from a threshold's scores, which are shaped (fits, cells, seasons).

        Fitted cells differ more than true ones, which would make small shares too common and large
        ones too rare.
        """
        return without_noise(limits, self.weights, groups)

    def heaviness(self, correlations: np.ndarray, fits: Sequence[np.ndarray]) -> np.ndarray:
        """Each fit's `Copula.heavy`.

        It is set so that the pairs' chi exceeds the Gaussian one by the mean of two estimates: the
        excess that delta implies, and the counted one. Either alone does worse on held-out years.
        """
        if len(self.weights) < 2:
            return np.zeros(len(fits))
        first, second, shares = self._pairs()
        joint = _products((self.scores > special.ndtri(_TAU) + 1e-6).astype(np.float32), fits)
        either = (joint[:, first, first] + joint[:, second, second]) @ shares / 2
        of_pairs = correlations[:, first, second]
        counted = joint[:, first, second] @ shares / either.clip(1e-9)
        estimates = [counted - gaussian_chi(of_pairs, _TAU) @ shares]
        if np.isfinite(self.delta):
            estimates.append((law.excess_for_delta(of_pairs, self.delta, _TAU) @ shares).clip(0))
        if ((excess := np.mean(estimates, axis=0)) <= 0).all():
            return np.zeros(len(fits))

        few = slice(None, None, len(shares) // _FEW_PAIRS + 1)
        with_mean = correlations[0] @ self.weights
        with_mean /= np.sqrt(max(self.weights @ with_mean, 1e-18))
        loadings = (
            law.possible(np.outer(_HEAVINESSES, with_mean[e[few]])) for e in (first, second)
        )
        chis = law.chi(of_pairs[0, few], next(loadings), next(loadings), _TAU)
        chis = np.average(chis, axis=1, weights=shares[few])
        gains = np.maximum.accumulate(chis - chis[0]) + 1e-3 * _HEAVINESSES
        # Near its largest gain chi hardly changes with the heaviness, and so says little about it.
        return np.interp(excess.clip(max=0.9 * gains[-1]), gains, _HEAVINESSES)

    def _pairs(self) -> tuple[np.ndarray, ...]:
        """Pairs of different cells, and their shares of the weight of all pairs."""
        first, second = np.triu_indices(len(self.weights), 1)
        shares = self.weights[first] * self.weights[second]
        shares /= shares.sum()
        if len(shares) <= _PAIRS:
            return first, second, shares
        drawn = np.random.default_rng(0).choice(len(shares), _PAIRS, p=shares)
        return first[drawn], second[drawn], np.full(_PAIRS, 1 / _PAIRS)


def _products(values: np.ndarray, fits: Sequence[np.ndarray]) -> np.ndarray:
    """For each fit, the sums of products of each two rows. A fit lacks few steps, so their sums
    are subtracted from those of all steps."""
    whole, lacking = (values @ values.T).astype(float), (values[:, ~kept] for kept in fits)
    return np.array([whole - part @ part.T for part in lacking])


def _with_unit_diagonal(matrices: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.einsum("fii->fi", matrices).clip(1e-18))
    return matrices / sizes[:, :, None] / sizes[:, None]


class GaussianTail(Tail):
    """For an area whose values are often at a floor or a cap. Above a floor the correlations
    already describe the tail, and a cap hides the tail, so no heavy one is added."""

    def heaviness(self, correlations: np.ndarray, fits: Sequence[np.ndarray]) -> np.ndarray:
        return np.zeros(len(fits))


@dataclass(frozen=True)
class CensoredScores:
    scores: np.ndarray
    """Shaped (cells, steps), and zero in a gap."""
    weakened: np.ndarray
    """What the censoring and the gaps make of each of `_CORRELATIONS`."""

    @classmethod
    def of(cls, values: np.ndarray, margins: Distributions, timeline: Timeline) -> "CensoredScores":
        """From records (cells, steps) and their margins."""
        scores = np.empty(values.shape, np.float32)
        size = max(_VALUES_IN_CACHE // values.shape[1], 1)
        for cells in (slice(start, start + size) for start in range(0, len(values), size)):
            dated = margins[cells].on(timeline)
            score = dated.score(values[cells]).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
            score[values[cells] <= dated.bounds.floor] = -np.inf
            score[values[cells] >= dated.bounds.cap] = np.inf
            scores[cells] = np.where(np.isnan(values[cells]), 0, _expected(score, *_bounds(dated)))
        rng = np.random.default_rng(0)
        some_cells, some_steps = (rng.integers(n, size=_SAMPLED_BOUNDS) for n in values.shape)
        bounds = _bounds(margins[some_cells].on(timeline.take(some_steps)))
        weakened = _weakened(*(bound.diagonal()[:, None] for bound in bounds))
        seen = np.isfinite(values[some_cells])
        return cls(scores, weakened * (seen[1:] & seen[:-1]).mean() / seen.mean())

    def true_correlations(self, correlations: np.ndarray) -> np.ndarray:
        """The correlations of the uncensored scores, from those of `scores`."""
        return np.interp(correlations, [*self.weakened, 1], [*_CORRELATIONS, 1])

    def restored(self, where: np.ndarray) -> np.ndarray:
        """Scores that have the `true_correlations`. The cells lie `where` a plane is true.

        There may be too many cells for a matrix of their correlations. But censoring acts as a
        noise that is more local than the field, so each cell's scores are mixed with their means
        over squares around it. The mixture is fitted to pairs of cells at all distances.
        """
        vectors, pairs = unit_vectors(self.scores), _pairs_at_all_distances(where)
        # Shaped (pairs, squares, steps), for each end of the pairs.
        first, second = np.stack([means[pairs] for means in _local_means(vectors, where)], axis=2)
        products = np.array([first @ second.mT, first @ first.mT, second @ second.mT], float)
        wanted = self.true_correlations(products[0, :, 0, 0])
        unmixed = np.eye(first.shape[1])[0]

        def errors(mixture: np.ndarray) -> np.ndarray:
            covariance, *variances = products @ mixture @ mixture
            correlations = covariance / np.sqrt(np.prod(variances, axis=0).clip(1e-18))
            return np.append(correlations - wanted, _MIXTURE_RIDGE * (mixture - unmixed))

        mixture = optimize.least_squares(errors, unmixed).x
        mixed = np.zeros_like(vectors)
        for weight, means in zip(mixture.tolist(), _local_means(vectors, where), strict=True):
            mixed += weight * means
        return unit_vectors(mixed) * mixed.shape[1] ** 0.5


@dataclass(frozen=True)
class CensoredTail(GaussianTail):
    """A tail whose `scores` are the censored ones, and whose correlations allow for that."""

    censored: CensoredScores

    def correlations(self, fits: Sequence[np.ndarray]) -> np.ndarray:
        matrices = self.censored.true_correlations(super().correlations(fits))
        # The nearest positive semidefinite matrix of the same trace keeps the leading eigenvalues.
        eigenvalues, axes = np.linalg.eigh(matrices)
        count = eigenvalues.shape[1]
        cuts = (eigenvalues[:, ::-1].cumsum(axis=1) - count) / np.arange(1, count + 1)
        eigenvalues = (eigenvalues - cuts.max(axis=1, keepdims=True)).clip(0)
        return _with_unit_diagonal(axes * eigenvalues[:, None] @ axes.mT)

    def shrink(self, limits: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Few values lie above a floor, so the noise is large. Shrinking alone would take up to a
        third from the cells' mean chance, which the fit has right, so that mean is restored."""

        def mean_chance_as_score(scores: np.ndarray) -> np.ndarray:
            chance = self.weights @ special.ndtr(-scores)
            return -special.ndtri(chance.clip(1e-12, 1 - 1e-12))[:, None]

        wanted, limits = mean_chance_as_score(limits), super().shrink(limits, groups)
        for _ in range(3):
            limits = limits + wanted - mean_chance_as_score(limits)
        return limits


def _bounds(dated: Dated) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian scores of the floor and of the cap."""
    low = special.ndtri(dated.at_floor.clip(1e-12, 1 - 1e-12))
    return low, -special.ndtri(((1 - dated.at_floor) * dated.at_cap).clip(1e-12))


def _pairs_at_all_distances(where: np.ndarray) -> np.ndarray:
    """Indices into the true cells, shaped (2, pairs), at log-uniform distances."""
    rng, places, count = np.random.default_rng(0), np.argwhere(where), _MIXTURE_PAIRS
    first = rng.integers(len(places), size=count)
    distance, angle = max(where.shape) ** rng.random(count), rng.uniform(0, 2 * np.pi, count)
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
    """The score itself between the bounds, and its conditional mean beyond each of them."""
    below, above = (
        np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi) for z in (low, -high)
    )
    return np.where(score <= low, -below, np.where(score >= high, above, score))


def _weakened(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """What censoring makes of `_CORRELATIONS`, by quadrature, averaged over bounds (bounds, 1)."""
    censored, weights = _expected(_NODES, low, high), special.softmax(-np.square(_NODES) / 2)
    censored -= (censored @ weights)[:, None]
    products, rho = censored.T @ censored, _CORRELATIONS[:, None, None]
    given = special.softmax(-np.square(_NODES - rho * _NODES[:, None]) / (2 - 2 * rho**2), axis=2)
    return (given * products).sum(axis=2) @ weights / (products.diagonal() @ weights)
