"""Begin training from another estimator's weights."""

import torch
from torch import Tensor

from pm25map.errors import EstimatorError
from pm25map.models.windows.estimator import Estimator, network_of
from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.network import Network

_ENDING_WITH_CONDITIONS = ("standardize_conditions.", "body.from_conditions.", "head.0.weight")


@torch.no_grad()
def take_weights(network: Network, metadata: Metadata, start: Estimator) -> None:
    """Take all its weights or, for a realistic network, all that fit."""
    weights, own = network_of(start).state_dict(), network.state_dict()
    if network.realistic:
        weights = {name: _adapt(name, own, weights) for name in own}
        for name in (f"head.{len(network.head) - 1}.{part}" for part in ("weight", "bias")):
            if weights[name].shape[1:] == own[name].shape[1:]:
                weights[name] = _same_outputs(own[name], metadata, weights[name], start.metadata)
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise EstimatorError(
            f"Cannot start from {start!r}: its layers have other sizes. Train from scratch."
        ) from error
    network.widen.fill_(1)


def _adapt(name: str, own: dict[str, Tensor], given: dict[str, Tensor]) -> Tensor:
    new, old = own[name], given.get(name, own[name])
    if name.startswith(("misfit.", "widen")):  # they are fitted afterwards
        return old if old.shape == new.shape else new
    if name.startswith(_ENDING_WITH_CONDITIONS) and old.shape[:-1] == new.shape[:-1]:
        wider = new.clone() if new.dim() == 1 else torch.zeros_like(new)
        if old.shape[-1] < new.shape[-1]:
            wider[..., : old.shape[-1]] = old
            return wider
    return old


def _same_outputs(new: Tensor, metadata: Metadata, old: Tensor, before: Metadata) -> Tensor:
    """The last layer, with the old rows of each target that is estimated on the same scale."""

    def outputs(about: Metadata) -> list[object]:
        scales = [(name, ends, name in about.logarithmic) for name, ends in about.targets.items()]
        quantiles = [(quantile, *scale) for quantile in range(3) for scale in scales]
        return [*quantiles, "dependence", "cosine", "sine"]

    rows = dict(zip(outputs(before), old.to(new.device), strict=True))
    return torch.stack(
        [rows.get(key, row) for key, row in zip(outputs(metadata), new, strict=True)]
    )
