"""The loss functions, which decide what the heads learn to estimate."""

import torch
from torch import Tensor
from torch.nn import functional

from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.network import Posterior, TailPosterior, unit_scale

TAIL = 0.025
# Where the ellipse gives their estimates, range, stretch and rotation need only their intervals.
_WEIGHTS = {"range": 0.3, "stretch": 0.3, "rotation": 0.2, "mean_range": 1.5, "smoothness": 1.5}
_WEIGHTS |= {"nugget": 0.6}


def pinball(error: Tensor, level: float) -> Tensor:
    """The quantile loss of error = truth - estimate. Its mean is least at the `level` quantile."""
    return torch.maximum(level * error, (level - 1) * error)


def interval_loss(lower: Tensor, upper: Tensor, truth: Tensor) -> Tensor:
    """The loss that is least for the 2.5% and 97.5% posterior quantiles."""
    return pinball(truth - lower, TAIL) + pinball(truth - upper, 1 - TAIL)


def precision_weights(lower: Tensor, upper: Tensor) -> Tensor:
    """Give more weight to the sets whose posterior intervals are narrow.

    Weights that depend on the data alone do not change the best answer. They spend the network's
    effort where precision is possible, such as on the short ranges that real maps have and the
    prior rarely draws.
    """
    return (0.5 / ((upper - lower).detach() + 0.03)).sqrt()


def ellipse(stretch: Tensor, rotation: Tensor) -> Tensor:
    """The target of `Posterior.ellipse`. A stretch above 1 lengthens the azimuth `rotation`."""
    return stretch.log()[:, None] * torch.stack([(2 * rotation).cos(), (2 * rotation).sin()], -1)


def posterior_loss(
    posterior: Posterior, truth: Tensor, metadata: Metadata
) -> tuple[Tensor, Tensor]:
    """Return the loss to report, and the loss to minimize, which has `precision_weights`."""
    unit = unit_scale(truth, metadata)
    lower, centre, upper = (logit.sigmoid() for logit in posterior[:3])
    error = unit - centre
    point = 4 * error.square() if metadata.loss == "squared" else error.abs()
    losses = point + 3 * interval_loss(lower, upper, unit)
    by_name = dict(zip(metadata.targets, truth.T, strict=True))
    others = losses.new_zeros(())
    if "delta" in by_name:
        dependent = (by_name["delta"] >= 0.5).float()
        surprise = functional.binary_cross_entropy_with_logits(posterior.dependence, dependent)
        others = others + 0.25 * surprise
    if {"stretch", "rotation"} <= by_name.keys():
        miss = posterior.ellipse - ellipse(by_name["stretch"], by_name["rotation"])
        others = others + (1.0 if metadata.from_ellipse else 0.5) * miss.norm(dim=-1).mean()
    # The interval is also scored on the logit scale, where its ends have a gradient even far out.
    tails = interval_loss(posterior.lower, posterior.upper, unit.logit(1e-4))
    weighted = precision_weights(lower, upper) * losses
    descended = (weighted + 0.1 * tails) * _importance(metadata, unit)
    return losses.sum(-1).mean() + others, descended.sum(-1).mean() + others


def _importance(metadata: Metadata, like: Tensor) -> Tensor:
    weights = _WEIGHTS if metadata.from_ellipse else {}
    return like.new_tensor([weights.get(name, 1.0) for name in metadata.targets])


def imitation_loss(posterior: Posterior, taught: Posterior, metadata: Metadata) -> Tensor:
    """For each set, measure how far the network's answer is from a teacher's.

    A good teacher's answer is a much less noisy target than the truth, so fewer sets are needed.
    """
    lower, centre, upper = (
        (ours.sigmoid() - theirs.sigmoid()).abs()
        for ours, theirs in zip(posterior[:3], taught[:3], strict=True)
    )
    weights = precision_weights(taught.lower.sigmoid(), taught.upper.sigmoid())
    weights = weights * _importance(metadata, centre)
    quantiles = (weights * (centre + 0.2 * (lower + upper))).sum(dim=-1)
    ellipse = (posterior.ellipse - taught.ellipse).norm(dim=-1)
    return quantiles + 2 * ellipse + 0.03 * (posterior.dependence - taught.dependence).abs()


def tail_loss(tail: TailPosterior, truth: Tensor) -> Tensor:
    """Cross-entropy for the family, and the pinball loss for chi. `truth` is a `Sample.tail`."""
    lower, centre, upper = (quantile.sigmoid() for quantile in tail.chi.unbind(1))
    chi = (truth[:, 1:] - centre).abs() + 3 * interval_loss(lower, upper, truth[:, 1:])
    return functional.cross_entropy(tail.family, truth[:, 0].long()) + 3 * chi.mean()


def mirrored_truth(truth: Tensor, metadata: Metadata) -> Tensor:
    """Return the targets of the same fields with east and west exchanged."""
    by_name = dict(zip(metadata.targets, truth.T, strict=True))
    by_name |= {
        "range": by_name["range"] * by_name["stretch"],
        "stretch": 1 / by_name["stretch"],
        "rotation": -torch.pi / 2 - by_name["rotation"],
    }
    return torch.stack(list(by_name.values()), dim=1)
