"""The parts fitted after the main network: calibration and the misfit score."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.network import Network
from pm25map.models.windows.readout import unit_scale
from pm25map.training.losses import TAIL, mirrored_truth, pinball
from pm25map.training.optimizer import RotatedAdam
from pm25map.training.simulation import Sample

_MOST_SETS = 120_000
_FEWEST_TO_CALIBRATE = 1000


@dataclass(frozen=True)
class Summaries:
    summary: Tensor
    standardized: Tensor
    unevenness: Tensor


@torch.no_grad()
def summarize(network: Network, sample: Sample, *, mirror: int | None = None) -> Summaries:
    """The summaries of a sample's sets. With `mirror`, the window's size, those of their mirror
    images follow."""
    parts, pieces = [], torch.arange(min(len(sample.batch), _MOST_SETS)).split(128)
    for window, sets in product([None, mirror] if mirror else [None], pieces):
        batch = sample.batch.take(sets, network.device)
        batch = batch.mirrored(window) if window else batch
        parts.append((*batch.summarize(network), batch.unevenness))
    return Summaries(*map(torch.cat, zip(*parts, strict=True)))


def _descend(
    weights: Iterable[Tensor], loss: Callable[[Tensor], Tensor], cases: int, epochs: int
) -> None:
    """Minimise a loss over cases, which it takes by number."""
    optimizer, size = RotatedAdam(weights, weight_decay=0.01), min(512, math.ceil(cases / 8))
    batches = [batch for _ in range(epochs) for batch in torch.randperm(cases).split(size)]
    for step, batch in enumerate(batches):
        optimizer.descend(loss(batch), 6e-3 * min((step + 1) / 30, 1 - step / len(batches)))


@torch.no_grad()
def calibrate_intervals(network: Network, unseen: Summaries, truth: Tensor) -> None:
    """Scale each side of each interval so that it is passed by 2.5% of the validation sets."""
    posterior = network.posterior(unseen.summary, unseen.standardized)
    miss = truth.logit(1e-6) - posterior.centre
    for side, bound in enumerate((posterior.lower, posterior.upper)):
        needed = miss / (bound - posterior.centre)
        network.widen[side] *= needed.quantile(1 - TAIL, dim=0).clamp(0.5, 3)


@torch.no_grad()
def calibrate_dependence(network: Network, unseen: Summaries, dependent: Tensor) -> None:
    """Shift and scale the logit of asymptotic dependence by logistic regression on the validation
    sets: training leaves it a little too sure."""
    logit = network.posterior(unseen.summary, unseen.standardized).dependence
    design, line = torch.stack([logit, torch.ones_like(logit)], dim=1), logit.new_tensor([0.5, 0])
    for _ in range(20):  # Newton's method; the small ridge keeps separable cases finite
        chance = (design @ line).sigmoid()
        curvature = design.T * (chance * (1 - chance)) @ design + line.new_ones(2).diag()
        line += torch.linalg.solve(curvature, design.T @ (dependent.float() - chance) - line)
    network.rescale_dependence(*line.tolist())


def fit_misfit(network: Network, seen: Summaries, unseen: Summaries) -> None:
    """Fit the statistics' density to the training sets, and its scale to the validation sets."""
    misfit = network.misfit
    if misfit is None:
        return
    statistics = network.checked(seen.summary, seen.unevenness)
    misfit.standardize.fit(statistics)

    def surprise(sets: Tensor) -> Tensor:
        errors, log_scale = misfit.errors(statistics[sets], seen.standardized[sets])
        return (errors.square() / 2 + log_scale).mean()

    density = [*misfit.direct.parameters(), *misfit.network.parameters()]
    _descend(density, surprise, len(statistics), epochs=12)

    with torch.no_grad():
        distance = misfit.distance(
            network.checked(unseen.summary, unseen.unevenness), unseen.standardized
        )
        estimates = network.posterior(unseen.summary, unseen.standardized).centre.sigmoid()

    def miss(sets: Tensor) -> Tensor:
        median, width = misfit.marks(unseen.standardized[sets], estimates[sets])
        error = distance[sets] - median
        return (pinball(error, 0.5) + 3 * pinball(error - width, 0.95)).mean()

    _descend(misfit.typical.parameters(), miss, len(distance), epochs=20)


def finish(network: Network, metadata: Metadata, training: Sample, validation: Sample) -> None:
    mirror = metadata.window if metadata.from_ellipse else None
    seen, unseen = (summarize(network, sample, mirror=mirror) for sample in (training, validation))
    truth = validation.truth[:_MOST_SETS].to(network.device)
    if len(truth) >= _FEWEST_TO_CALIBRATE:
        truth = torch.cat([truth, mirrored_truth(truth, metadata)]) if mirror else truth
        calibrate_intervals(network, unseen, unit_scale(truth, metadata))
        if "prob_dependent" in metadata.derived:
            delta = truth[:, list(metadata.prior).index("delta")]
            calibrate_dependence(network, unseen, delta >= 0.5)
    fit_misfit(network, seen, unseen)
