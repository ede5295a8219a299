"""Which local statistics of the censored scores the networks read. `window_means` computes them.

The first four are moments of single cells. Then come, per pair lag, the share of pairs that both
exceed, the share with one exceeding, the absolute difference, and the squared difference where both
exceed. Last come, per triple lag, the share of triples that exceed and their squared second
difference. Means are over the groups of cells that have values.
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from pm25map.models.windows.windows import Lag

MOMENTS = 4
"""The first statistics: the shares exceeding and censored, the mean score and its mean square."""

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# Added to the mean of each of a stencil's terms before its logarithm is taken. Each is about the
# least that one cell of a window can contribute.
_FLOORS = 2e-3, 2e-3, 1e-4, 3e-6


class Stencil(NamedTuple):
    """Cells in a line, each `lag` from the last, and the weights of their finite difference."""

    lag: Lag
    weights: tuple[int, ...]
    statistics: tuple[int, int, int, int]
    """The numbers of the statistics that are the means of its four terms, or -1 for an unused one.
    The terms are that all cells exceed, that only some do, the absolute finite difference, and its
    square where all exceed."""


def _lags(distances: set[int], reach: int) -> list[Lag]:
    return [(n * d, e * d) for d in sorted(distances) if 0 < d <= reach for n, e in _DIRECTIONS]


def pair_lags(window: int) -> list[Lag]:
    return _lags({1, 2, min(4, window // 2), window // 2, 3 * window // 4}, window - 1)


def triple_lags(window: int) -> list[Lag]:
    return _lags({1, 2, 3 * window // 8}, (window - 1) // 2)


@cache
def stencils(window: int) -> list[Stencil]:
    """The single cell, the pairs and the triples, in the order of their statistics."""
    result, first = [Stencil((0, 0), (1,), (0, 1, 2, 3))], MOMENTS
    for lag in pair_lags(window):
        result.append(Stencil(lag, (1, -1), (first, first + 1, first + 2, first + 3)))
        first += 4
    for lag in triple_lags(window):
        result.append(Stencil(lag, (1, -2, 1), (first, -1, -1, first + 1)))
        first += 2
    return result


def statistic_count(window: int) -> int:
    return stencils(window)[-1].statistics[-1] + 1


def mirror_order(window: int) -> list[int]:
    """Where each statistic goes when east and west change places: the two diagonals swap."""
    numbers = {stencil[:2]: stencil.statistics for stencil in stencils(window)}
    return [
        number
        for (north, east), weights in numbers
        for number in numbers[(north, -east if north else east), weights]
        if number >= 0
    ]


@cache
def step_inputs(window: int) -> list[tuple[int, int]]:
    """What a thin network reads at each step: means of two statistics, given by their places.

    Most are the means of the two diagonal directions, which hardly depend on the ellipse. The
    moments, the absolute differences up to 4 cells apart and the nearest second differences are
    read singly, and so are given twice. Without those the ellipse has 5 to 13% more error.
    """
    pairs, single = pair_lags(window), list(range(MOMENTS))
    single += [MOMENTS + 4 * k + 2 for k, lag in enumerate(pairs) if max(lag) <= 4]
    single += [MOMENTS + 4 * len(pairs) + 2 * k + 1 for k in range(len(_DIRECTIONS))]
    return [
        (place, place if place in single else mirrored)
        for place, mirrored in enumerate(mirror_order(window))
        if place in single or place < mirrored
    ]


def inputs_mirror_order(window: int) -> list[int]:
    """`mirror_order` for the `step_inputs`."""
    inputs, order = step_inputs(window), mirror_order(window)
    lines = {place: line for line, pair in enumerate(inputs) for place in pair}
    return [lines[order[place]] for place, _ in inputs]


def floors(window: int) -> Tensor:
    """One small constant per statistic, below which its size means little."""
    used = torch.tensor([stencil.statistics for stencil in stencils(window)]) >= 0
    return torch.tensor(_FLOORS).expand(used.shape)[used]
