"""What an estimator file says about itself, and the checks on it. Needs no torch."""

import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

from pm25map.errors import EstimatorError

FORMAT = 1
MAX_WINDOW = 64
MAX_WIDTH = 1024
MAX_PARAMETERS = 32
MAX_STEPS = 200_000

Bounds = tuple[float, float]


@dataclass(frozen=True)
class Support:
    """The data that an estimator was trained on, and so may be given."""

    steps: tuple[int, int]
    tau: Bounds
    aspect: Bounds
    min_land: float = 1.0
    max_missing: float = 0.0
    max_ties: float = 0.0


@dataclass(frozen=True)
class Architecture:
    """The kind of network, "pooled" or "cnn", and the widths of its layers."""

    kind: str = "pooled"
    step: int = 64
    learned: int = 48
    head: int = 192
    resample: int = 64
    misfit: int = 256


@dataclass(frozen=True)
class Metadata:
    process: str
    prior: dict[str, Bounds]
    window: int
    architecture: Architecture
    margins: str
    loss: str
    support: Support
    seed: int
    recipe: dict[str, Any] = field(default_factory=dict)
    test: dict[str, Any] = field(default_factory=dict)

    @property
    def derived(self) -> tuple[str, ...]:
        """What the network gives beside the parameters and their intervals."""
        return (
            *(["azimuth", "axis_ratio"] if {"stretch", "rotation"} <= self.prior.keys() else []),
            *(["prob_dependent"] if self.process == "hw" else []),
            *(["misfit"] if self.architecture.kind == "pooled" else []),
        )

    def to_json(self) -> str:
        # The prior is a list, because the order of parameters is the order of the outputs.
        prior = [[name, *bounds] for name, bounds in self.prior.items()]
        return json.dumps({"format": FORMAT, **asdict(self), "prior": prior})

    @classmethod
    def from_json(cls, text: str) -> "Metadata":
        """Parse and check; a damaged text raises ValueError, TypeError or a LookupError."""
        fields = dict(json.loads(text))
        version = fields.pop("format")
        if version != FORMAT:
            raise EstimatorError(
                f"it has format {version!r} and this pm25map reads format {FORMAT}: upgrade pm25map"
            )
        support: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in dict(fields.pop("support")).items()
        }
        metadata = cls(
            prior={name: (float(low), float(high)) for name, low, high in fields.pop("prior")},
            architecture=Architecture(**fields.pop("architecture")),
            support=Support(**support),
            **fields,
        )
        metadata.check()
        return metadata

    def check(self) -> None:
        """Raise ValueError where a declared size or bound makes no sense."""
        widths, support = asdict(self.architecture), self.support
        _require(widths.pop("kind") in ("pooled", "cnn"), "the architecture is unknown")
        _require(self.margins in ("ranks", "exact"), "the margins are unknown")
        _require(isinstance(self.process, str), "the process has no name")
        _require_whole("the window", self.window, 4, MAX_WINDOW)
        _require_whole("the number of parameters", len(self.prior), 1, MAX_PARAMETERS)
        for name, width in widths.items():
            _require_whole(f"the {name} width", width, 1, MAX_WIDTH)
        for steps in support.steps:
            _require_whole("the number of steps", steps, 2, MAX_STEPS)
        for name, (low, high) in self.prior.items():
            # Parameters become variable names and file names.
            _require(str(name).isidentifier() and name.isascii(), f"{name!r} is not a plain name")
            _require(-math.inf < low < high < math.inf, f"the prior of {name} is no interval")
        for low, high in (support.steps, support.tau, support.aspect):
            _require(0 < low <= high < math.inf, "a supported range is no interval")
        for share in (support.tau[1], support.min_land, support.max_missing, support.max_ties):
            _require(0 <= share <= 1, "a supported share is outside 0 to 1")


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _require_whole(what: str, value: object, low: int, high: int) -> None:
    _require(
        isinstance(value, int) and low <= value <= high,
        f"{what} is {value!r}, not a whole number from {low} to {high:,}",
    )
