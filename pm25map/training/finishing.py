"""What is fitted after the network: calibration, the bootstrap's scale and the misfit score."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pm25map.models.windows.batches import Batch
from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.network import Network, from_point, unit_scale
from pm25map.processes.brown_resnick import FAMILIES
from pm25map.training.losses import TAIL, mirrored_truth, pinball
from pm25map.training.simulation import Sample
from pm25map.training.trainer import RotatedAdam, learning_rate

_MOST_SETS = 120_000
_FEWEST_TO_CALIBRATE = 1000
_RESAMPLES = 100  # for each validation set, from which the bootstrap's scale is learned


class Summaries(NamedTuple):
    """All that a network's heads read of some sets."""

    summary: Tensor
    standardized: Tensor
    unevenness: Tensor

    def of(self, sets: Tensor) -> "Summaries":
        return Summaries(*(values[sets.to(values.device)] for values in self))


def summary_pieces(
    network: Network, batch: Batch, mirror: int | None, most: int | None = None
) -> Iterator[Summaries]:
    """Summarize a few sets at a time. If `mirror` is the window's size, mirror them first."""
    for piece in batch.pieces(network.device, most):
        sets = piece.mirrored(mirror) if mirror else piece
        yield Summaries(*sets.summarize(network), sets.unevenness)


@torch.no_grad()
def summarize(network: Network, sample: Sample, *, mirror: int | None = None) -> Summaries:
    """Summarize a sample's sets. If `mirror` is the window's size, their mirror images follow."""
    pieces = [*summary_pieces(network, sample.batch, None, _MOST_SETS)]
    if mirror:
        pieces += summary_pieces(network, sample.batch, mirror, _MOST_SETS)
    return Summaries(*map(torch.cat, zip(*pieces, strict=True)))


def _descend(
    weights: Iterable[Tensor], loss: Callable[[Tensor], Tensor], cases: int, epochs: int
) -> None:
    """Minimize a loss, which takes the indices of a batch of cases."""
    optimizer = RotatedAdam(weights, weight_decay=0.01)
    size = min(512, math.ceil(cases / 8))
    batches = [batch for _ in range(epochs) for batch in torch.randperm(cases).split(size)]
    for step, batch in enumerate(batches):
        optimizer.descend(loss(batch), learning_rate(6e-3, step, 1 - step / len(batches)))


def _widening(lower: Tensor, centre: Tensor, upper: Tensor, truth: Tensor) -> Tensor:
    """Return the factor on each side of the intervals that leaves 2.5% of the truths beyond it."""
    miss = truth.logit(1e-6) - centre
    needed = torch.stack([miss / (bound - centre) for bound in (lower, upper)])
    return needed.quantile(1 - TAIL, dim=1).clamp(0.5, 3)


@torch.no_grad()
def calibrate_intervals(network: Network, unseen: Summaries, truth: Tensor) -> None:
    """Scale each side of each interval so that 2.5% of the validation sets lie beyond it."""
    posterior = network.posterior(unseen.summary, unseen.standardized)
    network.widen *= _widening(*posterior[:3], truth)


def calibrate_tail(network: Network, unseen: Summaries, truth: Tensor) -> None:
    """Calibrate the intervals of chi at rare levels, and the probabilities of the families.

    The families' logits are rescaled by logistic regression. `truth` is a `Sample.tail`.
    """
    head = network.tail_head
    assert head is not None
    with torch.no_grad():
        inputs = unseen.summary, unseen.standardized
        tail = network.tail(*inputs, network.posterior(*inputs))
        lower, centre, upper = tail.chi.unbind(dim=1)
        head.widen *= _widening(lower, centre, upper, truth[:, 1:])
    slope, shift = (tail.family.new_zeros(size).requires_grad_() for size in (1, len(FAMILIES)))

    def surprise(sets: Tensor) -> Tensor:
        logits = tail.family[sets] * slope.exp() + shift
        return functional.cross_entropy(logits, truth[sets, 0].long())

    _descend([slope, shift], surprise, len(truth), epochs=20)
    with torch.no_grad():
        head.family.weight.mul_(slope.exp())
        head.family.bias.mul_(slope.exp()).add_(shift)


@torch.no_grad()
def _spread_ratios(network: Network, metadata: Metadata, batch: Batch) -> tuple[Tensor, Tensor]:
    """Return each set's last hidden layer, and the error of its linearized bootstrap.

    The error is the log ratio of the resamples' spread through the whole head to their spread
    through its linear approximation, for each output of `Network.point`.
    """
    standardized = network.standardize_conditions(batch.conditions)
    learned = network.body.learned(batch.rows, standardized, batch.owner)
    terms = torch.cat([network.body.fixed(batch.rows), learned], dim=1)
    by_set = terms.split(batch.lengths.tolist())
    sums = torch.stack([steps.sum(dim=0) for steps in by_set])
    # Among many steps, the number of times that a resample draws each one is nearly Poisson.
    drawn = torch.poisson(torch.ones(_RESAMPLES, int(batch.lengths.max()))).to(terms)
    resampled = torch.stack([drawn[:, : len(steps)] @ steps for steps in by_set], dim=1)
    summary = network.summary(resampled, batch.conditions)
    whole = network.point(network.posterior(summary, standardized.expand(_RESAMPLES, -1, -1)))
    point, slopes, features = network.linearize(sums, batch.conditions, parts=1)
    first_order = point + torch.einsum("sok,rsk->rso", slopes, resampled - sums)

    def spreads(points: Tensor) -> Tensor:
        """Measure in the outputs' own units, except for the nugget, which is mostly zero there."""
        values = points.clone()
        in_units = from_point(points, metadata)
        for place, name in enumerate(metadata.direct):
            if name != "nugget":
                values[..., place] = in_units[name]
        return values.std(dim=0)

    return features, (spreads(whole) / spreads(first_order)).log().nan_to_num().clamp(-1, 1)


def fit_resample_scale(network: Network, metadata: Metadata, sample: Sample) -> None:
    """Learn by how much the linearized bootstrap understates the spread.

    This is a median regression of the `_spread_ratios` on the head's last hidden layer.
    """
    scale = network.resample_scale
    assert scale is not None
    pieces = (_spread_ratios(network, metadata, b) for b in sample.batch.pieces(network.device))
    features, logs = map(torch.cat, zip(*pieces, strict=True))

    def miss(sets: Tensor) -> Tensor:
        return (scale(features[sets]) - logs[sets]).abs().mean()

    _descend(scale.parameters(), miss, len(logs), epochs=30)


@torch.no_grad()
def calibrate_dependence(network: Network, unseen: Summaries, dependent: Tensor) -> None:
    """Recalibrate the probability of asymptotic dependence, by logistic regression.

    Training leaves that probability a little overconfident.
    """
    logit = network.posterior(unseen.summary, unseen.standardized).dependence
    design = torch.stack([logit, torch.ones_like(logit)], dim=1)
    line = logit.new_tensor([0.5, 0])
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
    """Calibrate a trained network, given enough validation sets, and fit its misfit score."""
    mirror = metadata.window if metadata.from_ellipse else None
    device = network.device
    copies = 2 if mirror else 1
    seen, unseen = (summarize(network, sample, mirror=mirror) for sample in (training, validation))
    seen_of_process, of_process = (
        sample.of_process[:_MOST_SETS].repeat(copies) for sample in (training, validation)
    )
    if len(validation.truth) >= _FEWEST_TO_CALIBRATE:
        truth = validation.truth[:_MOST_SETS]
        truth = torch.cat([truth, mirrored_truth(truth, metadata)]) if mirror else truth
        truth = truth[of_process].to(device)
        calibrate_intervals(network, unseen.of(of_process), unit_scale(truth, metadata))
        if "prob_dependent" in metadata.derived:
            delta = truth[:, list(metadata.prior).index("delta")]
            calibrate_dependence(network, unseen.of(of_process), delta >= 0.5)
        if metadata.has_families:
            tails = validation.tail[:_MOST_SETS].repeat(copies, 1)
            calibrate_tail(network, unseen, tails.to(device))
        if network.resample_scale is not None:
            fit_resample_scale(network, metadata, validation)
    fit_misfit(network, seen.of(seen_of_process), unseen.of(of_process))
