"""The built-in processes by name, with their default priors."""

import math

from pm25map.errors import InputError
from pm25map.processes.base import Prior, Process
from pm25map.processes.brown_resnick import BrownResnick, InvertedBrownResnick
from pm25map.processes.gaussian import Gaussian
from pm25map.processes.huser_wadsworth import HuserWadsworth
from pm25map.processes.limits import check_prior
from pm25map.processes.r_pareto import RPareto

PROCESSES: dict[str, type[Process]] = {
    kind.name: kind
    for kind in (Gaussian, BrownResnick, InvertedBrownResnick, RPareto, HuserWadsworth)
}

_CELL_KM = 11.1195  # the height of a 0.1 degree cell, for which the map prior was set in km
_ANISOTROPY = {"stretch": (0.5, 3.5), "rotation": (-math.pi / 2, 0.0)}
_PRIORS = {
    "map": {"range": (20 / _CELL_KM, 1250 / _CELL_KM), "smoothness": (0.1, 4.0)},
    "study": {"range": (2.0, 10.0), "smoothness": (0.5, 2.0)},
}


def get_process(
    name: str = "hw",
    prior: str = "map",
    *,
    anisotropic: bool | None = None,
    bounds: Prior | None = None,
) -> Process:
    """A built-in process with the "map" prior (anisotropic) or the "study" prior (isotropic).

    `anisotropic` overrides that choice, and `bounds` replaces the bounds of single parameters.
    """
    if name not in PROCESSES:
        raise InputError(f"There is no process {name!r}: choose from {', '.join(PROCESSES)}.")
    if prior not in _PRIORS:
        raise InputError(f"There is no prior {prior!r}: choose from {', '.join(_PRIORS)}.")
    chosen = dict(_PRIORS[prior])
    if name == "hw":
        chosen["delta"] = (0.0, 1.0)
    elif name != "gp":
        chosen["smoothness"] = (chosen["smoothness"][0], 2.0)  # no semivariogram is smoother
    if prior == "map" if anisotropic is None else anisotropic:
        chosen |= _ANISOTROPY
    for parameter in bounds or {}:
        if parameter not in chosen:
            raise InputError(
                f"This {name} process has no parameter {parameter!r}: "
                f"choose from {', '.join(chosen)}."
            )
    process = PROCESSES[name]({**chosen, **(bounds or {})})
    check_prior(name, process.prior)
    return process
