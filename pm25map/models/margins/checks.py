"""Check each fitted distribution against the counts of its own record."""

from typing import Any

import numpy as np
from scipy import special

from pm25map.errors import notice
from pm25map.models.margins.distributions import Distributions
from pm25map.record.land import count_steps
from pm25map.record.timeline import Timeline

_MOST_STEPS = 100  # at which the fitted chances are summed
_FEWEST_BETWEEN = 20
_FACTOR, _DEVIATIONS = 1.5, 4  # the square root of a Poisson count has a deviation of one half
_HIGH_RANK = 5
_GOLDEN = (5**0.5 - 1) / 2


def poor_fits(
    fitted: Distributions, values: np.ndarray, timeline: Timeline, threshold: float | None
) -> np.ndarray:
    """Which records (cells, steps) have too few values for a tail, or pass some value far more or
    less often than their fits say: their 90th percentile, their fifth highest, or the threshold."""
    finite, steps = np.isfinite(values), values.shape[1]
    count, ordered = count_steps(finite), np.sort(values, axis=1)
    some = np.arange(steps)
    if steps > _MOST_STEPS:  # even steps could follow one season or hour
        some = (np.arange(_MOST_STEPS) * _GOLDEN % 1 * steps).astype(int)
    dated, seen = fitted.on(timeline.take(some)), finite[:, some]
    places = (0.9 * count).astype(int), (count - _HIGH_RANK).clip(0)
    tried: list[Any] = [np.take_along_axis(ordered, place[:, None], axis=1) for place in places]
    poor = (
        count_steps((values > dated.bounds.floor) & (values < dated.bounds.cap)) < _FEWEST_BETWEEN
    )
    for value in tried if threshold is None else [*tried, threshold]:
        chance = (special.ndtr(-dated.score(value)) * seen).sum(axis=1) / seen.sum(axis=1).clip(1)
        counts = chance * count, count_steps(values > value)
        fewer, more = np.minimum(*counts), np.maximum(*counts)
        poor |= (more > _FACTOR * fewer) & (2 * (more**0.5 - fewer**0.5) > _DEVIATIONS)
    return poor


def note_poor_fits(poor: float, checked: float, where: str, places: str = "cells") -> None:
    if poor:
        notice(
            f"In {poor:,.0f} of {checked:,.0f} {places} the fit disagrees with the record's own "
            f"counts, or has under {_FEWEST_BETWEEN} values to go by: see {where}."
        )
