"""From a network's summaries to named estimates in the parameters' own units."""

import math

import torch
from torch import Tensor

from pm25map.estimator.metadata import Metadata
from pm25map.estimator.network import Network


def _scales(like: Tensor, metadata: Metadata) -> tuple[Tensor, Tensor, list[int]]:
    """The targets' bounds on the head's scales, and the places of the logarithmic ones."""
    logs = [i for i, name in enumerate(metadata.targets) if name in metadata.logarithmic]
    bounds = like.new_tensor(list(metadata.targets.values()))
    bounds[logs] = bounds[logs].log()
    return bounds[:, 0], bounds[:, 1], logs


def unit_scale(values: Tensor, metadata: Metadata) -> Tensor:
    """Targets, along the last axis, as places from 0 to 1 within their bounds."""
    low, high, logs = _scales(values, metadata)
    values = values.clone()
    values[..., logs] = values[..., logs].log()
    return (values - low) / (high - low)


def from_logits(logits: Tensor, metadata: Metadata) -> Tensor:
    """Targets, along the last axis, from the logits of their places within their bounds."""
    low, high, logs = _scales(logits, metadata)
    values = low + (high - low) * logits.sigmoid()
    for place in logs:
        values[..., place].exp_()
    return values


def from_point(point: Tensor, metadata: Metadata) -> Tensor:
    """The targets' point estimates, from `Network.point`.

    Where the long axis is near north or east, the medians of range, stretch and rotation would
    each fall between two ways of writing one ellipse, and together describe another.
    """
    if not metadata.from_ellipse:
        return from_logits(point, metadata)
    values, (cos, sin) = from_logits(point[..., :-2], metadata), point[..., -2:].unbind(dim=-1)
    named = dict(zip(metadata.targets, values.unbind(dim=-1), strict=True))
    azimuth = torch.atan2(sin, cos) / 2
    size = _log_ratio(cos, sin, metadata)
    log_stretch = torch.where(azimuth > 0, -size, size)
    named["rotation"].copy_(torch.where(azimuth > 0, azimuth - math.pi / 2, azimuth))
    named["stretch"].copy_(log_stretch.exp())
    named["range"].copy_(named["mean_range"] * (log_stretch / -2).exp())
    return values


def _log_ratio(cos: Tensor, sin: Tensor, metadata: Metadata) -> Tensor:
    most = math.log(metadata.prior["stretch"][1]) if metadata.from_ellipse else math.inf
    return (cos * cos + sin * sin).sqrt().clamp(max=most)


def read_out(
    network: Network, metadata: Metadata, summary: Tensor, told: Tensor, unevenness: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """Every output that this estimator has, and the `Network.point` of its estimates."""
    posterior = network.posterior(summary, told)
    point = network.point(posterior)
    centre = from_point(point, metadata)
    lower = from_logits(posterior.lower, metadata).minimum(centre)
    upper = from_logits(posterior.upper, metadata).maximum(centre)
    outputs = {
        name + suffix: values[..., place]
        for suffix, values in (("", centre), ("_lower", lower), ("_upper", upper))
        for place, name in enumerate(metadata.targets)
    }
    if "prob_dependent" in metadata.derived:
        outputs["prob_dependent"] = posterior.dependence.sigmoid()
    if "azimuth" in metadata.derived:
        cos, sin = posterior.ellipse.unbind(dim=-1)
        outputs["azimuth"] = torch.atan2(sin, cos).rad2deg().div(2).remainder(180)
        outputs["axis_ratio"] = _log_ratio(cos, sin, metadata).exp()
    if network.misfit is not None:
        checked = network.checked(summary, unevenness)
        outputs["misfit"] = network.misfit(checked, told, posterior.centre.sigmoid())
    if network.noise is not None:
        outputs["misfit"] = network.noise(network.inputs(summary, told), outputs["misfit"])
    return outputs, point
