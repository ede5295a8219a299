"""Local statistics of the censored scores, averaged over each window at each step."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from pm25map.estimator.kernels import large_empty
from pm25map.estimator.windows import Lag, Windows, along

MOMENTS = 4
"""The first statistics: the shares exceeding and censored, the mean score and its mean square."""

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# Added before taking logarithms: about the least that one cell of a window can contribute.
_SHARE, _ABSOLUTE, _SQUARE = 2e-3, 1e-4, 3e-6


def _lags(distances: set[int], reach: int) -> list[Lag]:
    return [(n * d, e * d) for d in sorted(distances) if 0 < d <= reach for n, e in _DIRECTIONS]


def pair_lags(window: int) -> list[Lag]:
    return _lags({1, 2, min(4, window // 2), window // 2, 3 * window // 4}, window - 1)


def triple_lags(window: int) -> list[Lag]:
    return _lags({1, 2, 3 * window // 8}, (window - 1) // 2)


def mirror_order(window: int) -> list[int]:
    """Where each statistic goes when east and west change places: the two diagonals swap."""
    order = list(range(MOMENTS))
    for lags, planes in ((pair_lags(window), 4), (triple_lags(window), 2)):
        first = len(order)
        for north, east in lags:
            start = first + planes * lags.index((north, -east) if north else (north, east))
            order += range(start, start + planes)
    return order


def floors(window: int) -> Tensor:
    """One small constant per statistic, below which its size means little."""
    moments = [_SHARE, _SHARE, _ABSOLUTE, _SQUARE]
    pairs = [_SHARE, _SHARE, _ABSOLUTE, _SQUARE] * len(pair_lags(window))
    return torch.tensor(moments + pairs + [_SHARE, _SQUARE] * len(triple_lags(window)))


def step_statistics(score: Tensor, valid: Tensor | None, windows: Windows) -> Tensor:
    """Statistics shaped (statistics, window rows, window columns, steps).

    After the moments come, per pair lag, the share of pairs that both exceed, the share with one
    exceeding, the absolute difference, and the squared difference where both exceed; then, per
    triple lag, the share of triples that exceed and their squared second difference. Means are
    over the groups that have values. `valid` is 0 or 1, may have one step for all, and is None
    where nothing is missing.
    """
    result = large_empty((len(floors(windows.size)), *windows.shape, score.shape[-1]), score)
    start = 0
    for planes, usable in _local_statistics(score, valid, windows.size):
        first = start
        for plane in planes:
            windows.mean(plane, out=result[start])
            start += 1
        if usable is not None:
            result[first:start] /= windows.mean(usable).clamp_(min=1e-9)
    return result


def _local_statistics(
    score: Tensor, valid: Tensor | None, window: int
) -> Iterator[tuple[Iterable[Tensor], Tensor | None]]:
    """Per kind of group of cells: its planes, each to be used before the next, and its mask."""
    above = torch.sign(score)
    yield (above, (1 if valid is None else valid) - above, score, score * score), valid
    for lag in pair_lags(window):
        usable = None if valid is None else _all(along(valid, lag))
        yield _pairs(along(score, lag), along(above, lag), usable), usable
    for lag in triple_lags(window):
        usable = None if valid is None else _all(along(valid, lag, 3))
        (a, b, c), every = along(score, lag, 3), _all(along(above, lag, 3))
        yield (every, (a + c).sub_(b, alpha=2).square_().mul_(every)), usable


def _pairs(scores: list[Tensor], above: list[Tensor], usable: Tensor | None) -> Iterator[Tensor]:
    """Two arrays serve for all four planes, so that they stay in the cache."""
    both = _all(above)
    yield both
    difference = torch.empty_like(both)
    for a, b in (above, scores):
        torch.sub(a, b, out=difference).abs_()
        yield difference if usable is None else difference.mul_(usable)
    yield difference.square_().mul_(both)


def _all(indicators: list[Tensor]) -> Tensor:
    product = indicators[0] * indicators[1]
    return product.mul_(indicators[2]) if len(indicators) == 3 else product
