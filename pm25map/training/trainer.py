"""The training loop and the optimizer that every network shares."""

import json
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import torch
from safetensors import SafetensorError
from torch import Tensor, nn
from tqdm import tqdm

from pm25map.errors import EstimatorError
from pm25map.io.estimator_files import read_arrays, write_arrays
from pm25map.training.options import Recipe

BatchLoss = Callable[[Tensor, int], Tensor]
"""Gives the loss of the training sets with these numbers, at this step of the optimizer."""

_WARM_UP = 30  # steps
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
    """Adam in the eigenbasis of each weight matrix's gradient covariance (SOAP, Vyas et al. 2024).

    The networks' inputs are logarithms of nearly collinear statistics, and the information is in
    their small differences. Plain Adam learns those directions slowly. On 16,000 sets of 8 x 8
    cells, three epochs reach a validation loss of 1.592. In the same time AdamW does five epochs,
    and reaches 1.600 at the better of two rates.
    """

    def __init__(
        self, parameters: Iterable[Tensor], weight_decay: float = 0.0, quick: Iterable[Tensor] = ()
    ) -> None:
        """The `quick` parameters learn at `_QUICKER` times the rate of the others."""
        groups = [{"params": list(parameters), "lr": 1.0}, {"params": list(quick), "lr": _QUICKER}]
        super().__init__(groups, {"weight_decay": weight_decay})
        self.weights = [weights for group in self.param_groups for weights in group["params"]]

    def descend(self, loss: Tensor, rate: float) -> None:
        """Take one step down the loss's gradient."""
        self.zero_grad()
        loss.backward()
        with torch.no_grad():
            torch.nn.utils.clip_grad_norm_(self.weights, 5.0, error_if_nonfinite=True)
            for group in self.param_groups:
                for weights in (weights for weights in group["params"] if weights.grad is not None):
                    direction = self._direction(weights.grad.flatten(), weights)
                    if weights.dim() > 1:
                        weights.mul_(1 - rate * group["lr"] * group["weight_decay"])
                    weights.sub_(direction.view_as(weights), alpha=rate * group["lr"])

    def _direction(self, flat_gradient: Tensor, weights: Tensor) -> Tensor:
        gradient = flat_gradient.view(len(weights), -1)
        state = self.state[weights]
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
    """Update the gradient's covariances and, if it is time to `turn`, their eigenvectors."""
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
                # At the first turn, the variances are shared out in proportion to the eigenvalues.
                # At later turns the axes keep their order, and so can keep their variances.
                shares = sizes.clamp(min=0) / sizes.sum().clamp(min=1e-30)
                square = state["square"] if name == "left" else state["square"].T
                square.copy_(torch.outer(shares, square.sum(dim=0)))
            state[name] = axes.contiguous()


@dataclass
class Progress:
    epoch: int = 0
    """The number of finished epochs, those of pre-training included."""
    seconds: float = 0.0
    """The CPU time spent on fitting."""
    best_loss: float = math.inf
    best_epoch: int = 0


def learning_rate(peak: float, step: int, share_left: float) -> float:
    """Return a rate that rises linearly to its peak, and falls with the share of the run left."""
    return peak * min((step + 1) / _WARM_UP, share_left)


class Trainer:
    """Fits a network to simulated sets, and saves a checkpoint after each epoch."""

    def __init__(
        self, network: nn.Module, optimizer: RotatedAdam, recipe: Recipe, checkpoint: Path
    ) -> None:
        self.network = network
        self.optimizer = optimizer
        self.recipe = recipe
        self.checkpoint = checkpoint
        self.progress = Progress()
        self.best: dict[str, Tensor] = {}

    def fit(
        self,
        loss_in_epoch: Callable[[int], BatchLoss],
        validation_loss: Callable[[], float],
        show_progress: bool,
    ) -> None:
        """Train for the recipe's epochs, and leave the network with its best weights.

        Training stops early when the recipe's time or its patience runs out.
        """
        recipe, state = self.recipe, self.progress
        epochs = len(recipe.pretrain) + recipe.epochs
        budget = math.inf if recipe.minutes is None else 60 * recipe.minutes
        while state.epoch < epochs:
            is_stalled = state.epoch - state.best_epoch >= recipe.patience
            if self.best and (is_stalled or state.seconds >= budget):
                break
            label = f"Epoch {state.epoch + 1} of {epochs}"
            bar = partial(tqdm, desc=label, unit="batch", disable=not show_progress, leave=False)
            self._run_epoch(loss_in_epoch(state.epoch), epochs, budget, bar)
            state.epoch += 1
            loss = validation_loss()
            if state.epoch > len(recipe.pretrain) and loss < state.best_loss:
                state.best_loss, state.best_epoch = loss, state.epoch
                self.best = {name: w.clone() for name, w in self.network.state_dict().items()}
            self.save()
            if show_progress:
                tqdm.write(f"{label}: validation loss {loss:.4f}")
        self.network.load_state_dict(self.best)

    def _run_epoch(self, loss: BatchLoss, epochs: int, budget: float, bar: Callable) -> None:
        recipe, state = self.recipe, self.progress
        shuffle = torch.Generator().manual_seed(recipe.seed * 100_003 + state.epoch)
        batches = torch.randperm(recipe.sets, generator=shuffle).split(recipe.batch_size)
        began = time.process_time() - state.seconds
        for step, chosen in enumerate(bar(batches), state.epoch * len(batches)):
            state.seconds = time.process_time() - began
            share_left = 1 - max(step / (epochs * len(batches)), state.seconds / budget)
            if share_left <= 0:
                break
            rate = learning_rate(recipe.peak_rate, step, share_left)
            self.optimizer.descend(loss(chosen, step), rate)

    def save(self) -> None:
        groups = {"network": self.network.state_dict(), "best": self.best}
        groups |= {str(i): self.optimizer.state[w] for i, w in enumerate(self.optimizer.weights)}
        tensors = {
            f"{group}/{name}": value.cpu()
            for group, values in groups.items()
            for name, value in values.items()
        }
        write_arrays(tensors, self.checkpoint, {"progress": json.dumps(asdict(self.progress))})

    def resume(self) -> bool:
        """Restore the state of the checkpoint. Returns False if there is none."""
        if not self.checkpoint.exists():
            return False
        groups: dict[str, dict[str, Tensor]] = defaultdict(dict)
        try:
            arrays, header = read_arrays(self.checkpoint)
            self.progress = Progress(**json.loads(header["progress"]))
            for key, values in arrays.items():
                group, name = key.split("/")
                device = "cpu" if name == "steps" else self.optimizer.weights[0].device
                groups[group][name] = torch.tensor(values).to(device)
            self.network.load_state_dict(groups["network"])
        except (SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise EstimatorError(
                f"The checkpoint {self.checkpoint} is damaged: delete it to train from the start."
            ) from error
        self.best = groups["best"]
        for place, weights in enumerate(self.optimizer.weights):
            self.optimizer.state[weights] = groups[str(place)]
        return True
