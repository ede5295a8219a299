"""The state of an unfinished training run, as one safetensors file."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from pm25map.errors import EstimatorError
from pm25map.io.files import atomic
from pm25map.models.windows.network import Network
from pm25map.training.optimizer import RotatedAdam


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
