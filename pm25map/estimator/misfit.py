"""A score for how unlike the model's own simulations a window is.

An autoregressive Gaussian model, fitted to simulations alone, predicts each of a window's summary
statistics from those before it. The score grows with the squared standardized errors, and is
scaled so that simulations with the same conditions and estimates have their median at 0 and their
95% point at 1.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pm25map.estimator.bodies import Standardize
from pm25map.estimator.conditions import CONDITIONS
from pm25map.estimator.windows import Windows, along
from pm25map.margins.ranks import Exceedances, deal

UNEVENNESS = 2


def unevenness(score: np.ndarray, data: Exceedances, windows: Windows) -> np.ndarray:
    """How much the roughness varies within each window, eastwards and northwards.

    Window means cannot see a seam or a repeated cell; a stationary model has neither. `score`
    may leave out the steps of `data` that have no exceedance.
    """
    if data.parts > 1:  # chance unevenness falls with length, and one part's is what is expected
        score = data.score.take(deal(data.score.shape[-1], data.parts)[0], axis=-1)
    columns = []
    for lag in ((0, 1), (1, 0)):
        pairs = np.logical_and(*along(data.land, lag))
        difference = np.subtract(*along(score, lag))
        roughness = np.abs(difference, out=difference).sum(axis=-1, dtype=float) * pairs
        mean, square = windows.ratio(roughness, pairs), windows.ratio(roughness**2, pairs)
        columns.append(np.log(np.maximum(square / (mean**2 + 1e-8) - 1, 0) + 1e-3))
    return np.stack(columns, axis=-1).astype(np.float32)


class _Masked(nn.Linear):
    """A layer whose outputs see only the inputs of their own order or below."""

    mask: Tensor

    def __init__(self, order_in: Tensor, order_out: Tensor) -> None:
        super().__init__(len(order_in), len(order_out))
        self.register_buffer("mask", order_out[:, None] >= order_in, persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        return functional.linear(values, self.weight * self.mask, self.bias)


class Misfit(nn.Module):
    def __init__(self, statistics: int, parameters: int, hidden: int) -> None:
        super().__init__()
        size = statistics + UNEVENNESS
        self.standardize = Standardize(size)
        inputs = torch.cat([torch.zeros(CONDITIONS), torch.arange(1.0, size + 1)])
        middle = (torch.linspace(0, 1, hidden) ** 2 * (size - 1)).floor()
        outputs = torch.arange(float(size))
        self.direct = _Masked(inputs, outputs)
        self.network = nn.Sequential(
            _Masked(inputs, middle), nn.SiLU(), _Masked(middle, outputs.repeat(2))
        )
        self.typical = nn.Sequential(
            nn.Linear(CONDITIONS + parameters, 32), nn.SiLU(), nn.Linear(32, 2)
        )

    def errors(self, statistics: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Standardized prediction errors, and the logarithms of their scales."""
        values = self.standardize(statistics)
        inputs = torch.cat([conditions, values], dim=-1)
        shift, spread = self.network(inputs).chunk(2, dim=-1)
        log_scale = 3 * torch.tanh(spread / 3) - 2
        return (values - self.direct(inputs) - shift) * torch.exp(-log_scale), log_scale

    def distance(self, statistics: Tensor, conditions: Tensor) -> Tensor:
        return self.errors(statistics, conditions)[0].square().mean(dim=-1).log()

    def marks(self, conditions: Tensor, estimates: Tensor) -> tuple[Tensor, Tensor]:
        """The median of the distance among simulations, and the way from there to the 95% point."""
        median, width = self.typical(torch.cat([conditions, estimates], dim=-1)).unbind(dim=-1)
        return median, functional.softplus(width) + 0.05

    def forward(self, statistics: Tensor, conditions: Tensor, estimates: Tensor) -> Tensor:
        median, width = self.marks(conditions, estimates)
        return (self.distance(statistics, conditions) - median) / width
