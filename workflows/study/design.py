"""What the study compares: its tasks, the neural estimators, and who is tested on what."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from pm25map.models.likelihood.fit import fit_likelihood
from pm25map.processes.base import Lattice, Parameters, Process
from pm25map.processes.catalogue import get_process
from pm25map.training.options import Recipe
from workflows.study.bank import BankedBrownResnick, BankedInverted

STEPS, TAU = 200, 0.9
PAIRWISE = ("gp", "brown-resnick", "inverted-brown-resnick")
FULL = ("r-pareto", "hw")
_BANKED = {kind.name: kind for kind in (BankedBrownResnick, BankedInverted)}


@dataclass(frozen=True)
class Task:
    """A process on `size` x `size` sites that span 1 to 16 each way.

    Test parameters come from the study's prior, or are all `truth`. A `fresh` task has three times
    as many test sets, from another seed.
    """

    process: str
    size: int = 16
    tau: float = TAU
    truth: Parameters | None = None
    fresh: bool = False

    @property
    def name(self) -> str:
        kind = "-repeated" * bool(self.truth) + "-fresh" * self.fresh
        return f"{self.process}-{self.size}-{self.tau:g}{kind}"

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.size, self.size)

    @property
    def spacing(self) -> float:
        """The height of a cell in the study's units."""
        return 15 / (self.size - 1)

    def model(self, work: Path) -> Process:
        bounds = {"range": (2 / self.spacing, 10 / self.spacing)}
        process = get_process(self.process, "study", bounds=bounds)
        if self.process in _BANKED and not (self.truth or self.fresh):
            return _BANKED[self.process](process.prior, work / "bank")
        return process


@dataclass(frozen=True)
class Neural:
    """A neural estimator. Those that are `kept` are committed in workflows/estimators.

    Those of one `series` differ only in their number of training sets, and share the simulations.
    """

    label: str
    file: str
    task: Task
    recipe: Recipe
    kept: bool = False
    series: str | None = None


@dataclass(frozen=True)
class Likelihood:
    """A likelihood estimator."""

    label: str
    options: dict[str, Any]
    ranks: bool = False

    def fit(self, u: np.ndarray, process: Process, tau: float) -> xr.Dataset:
        if self.ranks:
            u = stats.rankdata(u, axis=1) / (STEPS + 1)
        return fit_likelihood(u, process, tau=tau, **self.options)


def _recipe(sets: int, **changes: Any) -> Recipe:
    fixed = Recipe(
        margins="exact",
        steps=(STEPS, STEPS),
        tau=(TAU, TAU),
        aspect=(1.0, 1.0),
        imperfections=False,
        sets=sets,
        validation_sets=1000,
        test_sets=200,
    )
    return replace(fixed, **changes)


_SETS = {
    "gp": 100_000,
    "brown-resnick": 32_000,
    "inverted-brown-resnick": 32_000,
    "r-pareto": 24_000,
    "hw": 100_000,
}
_DOUBLED = ("gp", "hw")
MAIN = {
    name: Neural("neural", name, Task(name), _recipe(n), True, name if name in _DOUBLED else None)
    for name, n in _SETS.items()
}
HALVINGS = [
    Neural(f"neural, {n} sets", f"{name}-{n}", Task(name), _recipe(n), series=name)
    for name in _DOUBLED
    for n in (50_000, 25_000, 12_500)
]
FIXED_TAU, RANDOM_TAU = (
    [
        Neural(f"neural, {kind} tau", f"{name}-{kind}-tau", Task(name), _recipe(12_000, tau=tau))
        for name in ("inverted-brown-resnick", "hw")
    ]
    for kind, tau in (("fixed", (TAU, TAU)), ("random", (0.85, 0.95)))
)
_SMALL_RECIPES = {
    "r-pareto": _recipe(24_000, window=6),
    # Four draws of 120,000 sets: about as many as the paper's 500,000.
    "hw": _recipe(
        120_000, window=6, architecture="warped", refresh_parameters=2, validation_sets=4000
    ),
}
SMALL = [Neural("neural", f"{name}-6", Task(name, 6), _SMALL_RECIPES[name]) for name in FULL]
CNN = Neural(
    "neural, paper's CNN",
    "hw-cnn",
    Task("hw"),
    _recipe(6000, architecture="cnn", pretrain=(10, 50), epochs=2, minutes=3, batch_size=32),
)
NEURAL = [*MAIN.values(), *FIXED_TAU, *RANDOM_TAU, *SMALL, CNN]

NEAR = Likelihood("pairwise, cut-off 3", {"cutoff": 3})
ALL_PAIRS = Likelihood("pairwise, all pairs", {"cutoff": math.inf})
RANKED = Likelihood("pairwise, cut-off 3, on ranks", NEAR.options, ranks=True)
WHOLE = Likelihood("full likelihood", {})

_POINT = {"range": 5.0, "smoothness": 1.2}
_PAPER_TAU = {"inverted-brown-resnick": 0.893, "hw": 0.919}

COMPARISONS: list[tuple[Task, Neural | Likelihood]] = [
    *[(neural.task, neural) for neural in NEURAL],
    *[
        (replace(neural.task, fresh=True), neural)
        for neural in (*(MAIN[name] for name in ("brown-resnick", *_DOUBLED)), *HALVINGS)
    ],
    *[(Task(name), method) for name in PAIRWISE for method in (NEAR, ALL_PAIRS, RANKED)],
    *[(Task(name, 6), WHOLE) for name in FULL],
    *[
        (replace(neural.task, tau=tau), neural)
        for neural in RANDOM_TAU
        for tau in (0.85, _PAPER_TAU[neural.task.process], 0.95)
    ],
    *[(Task(name, truth=_POINT), method) for name in PAIRWISE for method in (MAIN[name], NEAR)],
]
