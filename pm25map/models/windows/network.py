"""The estimator's network, and the reading of its outputs as named estimates.

A body sums terms over the steps, and a head turns the sums into posterior quantiles. Smaller heads
give the misfit score, the probabilities of the families, and chi at rare levels.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pm25map.layers import FAMILY_LAYERS
from pm25map.models.windows.bodies import (
    Body,
    ConvolutionalBody,
    PooledBody,
    Standardize,
    ThinBody,
    WarpedBody,
)
from pm25map.models.windows.conditions import (
    LOG_STEPS,
    all_conditions,
    record_conditions,
    unevenness_size,
)
from pm25map.models.windows.kernels import Dense, linear
from pm25map.models.windows.metadata import LEAST_NUGGET, RARITIES, Metadata
from pm25map.processes.brown_resnick import FAMILIES


class _Masked(nn.Linear):
    """A layer in which each output sees only the inputs whose order is at most its own."""

    mask: Tensor

    def __init__(self, order_in: Tensor, order_out: Tensor) -> None:
        super().__init__(len(order_in), len(order_out))
        self.register_buffer("mask", order_out[:, None] >= order_in, persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        return linear(values, self.weight * self.mask, self.bias)


class Misfit(nn.Module):
    """A score for how unlike the model's own simulations a window is.

    An autoregressive Gaussian model, fitted to simulations alone, predicts each of a window's
    summary statistics from those before it. The score grows with the squared standardized errors.
    It is scaled so that simulations with the same conditions and estimates have their median at 0
    and their 95% quantile at 1.
    """

    def __init__(self, size: int, conditions: int, parameters: int, hidden: int) -> None:
        super().__init__()
        self.conditions = conditions  # any later conditions are treated as statistics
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
        """Return the standardized prediction errors, and the logarithms of their scales."""
        values = self.standardize(statistics)
        inputs = torch.cat([conditions[..., : self.conditions], values], dim=-1)
        shift, spread = self.network(inputs).chunk(2, dim=-1)
        log_scale = 3 * torch.tanh(spread / 3) - 2
        return (values - self.direct(inputs) - shift) * torch.exp(-log_scale), log_scale

    def distance(self, statistics: Tensor, conditions: Tensor) -> Tensor:
        return self.errors(statistics, conditions)[0].square().mean(dim=-1).log()

    def marks(self, conditions: Tensor, estimates: Tensor) -> tuple[Tensor, Tensor]:
        """Return the median `distance` of simulations, and the gap up to their 95% quantile."""
        inputs = torch.cat([conditions[..., : self.conditions], estimates], dim=-1)
        median, width = self.typical(inputs).unbind(dim=-1)
        return median, functional.softplus(width) + 0.05

    def forward(self, statistics: Tensor, conditions: Tensor, estimates: Tensor) -> Tensor:
        median, width = self.marks(conditions, estimates)
        return (self.distance(statistics, conditions) - median) / width


class NoiseAlarm(nn.Module):
    """A classifier for whether noise in single cells has put the smoothness outside its interval.

    `Misfit` spreads its power over a hundred statistics, and misses the slight noise that is enough
    to bias range and smoothness. So realistic networks without a nugget, those of format 2, also
    have this test.
    """

    marks: Tensor
    """The classifier's median on simulations without noise, and the gap up to its 95% quantile.
    The second row has the same for the larger of the two scores."""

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
        """Return the larger of its own score and `misfit`, on the scale of `misfit`."""
        score = (self.layers(inputs)[..., 0] - self.marks[0, 0]) / self.marks[0, 1]
        return (score.maximum(misfit) - self.marks[1, 0]) / self.marks[1, 1]


class TailPosterior(NamedTuple):
    family: Tensor
    """The logits of the posterior probabilities of the `FAMILIES`."""
    chi: Tensor
    """The logits of chi's 2.5%, 50% and 97.5% posterior quantiles at the `RARITIES`, shaped
    (windows, 3, rarities)."""

    def chi_at(self, rarity: float) -> Tensor:
        """Return chi's three quantiles at the level with this exceedance probability.

        Between the `RARITIES`, their logits are linear in the logarithm of the probability.
        """
        place = float(np.interp(-np.log(rarity), -np.log(RARITIES), range(len(RARITIES))))
        before = min(int(place), len(RARITIES) - 2)
        return self.chi[..., before].lerp(self.chi[..., before + 1], place - before).sigmoid()


class TailHead(nn.Module):
    """The head that weighs the families, and gives chi at rare levels averaged over them."""

    widen: Tensor
    """Calibration stretches the lower and the upper side of each interval by these factors."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.hidden = nn.Sequential(Dense(inputs, width), nn.SiLU(), Dense(width, width), nn.SiLU())
        self.family = nn.Linear(width, len(FAMILIES))
        self.chi = nn.Linear(width, 3 * len(RARITIES))
        self.register_buffer("widen", torch.ones(2, len(RARITIES)))

    def forward(self, inputs: Tensor, chi_fitted: Tensor) -> TailPosterior:
        """Give chi as changes from `chi_fitted`, the logit of the main head's chi at tau."""
        hidden = self.hidden(inputs)
        change, below, above = self.chi(hidden).chunk(3, dim=-1)
        centre = chi_fitted[..., None] + change
        lower = centre - functional.softplus(below) * self.widen[0]
        upper = centre + functional.softplus(above) * self.widen[1]
        return TailPosterior(self.family(hidden), torch.stack([lower, centre, upper], dim=-2))


class Posterior(NamedTuple):
    """The head's outputs. Each quantile is the logit of a position within the target's bounds."""

    lower: Tensor
    centre: Tensor
    upper: Tensor
    dependence: Tensor
    """The logit of the probability that delta >= 1/2."""
    ellipse: Tensor
    """log(axis ratio) times (cos, sin) of twice the azimuth: continuous, unlike the rotation."""

    def of(self, sets: Tensor) -> "Posterior":
        return Posterior(*(values[sets] for values in self))


class Linearized(NamedTuple):
    """The head's linear approximation around some windows' sums, for the bootstrap."""

    point: Tensor
    """The value of `Network.point`."""
    slopes: Tensor
    """Its derivatives with respect to the sums, shaped (windows, outputs, terms). They include any
    learned `resample_scale`, which makes up for the spread that the head's curvature adds."""
    features: Tensor
    """The head's last hidden layer."""


class Network(nn.Module):
    widen: Tensor

    def __init__(self, metadata: Metadata) -> None:
        super().__init__()
        sizes = metadata.architecture
        self.count = len(metadata.targets)
        self.realistic = sizes.realistic
        conditions = all_conditions(sizes.realistic)
        self.body: Body
        self.misfit: Misfit | None = None
        if sizes.kind == "cnn":
            self.body = ConvolutionalBody(metadata.window)
            widths = [500]
        else:
            pooled = ThinBody if sizes.thin else PooledBody
            kind = WarpedBody if sizes.kind == "warped" else pooled
            self.body = kind(metadata.window, conditions, sizes.step, sizes.learned)
            widths = [sizes.head] * 3
            checked = self.body.summary_size - sizes.learned + unevenness_size(self.realistic)
            given = record_conditions(self.realistic)
            self.misfit = Misfit(checked, given, self.count, sizes.misfit)
        self.standardize_conditions = Standardize(conditions)
        self.standardize_summary = Standardize(self.body.summary_size)
        self.head = nn.Sequential()
        before = self.body.summary_size + conditions
        self.noise = NoiseAlarm(before) if self.realistic and not metadata.has_nugget else None
        self.tail_head: TailHead | None = None
        if metadata.has_families:
            self.tail_head = TailHead(before + 3 * self.count, sizes.families)
            self._chi = list(metadata.targets).index("chi_fitted")
        for width in widths:
            activation = nn.ReLU() if sizes.kind == "cnn" else nn.SiLU()
            self.head.extend([Dense(before, width), activation])
            before = width
        self.head.append(nn.Linear(before, 3 * self.count + 3))
        self.register_buffer("widen", torch.ones(2, self.count))
        self._point = [list(metadata.targets).index(name) for name in metadata.direct]
        self._point += [-2, -1] if metadata.from_ellipse else []
        self.resample_scale: nn.Linear | None = None
        if sizes.scaled_resamples:
            self.resample_scale = nn.Linear(before, len(self._point))
            for weights in self.resample_scale.parameters():
                nn.init.zeros_(weights)
        self.float()  # whatever the caller's default type is

    @property
    def device(self) -> torch.device:
        return self.widen.device

    def summary(self, sums: Tensor, conditions: Tensor, parts: int = 1) -> Tensor:
        """Return the head's input, from the sums of the body's terms and the raw conditions."""
        return self.body.summary(sums, _steps(conditions, parts))

    def linearize(self, sums: Tensor, conditions: Tensor, parts: int) -> Linearized:
        """Differentiate the point estimates with respect to the sums.

        The chain rule is written out, because maps run without autograd, which would also need one
        pass for each output.
        """
        values = self.inputs(
            self.summary(sums, conditions, parts), self.standardize_conditions(conditions)
        )
        *hidden, last = (layer for layer in self.head if isinstance(layer, nn.Linear))
        gains = []
        for layer, activation in zip(hidden, list(self.head)[1::2], strict=True):
            before = layer(values)
            values = activation(before)
            gate = before.sigmoid() if isinstance(activation, nn.SiLU) else (before > 0).float()
            gains.append(gate + values * (1 - gate))
        slopes = last.weight[self._point]
        point = linear(values, slopes, last.bias[self._point])
        if self.resample_scale is not None:
            slopes = slopes * self.resample_scale(values).clamp(-0.7, 0.7).exp()[..., None]
        for layer, gain in zip(hidden[::-1], gains[::-1], strict=True):
            slopes = linear(slopes * gain[:, None], layer.weight.T)
        along_summary = slopes[..., : self.body.summary_size] * self.standardize_summary.scale
        along_sums = self.body.pull_back(along_summary, sums, _steps(conditions, parts))
        return Linearized(point, along_sums, values)

    def inputs(self, summary: Tensor, standardized: Tensor) -> Tensor:
        return torch.cat([self.standardize_summary(summary), standardized], dim=-1)

    def posterior(self, summary: Tensor, standardized: Tensor) -> Posterior:
        """Run the head on a summary and standardized conditions. The quantiles cannot cross."""
        outputs = self.head(self.inputs(summary, standardized))
        centre, below, above, dependence, ellipse = outputs.split([self.count] * 3 + [1, 2], -1)
        return Posterior(
            centre - functional.softplus(below) * self.widen[0],
            centre,
            centre + functional.softplus(above) * self.widen[1],
            dependence[..., 0],
            ellipse,
        )

    def tail(self, summary: Tensor, standardized: Tensor, posterior: Posterior) -> TailPosterior:
        """Run the head for families and rare levels. It also reads the main head's outputs."""
        assert self.tail_head is not None
        lower, centre, upper = (quantile.detach() for quantile in posterior[:3])
        # The widths are those before calibration, on which the head was trained.
        answer = centre, (centre - lower) / self.widen[0], (upper - centre) / self.widen[1]
        inputs = torch.cat([self.inputs(summary, standardized), *answer], dim=-1)
        return self.tail_head(inputs, centre[..., self._chi])

    def point(self, posterior: Posterior) -> Tensor:
        """Select the outputs that give the point estimates: medians, and perhaps the ellipse."""
        return torch.cat([posterior.centre, posterior.ellipse], dim=-1)[..., self._point]

    def rescale_dependence(self, slope: float, shift: float) -> None:
        """Replace the logit of asymptotic dependence by slope * logit + shift."""
        weight, bias = (values[3 * self.count] for values in self.head[-1].parameters())
        weight.mul_(slope)
        bias.mul_(slope).add_(shift)

    def checked(self, summary: Tensor, unevenness: Tensor) -> Tensor:
        """Return the statistics that the misfit score examines, which are those without weights."""
        return torch.cat([summary[..., : -self.body.learned_size], unevenness], dim=-1)


def _steps(conditions: Tensor, parts: int) -> Tensor:
    return conditions[..., LOG_STEPS, None].exp() * parts


def _scale(name: str, metadata: Metadata) -> tuple[float, float]:
    """Return a target's lower bound and the width of its prior, on the head's scale."""
    bounds = metadata.targets[name]
    low, high = map(math.log, bounds) if name in metadata.logarithmic else bounds
    return low, high - low


def unit_scale(values: Tensor, metadata: Metadata) -> Tensor:
    """Turn targets, along the last axis, into positions from 0 to 1 within their bounds."""
    places = []
    for name, column in zip(metadata.targets, values.unbind(dim=-1), strict=True):
        low, width = _scale(name, metadata)
        places.append(((column.log() if name in metadata.logarithmic else column) - low) / width)
    return torch.stack(places, dim=-1)


def _from_logit(logit: Tensor, name: str, metadata: Metadata) -> Tensor:
    low, width = _scale(name, metadata)
    values = (logit.sigmoid() * width).add_(low)
    values = values.exp_() if name in metadata.logarithmic else values
    if name == "nugget" and metadata.has_nugget:
        return values * (2 * (values / LEAST_NUGGET - 1)).clamp_(0, 1)  # falls continuously to zero
    return values


def from_logits(logits: Tensor, metadata: Metadata) -> dict[str, Tensor]:
    """Turn the logits of positions within the bounds, along the last axis, into named targets."""
    columns = zip(metadata.targets, logits.unbind(dim=-1), strict=True)
    return {name: _from_logit(column, name, metadata) for name, column in columns}


def from_point(point: Tensor, metadata: Metadata) -> dict[str, Tensor]:
    """Turn the outputs of `Network.point` into the targets' point estimates.

    Range, stretch and rotation come from the mean range and the ellipse, if the network gives
    those. One ellipse can be written with two pairs of stretch and rotation. Where the long axis is
    near north or east, their separate medians would fall between the two pairs, and describe
    another ellipse.
    """
    columns = point.unbind(dim=-1)
    estimates = {
        name: _from_logit(column, name, metadata)
        for name, column in zip(metadata.direct, columns, strict=False)
    }
    if metadata.from_ellipse:
        cos, sin = columns[-2:]
        azimuth = torch.atan2(sin, cos) / 2
        eastward = azimuth.sign().relu_()
        estimates["rotation"] = azimuth.sub(eastward, alpha=math.pi / 2)
        estimates["stretch"] = (_log_ratio(cos, sin, metadata) * (1 - 2 * eastward)).exp()
        estimates["range"] = estimates["mean_range"] * estimates["stretch"].rsqrt()
    return {name: estimates[name] for name in metadata.targets}


def _log_ratio(cos: Tensor, sin: Tensor, metadata: Metadata) -> Tensor:
    most = math.log(metadata.prior["stretch"][1]) if metadata.from_ellipse else math.inf
    return (cos * cos + sin * sin).sqrt().clamp(max=most)


def read_out(
    network: Network,
    metadata: Metadata,
    summary: Tensor,
    standardized: Tensor,
    unevenness: Tensor,
    rarities: Mapping[str, float] | None = None,
) -> dict[str, Tensor]:
    """Return every output of the estimator, by the name of its layer.

    `rarities` gives the exceedance probability for each layer of chi at a rare level.
    """
    posterior = network.posterior(summary, standardized)
    centre = from_point(network.point(posterior), metadata)
    outputs = dict(centre)
    for name, bound in from_logits(posterior.lower, metadata).items():
        outputs[f"{name}_lower"] = bound.minimum(centre[name])
    for name, bound in from_logits(posterior.upper, metadata).items():
        outputs[f"{name}_upper"] = bound.maximum(centre[name])
    if "prob_dependent" in metadata.derived:
        outputs["prob_dependent"] = posterior.dependence.sigmoid()
    if metadata.has_families:
        tail = network.tail(summary, standardized, posterior)
        outputs |= zip(FAMILY_LAYERS, tail.family.softmax(dim=-1).unbind(dim=-1), strict=True)
        dependent = outputs["prob_hw"] * outputs["prob_dependent"] + outputs["prob_max_stable"]
        outputs["prob_dependent"] = dependent.clamp(max=1)
        for name, rarity in (rarities or {}).items():
            names = f"{name}_lower", name, f"{name}_upper"
            outputs |= zip(names, tail.chi_at(rarity).unbind(dim=-1), strict=True)
    if "azimuth" in metadata.derived:
        cos, sin = posterior.ellipse.unbind(dim=-1)
        outputs["azimuth"] = torch.atan2(sin, cos).rad2deg().div(2).remainder(180)
        outputs["axis_ratio"] = _log_ratio(cos, sin, metadata).exp()
    if network.misfit is not None:
        checked = network.checked(summary, unevenness)
        outputs["misfit"] = network.misfit(checked, standardized, posterior.centre.sigmoid())
    if network.noise is not None:
        outputs["misfit"] = network.noise(network.inputs(summary, standardized), outputs["misfit"])
    return outputs
