"""How often each share of an area is above a threshold at once, by simulation."""

from functools import partial

import numpy as np

from pm25map.engine.cluster import in_threads
from pm25map.models.jackknife import rate_interval
from pm25map.models.regional import common_factor as law
from pm25map.models.regional.copula import Copula, unit_vectors

DRAWS = 7200
SHARES = np.arange(1, 1001) / 1000
_SWEEP = (-3.5, 5.5)


def draw_noise(steps: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((steps + 1, draws), dtype=np.float32)


def simulate_shares(
    sample: np.ndarray, delta: float, limits: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the sample above their limits, and their probabilities, as (seasons, draws).

    `sample` holds scores (cells, steps), and `limits` the threshold's score (cells, seasons). The
    area's mean is swept evenly from low to very high, and not drawn, so that a share of once in a
    century is found as well as a common one.
    """
    model, vectors, seasons = Copula.fit(sample, delta), unit_vectors(sample), limits.shape[1]
    draws = noise.shape[1] // seasons
    sweep = np.interp(np.arange(draws) + 0.5, (0, draws), _SWEEP).astype(np.float32)
    noise = noise[:, : seasons * draws].copy()
    noise[:-1] += np.outer(model.direction, np.tile(sweep, seasons) - model.direction @ noise[:-1])
    levels = law.level(model.kinds(vectors)[:, None], limits).astype(np.float32)
    above = model.draw(vectors, noise).reshape(len(sample), seasons, draws) > levels[..., None]
    density = np.exp(-np.square(sweep, dtype=float) / 2)
    return above.mean(axis=0), np.tile(density / density.sum(), (seasons, 1))


def rates(shares: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The steps a year with at least each of `SHARES`, from shares that stand for so many."""
    reached = np.searchsorted(SHARES, shares.ravel() + 1e-9)
    return np.bincount(reached, steps.ravel(), len(SHARES) + 1)[:0:-1].cumsum()[::-1]


def rates_with_interval(
    sample: np.ndarray,
    delta: float,
    limits: np.ndarray,
    groups: np.ndarray,
    steps: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """`rates` and the two ends of their interval. Each season has so many `steps` in a year.

    `limits` are those of the whole record, and then of the record without each of the groups.
    """

    def replicate(own: np.ndarray, kept: np.ndarray) -> np.ndarray:
        shares, chances = simulate_shares(sample[:, kept], delta, own, noise[np.append(kept, True)])
        return rates(shares, chances * steps[:, None])

    fits = zip(limits, [groups >= 0, *(groups != g for g in np.unique(groups))], strict=True)
    found = in_threads(partial(replicate, *fit) for fit in fits)
    lower, upper = rate_interval(np.array(found), steps.sum())
    falling = np.minimum.accumulate(lower), np.maximum.accumulate(upper[::-1])[::-1]
    return np.array([found[0], *falling])


def share_at(rate: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The largest share that `rates`, along the last axis, reach once in each number of years."""
    return (rate[..., None, :] * periods[:, None] >= 1 - 1e-9).sum(axis=-1) / len(SHARES)
