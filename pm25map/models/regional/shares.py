"""How often each share of an area is above a threshold at once, by simulation."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special

from pm25map.models.jackknife import jackknife_fits, jackknife_variance, rate_interval
from pm25map.models.regional import common_factor as law
from pm25map.models.regional.censored import CensoredTail
from pm25map.models.regional.copula import Copula, unit_vectors
from pm25map.models.regional.tails import SAMPLE_CELLS, Tail

DRAWS = 7200
SHARES = np.arange(1, 1001) / 1000
_SWEEP = (-3.5, 5.5)
_OF_SEASONS = 0.3  # of their correction, set on simulations: all of it leaves rates a tenth too low
_UNREACHED = 6  # standard deviations
_FEW_CELLS = 8  # which their mean all but decides, so that half of the draws do


def draw_noise(size: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """For `Copula.sources`, with vectors of this size."""
    return rng.standard_normal((size + 1, draws), dtype=np.float32)


def area_noise(seed: int) -> np.ndarray:
    """For `simulate_rates`. All areas and fits share it, so that they differ by no luck."""
    return draw_noise(SAMPLE_CELLS, DRAWS, np.random.default_rng(seed))


def simulate_rates(
    tail: Tail, fits: Sequence[np.ndarray], limits: np.ndarray, steps: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Per fit, the steps a year with at least each of `SHARES` above the threshold.

    `limits` holds the threshold's score (fits, cells, seasons), and a season has so many `steps`.
    The area's mean is swept evenly from low to very high, and not drawn, so that a share of once in
    a century is found as well as a common one.
    """
    _, cells, seasons = limits.shape
    if cells == 1:
        return np.outer(special.ndtr(-limits[:, 0]) @ steps, np.ones(len(SHARES)))
    correlations, weights = tail.correlations(fits), tail.weights.astype(np.float32)
    # The symmetric root has the vectors' correlations, however long the record is.
    sizes, axes = np.linalg.eigh(correlations)
    roots = (axes * np.sqrt(sizes.clip(0))[:, None] @ axes.mT).astype(np.float32)
    models = [
        Copula(unit_vectors(weights @ vectors), float(heavy))
        for vectors, heavy in zip(roots, tail.heaviness(correlations, fits), strict=True)
    ]
    kinds = np.array([model.kinds(own) for model, own in zip(models, roots, strict=True)])
    levels = law.level(kinds[..., None], limits).astype(np.float32)
    sweep, chances = _sweep(noise.shape[1] // seasons // (1 + (cells <= _FEW_CELLS)))
    # Each cell's own noise; then the last noise, the area's mean and the common factor.
    sources = np.empty((seasons, len(sweep), cells + 3), np.float32)
    sources[..., :-2] = noise[: cells + 1, : seasons * len(sweep)].T.reshape(seasons, -1, cells + 1)
    sources[..., -2], by_fit = sweep, []
    for model, vectors, fit_levels in zip(models, roots, levels, strict=True):
        sources[..., -1] = model.common_factor(sweep, sources[..., -3])
        mixing = model.weights_given_mean(vectors)
        reach = _UNREACHED * np.linalg.norm(mixing[:, :cells], axis=1)
        shares = np.zeros(sources.shape[:2], np.float32)
        for share, draws, level in zip(shares, sources, fit_levels.T, strict=True):
            # Draws are skipped while the mean is so low that no cell's own noise could matter.
            possible = draws[:, cells:] @ mixing[:, cells:].T > level - reach
            first = possible.argmax() // cells if possible.any() else len(draws)
            share[first:] = (draws[first:] @ mixing.T > level) @ weights
        by_fit.append(rates(shares, np.outer(steps, chances)))
    return np.array(by_fit)


@cache
def _sweep(draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced Gaussian scores, and their probabilities."""
    sweep = np.interp(np.arange(draws) + 0.5, (0, draws), _SWEEP)
    density = np.exp(-np.square(sweep) / 2)
    return sweep.astype(np.float32), density / density.sum()


def rates(shares: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The steps a year with at least each of `SHARES`, from shares that stand for so many."""
    reached = ((shares.ravel() + 1e-5) * len(SHARES)).astype(int)
    return np.bincount(reached, steps.ravel(), len(SHARES) + 1)[:0:-1].cumsum()[::-1]


def rates_with_interval(
    tail: Tail, limits: np.ndarray, groups: np.ndarray, steps: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """`simulate_rates` and the two ends of their interval. `limits` are of the jackknife's fits."""
    # Fitted cells differ more than true ones, which would make small shares too common and large
    # ones too rare. So do fitted seasons, which would make all too common.
    fitted, limits = limits, _without_noise(limits, tail.weights, groups)
    if isinstance(tail, CensoredTail):
        # Few values lie above a floor, so the noise is large, and taking it from the scores would
        # take up to a third from the cells' mean chance, which the fit has right.
        limits = _with_chance_of(fitted, limits, tail.weights)
    seasons = (tail.weights @ limits)[..., None]
    limits += _OF_SEASONS * (_without_noise(seasons, steps / steps.sum(), groups) - seasons).mT
    by_fit = simulate_rates(tail, jackknife_fits(groups), limits, steps, noise)
    lower, upper = rate_interval(by_fit, steps.sum(), groups)
    falling = np.minimum.accumulate(lower), np.maximum.accumulate(upper[::-1])[::-1]
    return np.array([by_fit[0], *falling])


def _without_noise(limits: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Values (fits, places, any) whose differences between places have lost the variance that the
    fits' errors add."""
    mean = (weights @ limits)[:, None]
    noise = jackknife_variance(limits - mean, groups)
    true = (weights @ (np.square(limits[0] - mean[0]) - noise)).clip(0)
    return mean + (limits - mean) * np.sqrt(true / (true + noise + 1e-12))


def _with_chance_of(fitted: np.ndarray, limits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Shift limits (fits, cells, seasons) until the cells' mean chance is that of the `fitted`."""

    def pooled(scores: np.ndarray) -> np.ndarray:
        return -special.ndtri((weights @ special.ndtr(-scores)).clip(1e-12, 1 - 1e-12))[:, None]

    wanted = pooled(fitted)
    for _ in range(3):
        limits = limits + wanted - pooled(limits)
    return limits


def share_at(rate: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The largest share that `rates`, along the last axis, reach once in each number of years."""
    return (rate[..., None, :] * periods[:, None] >= 1 - 1e-9).sum(axis=-1) / len(SHARES)
