"""From a network's summaries to named estimates in the parameters' own units."""

import torch
from torch import Tensor

from pm25map.estimator.metadata import Metadata
from pm25map.estimator.network import Network


def from_logits(logits: Tensor, metadata: Metadata) -> Tensor:
    """Parameters, along the last axis, from the logits of their places within the prior."""
    low, high = logits.new_tensor(list(metadata.prior.values())).T
    return low + (high - low) * logits.sigmoid()


def named(logits: Tensor, metadata: Metadata, suffix: str = "") -> dict[str, Tensor]:
    values = from_logits(logits, metadata).unbind(dim=-1)
    return {name + suffix: value for name, value in zip(metadata.prior, values, strict=True)}


def read_out(
    network: Network, metadata: Metadata, summary: Tensor, told: Tensor, unevenness: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """Every output that this estimator has, and the logits of the point estimates."""
    posterior = network.posterior(summary, told)
    outputs = {
        **named(posterior.centre, metadata),
        **named(posterior.lower, metadata, "_lower"),
        **named(posterior.upper, metadata, "_upper"),
    }
    if "prob_dependent" in metadata.derived:
        outputs["prob_dependent"] = posterior.dependence.sigmoid()
    if "azimuth" in metadata.derived:
        cos, sin = posterior.ellipse.unbind(dim=-1)
        outputs["azimuth"] = torch.atan2(sin, cos).rad2deg().div(2).remainder(180)
        outputs["axis_ratio"] = posterior.ellipse.norm(dim=-1).exp()
    if network.misfit is not None:
        checked = network.checked(summary, unevenness)
        outputs["misfit"] = network.misfit(checked, told, posterior.centre.sigmoid())
    return outputs, posterior.centre
