"""Statistics of a step's field after undoing a shift and a scale that all its cells share.

A Huser-Wadsworth step is a Gaussian field on exponential margins, shifted by an unknown amount.
A fourth root makes an exponential nearly Gaussian, but only if it starts from the right origin. So
the statistics are taken from several origins below the window's lowest value, and a network weighs
them. They depend on the whole window, so neighbouring windows cannot share the work.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from pm25map.models.windows.windows import along

_ORIGINS = (0.006, 0.06, 0.5)  # below the lowest value, in mean heights above it
_AXES, _DIAGONALS = ((0, 1), (1, 0)), ((1, 1), (1, -1))
_DIFFERENCES = (
    (_AXES, (1, -1)),
    (_DIAGONALS, (1, -1)),
    (((0, 2), (2, 0)), (1, -1)),
    (_AXES, (1, -2, 1)),
    (_DIAGONALS, (1, -2, 1)),
    (_AXES, (1, -3, 3, -1)),
)
_FLOOR = 3e-5
WARPED = 3 + len(_ORIGINS) * (7 + 2 * len(_DIFFERENCES))
"""How many statistics there are."""


def warped_statistics(score: Tensor) -> Tensor:
    """Logarithms shaped (WARPED, steps), from one window's scores shaped (rows, columns, steps)."""
    above, lowest = score.sign(), score.amin(dim=(0, 1))
    # s + s^2 / 4 is nearly the excess on exponential margins. Factored, small rises keep digits.
    rise = (score - lowest) * (1 + (score + lowest) / 4)
    scale = _mean(rise) + 1e-7
    rise = rise / scale
    found = [lowest + 0.01, scale, rise.amax(dim=(0, 1)) + _FLOOR]
    whole = [
        [torch.stack(along(above, lag, len(weights))).prod(dim=0) for lag in lags]
        for lags, weights in _DIFFERENCES
    ]
    for origin in _ORIGINS:
        field = (rise + origin).sqrt_().sqrt_()
        found += [_mean(field.log()).exp(), *_level(field)]
        found += [square + _FLOOR for square in _roughness(field, above, whole)]
    return torch.stack(found).log_()


def _mean(plane: Tensor) -> Tensor:
    return plane.mean(dim=(0, 1))


def _level(field: Tensor) -> list[Tensor]:
    """The mean and the variance, over all cells and over the rim, which likelihoods weigh more."""
    mean, rim = _mean(field), torch.cat([field[0], field[-1], field[:, 0], field[:, -1]])[None]
    spreads = (_mean((cells - mean).square()) + _FLOOR for cells in (field, rim))
    return [mean, _mean(rim) / mean, *spreads]


def _roughness(field: Tensor, above: Tensor, whole: list[list[Tensor]]) -> Iterator[Tensor]:
    """Mean squared differences: over the groups that exceed in every cell, then over the others."""
    for (lags, weights), masks in zip(_DIFFERENCES, whole, strict=True):
        inside = partly = field.new_zeros(())
        for lag, mask in zip(lags, masks, strict=True):
            first, *others = along(field, lag, len(weights))
            for cells, weight in zip(others, weights[1:], strict=True):
                first = first.add(cells, alpha=weight)
            square = first.square_()
            inside, partly = inside + _mean(square * mask), partly + _mean(square * (1 - mask))
        yield from (inside, partly)
    twist = field.diff(dim=0).diff(dim=1)
    yield _mean(twist.square() * whole[0][0][1:] * whole[0][0][:-1])
    laplacian = field[1:-1].diff(2, dim=1) + field[:, 1:-1].diff(2, dim=0)
    yield _mean(laplacian.square() * above[1:-1, 1:-1])
