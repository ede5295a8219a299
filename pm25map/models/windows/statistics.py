"""Local statistics of the censored scores, averaged over each window at each step."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from pm25map.models.windows.kernels import large_empty, pick, quickest
from pm25map.models.windows.windows import Array, Lag, Windows, along, as_type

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


def step_statistics(
    score: Tensor, valid: Tensor | None, windows: Windows, places: Tensor | None = None
) -> Tensor:
    """Statistics shaped (statistics, places), for places in (window rows, window columns, steps).

    After the moments come, per pair lag, the share of pairs that both exceed, the share with one
    exceeding, the absolute difference, and the squared difference where both exceed; then, per
    triple lag, the share of triples that exceed and their squared second difference. Means are
    over the groups that have values. `valid` holds bytes 0 or 1, may have one step for all, and is
    None where nothing is missing. Without `places`, all are given.
    """
    steps = score.shape[-1]
    if places is None:
        places = torch.arange(math.prod(windows.shape) * steps, device=score.device)
    result = large_empty((len(floors(windows.size)), len(places)), score)
    lines, wanted = iter(quickest(result)), quickest(places)
    mask = None if valid is None else quickest(valid)
    counted = wanted // steps if valid is not None and valid.shape[-1] == 1 else wanted
    for planes, usable in _local_statistics(quickest(score), mask, windows.size):
        if usable is not None:
            weight = 1 / as_type(pick(windows.total(usable), counted), "float32").clip(1e-9)
        for plane in planes:
            line = next(lines)
            line[:] = pick(windows.total(plane), wanted)
            line *= 1 / windows.groups(plane) if usable is None else weight
    return result


def _local_statistics(
    score: Array, valid: Array | None, window: int
) -> Iterator[tuple[Iterable[Array], Array | None]]:
    """Per kind of group of cells: its planes, each to be used before the next, and its mask.

    Half of the planes only count, and as bytes they take a quarter of the time.
    """
    above = as_type(score > 0, "uint8")
    yield (above, (1 if valid is None else valid) - above, score, score * score), valid
    for lag in pair_lags(window):
        usable = None if valid is None else _all(along(valid, lag))
        yield _pairs(along(score, lag), along(above, lag), usable), usable
    for lag in triple_lags(window):
        usable = None if valid is None else _all(along(valid, lag, 3))
        (a, b, c), every = along(score, lag, 3), _all(along(above, lag, 3))
        bend = a + c
        bend -= b
        bend -= b
        yield (every, _square_where(bend, every)), usable


def _pairs(scores: list[Array], above: list[Array], usable: Array | None) -> Iterator[Array]:
    both, one, difference = _all(above), above[0] ^ above[1], abs(scores[0] - scores[1])
    if usable is not None:
        one &= usable
        difference *= usable
    yield from (both, one, difference)
    yield _square_where(difference, both)


def _square_where(values: Array, marked: Array) -> Array:
    values *= values
    values *= marked
    return values


def _all(indicators: list[Array]) -> Array:
    product = indicators[0] & indicators[1]
    return product & indicators[2] if len(indicators) == 3 else product
