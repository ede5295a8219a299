"""What an estimator file says about itself, and whether a record is within its training.

A field's default describes the files of earlier formats, which lack that field. The command line's
help imports this module, so it must not load numpy or torch.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from pm25map.errors import EstimatorError, InputError
from pm25map.layers import FAMILY_LAYERS, FURTHER
from pm25map.options import named

NUGGET_BOUNDS, LEAST_NUGGET = (2e-5, 0.25), 1e-4
"""The head estimates the nugget's logarithm, so a value below LEAST_NUGGET stands for zero."""
RARITIES = (0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-5)
"""The exceedance probabilities at which an estimator that chooses among families gives chi."""
ARCHITECTURES = ("pooled", "cnn", "warped")
MARGINS = ("ranks", "exact")
MAX_WINDOW = 64
MAX_WIDTH = 1024
MAX_PARAMETERS = 32
MAX_STEPS = 200_000

Bounds = tuple[float, float]

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Support:
    """The range of data that an estimator was trained on, and can therefore be given."""

    steps: tuple[int, int]
    tau: Bounds
    aspect: Bounds
    min_land: float = 1.0
    max_missing: float = 0.0
    max_ties: float = 0.0
    enough_levels: int = 0
    """A cell with this many distinct exceedances is usable despite its ties. Zero means never."""
    max_rounding: float = 0.0
    """The coarsest rounding step over the anomalies' spread. Zero if trained on raw values only."""

    @property
    def knows_anomalies(self) -> bool:
        return self.max_rounding > 0


@dataclass(frozen=True)
class Architecture:
    """The kind of network, one of `ARCHITECTURES`, and the widths of its layers."""

    kind: str = "pooled"
    step: int = 64
    learned: int = 48
    head: int = 192
    resample: int = 0
    """The width of a second head, which files of format 1 have and nothing uses."""
    misfit: int = 256
    realistic: bool = False
    """Whether it was trained on anomalies, serial dependence and uneven ground."""
    thin: bool = False
    """Whether the network per step reads only some of the statistics."""
    scaled_resamples: bool = False
    """Whether it has learned by how much the linearized bootstrap understates the spread."""
    families: int = 0
    """The width of the head that chooses among families, or zero without one."""


@dataclass(frozen=True)
class Metadata:
    """An estimator's process, prior, network and training."""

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
    further: dict[str, Bounds] = field(default_factory=dict)
    """The bounds of the quantities, other than parameters, that are estimated with intervals."""
    logarithmic: tuple[str, ...] = ()
    """The targets that the head estimates on a logarithmic scale."""

    @property
    def targets(self) -> dict[str, Bounds]:
        """The bounds of every quantity that has an interval, in the order of the head's outputs."""
        return self.prior | self.further

    @property
    def from_ellipse(self) -> bool:
        """Whether range, stretch and rotation are derived from the mean range and the ellipse."""
        return "mean_range" in self.further

    @property
    def has_nugget(self) -> bool:
        return "nugget" in self.further

    @property
    def has_families(self) -> bool:
        return self.architecture.families > 0

    @property
    def direct(self) -> list[str]:
        """The targets whose point estimate is their own posterior median."""
        shape = ("range", "stretch", "rotation") if self.from_ellipse else ()
        return [name for name in self.targets if name not in shape]

    @property
    def derived(self) -> tuple[str, ...]:
        """The network's other outputs, beside the targets and their intervals."""
        return (
            *(["azimuth", "axis_ratio"] if {"stretch", "rotation"} <= self.prior.keys() else []),
            *(["prob_dependent"] if self.process == "hw" else []),
            *(FAMILY_LAYERS if self.has_families else []),
            *(["misfit"] if self.architecture.kind != "cnn" else []),
        )

    def describe(self) -> dict[str, Any]:
        """Return the description that an estimator file holds as JSON."""
        # The priors become lists, because the order of the targets is the order of the outputs.
        lists = {
            key: [[name, *bounds] for name, bounds in getattr(self, key).items()]
            for key in ("prior", "further")
        }
        return asdict(self) | lists

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Metadata":
        """Parse and check. A damaged description raises ValueError, TypeError or LookupError."""
        fields = dict(description)
        support: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in dict(fields.pop("support")).items()
        }
        metadata = cls(
            prior=_bounds(fields.pop("prior")),
            further=_bounds(fields.pop("further", [])),
            logarithmic=tuple(fields.pop("logarithmic", ())),
            architecture=Architecture(**fields.pop("architecture")),
            support=Support(**support),
            **fields,
        )
        metadata.check()
        return metadata

    def check(self) -> None:
        """Raise ValueError where a declared size or bound makes no sense."""
        widths = asdict(self.architecture)
        support = self.support
        _require(widths.pop("kind") in ARCHITECTURES, "the architecture is unknown")
        for switch in ("realistic", "thin", "scaled_resamples"):
            _require(isinstance(widths.pop(switch), bool), "the architecture is unknown")
        _require(self.margins in MARGINS, "the margins are unknown")
        _require(isinstance(self.process, str), "the process has no name")
        _require_whole("the window", self.window, 4, MAX_WINDOW)
        _require_whole("the number of parameters", len(self.prior), 1, MAX_PARAMETERS)
        for name, width in widths.items():
            least = 0 if name in ("resample", "families") else 1
            _require_whole(f"the {name} width", width, least, MAX_WIDTH)
        for steps in support.steps:
            _require_whole("the number of steps", steps, 2, MAX_STEPS)
        _require(self.further.keys() <= set(FURTHER), "a target is unknown")
        _require(not self.from_ellipse or "azimuth" in self.derived, "it lacks an ellipse")
        _require(not self.has_families or "chi_fitted" in self.further, "it lacks chi")
        for name, (low, high) in self.targets.items():
            # Parameters become variable names and file names.
            _require(str(name).isidentifier() and name.isascii(), f"{name!r} is not a plain name")
            _require(-math.inf < low < high < math.inf, f"the prior of {name} is not an interval")
        for name in self.logarithmic:
            _require(self.targets[name][0] > 0, f"{name} has no logarithm")
        for low, high in (support.steps, support.tau, support.aspect):
            _require(0 < low <= high < math.inf, "a supported range is not an interval")
        for share in (support.tau[1], support.min_land, support.max_missing, support.max_ties):
            _require(0 <= share <= 1, "a supported share is outside 0 to 1")


def _bounds(listed: Any) -> dict[str, Bounds]:
    return {name: (float(low), float(high)) for name, low, high in listed}


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _require_whole(what: str, value: object, low: int, high: int) -> None:
    _require(
        isinstance(value, int) and low <= value <= high,
        f"{what} is {value!r}, not a whole number from {low} to {high:,}",
    )


def check_record(metadata: Metadata, steps: int, tau: float) -> None:
    """Refuse a record length or a censoring level that the network has not been trained on."""
    support = metadata.support
    shortest, longest = support.steps
    if not support.tau[0] - _ROUNDING <= tau <= support.tau[1] + _ROUNDING:
        raise EstimatorError(
            f"tau is {tau:g}, but the estimator supports {span(support.tau)}: "
            f"change {named('tau')}, or train an estimator with `pm25map train --tau`."
        )
    if steps > MAX_STEPS:
        raise InputError(
            f"The record has {steps:,} steps and the limit is {MAX_STEPS:,}: "
            f"select a period with {named('time')}, or average over time first."
        )
    # A long record is split into parts, none of which may be too short.
    can_split = metadata.margins == "ranks"
    part = steps // math.ceil(steps / longest) if can_split and steps else steps
    if not shortest <= part <= longest:
        is_unbounded = can_split and 2 * shortest <= longest
        needed = f"{shortest} or more" if is_unbounded else span(support.steps)
        raise EstimatorError(
            f"The record has {steps} steps, but the estimator needs {needed}: "
            "give such a record, or train an estimator with `pm25map train --steps`."
        )


def supports_aspect(support: Support, aspect: Any) -> Any:
    """Whether cells of this width over height, a number or an array, are supported."""
    low, high = support.aspect
    return (low * 0.999 <= aspect) & (aspect <= high * 1.001)


def span(bounds: tuple[float, float]) -> str:
    """Write bounds as "0.8 to 0.95", or as one number if they are equal."""
    return f"{bounds[0]:g}" if bounds[0] == bounds[1] else f"{bounds[0]:g} to {bounds[1]:g}"


def rarity_of(years: float, steps_a_year: float, commonest: float, known_to: str) -> float:
    """Return the chance that one step exceeds the level with a return period of `years`.

    It must lie between `commonest` and the rarest chance that estimators are trained on.
    `known_to` names, in the error, what cannot answer other periods.
    """
    shortest = math.ceil(1 / commonest / steps_a_year - 1e-9)
    longest = math.floor(1 / RARITIES[-1] / steps_a_year + 1e-9)
    if not shortest <= years <= longest:
        remedy = f"give {named('return_period')} from {shortest:,} to {longest:,}"
        raise InputError(
            f"With {steps_a_year:,.0f} steps a year, the {years:,.15g}-year level is outside those "
            f"that {known_to} knows: {remedy if longest else 'average over time first'}."
        )
    return 1 / (years * steps_a_year)
