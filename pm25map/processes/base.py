"""The interface between a spatial process and everything that simulates from it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pm25map.errors import InputError
from pm25map.processes.priors import Prior, WidePrior

Parameters = Mapping[str, float]


@dataclass(frozen=True)
class Lattice:
    """Rows (south to north) and columns (west to east) of cells that are one unit high.

    Ranges on it are in cell heights.

    Parameters
    ----------
    rows, columns
        The numbers of cells.
    aspect
        A cell's width over its height.

    Examples
    --------
    >>> pm25map.Lattice(16, 16, aspect=0.5)  # cells of equal degrees, at 60 degrees north
    Lattice(rows=16, columns=16, aspect=0.5)
    """

    rows: int
    columns: int
    aspect: float = 1.0


class Process(ABC):
    """A stationary spatial process with independent uniform priors on its parameters.

    A subclass sets `name` and defines `simulate`.

    Parameters
    ----------
    prior
        The lower and the upper bound of each parameter, by its name.

    Examples
    --------
    >>> import numpy as np
    >>> class Shared(pm25map.Process):
    ...     name = "shared"
    ...
    ...     def simulate(self, parameters, lattice, steps, rng):
    ...         own = rng.random((steps, lattice.rows, lattice.columns))
    ...         return np.where(rng.random(own.shape) < parameters["share"], own[:, :1, :1], own)
    >>> process, rng = Shared({"share": (0, 1)}), np.random.default_rng(0)
    >>> process.simulate(process.draw(rng), pm25map.Lattice(4, 4), 100, rng).shape
    (100, 4, 4)
    """

    name: str
    _wide: WidePrior | None = None

    def __init__(self, prior: Prior) -> None:
        self._wide = prior if isinstance(prior, WidePrior) else None
        self.prior = {name: (float(low), float(high)) for name, (low, high) in prior.items()}
        for name, (low, high) in self.prior.items():
            if not (math.isfinite(low) and math.isfinite(high) and low < high):
                raise InputError(
                    f"The prior of {name} runs from {low:g} to {high:g}: "
                    "give two finite bounds, the lower one first."
                )

    def draw(self, rng: np.random.Generator) -> dict[str, float]:
        """Draw parameters from the prior."""
        if self._wide:
            return self._wide.draw(rng)
        return {name: float(rng.uniform(*bounds)) for name, bounds in self.prior.items()}

    @abstractmethod
    def simulate(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulate independent steps on uniform margins, shaped (steps, rows, columns)."""

    def _related_records(
        self,
        lattice: Lattice,
        lengths: Sequence[int],
        prior_rng: np.random.Generator,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Parameters, np.ndarray]]:
        """Yield one training record per length, each a valid draw of parameters and data.

        The records of one call may depend on one another, which lets a process share its costly
        work among them. Validation and tests ask for one at a time.
        """
        parameters = self.draw(prior_rng)
        record = self.simulate(parameters, lattice, sum(lengths), rng)
        for part in np.split(record, np.cumsum(lengths)[:-1]):
            yield parameters, part


def wide_prior(process: Process) -> WidePrior | None:
    return process._wide


def related_records(
    process: Process,
    lattice: Lattice,
    lengths: Sequence[int],
    prior_rng: np.random.Generator,
    rng: np.random.Generator,
) -> Iterator[tuple[Parameters, np.ndarray]]:
    """Training records that share their costly work. The method is no part of users' interface."""
    return process._related_records(lattice, lengths, prior_rng, rng)
