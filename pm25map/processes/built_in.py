"""What a built-in process knows of itself: its limits, its priors and its chi."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pm25map.errors import InputError
from pm25map.processes.base import Parameters, Process
from pm25map.processes.geometry import distance
from pm25map.processes.priors import Prior

RANGE_LIMITS = (1e-3, 1e6)
_ELLIPSE_LIMITS = {"stretch": (0.01, 100.0), "rotation": (-math.pi, math.pi)}
_UNITS = {"range": " cell heights", "rotation": " radians"}


class BuiltIn(Process):
    """A process with a range, which may also have a stretch and a rotation."""

    limits: ClassVar[Prior]
    """The values that each of its own parameters may take."""
    priors: ClassVar[Mapping[str, Prior]]
    """By name, for its own parameters."""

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
        """P(U2 > tau | U1 > tau) at a separation in the range's units, or None without a formula.

        Parameters and separations broadcast against each other, and NaN gives NaN.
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
        """Chi at the distance over range `h`. A process that has a formula gives it here."""
        return None
