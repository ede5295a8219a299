"""The generalized Pareto distribution, fitted to many samples at once."""

import numpy as np

_GOLDEN = (5**0.5 - 1) / 2
_SEARCHES = 23  # each leaves 62% of the interval
_HEAVIEST = 1e4  # shape over scale, for excesses whose mean is 1


def fit_pareto(
    excesses: np.ndarray, prior: tuple[float, float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The most likely scale and shape for each row of excesses over a threshold.

    Given the ratio of shape to scale, the best shape has a closed form, so a search along that
    ratio alone finds the maximum (Grimshaw 1993). `prior` is the mean and standard deviation of a
    normal penalty on the shape. The shape stays above -1, below which there is no maximum.
    """
    mean = np.maximum(excesses.mean(axis=1), 1e-12)
    x = excesses / mean[:, None]
    by_rank = np.ascontiguousarray(x.T)  # sums over a long axis of samples are quicker
    bound = 1 / np.maximum(x.max(axis=1), 1)

    def solve(place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ratio = bound * np.expm1(np.where(np.abs(place) < 1e-6, 1e-6, place))
        shape = np.log1p(ratio.astype(x.dtype) * by_rank).mean(axis=0, dtype=x.dtype)
        scale = np.maximum(shape / ratio, 1e-12)
        cost = x.shape[1] * (np.log(scale) + shape)
        if prior:
            cost += np.square((shape - prior[0]) / prior[1]) / 2
        return np.where(shape > -1, cost, np.inf), scale, shape

    low, high = np.full(len(x), -8.0), np.log1p(_HEAVIEST / bound)
    best = low + _GOLDEN * (high - low)
    least = solve(best)[0]
    for _ in range(_SEARCHES):
        trial = low + high - best
        cost = solve(trial)[0]
        better = (cost < least) | (np.isinf(least) & (trial > best))
        best, worse = np.where(better, trial, best), np.where(better, best, trial)
        least = np.minimum(cost, least)
        low, high = np.where(worse < best, worse, low), np.where(worse < best, high, worse)
    _, scale, shape = solve(best)
    return scale * mean, shape


def pareto_excess(rarity: np.ndarray, scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The excess that this share of all excesses pass."""
    shape = np.where(np.abs(shape) < 1e-9, 1e-9, shape)
    return scale * np.expm1(-shape * np.log(rarity)) / shape
