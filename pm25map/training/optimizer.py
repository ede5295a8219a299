"""Adam in the eigenbasis of each weight matrix's gradient covariance (SOAP, Vyas et al. 2024).

The networks' inputs are logarithms of nearly collinear statistics, and the information is in their
small differences. Plain Adam learns those directions slowly. On 16,000 sets of 8 x 8 cells, three
epochs reach a validation loss of 1.592. In the same time AdamW does five, and reaches 1.600 at the
better of two rates.

The state of an unfinished training run, as one safetensors file.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from pm25map.errors import EstimatorError
from pm25map.io.files import atomic
from pm25map.models.windows.network import Network

_MOMENTUM, _MEMORY = 0.95, 0.99
_QUICKER = 3.0
_REFRESH = 40  # steps between eigendecompositions
_LARGEST_SIDE = 512  # longer sides of a matrix are left unrotated


def _rotate(matrix: Tensor, state: dict[str, Tensor], back: bool = False) -> Tensor:
    if "left" in state:
        matrix = (state["left"] if back else state["left"].T) @ matrix
    if "right" in state:
        matrix = matrix @ (state["right"].T if back else state["right"])
    return matrix


class RotatedAdam(torch.optim.Optimizer):
    def __init__(
        self, parameters: Iterable[Tensor], weight_decay: float = 0.0, quick: Iterable[Tensor] = ()
    ) -> None:
        """The `quick` parameters learn at `_QUICKER` times the rate of the others."""
        groups = [{"params": list(parameters), "lr": 1.0}, {"params": list(quick), "lr": _QUICKER}]
        super().__init__(groups, {"weight_decay": weight_decay})

    def descend(self, loss: Tensor, rate: float) -> None:
        """One step down the loss's gradient."""
        self.zero_grad()
        loss.backward()
        with torch.no_grad():
            every = [weights for group in self.param_groups for weights in group["params"]]
            torch.nn.utils.clip_grad_norm_(every, 5.0, error_if_nonfinite=True)
            for group in self.param_groups:
                for weights in (weights for weights in group["params"] if weights.grad is not None):
                    direction = self._direction(weights.grad.flatten(), weights)
                    if weights.dim() > 1:
                        weights.mul_(1 - rate * group["lr"] * group["weight_decay"])
                    weights.sub_(direction.view_as(weights), alpha=rate * group["lr"])

    def _direction(self, flat_gradient: Tensor, weights: Tensor) -> Tensor:
        gradient, state = flat_gradient.view(len(weights), -1), self.state[weights]
        if not state:
            state["steps"] = torch.zeros(())  # on the CPU, or reading it would wait for a GPU
            state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
        steps = int(state["steps"].add_(1))
        state["mean"].lerp_(gradient, 1 - _MOMENTUM)
        state["square"].lerp_(_rotate(gradient, state).square(), 1 - _MEMORY)
        mean = _rotate(state["mean"], state) / (1 - _MOMENTUM**steps)
        size = (state["square"] / (1 - _MEMORY**steps)).sqrt_().add_(1e-8)
        # Just after the bases turn, the variances lag behind; the clamp keeps that step in bounds.
        direction = _rotate((mean / size).clamp_(-1, 1), state, back=True)
        if weights.dim() > 1:
            _follow_bases(gradient, state, turn=steps % _REFRESH == 0 or steps in (3, 10, 20))
        return direction


def _follow_bases(gradient: Tensor, state: dict[str, Tensor], turn: bool) -> None:
    for name, side in (("left", gradient), ("right", gradient.T)):
        if len(side) > _LARGEST_SIDE:
            continue
        key = f"{name}_covariance"
        if key not in state:
            state[key] = side.new_zeros((len(side), len(side)))
        state[key].addmm_(side, side.T, beta=_MEMORY, alpha=1 - _MEMORY)
        if turn:
            covariance = state[key].cpu().double()
            sizes, axes = (part.to(side) for part in torch.linalg.eigh(covariance))
            if name not in state:
                # Later, axes keep their order of size, and so their variances. At first the
                # variances are shared out in proportion to the eigenvalues.
                shares = sizes.clamp(min=0) / sizes.sum().clamp(min=1e-30)
                square = state["square"] if name == "left" else state["square"].T
                square.copy_(torch.outer(shares, square.sum(dim=0)))
            state[name] = axes.contiguous()


@dataclass
class Progress:
    epoch: int = 0
    """Finished epochs, those of pre-training included."""
    seconds: float = 0.0
    """CPU time spent fitting."""
    best_loss: float = float("inf")
    best_epoch: int = 0


class Checkpoint:
    """A network being trained, with its optimizer and its best weights so far."""

    def __init__(self, network: Network, path: Path) -> None:
        self.network, self.path = network, path
        main = [*network.body.parameters(), *network.head.parameters()]
        # The rest of a network mostly goes on from earlier weights, and needs a gentler rate.
        tail = [*network.tail_head.parameters()] if network.tail_head else []
        self._weights = main + tail
        self.optimizer = RotatedAdam(main, weight_decay=0.05, quick=tail)
        self.progress = Progress()
        self.best: dict[str, Tensor] = {}

    def keep_as_best(self, loss: float) -> None:
        self.progress.best_loss, self.progress.best_epoch = loss, self.progress.epoch
        self.best = {name: value.clone() for name, value in self.network.state_dict().items()}

    def save(self) -> None:
        groups = {"network": self.network.state_dict(), "best": self.best}
        groups |= {str(i): self.optimizer.state[w] for i, w in enumerate(self._weights)}
        tensors = {
            f"{group}/{name}": value.cpu().contiguous()
            for group, values in groups.items()
            for name, value in values.items()
        }
        with atomic(self.path, overwrite=True) as temporary:
            save_file(tensors, temporary, {"progress": json.dumps(asdict(self.progress))})

    def resume(self) -> bool:
        """Take up the saved state, if there is one."""
        if not self.path.exists():
            return False
        groups: dict[str, dict[str, torch.Tensor]] = {}
        try:
            with safe_open(self.path, "pt") as file:
                self.progress = Progress(**json.loads(file.metadata()["progress"]))
                for key in file.keys():  # noqa: SIM118 (not a dictionary)
                    group, name = key.split("/")
                    device = "cpu" if name == "steps" else self.network.device
                    tensor = file.get_tensor(key).to(device, copy=True)
                    groups.setdefault(group, {})[name] = tensor
            self.network.load_state_dict(groups["network"])
        except (SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise EstimatorError(
                f"The checkpoint {self.path} is damaged: delete it to train from the start."
            ) from error
        self.best = groups.get("best", {})
        for place, weights in enumerate(self._weights):
            self.optimizer.state[weights] = groups.get(str(place), {})
        return True
