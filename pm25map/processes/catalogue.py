"""The built-in processes by name. Their modules load on first use, so that --help is quick."""

from __future__ import annotations

import importlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pm25map.errors import InputError
from pm25map.options import option

if TYPE_CHECKING:
    from pm25map.processes.base import BuiltIn, Prior

PROCESSES = {
    "hw": "pm25map.processes.huser_wadsworth.HuserWadsworth",
    "gp": "pm25map.processes.gaussian.Gaussian",
    "brown-resnick": "pm25map.processes.brown_resnick.BrownResnick",
    "inverted-brown-resnick": "pm25map.processes.brown_resnick.InvertedBrownResnick",
    "r-pareto": "pm25map.processes.r_pareto.RPareto",
}


@dataclass(frozen=True)
class ProcessOptions:
    """The arguments of `get_process`, as flags of `simulate` and `train`."""

    process: str = option(
        "hw", "name", "The process: hw is Huser-Wadsworth, and gp Gaussian.", choices=(*PROCESSES,)
    )
    prior: str = option(
        "map",
        "name",
        "The prior of the paper's maps, of the default estimators (hw only), or of its study.",
        choices=("map", "wide", "study"),
    )
    anisotropic: bool | None = option(
        None,
        "switch",
        "With or without stretch and rotation. By default, only the study prior is without.",
        opposite="isotropic",
    )


def built_in(name: str) -> type[BuiltIn] | None:
    """Return the process class of this name, or None for a user's own process."""
    if name not in PROCESSES:
        return None
    module, kind = PROCESSES[name].rsplit(".", 1)
    return getattr(importlib.import_module(module), kind)


def with_chi(name: str, parameters: Collection[str]) -> type[BuiltIn] | None:
    """Return the built-in process with this name and these parameters, if its chi has a formula."""
    kind = built_in(name)
    if kind is None or not kind.limits.keys() <= set(parameters):
        return None
    usual = {name: sum(bounds) / 2 for name, bounds in kind.limits.items()}
    return None if kind.chi(usual, 1, 0, 0.9) is None else kind


def get_process(
    name: str = "hw",
    prior: str = "map",
    *,
    anisotropic: bool | None = None,
    bounds: Prior | None = None,
) -> BuiltIn:
    """A built-in process, with a prior.

    Parameters
    ----------
    name
        "hw", "gp", "brown-resnick", "inverted-brown-resnick" or "r-pareto".
    prior
        "map", "wide", or the isotropic "study". Only "hw" has the wide prior, under which the
        bounds of `range` are those of the mean range.
    anisotropic
        With or without stretch and rotation, whatever the prior's own choice.
    bounds
        Replaces the bounds of single parameters.

    Returns
    -------
    Process
        With its `prior`, and the methods `draw` and `simulate`.

    Examples
    --------
    >>> pm25map.get_process("gp", "study", bounds={"range": (1, 30)}).prior
    {'range': (1.0, 30.0), 'smoothness': (0.5, 2.0)}
    """
    from pm25map.processes.base import MAP_ELLIPSE, WidePrior

    kind = built_in(name)
    bounds = bounds or {}
    if kind is None:
        raise InputError(f"There is no process {name!r}: choose from {', '.join(PROCESSES)}.")
    if prior not in kind.priors:
        raise InputError(
            f"There is no prior {prior!r} for {name}: choose from {', '.join(kind.priors)}."
        )
    chosen = kind.priors[prior]
    anisotropic = prior != "study" if anisotropic is None else anisotropic
    if isinstance(chosen, WidePrior):
        chosen = chosen if anisotropic else replace(chosen, axis_ratio=1.0)
    elif anisotropic:
        chosen = {**chosen, **MAP_ELLIPSE}
    for parameter in bounds:
        if parameter not in chosen:
            raise InputError(
                f"This {name} process has no parameter {parameter!r}: "
                f"choose from {', '.join(chosen)}."
            )
    kind(bounds)  # refuses bounds that are no intervals
    process = kind(
        chosen.with_bounds(bounds) if isinstance(chosen, WidePrior) else {**chosen, **bounds}
    )
    for end in (0, 1):
        kind.check({parameter: ends[end] for parameter, ends in process.prior.items()})
    return process
