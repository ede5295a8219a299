"""The current rate of episodes, from their counts in each year of the record.

The yearly counts of the worst episodes are tested for a step, a slope or a hump. The test permutes
whole years, since one bad year may bring many episodes. If they show a change, the record is split
at the step that fits best, and its later part is tested again (binary segmentation). Only the years
since the last change give the rate, and nothing is extrapolated.

With so few episodes, the test can miss a large change or find a false one. The interval therefore
also spans the last year's rate under every trend that fits the counts (Bayesian model averaging).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_FEWEST_TESTED = 30  # episodes, or two for each year if that is more
_LEVEL = 0.02  # the significance level
_PERMUTATIONS = 2000
_LEAST_EXPOSURE = 0.5  # a year is tested only if the record covers more than this share of it
_FEWEST_BEFORE, _FEWEST_AFTER = 3, 5  # years; a shorter lull may be one phase of El Niño
_COURSES = 4000  # trends that are drawn from the prior
_CHANGE = 2.0  # the prior standard deviation of each kind of change in the log rate
_TAILS = np.array([0.025, 0.975])


class Rates(NamedTuple):
    """Episodes a year that are at least as severe as each, with 95% intervals."""

    rate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    first_year: int
    """The index of the first year that counts. It is 0 if the rate has not changed."""
    tested: int
    """How many of the worst episodes were searched for a change."""
    recent: int
    """How many of those came in the years that count."""


def current_rates(severity: np.ndarray, year: np.ndarray, exposure: np.ndarray) -> Rates:
    """From the episodes' severities in descending order, the indices of their years, and the share
    of each year that the record covers."""
    if not len(severity):
        return Rates(severity, severity, severity, 0, 0, 0)
    count = np.searchsorted(-severity, -severity, side="right")
    tested = count[min(max(_FEWEST_TESTED, 2 * len(exposure)), len(count)) - 1]
    yearly = np.bincount(year[:tested], minlength=len(exposure))

    def since(first: int) -> tuple[np.ndarray, np.ndarray]:
        """The rates in the years from `first`, and the log ratios of their intervals' ends."""
        # The worst episodes are too few to show a change, so they follow that of the tested ones.
        pool = np.maximum(count, tested)
        # A count of zero becomes half of a cluster of episodes, as under Jeffreys' prior.
        recent = np.cumsum(year >= first)[pool - 1].clip(0.5 * _dispersion(yearly) if first else 0)
        rate = count / pool * recent / exposure[first:].sum()
        information = 1 / (1 / count - 1 / pool + 1 / recent)  # an equally precise count
        shape = information / _crowding(year, count, exposure, first)
        return rate, np.log(special.gammaincinv(shape, _TAILS[:, None]) / shape)

    first = _last_change(yearly, exposure)
    rate, margins = since(first)
    mean_rate, mean_margins = since(0)
    change, change_margins = _change_to_last_year(yearly, exposure)
    last_margins = np.hypot(mean_margins, change_margins[:, None]) * [[-1], [1]]
    ends = np.vstack([rate * np.exp(margins), mean_rate * np.exp(change + last_margins)])
    recent = int(yearly[first:].sum())
    return Rates(rate, ends.min(axis=0), ends.max(axis=0), first, int(tested), recent)


def _change_to_last_year(counts: np.ndarray, exposure: np.ndarray) -> tuple[float, np.ndarray]:
    """The log of the last year's rate over the mean rate: its posterior median, and the distances
    from that to the ends of its 95% interval.

    Under the prior, the log rate has a slope, a bend and a step, each with a chance of a half.
    Trends that are drawn from it are weighted by their quasi-likelihood.
    """
    rng, time = np.random.default_rng(0), np.linspace(-1, 1, len(counts))
    sizes = rng.normal(0, _CHANGE, (3, _COURSES, 1))
    slope, bend, step = sizes * rng.integers(2, size=sizes.shape)
    logs = slope * time / 2 + bend * time**2 + step * (time > rng.uniform(-1, 1, (_COURSES, 1)))
    logs -= np.log(np.exp(logs) @ exposure / exposure.sum())[:, None]
    logs = logs[np.argsort(logs[:, -1])]
    cumulative = np.cumsum(special.softmax(logs @ counts / _dispersion(counts)))
    median, *ends = logs[np.searchsorted(cumulative, [0.5, *_TAILS]), -1]
    return median, np.array(ends) - median


def _crowding(year: np.ndarray, count: np.ndarray, exposure: np.ndarray, first: int) -> np.ndarray:
    """For each severity, the overdispersion of the yearly counts since the `first` year."""
    order = np.argsort(year, kind="stable")
    worse_in_year = np.empty_like(order)
    worse_in_year[order] = np.arange(len(year)) - np.searchsorted(year[order], year[order])
    is_recent, length = year >= first, exposure[first:].sum()
    squares = np.cumsum((2 * worse_in_year + 1) * is_recent)[count - 1]
    total = np.cumsum(is_recent)[count - 1]
    return ((squares / total.clip(1) - total / length) / max(1 - 1 / length, 0.5)).clip(1)


def _last_change(counts: np.ndarray, exposure: np.ndarray) -> int:
    """The index of the first year after the last change that is significant, or 0."""
    years = np.flatnonzero(exposure > _LEAST_EXPOSURE)
    splits = np.arange(_FEWEST_BEFORE, len(years) - _FEWEST_AFTER + 1)
    if not splits.size:
        return 0
    roots = np.sqrt(counts[years] / exposure[years])  # the square root stabilizes the variance
    time = np.linspace(-1, 1, len(years))
    after = np.arange(len(years)) >= splits[:, None]
    shapes = np.vstack([after, time, time**2])
    shapes -= shapes.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    shuffled = np.random.default_rng(0).permuted(np.tile(roots, (_PERMUTATIONS, 1)), axis=1)
    fits = np.abs(shapes @ roots)
    if np.mean(np.abs(shuffled @ shapes.T).max(axis=1) >= fits.max() - 1e-9) > _LEVEL:
        return 0
    first = int(years[splits[fits[: len(splits)].argmax()]])
    return first + _last_change(counts[first:], exposure[first:])


def _dispersion(counts: np.ndarray) -> float:
    """The overdispersion of yearly counts, from successive differences, which leave out a trend."""
    return max(np.square(np.diff(counts)).sum() / max(2 * counts.sum(), 1), 1)
