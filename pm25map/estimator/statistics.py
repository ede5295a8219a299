"""Local statistics of the censored scores, averaged over each window at each step."""

import torch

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


def floors(window: int) -> torch.Tensor:
    """One small constant per statistic, below which its size means little."""
    moments = [_SHARE, _SHARE, _ABSOLUTE, _SQUARE]
    pairs = [_SHARE, _SHARE, _ABSOLUTE, _SQUARE] * len(pair_lags(window))
    return torch.tensor(moments + pairs + [_SHARE, _SQUARE] * len(triple_lags(window)))


def step_statistics(
    score: torch.Tensor, valid: torch.Tensor | None, windows: Windows
) -> torch.Tensor:
    """Statistics shaped (statistics, window rows, window columns, steps).

    After the moments come, per pair lag, the share of pairs that both exceed, the share with one
    exceeding, the absolute difference, and the squared difference where both exceed; then, per
    triple lag, the share of triples that exceed and their squared second difference. Means are
    over the groups that have values. `valid` is 0 or 1, may have one step for all, and is None
    where nothing is missing.
    """
    pairs, triples = pair_lags(windows.size), triple_lags(windows.size)
    count = MOMENTS + 4 * len(pairs) + 2 * len(triples)
    result = score.new_empty((count, *windows.shape, score.shape[-1]))
    blocks = iter(result.split([MOMENTS] + [4] * len(pairs) + [2] * len(triples)))
    scratch = score.new_empty(4 * score.numel())
    above = torch.sign(score)

    def planes_like(view: torch.Tensor, number: int) -> torch.Tensor:
        return scratch[: number * view.numel()].view(number, *view.shape)

    def average(planes: torch.Tensor, usable: torch.Tensor | None) -> None:
        means = windows.mean(planes, out=next(blocks))
        if usable is not None:
            means /= windows.mean(usable[None]).clamp_(min=1e-9)

    censored = (1 if valid is None else valid) - above
    average(torch.stack([above, censored, score, score * score]), valid)

    for lag in pairs:
        (a, b), (a_above, b_above) = along(score, lag), along(above, lag)
        both, one, absolute, square = planes = planes_like(a, 4)
        torch.mul(a_above, b_above, out=both)
        torch.sub(a_above, b_above, out=one)
        torch.sub(a, b, out=absolute)
        torch.mul(absolute, both, out=square).mul_(absolute)
        planes[1:3].abs_()
        usable = None if valid is None else torch.mul(*along(valid, lag))
        if usable is not None:
            planes[1:3] *= usable
        average(planes, usable)

    for lag in triples:
        a, b, c = along(score, lag, 3)
        every, square = planes = planes_like(a, 2)
        _product(along(above, lag, 3), every)
        torch.add(a, c, out=square).sub_(b, alpha=2).square_().mul_(every)
        average(planes, None if valid is None else _product(along(valid, lag, 3)))
    return result


def _product(three: list[torch.Tensor], out: torch.Tensor | None = None) -> torch.Tensor:
    return torch.mul(three[0], three[1], out=out).mul_(three[2])
