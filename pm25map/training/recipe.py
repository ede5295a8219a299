"""Everything that decides a training run, beside the process."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from pm25map.errors import InputError
from pm25map.models.windows.metadata import (
    ARCHITECTURES,
    NUGGET_BOUNDS,
    Architecture,
    Metadata,
    Support,
)
from pm25map.processes.base import Process, wide_prior
from pm25map.processes.catalogue import built_in
from pm25map.training.imperfections import COARSEST_ROUNDING

_MAX_SETS = 20_000_000
_MAX_TRAINED_STEPS = 20_000
_ENOUGH_LEVELS = 12  # what 60% of ties leave of the exceedances in 300 steps


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to train. The defaults make an estimator for maps, and equal bounds fix a quantity.

    Parameters
    ----------
    window
        Cells along a side.
    architecture
        "pooled"; "cnn" for the paper's; or "warped", which is slower and takes no coasts or gaps,
        but is more accurate for the Huser-Wadsworth process on exact margins.
    margins
        "ranks", as maps need, or "exact" uniform margins.
    loss
        "absolute" (posterior median) or "squared" (posterior mean); both give 95% intervals.
    steps, tau, aspect
        The bounds of the record lengths, censoring levels and cell shapes to support.
    imperfections
        Also train on rounded values and, with the pooled network, coasts and gaps. Under the wide
        prior, that network also gets uneven ground, serial dependence, a nugget, seasons and
        trends, with and without anomalies. Exact margins have none of these.
    sets, validation_sets, test_sets
        Numbers of simulated data sets.
    epochs
        Passes over the sets; the learning rate falls to zero over them.
    patience
        Stop after so many epochs without a better validation loss.
    minutes
        Let the learning rate fall over this much CPU time of fitting, if that ends sooner.
    batch_size
        Data sets in each step of the optimizer.
    learning_rate
        The peak; by default 0.015, or 0.006 for the CNN.
    pretrain
        First train one epoch on records of each of these lengths.
    refresh_data, refresh_parameters
        Simulate anew after every so many epochs, from the same or from new parameters; 0 is never.
    seed
        Of the simulations and of the network's start.

    Examples
    --------
    >>> pm25map.Recipe(window=8, steps=(100, 400), tau=(0.9, 0.9)).sets
    100000
    """

    window: int = 16
    architecture: str = "pooled"
    margins: str = "ranks"
    loss: str = "absolute"
    steps: tuple[int, int] = (60, 1200)
    tau: tuple[float, float] = (0.8, 0.95)
    aspect: tuple[float, float] = (0.25, 1.5)
    imperfections: bool = True
    sets: int = 100_000
    validation_sets: int = 5_000
    test_sets: int = 1_000
    epochs: int = 8
    patience: int = 5
    minutes: float | None = None
    batch_size: int = 256
    learning_rate: float | None = None
    pretrain: tuple[int, ...] = ()
    refresh_data: int = 0
    refresh_parameters: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        for name, choices in (
            ("architecture", ARCHITECTURES),
            ("margins", ("ranks", "exact")),
            ("loss", ("absolute", "squared")),
        ):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {getattr(self, name)!r}: use {' or '.join(choices)}.")
        limits: dict[str, tuple[float, float]] = {
            **dict.fromkeys(("sets", "validation_sets", "test_sets"), (8, _MAX_SETS)),
            **dict.fromkeys(("epochs", "patience", "batch_size"), (1, 100_000)),
            **dict.fromkeys(("refresh_data", "refresh_parameters", "seed"), (0, 2**32)),
            **dict.fromkeys(("steps", "pretrain"), (2, _MAX_TRAINED_STEPS)),
            "tau": (0.5, 0.995),
            "aspect": (0.01, 100),
            "learning_rate": (1e-7, 1),
            "minutes": (1e-3, 1e6),
        }
        for name, (low, high) in limits.items():
            given = getattr(self, name)
            values = list(given) if isinstance(given, tuple | list) else [given]
            if given is not None and not all(low <= value <= high for value in values):
                raise InputError(f"{name} is {given}: use values from {low:,} to {high:,}.")
            if values != sorted(values):
                raise InputError(f"{name} is {given}: give the smallest value first.")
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

    def metadata(self, process: Process, **notes: Any) -> Metadata:
        """Describe the estimator that this recipe makes for the process."""
        wide, support, kind = wide_prior(process), self.support, built_in(process.name)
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
            architecture = replace(
                architecture,
                thin=True,
                scaled_resamples=True,
                families=128,
            )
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
