"""The interface of a spatial process, and the priors that the built-in ones share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pm25map.errors import InputError
from pm25map.processes.geometry import Lattice, Parameters, distance

Bounds = tuple[float, float]
Prior = Mapping[str, Bounds]

_CELL_KM = 11.1195  # the height of a 0.1 degree cell, for which the map prior was set in km
MAP_RANGE, STUDY_RANGE = (20 / _CELL_KM, 1250 / _CELL_KM), (2.0, 10.0)
MAP_ELLIPSE = {"stretch": (0.5, 3.5), "rotation": (-math.pi / 2, 0.0)}

RANGE_LIMITS = (1e-3, 1e6)
_ELLIPSE_LIMITS = {"stretch": (0.01, 100.0), "rotation": (-math.pi, math.pi)}
_UNITS = {"range": " cell heights", "rotation": " radians"}


@dataclass(frozen=True, eq=False)
class WidePrior(Mapping[str, Bounds]):
    """The prior of the default estimators. As a mapping, it gives each parameter's outer bounds.

    It is uniform in the azimuth of the long axis, and in the logarithms of the mean range, the
    smoothness and the axis ratio. The density of delta falls linearly to a ninth of its value at 0,
    because real records mostly have a low delta.
    """

    mean_range: Bounds = (1.5, 200.0)
    """The geometric mean of the two axes' ranges, in cell heights."""
    smoothness: Bounds = (0.2, 4.0)
    delta: Bounds = (0.0, 1.0)
    axis_ratio: float = 5.0

    @classmethod
    def with_outer_bounds(cls, outer: Prior) -> "WidePrior":
        ratio = outer.get("stretch", (1, 1))[1]
        low, high = outer["range"]
        mean_range = low * ratio**0.5, high / ratio**0.5
        return cls(mean_range, outer["smoothness"], outer["delta"], ratio)

    def _bounds(self) -> dict[str, Bounds]:
        ratio = self.axis_ratio
        low, high = self.mean_range
        return {
            "range": (low / ratio**0.5, high * ratio**0.5),
            "smoothness": self.smoothness,
            "delta": self.delta,
            **({**MAP_ELLIPSE, "stretch": (1 / ratio, ratio)} if ratio > 1 else {}),
        }

    def __getitem__(self, name: str) -> Bounds:
        return self._bounds()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._bounds())

    def __len__(self) -> int:
        return len(self._bounds())

    def with_bounds(self, bounds: Prior) -> "WidePrior":
        """Replace some bounds. Those given for `range` apply to the mean range."""
        if bounds.keys() & MAP_ELLIPSE.keys():
            raise InputError(
                "The wide prior favours no direction, so its stretch and rotation cannot be "
                "bounded: choose the map prior."
            )
        return replace(
            self,
            mean_range=bounds.get("range", self.mean_range),
            smoothness=bounds.get("smoothness", self.smoothness),
            delta=bounds.get("delta", self.delta),
        )

    def draw(self, rng: np.random.Generator) -> dict[str, float]:
        logs = np.log([self.mean_range, self.smoothness, (1 / self.axis_ratio, self.axis_ratio)])
        mean_range, smoothness, stretch = np.exp(rng.uniform(*logs.T)).tolist()
        low, high = self.delta
        drawn = {
            "range": mean_range / stretch**0.5,
            "smoothness": smoothness,
            "delta": low + (high - low) * (9 - math.sqrt(81 - 80 * rng.random())) / 8,
            "stretch": stretch,
            "rotation": float(rng.uniform(*MAP_ELLIPSE["rotation"])),
        }
        return {name: drawn[name] for name in self}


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
    ...         local = rng.random((steps, lattice.rows, lattice.columns))
    ...         is_shared = rng.random(local.shape) < parameters["share"]
    ...         return np.where(is_shared, local[:, :1, :1], local)
    >>> process, rng = Shared({"share": (0, 1)}), np.random.default_rng(0)
    >>> process.simulate(process.draw(rng), pm25map.Lattice(4, 4), 100, rng).shape
    (100, 4, 4)
    """

    name: str
    wide_prior: WidePrior | None = None

    def __init__(self, prior: Prior) -> None:
        self.wide_prior = prior if isinstance(prior, WidePrior) else None
        self.prior = {name: (float(low), float(high)) for name, (low, high) in prior.items()}
        for name, (low, high) in self.prior.items():
            if not (math.isfinite(low) and math.isfinite(high) and low < high):
                raise InputError(
                    f"The prior of {name} runs from {low:g} to {high:g}: "
                    "give two finite bounds, the lower one first."
                )

    def draw(self, rng: np.random.Generator) -> dict[str, float]:
        """Draw parameters from the prior."""
        if self.wide_prior:
            return self.wide_prior.draw(rng)
        return {name: float(rng.uniform(*bounds)) for name, bounds in self.prior.items()}

    @abstractmethod
    def simulate(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulate independent steps on uniform margins, shaped (steps, rows, columns)."""

    def related_records(
        self,
        lattice: Lattice,
        lengths: Sequence[int],
        prior_rng: np.random.Generator,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Parameters, np.ndarray]]:
        """Yield one training record for each length, with the parameters that it was drawn from.

        The records of one call may depend on one another, which lets a process share its costly
        work among them. Validation and tests ask for one record at a time.

        :meta private:
        """
        parameters = self.draw(prior_rng)
        record = self.simulate(parameters, lattice, sum(lengths), rng)
        for part in np.split(record, np.cumsum(lengths)[:-1]):
            yield parameters, part


class BuiltIn(Process):
    """A process with a range, which may also have a stretch and a rotation."""

    limits: ClassVar[Prior]
    """The values that each of its own parameters may take."""
    priors: ClassVar[Mapping[str, Prior]]
    """The priors of its own parameters, by name."""

    @classmethod
    def check(cls, parameters: Parameters) -> None:
        """Refuse missing or unknown parameters, and values that define no process."""
        limits = {**cls.limits, **_ELLIPSE_LIMITS}
        for name, value in parameters.items():
            if name not in limits:
                raise InputError(
                    f"The {cls.name} process has no parameter {name!r}: "
                    f"choose from {', '.join(limits)}."
                )
            low, high = limits[name]
            if not low <= value <= high:
                unit = _UNITS.get(name, "")
                raise InputError(
                    f"The {cls.name} process cannot have a {name} of {value:g}{unit}: "
                    f"keep it between {low:g} and {high:g}{unit}."
                )
        if missing := [name for name in cls.limits if name not in parameters]:
            raise InputError(f"The {cls.name} process lacks {' and '.join(missing)}: add it.")

    @classmethod
    def chi(
        cls, parameters: Mapping[str, ArrayLike], east: ArrayLike, north: ArrayLike, tau: float
    ) -> np.ndarray | None:
        """Return P(U2 > tau | U1 > tau) at a separation, or None if there is no formula.

        The separation is in the range's units. Parameters and separations broadcast against each
        other, and NaN gives NaN.
        """
        if not 0 < tau < 1:
            raise InputError(f"tau is {tau:g}: give a level between 0 and 1, such as 0.9.")
        given = {name: np.asarray(value, dtype=float) for name, value in parameters.items()}
        h = distance(east, north, given.get("stretch", 1.0), given.get("rotation", 0.0))
        return cls.chi_at(h / given["range"], given, tau)

    @classmethod
    def chi_at(
        cls, h: np.ndarray, parameters: Mapping[str, np.ndarray], tau: float
    ) -> np.ndarray | None:
        """Return chi at h = distance / range. A process that has a formula overrides this."""
        return None


def check_uniform(sets: np.ndarray) -> None:
    """Refuse data sets that cannot be on uniform margins."""
    if sets.dtype.kind != "f" or (sets < 0).any() or (sets > 1).any():
        raise InputError(
            "The data are not on uniform margins: give floating-point values from 0 to 1, "
            "such as each cell's ranks over (steps + 1)."
        )
