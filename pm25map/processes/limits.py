"""The values that the built-in processes' parameters may take."""

import math

from pm25map.errors import InputError
from pm25map.processes.base import Parameters, Prior

_MATERN = {"range": (1e-3, 1e6), "smoothness": (0.01, 20.0)}
_POWER = {**_MATERN, "smoothness": (0.01, 2.0)}
_ANISOTROPY = {"stretch": (0.01, 100.0), "rotation": (-math.pi, math.pi)}
_REQUIRED = {
    "gp": _MATERN,
    "hw": {**_MATERN, "delta": (0.0, 1.0)},
    "brown-resnick": _POWER,
    "inverted-brown-resnick": _POWER,
    "r-pareto": _POWER,
}
_UNITS = {"range": " cell heights", "rotation": " radians"}


def check_parameters(process_name: str, parameters: Parameters) -> None:
    """Refuse missing or unknown parameters, and values that define no process."""
    required = _REQUIRED[process_name]
    limits = required | _ANISOTROPY
    for name, value in parameters.items():
        if name not in limits:
            raise InputError(
                f"The {process_name} process has no parameter {name!r}: "
                f"choose from {', '.join(limits)}."
            )
        low, high = limits[name]
        if not low <= value <= high:
            unit = _UNITS.get(name, "")
            raise InputError(
                f"The {process_name} process cannot have a {name} of {value:g}{unit}: "
                f"keep it between {low:g} and {high:g}{unit}."
            )
    if missing := [name for name in required if name not in parameters]:
        raise InputError(f"The {process_name} process lacks {' and '.join(missing)}: add it.")


def check_prior(process_name: str, prior: Prior) -> None:
    """Refuse a prior that reaches values which define no process."""
    for end in (0, 1):
        check_parameters(process_name, {name: bounds[end] for name, bounds in prior.items()})
