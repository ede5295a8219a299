"""Simulate the regional model: the share of an area that is above a threshold, or whole fields."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy import special

from pm25map.models.jackknife import jackknife_fits, rate_interval
from pm25map.models.margins.distributions import Dated
from pm25map.models.regional import common_factor as law
from pm25map.models.regional.copula import SAMPLE_CELLS, Copula, Tail, unit_vectors, without_noise

SHARES = np.arange(1, 1001) / 1000
_DRAWS = 7200
_SWEEP = (-3.5, 5.5)  # the Gaussian scores of the area's mean
_SEASON_SHRINKAGE = 0.3  # set on simulations: shrinking in full leaves rates a tenth too low
_UNREACHED = 6  # standard deviations
_FEW_CELLS = 8  # their mean all but decides so few cells, so half of the draws are enough
_KNOTS = slice(20, 500, 5)  # of `common_factor.LEVELS`: from -6 to 18, a quarter apart
_VALUES_IN_CACHE = 250_000
_VALUES_READ_AT_ONCE = 8_000_000


def area_noise(seed: int) -> np.ndarray:
    """For `simulate_rates`. All areas and fits share it, so chance adds no differences to them."""
    return np.random.default_rng(seed).standard_normal((SAMPLE_CELLS + 1, _DRAWS), np.float32)


def simulate_rates(
    tail: Tail, fits: Sequence[np.ndarray], limits: np.ndarray, steps: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """For each fit, the steps a year in which at least each of `SHARES` is above the threshold.

    `limits` holds the threshold's score (fits, cells, seasons), and a season has so many `steps`.
    The area's mean is not drawn but swept evenly from low to very high, with importance weights,
    so that a share of once in a century is estimated as well as a common one.
    """
    _, cells, seasons = limits.shape
    if cells == 1:
        return np.outer(special.ndtr(-limits[:, 0]) @ steps, np.ones(len(SHARES)))
    correlations, weights = tail.correlations(fits), tail.weights.astype(np.float32)
    # The rows of the symmetric root are unit vectors with these correlations. They are much
    # shorter than the vectors of a long record.
    eigenvalues, axes = np.linalg.eigh(correlations)
    roots = (axes * np.sqrt(eigenvalues.clip(0))[:, None] @ axes.mT).astype(np.float32)
    copulas = [
        Copula(unit_vectors(weights @ vectors), float(heavy))
        for vectors, heavy in zip(roots, tail.heaviness(correlations, fits), strict=True)
    ]
    kinds = np.array([copula.kinds(root) for copula, root in zip(copulas, roots, strict=True)])
    levels = law.level(kinds[..., None], limits).astype(np.float32)
    sweep, chances = _sweep(noise.shape[1] // seasons // (1 + (cells <= _FEW_CELLS)))
    # Each cell's own noise; then the last noise, the area's mean and the common factor.
    sources = np.empty((seasons, len(sweep), cells + 3), np.float32)
    sources[..., :-2] = noise[: cells + 1, : seasons * len(sweep)].T.reshape(seasons, -1, cells + 1)
    sources[..., -2] = sweep
    by_fit = []
    for copula, vectors, fit_levels in zip(copulas, roots, levels, strict=True):
        sources[..., -1] = copula.common_factor(sweep, sources[..., -3])
        mixing = copula.weights_given_mean(vectors)
        reach = _UNREACHED * np.linalg.norm(mixing[:, :cells], axis=1)
        shares = np.zeros(sources.shape[:2], np.float32)
        for share, draws, level in zip(shares, sources, fit_levels.T, strict=True):
            # Draws are skipped while the mean is so low that no cell's own noise could matter.
            possible = draws[:, cells:] @ mixing[:, cells:].T > level - reach
            first = possible.argmax() // cells if possible.any() else len(draws)
            share[first:] = (draws[first:] @ mixing.T > level) @ weights
        by_fit.append(rates_of(shares, np.outer(steps, chances)))
    return np.array(by_fit)


@cache
def _sweep(draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced Gaussian scores, and their probabilities."""
    sweep = np.interp(np.arange(draws) + 0.5, (0, draws), _SWEEP)
    density = np.exp(-np.square(sweep) / 2)
    return sweep.astype(np.float32), density / density.sum()


def rates_of(shares: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The steps a year with at least each of `SHARES`, from shares that stand for so many steps."""
    reached = ((shares.ravel() + 1e-5) * len(SHARES)).astype(int)
    return np.bincount(reached, steps.ravel(), len(SHARES) + 1)[:0:-1].cumsum()[::-1]


def rates_with_interval(
    tail: Tail, limits: np.ndarray, groups: np.ndarray, steps: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """`simulate_rates` and the two ends of their interval. `limits` are of the jackknife's fits."""
    limits = tail.shrink(limits, groups)
    # Fitted seasons differ more than true ones, which would make every share too common.
    seasons = (tail.weights @ limits)[..., None]
    limits += _SEASON_SHRINKAGE * (without_noise(seasons, steps / steps.sum(), groups) - seasons).mT
    by_fit = simulate_rates(tail, jackknife_fits(groups), limits, steps, noise)
    lower, upper = rate_interval(by_fit, steps.sum(), groups)
    falling = np.minimum.accumulate(lower), np.maximum.accumulate(upper[::-1])[::-1]
    return np.array([by_fit[0], *falling])


def share_at(rate: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The largest share that is reached once in each period. `rate` has `SHARES` last."""
    return (rate[..., None, :] * periods[:, None] >= 1 - 1e-9).sum(axis=-1) / len(SHARES)


class Simulator:
    """Draws whole fields in the data's units, from the land's copula and its margins.

    `scores_of` gives the scores of some land cells. They are read a few at a time, so that only the
    weights, of 4 bytes for each cell and step, are held.
    """

    def __init__(
        self,
        land: np.ndarray,
        scores_of: Callable[[np.ndarray], np.ndarray],
        copula: Copula,
        margins: Dated,
    ) -> None:
        self._copula, self._margins, self._places = copula, margins, np.flatnonzero(land)
        count, steps = len(self._places), len(copula.direction)
        first, second = law.LEVELS[_KNOTS][:2].tolist()
        # With this last weight, and a last source of 1, a weighted sum is a place among the knots.
        self._weights = np.full((count, steps + 3), -first, np.float32)
        self._kinds = np.empty(count, int)
        for cells in np.array_split(np.arange(count), count * steps // _VALUES_READ_AT_ONCE + 1):
            vectors = unit_vectors(scores_of(cells))
            self._weights[cells, :-1] = copula.weights(vectors)
            self._kinds[cells] = copula.kinds(vectors)
        self._weights /= second - first
        scores = law.scores()[:, _KNOTS].clip(-7, 7)
        self._scores = scores.astype(np.float32)
        self._residuals = margins.residual(scores[self._kinds]).astype(np.float32)

    def draw(
        self, fields: np.ndarray, season: int, rng: np.random.Generator
    ) -> list[Callable[[], None]]:
        """Calls that fill the land of fields (draws, rows * columns), in any order or thread."""
        noise = rng.standard_normal((len(self._copula.direction) + 1, len(fields)), np.float32)
        sources = np.pad(self._copula.sources(noise), ((0, 0), (0, 1)), constant_values=1)
        size = max(_VALUES_IN_CACHE // len(fields), 256)
        pieces = (slice(start, start + size) for start in range(0, len(self._places), size))
        return [partial(self._fill, fields, season, sources, cells) for cells in pieces]

    def _fill(self, fields: np.ndarray, season: int, sources: np.ndarray, cells: slice) -> None:
        margins = self._margins.take(cells, slice(season, season + 1))
        place, bounds = sources @ self._weights[cells].T, margins.bounds
        if margins.has_masses:
            values = margins.value(_interpolate(self._scores[self._kinds[cells]], place).T).T
        else:  # the same, several times as fast
            mean, spread = margins.mean.astype(np.float32), margins.spread.astype(np.float32)
            values = _interpolate(mean + spread * self._residuals[cells], place)
            np.maximum(values, 0, out=values)
            values *= np.square(values)
            if bounds.floor.any():
                values += bounds.floor.T.astype(np.float32)
            if np.isfinite(bounds.cap).any():
                np.minimum(values, bounds.cap.T, out=values, casting="same_kind")
        if bounds.rounding.any() and margins.has_masses:
            unrounded = values.copy()
            at_bound = (values == bounds.floor.T) | (values == bounds.cap.T)
            bounds.round(values)
            values[at_bound] = unrounded[at_bound]
        elif bounds.rounding.any():
            bounds.round(values)
        places = self._places[cells]
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(places) > 1) + 1, len(places)]):
            fields[:, places[start] : places[stop - 1] + 1] = values[:, start:stop]


def _interpolate(knots: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Interpolate each cell's row of `knots` at its places (draws, cells), which it overwrites."""
    slopes = np.diff(knots)
    count, lines = slopes.shape
    intercepts = knots[:, :-1] - slopes * np.arange(lines, dtype=np.float32)
    line = place.clip(0, lines - 0.001, out=place).astype(np.intp)
    line += lines * np.arange(count)
    place *= slopes.take(line, mode="wrap")  # this mode skips the check of bounds
    place += intercepts.take(line, mode="wrap")
    return place
