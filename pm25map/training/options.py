"""The options of training and of assessment.

The command line's help imports this module, so it must not load numpy or torch.
"""

import inspect
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from pm25map.errors import InputError
from pm25map.models.windows.metadata import (
    ARCHITECTURES,
    MARGINS,
    MAX_WINDOW,
    NUGGET_BOUNDS,
    Architecture,
    Bounds,
    Metadata,
    Support,
)
from pm25map.options import Kind, check_values, declared, named, option, option_entries
from pm25map.processes.catalogue import built_in

if TYPE_CHECKING:
    from pm25map.processes.base import Process

COARSEST_ROUNDING = 1.0
"""The largest rounding step that training simulates, over the weather's standard deviation."""
_SETS = (8, 20_000_000)
_TRAINED_STEPS = (2, 20_000)
_FROM_ZERO = (0, 2**32)
_LOSSES = ("absolute", "squared")
_ENOUGH_LEVELS = 12  # what 60% of ties leave of the exceedances in 300 steps


def _count(default: int, help: str, limits: tuple[int, int] = (1, 100_000)) -> Any:
    return option(default, "whole", help, "N", limits=limits)


def _bounds(default: Bounds, kind: Kind, quantity: str, limits: Bounds) -> Any:
    help = f"The range of {quantity} to support. Equal bounds fix the value."
    return option(default, kind, help, "LOW HIGH", count=2, limits=limits)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to train. The defaults make an estimator for maps, and equal bounds fix a quantity.

    Parameters
    ----------
    {options}

    Examples
    --------
    >>> pm25map.Recipe(window=8, steps=(100, 400), tau=(0.9, 0.9)).sets
    100000
    """

    window: int = option(16, "whole", "Cells along a window's side.", "G", limits=(4, MAX_WINDOW))
    architecture: str = option(
        "pooled",
        "name",
        "The network. cnn is the paper's. warped is slower and takes no coasts or gaps, but is "
        "more accurate for the Huser-Wadsworth process on exact margins.",
        choices=ARCHITECTURES,
    )
    margins: str = option(
        "ranks", "name", "Maps need ranks. The paper trains on exact margins.", choices=MARGINS
    )
    loss: str = option(
        "absolute", "name", "Estimate the posterior median, or the mean.", choices=_LOSSES
    )
    steps: tuple[int, int] = _bounds((60, 1200), "whole", "record lengths", _TRAINED_STEPS)
    tau: tuple[float, float] = _bounds((0.8, 0.95), "number", "censoring levels", (0.5, 0.995))
    aspect: tuple[float, float] = _bounds(
        (0.25, 1.5), "number", "cell widths over heights", (0.01, 100)
    )
    imperfections: bool = option(
        True,
        "switch",
        "Also train on rounded values and, with the pooled network, on coasts and gaps. Under the "
        "wide prior, that network also gets uneven ground, serial dependence, a nugget, seasons "
        "and trends. Exact margins have none of these.",
        opposite="no-imperfections",
    )
    sets: int = _count(100_000, "Simulated data sets to train on.", _SETS)
    validation_sets: int = _count(5_000, "Data sets for early stopping and calibration.", _SETS)
    test_sets: int = _count(1_000, "Data sets for the errors that the file records.", _SETS)
    epochs: int = _count(8, "Passes over the sets. The learning rate falls to zero over them.")
    patience: int = _count(5, "Stop after so many epochs without a better validation loss.")
    minutes: float | None = option(
        None, "number", "End the fitting after this much CPU time, if sooner.", limits=(1e-3, 1e6)
    )
    batch_size: int = _count(256, "Data sets in each step of the optimizer.")
    learning_rate: float | None = option(
        None, "number", "The peak rate: by default 0.015, or 0.006 for cnn.", limits=(1e-7, 1)
    )
    pretrain: tuple[int, ...] = option(
        (),
        "whole",
        "First train one epoch on records of this length. May be repeated.",
        "STEPS",
        repeat=True,
        limits=_TRAINED_STEPS,
    )
    refresh_data: int = _count(0, "Simulate new data after every N epochs; 0 is never.", _FROM_ZERO)
    refresh_parameters: int = _count(0, "Also draw new parameters every N epochs.", _FROM_ZERO)
    seed: int = _count(0, "Seed of the simulations and of the first weights.", _FROM_ZERO)

    def __post_init__(self) -> None:
        check_values(self)
        for field, about in declared(Recipe):
            if about.limits and (about.count > 1 or about.repeat):
                values, (low, high) = getattr(self, field.name), about.limits
                if not all(a <= b for a, b in pairwise([low, *values, high])):
                    raise InputError(
                        f"{named(field.name)} is {values}: give values from {low:,} to {high:,}, "
                        "the smallest value first."
                    )
        shortest = min(self.steps[0], *self.pretrain or self.steps)
        if self.margins == "ranks" and (0.9 * shortest + 1) * (1 - self.tau[1]) <= 1:
            raise InputError(
                f"No rank among {shortest} steps exceeds tau = {self.tau[1]}: "
                "use longer records or a lower tau."
            )

    @property
    def peak_rate(self) -> float:
        return self.learning_rate or (0.006 if self.architecture == "cnn" else 0.015)

    @property
    def support(self) -> Support:
        rounded = self.imperfections and self.margins == "ranks"
        masked = rounded and self.architecture == "pooled"
        return Support(
            self.steps,
            self.tau,
            self.aspect,
            min_land=0.5 if masked else 1.0,
            max_missing=0.1 if masked else 0.0,
            max_ties=0.6 if rounded else 0.001,
        )

    def metadata(self, process: "Process", **notes: Any) -> Metadata:
        """Describe the estimator that this recipe makes for the process."""
        wide = process.wide_prior
        support = self.support
        kind = built_in(process.name)
        realistic = wide is not None and support.max_missing > 0
        further: dict[str, tuple[float, float]] = {}
        if wide and realistic:
            support = replace(support, enough_levels=_ENOUGH_LEVELS, max_rounding=COARSEST_ROUNDING)
            further = {"mean_range": wide.mean_range} if "stretch" in wide else {}
            further |= {"chi_fitted": (0.0, 1.0), "nugget": NUGGET_BOUNDS}
        scales = ("range", "smoothness", "stretch", "mean_range", "nugget") if wide else ()
        architecture = Architecture(self.architecture, realistic=realistic)
        if self.architecture == "warped":
            architecture = replace(architecture, step=128, learned=96)
        if realistic:
            architecture = replace(architecture, thin=True, scaled_resamples=True, families=128)
        metadata = Metadata(
            # A process that only shares a built-in one's name must not be given its formulas.
            process.name if kind is None or isinstance(process, kind) else f"own {process.name}",
            process.prior,
            self.window,
            architecture,
            self.margins,
            self.loss,
            support,
            self.seed,
            {**asdict(self), **notes},
            further=further,
            logarithmic=tuple(name for name in scales if name in process.prior | further),
        )
        try:
            metadata.check()
        except ValueError as error:
            raise InputError(f"This estimator cannot be made: {error}. Change that.") from error
        return metadata


Recipe.__doc__ = (inspect.getdoc(Recipe) or "").replace("{options}", option_entries(Recipe))


@dataclass(frozen=True, kw_only=True)
class ScenarioOptions:
    """The conditions under which `assess` simulates records."""

    steps: int = option(
        276, "whole", "Record length: by default the supported one nearest to this."
    )
    tau: float = option(0.9, "number", "Censoring level: by default the nearest supported one.")
    latitude: float = option(
        24.0,
        "number",
        "Sets the cells' shape: by default the nearest supported one.",
        limits=(-85, 85),
    )
    rounding: float = option(
        0.0, "number", "Round the values, which are near 30, to this step.", "STEP", limits=(0, 10)
    )
    gaps: float = option(0.0, "number", "Share of steps that a cell misses.", "F", limits=(0, 0.5))
    land: float = option(1.0, "number", "Share of each window that is land.", "F", limits=(0.1, 1))

    def __post_init__(self) -> None:
        check_values(self)
