"""The body of a DeepSets network, which turns each step into terms that are summed over time.

A step with no exceedance in the window has terms of zero, so it can be skipped. The first
`fixed_size` terms are statistics without weights, and the others are learned.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from pm25map.errors import EstimatorError
from pm25map.models.windows.kernels import Dense, linear, log_, planes_last
from pm25map.models.windows.window_means import MOMENTS, floors, step_inputs, window_means
from pm25map.models.windows.windows import Windows, along

_CUT_CELLS = 200_000  # the most cells, over all windows, that are copied out at once

_FROM_SIXTEEN = ((64, 10), (128, 5), (256, 3))
CNN_LAYERS = {
    4: ((64, 2), (128, 2), (256, 2)),
    6: ((128, 3), (256, 3), (256, 2)),
    8: ((64, 5), (128, 3), (256, 2)),
    16: _FROM_SIXTEEN,
    24: ((32, 9), *_FROM_SIXTEEN),
    32: ((32, 17), *_FROM_SIXTEEN),
}
"""Channels and kernel size of each unpadded convolution, from Richards et al. (2024)."""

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
"""The number of `warped_statistics`."""


class Standardize(nn.Module):
    """A fixed shift and scale, set once from the training data."""

    centre: Tensor
    scale: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("scale", torch.ones(size))

    def fit(self, sample: Tensor) -> None:
        """Set the shift and scale. A constant input gets scale zero, so it is ignored."""
        spread = sample.std(dim=0)
        self.centre.copy_(sample.mean(dim=0))
        self.scale.copy_(torch.where(spread > 1e-4, 1 / spread.clamp(min=0.02), 0.0))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.centre) * self.scale

    def fold_into(self, layer: nn.Linear) -> tuple[Tensor, Tensor]:
        """Return the weight and bias of layer(self(values)), to save two passes over them."""
        weight = layer.weight * self.scale
        return weight, layer.bias - weight @ self.centre


class Body(nn.Module, ABC):
    """The interface of a body. It serves two callers.

    Training passes single windows, through `rows`, `inputs`, `fixed` and `learned`. Maps pass whole
    tiles, through `describe` and `terms`. Scores are shaped (rows, columns, steps), and are
    negative where a value is missing.
    """

    fixed_size: int
    learned_size: int
    summary_size: int

    @abstractmethod
    def rows(self, score: Tensor) -> Tensor:
        """Turn one window's scores into one row for each step. No weights are involved."""

    def inputs(self, rows: Tensor) -> Tensor:
        """Reduce rows to what `learned` reads. Rows that are already reduced stay as they are."""
        return rows

    @abstractmethod
    def fixed(self, rows: Tensor) -> Tensor:
        """Return the terms that have no weights, shaped (steps, fixed_size)."""

    @abstractmethod
    def learned(self, rows: Tensor, conditions: Tensor, owner: Tensor) -> Tensor:
        """Return the learned terms. `owner` gives each row's line of `conditions`."""

    @abstractmethod
    def describe(self, score: Tensor, windows: Windows, places: Tensor) -> Tensor:
        """Do the work that a tile's windows share, and return a column for each of `places`.

        `places` are flat indices into (window rows, window columns, steps).
        """

    @abstractmethod
    def terms(self, described: Tensor, conditions: Tensor) -> list[Tensor]:
        """Turn a description (..., windows, steps) into pieces shaped (terms, windows, steps)."""

    @abstractmethod
    def summary(self, sums: Tensor, steps: Tensor) -> Tensor:
        """Turn the terms' sums over a record of so many steps into the head's input."""

    @abstractmethod
    def pull_back(self, slopes: Tensor, sums: Tensor, steps: Tensor) -> Tensor:
        """Apply the chain rule to `summary`.

        From derivatives with respect to the summary, shaped (windows, outputs, summary_size),
        return those with respect to the sums.
        """


class PooledBody(Body):
    """Window means of local statistics, and a small network on their logarithms."""

    floor: Tensor
    summary_floor: Tensor

    def __init__(
        self, window: int, conditions: int, hidden: int, learned: int, inputs: int | None = None
    ) -> None:
        super().__init__()
        floor = floors(window)
        self.window = window
        self.fixed_size = len(floor)
        self.learned_size = learned
        self.summary_size = len(floor) - MOMENTS + learned
        summary_floor = torch.cat([floor[MOMENTS:] / 2, torch.full((learned,), 0.05)])
        self.register_buffer("floor", floor)
        self.register_buffer("summary_floor", summary_floor)
        self.standardize = Standardize(inputs or len(floor))
        self.first = nn.Linear(inputs or len(floor), hidden)
        self.from_conditions = nn.Linear(conditions, hidden, bias=False)
        self.second = Dense(hidden, learned)

    def rows(self, score: Tensor) -> Tensor:
        one = Windows(score.shape, self.window)
        steps = torch.arange(score.shape[-1])
        return log_(window_means(score, one, steps).picked.T + self.floor)

    def fixed(self, rows: Tensor) -> Tensor:
        return (rows.exp() - self.floor).clamp_(min=0)

    def learned(self, rows: Tensor, conditions: Tensor, owner: Tensor) -> Tensor:
        shifts = self.from_conditions(conditions).index_select(0, owner)
        return self.second(self._hidden(self.inputs(rows), shifts)).relu_()

    def _hidden(self, inputs: Tensor, shifts: Tensor) -> Tensor:
        """`shifts` is what the conditions add to the first layer."""
        hidden = linear(inputs, *self.standardize.fold_into(self.first))
        return functional.silu(hidden.add_(shifts), inplace=True)

    def describe(self, score: Tensor, windows: Windows, places: Tensor) -> Tensor:
        return window_means(score, windows, places).picked

    def terms(self, described: Tensor, conditions: Tensor) -> list[Tensor]:
        learned = self._learned(self._input_planes(described), conditions)
        is_busy = described[0, ..., None].sign()
        return [described[: self.fixed_size], learned.mul_(is_busy).movedim(-1, 0)]

    def _input_planes(self, described: Tensor) -> Tensor:
        """What the network reads of each step, shaped (inputs, windows, steps)."""
        return log_(described + self.floor[:, None, None])

    def _learned(self, planes: Tensor, conditions: Tensor) -> Tensor:
        """Return the learned terms (windows, steps, terms) of the `_input_planes`.

        The caller must leave out the steps without an exceedance.
        """
        shifts = self.from_conditions(conditions)[:, None]
        return self.second(self._hidden(planes_last(planes), shifts)).relu_()

    def summary(self, sums: Tensor, steps: Tensor) -> Tensor:
        # With ranks, the moments' sums are constant in training and vary only between resamples.
        # So the other sums are divided by the exceedances, and the moments are dropped.
        return log_(
            torch.addcdiv(self.summary_floor, sums[..., MOMENTS:], sums[..., :1].clamp(min=1e-6))
        )

    def pull_back(self, slopes: Tensor, sums: Tensor, steps: Tensor) -> Tensor:
        amount, others = sums[:, None, :1], sums[:, None, MOMENTS:]
        along_others = slopes / (others + self.summary_floor * amount)
        along_amount = -(along_others * others).sum(dim=-1, keepdim=True) / amount
        return torch.cat([functional.pad(along_amount, (0, MOMENTS - 1)), along_others], dim=-1)


class ThinBody(PooledBody):
    """A pooled body whose network reads only the `step_inputs`.

    The head still gets the sums of all statistics.
    """

    pairs: Tensor
    input_floor: Tensor

    def __init__(self, window: int, conditions: int, hidden: int, learned: int) -> None:
        pairs = torch.tensor(step_inputs(window)).T
        super().__init__(window, conditions, hidden, learned, pairs.shape[1])
        self.register_buffer("pairs", pairs.contiguous(), persistent=False)
        self.register_buffer("input_floor", self.floor[pairs[0]], persistent=False)

    def inputs(self, rows: Tensor) -> Tensor:
        if rows.shape[1] < self.fixed_size:
            return rows
        return torch.logaddexp(*(rows.index_select(1, side) for side in self.pairs)) - math.log(2)

    def _input_planes(self, described: Tensor) -> Tensor:
        one, other = (described.index_select(0, side) for side in self.pairs)
        return log_(one.lerp_(other, 0.5).add_(self.input_floor[:, None, None]))

    def learned_sums(self, inputs: Tensor, conditions: Tensor) -> Tensor:
        """Sum the learned terms over the steps, to the shape (windows, terms).

        `inputs` holds the `step_inputs`, shaped (inputs, windows, steps).
        """
        learned = self._learned(log_(inputs + self.input_floor[:, None, None]), conditions)
        return (inputs[0, :, None].sign() @ learned)[:, 0]


class WarpedBody(PooledBody):
    """A pooled body whose network is deeper, and also reads the `warped_statistics`."""

    def __init__(self, window: int, conditions: int, hidden: int, learned: int) -> None:
        super().__init__(window, conditions, hidden, learned, len(floors(window)) + WARPED)
        self.middle = nn.Linear(hidden, hidden)

    def rows(self, score: Tensor) -> Tensor:
        return torch.cat([super().rows(score), warped_statistics(score.relu()).T], dim=1)

    def fixed(self, rows: Tensor) -> Tensor:
        return super().fixed(rows[:, : self.fixed_size])

    def _hidden(self, inputs: Tensor, shifts: Tensor) -> Tensor:
        hidden = super()._hidden(inputs, shifts)
        return hidden + functional.silu(self.middle(hidden), inplace=True)

    def describe(self, score: Tensor, windows: Windows, places: Tensor) -> Tensor:
        cut = score.unfold(0, self.window, windows.stride).unfold(1, self.window, windows.stride)
        steps = score.shape[-1]
        columns = windows.shape[1]
        warped = []
        for some in places.split(_CUT_CELLS // self.window**2):
            cells = cut[some // steps // columns, some // steps % columns, some % steps]
            warped.append(warped_statistics(cells.permute(1, 2, 0).contiguous()))
        return torch.cat([super().describe(score, windows, places), torch.cat(warped, 1)])

    def _input_planes(self, described: Tensor) -> Tensor:
        fixed, warped = described.split([self.fixed_size, WARPED])
        return torch.cat([super()._input_planes(fixed), warped])


class ConvolutionalBody(Body):
    """The paper's CNN on two channels: the censored score and the indicator of censoring."""

    fixed_size, learned_size, summary_size = 0, 256, 256

    def __init__(self, window: int) -> None:
        super().__init__()
        if window not in CNN_LAYERS:
            raise EstimatorError(
                f"The paper has no CNN for windows of {window} cells: choose a size from "
                f"{', '.join(map(str, CNN_LAYERS))}, or the pooled architecture."
            )
        self.window = window
        self.layers = nn.Sequential()
        before = 2
        for channels, kernel in CNN_LAYERS[window]:
            self.layers.extend([nn.Conv2d(before, channels, kernel), nn.ReLU(inplace=True)])
            before = channels

    def convolve(self, fields: Tensor) -> Tensor:
        """Features (steps, 256, window rows, window columns) of scores (steps, rows, columns)."""
        channels_last = torch.stack([fields, 1 - fields.sign()], dim=-1)
        return self.layers(channels_last.permute(0, 3, 1, 2))

    def _quiet(self, like: Tensor) -> Tensor:
        """The features of a step without an exceedance."""
        return self.convolve(like.new_zeros((1, self.window, self.window))).flatten()

    def rows(self, score: Tensor) -> Tensor:
        return score.relu().permute(2, 0, 1)

    def fixed(self, rows: Tensor) -> Tensor:
        return rows.new_zeros((len(rows), 0))

    def learned(self, rows: Tensor, conditions: Tensor, owner: Tensor) -> Tensor:
        return self.convolve(rows).flatten(1) - self._quiet(rows)

    def describe(self, score: Tensor, windows: Windows, places: Tensor) -> Tensor:
        every = slice(None, None, windows.stride)
        batches = score.permute(2, 0, 1).split(64)
        features = torch.cat([self.convolve(batch)[..., every, every] for batch in batches])
        picked = features.permute(1, 2, 3, 0).flatten(1).index_select(1, places)
        return picked - self._quiet(score)[:, None]

    def terms(self, described: Tensor, conditions: Tensor) -> list[Tensor]:
        return [described]

    def summary(self, sums: Tensor, steps: Tensor) -> Tensor:
        return sums / steps + self._quiet(sums)

    def pull_back(self, slopes: Tensor, sums: Tensor, steps: Tensor) -> Tensor:
        return slopes / steps[:, None]


def warped_statistics(score: Tensor) -> Tensor:
    """Describe each step's field after undoing a shift and a scale that all its cells share.

    A Huser-Wadsworth step is a Gaussian field on exponential margins, shifted by an unknown amount.
    A fourth root makes an exponential nearly Gaussian, but only from the right origin. So the
    statistics are computed from several origins below the window's lowest value, and the network
    weighs them. They depend on the whole window, so neighbouring windows cannot share the work.

    Takes one window's scores (rows, columns, steps), and returns logarithms shaped (WARPED, steps).
    """
    above = score.sign()
    lowest = score.amin(dim=(0, 1))
    # s + s^2 / 4 is nearly the excess on exponential margins. Factoring it avoids cancellation.
    rise = (score - lowest) * (1 + (score + lowest) / 4)
    scale = _mean(rise) + 1e-7
    rise = rise / scale
    statistics = [lowest + 0.01, scale, rise.amax(dim=(0, 1)) + _FLOOR]
    all_exceed = [
        [torch.stack(along(above, lag, len(weights))).prod(dim=0) for lag in lags]
        for lags, weights in _DIFFERENCES
    ]
    for origin in _ORIGINS:
        field = (rise + origin).sqrt_().sqrt_()
        statistics += [_mean(field.log()).exp(), *_level(field)]
        statistics += [square + _FLOOR for square in _roughness(field, above, all_exceed)]
    return torch.stack(statistics).log_()


def _mean(plane: Tensor) -> Tensor:
    return plane.mean(dim=(0, 1))


def _level(field: Tensor) -> list[Tensor]:
    """Return means and variances over all cells, and over the rim, which likelihoods weigh more."""
    mean = _mean(field)
    rim = torch.cat([field[0], field[-1], field[:, 0], field[:, -1]])[None]
    spreads = (_mean((cells - mean).square()) + _FLOOR for cells in (field, rim))
    return [mean, _mean(rim) / mean, *spreads]


def _roughness(field: Tensor, above: Tensor, all_exceed: list[list[Tensor]]) -> Iterator[Tensor]:
    """Yield mean squared differences, over the groups whose cells all exceed and over the rest."""
    for (lags, weights), masks in zip(_DIFFERENCES, all_exceed, strict=True):
        inside = partly = field.new_zeros(())
        for lag, mask in zip(lags, masks, strict=True):
            first, *others = along(field, lag, len(weights))
            for cells, weight in zip(others, weights[1:], strict=True):
                first = first.add(cells, alpha=weight)
            square = first.square_()
            inside, partly = inside + _mean(square * mask), partly + _mean(square * (1 - mask))
        yield from (inside, partly)
    twist = field.diff(dim=0).diff(dim=1)
    yield _mean(twist.square() * all_exceed[0][0][1:] * all_exceed[0][0][:-1])
    laplacian = field[1:-1].diff(2, dim=1) + field[:, 1:-1].diff(2, dim=0)
    yield _mean(laplacian.square() * above[1:-1, 1:-1])
