"""A score for how unlike the model's own simulations a window is.

An autoregressive Gaussian model, fitted to simulations alone, predicts each of a window's summary
statistics from those before it. The score grows with the squared standardized errors, and is
scaled so that simulations with the same conditions and estimates have their median at 0 and their
95% point at 1.

That test spreads its power over a hundred statistics, and misses the little noise that is enough
to bias range and smoothness. So a realistic network without a nugget, as in files of format 2,
also has a classifier for that one harm.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pm25map.models.windows.bodies import Standardize
from pm25map.models.windows.kernels import linear


class _Masked(nn.Linear):
    """A layer whose outputs see only the inputs of their own order or below."""

    mask: Tensor

    def __init__(self, order_in: Tensor, order_out: Tensor) -> None:
        super().__init__(len(order_in), len(order_out))
        self.register_buffer("mask", order_out[:, None] >= order_in, persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        return linear(values, self.weight * self.mask, self.bias)


class Misfit(nn.Module):
    def __init__(self, size: int, conditions: int, parameters: int, hidden: int) -> None:
        super().__init__()
        self.conditions = conditions  # any further ones are among the statistics
        self.standardize = Standardize(size)
        inputs = torch.cat([torch.zeros(conditions), torch.arange(1.0, size + 1)])
        middle = (torch.linspace(0, 1, hidden) ** 2 * (size - 1)).floor()
        outputs = torch.arange(float(size))
        self.direct = _Masked(inputs, outputs)
        self.network = nn.Sequential(
            _Masked(inputs, middle), nn.SiLU(), _Masked(middle, outputs.repeat(2))
        )
        self.typical = nn.Sequential(
            nn.Linear(conditions + parameters, 32), nn.SiLU(), nn.Linear(32, 2)
        )

    def errors(self, statistics: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Standardized prediction errors, and the logarithms of their scales."""
        values = self.standardize(statistics)
        inputs = torch.cat([conditions[..., : self.conditions], values], dim=-1)
        shift, spread = self.network(inputs).chunk(2, dim=-1)
        log_scale = 3 * torch.tanh(spread / 3) - 2
        return (values - self.direct(inputs) - shift) * torch.exp(-log_scale), log_scale

    def distance(self, statistics: Tensor, conditions: Tensor) -> Tensor:
        return self.errors(statistics, conditions)[0].square().mean(dim=-1).log()

    def marks(self, conditions: Tensor, estimates: Tensor) -> tuple[Tensor, Tensor]:
        """The median of the distance among simulations, and the way from there to the 95% point."""
        inputs = torch.cat([conditions[..., : self.conditions], estimates], dim=-1)
        median, width = self.typical(inputs).unbind(dim=-1)
        return median, functional.softplus(width) + 0.05

    def forward(self, statistics: Tensor, conditions: Tensor, estimates: Tensor) -> Tensor:
        median, width = self.marks(conditions, estimates)
        return (self.distance(statistics, conditions) - median) / width


class NoiseAlarm(nn.Module):
    """Tells whether noise in single cells has put the true smoothness outside its interval."""

    marks: Tensor
    """Among sound simulations: the classifier's median and the way from there to its 95% point,
    then the same for the larger of the two scores."""

    def __init__(self, inputs: int, hidden: int = 64) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(inputs, hidden),
            nn.SiLU(),
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            nn.Linear(hidden, 1),
        )
        self.register_buffer("marks", torch.tensor([[0.0, 1.0], [0.0, 1.0]]))

    def forward(self, inputs: Tensor, misfit: Tensor) -> Tensor:
        """The larger of its own score and the general one, scaled as that is."""
        own = (self.layers(inputs)[..., 0] - self.marks[0, 0]) / self.marks[0, 1]
        return (own.maximum(misfit) - self.marks[1, 0]) / self.marks[1, 1]
