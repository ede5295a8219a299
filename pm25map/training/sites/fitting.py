"""Fit the network to simulated sets, and widen its intervals to cover others."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path

import torch
from torch import Tensor

from pm25map.io.files import atomic
from pm25map.models.sites.network import SiteNetwork, SitePosterior
from pm25map.models.sites.prior import BOUNDS
from pm25map.training.losses import TAIL, pinball
from pm25map.training.optimizer import RotatedAdam

Sets = Mapping[str, Tensor]

_BATCH, _WARM_UP = 256, 40
_WEIGHTS = {"mean_range": 2.0, "delta": 1.5, "axis_ratio": 0.5, "autocorrelation": 0.3}


def posterior_of(network: SiteNetwork, sets: Sets) -> SitePosterior:
    return network(sets["bands"], sets["directions"], sets["overall"])


def site_loss(posterior: SitePosterior, truth: Tensor) -> Tensor:
    """Least for the posterior's quantiles. As in `posterior_loss`, sets whose posteriors are
    narrow count for more."""
    lower, centre, upper = posterior.quantiles.unbind(dim=1)
    places, angle = truth[:, :-1], truth[:, -1]
    tails = pinball(places - lower, TAIL) + pinball(places - upper, 1 - TAIL)
    losses = ((places - centre).abs() + 3 * tails) * (0.5 / (upper - lower + 0.03)).detach().sqrt()
    named = dict(zip(BOUNDS, places.T, strict=True))
    turn = torch.stack([angle.cos(), angle.sin()], dim=-1)
    ellipse = (posterior.direction - named["axis_ratio"][:, None] * turn).norm(dim=-1)
    miss = torch.cosine_similarity(posterior.direction.detach(), turn).clamp(-1, 1).acos()
    weights = torch.tensor([_WEIGHTS.get(name, 1.0) for name in BOUNDS])
    return (losses @ weights + ellipse + pinball(miss - posterior.spread, 1 - 2 * TAIL)).mean()


def fit_network(
    sets: Sets,
    epochs: int,
    rate: float,
    checkpoint: Path,
    after_epoch: Callable[[int, SiteNetwork], None],
) -> SiteNetwork:
    """A stopped run goes on from its checkpoint."""
    torch.manual_seed(0)
    network, done = SiteNetwork(), 0
    network.band_scale.fit(sets["bands"][:5000][sets["bands"][:5000, :, 0] > 0])
    network.overall_scale.fit(sets["overall"])
    optimizer = RotatedAdam(network.parameters(), weight_decay=0.1)
    if checkpoint.exists():
        weights, state, done = torch.load(checkpoint, weights_only=True)
        network.load_state_dict(weights)
        optimizer.load_state_dict(state)
    count = len(sets["truth"])
    for epoch in range(done, epochs):
        torch.manual_seed(epoch)
        batches = torch.randperm(count).tensor_split(math.ceil(count / _BATCH))
        for step, chosen in enumerate(batches, epoch * len(batches)):
            batch = {name: values[chosen] for name, values in sets.items()}
            share = min((step + 1) / _WARM_UP, 1 - step / (epochs * len(batches)))
            optimizer.descend(site_loss(posterior_of(network, batch), batch["truth"]), rate * share)
        with atomic(checkpoint, overwrite=True) as temporary:
            torch.save([network.state_dict(), optimizer.state_dict(), epoch + 1], temporary)
        after_epoch(epoch + 1, network)
    return network


@torch.no_grad()
def widen_intervals(network: SiteNetwork, sets: Sets) -> None:
    """Until each covers 95% of these sets, which must be others than it was fitted to."""
    lower, centre, upper = posterior_of(network, sets).quantiles.unbind(dim=1)
    error = sets["truth"][:, :-1] - centre
    needed = error / (torch.where(error > 0, upper, lower) - centre)
    network.widening *= needed.abs().quantile(1 - 2 * TAIL, dim=0).clamp(min=1)
