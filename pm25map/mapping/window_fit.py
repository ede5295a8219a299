"""Fit one window by a neural or a likelihood estimator, and report in km."""

import json
from typing import TYPE_CHECKING, Any

import xarray as xr

from pm25map import __version__
from pm25map.errors import EstimatorError
from pm25map.layers import split_name
from pm25map.likelihood.fit import fit_likelihood
from pm25map.mapping.window_cut import Window, note_ties
from pm25map.notices import notice
from pm25map.processes.base import Prior, Process
from pm25map.synthetic.process_raster import central_cell

if TYPE_CHECKING:
    from pm25map.estimator.estimator import Estimator

FIT_FORMAT = 1
_EDGE = 0.02  # share of a prior's width within which an estimate is against its bound


def fit_neural(window: Window, estimator: "Estimator", tau: float) -> dict[str, Any]:
    about = estimator.metadata
    if about.margins == "exact" and window.ranked:
        raise EstimatorError(
            "This estimator was trained on exact margins and would be biased by ranks: use one "
            "trained on ranks or, if the values are known to be uniform, --margins uniform."
        )
    fitted = estimator.estimate(window.u[None], tau, aspect=central_cell(window.grid)[1])
    if "misfit" in fitted and fitted["misfit"].item() > 1:
        notice("The data are unlike 95% of the model's simulations: doubt these estimates.")
    if "azimuth" in fitted:  # from true north, as in maps
        centre = (axis.mean(keepdims=True) for axis in (window.grid.y, window.grid.x))
        fitted["azimuth"] = (fitted["azimuth"] + window.grid.bearings(*centre)[0].item()) % 180
    report = _report(fitted, window, about.process, about.prior, tau)
    report["margins"] = "ranks" if about.margins == "ranks" else "uniform"
    return report | {"method": "neural", "estimator_checksum": estimator.checksum}


def fit_classical(window: Window, process: Process, tau: float, **options: Any) -> dict[str, Any]:
    """`options` are those of `fit_likelihood`."""
    aspect = central_cell(window.grid)[1]
    fitted = fit_likelihood(window.u, process, tau=tau, aspect=aspect, **options)
    if window.ranked:
        notice(
            "A likelihood takes ranks for exact margins, which biases it where neighbouring cells "
            "are strongly dependent. An estimator trained on ranks allows for them."
        )
    note_ties(window, tau)
    if not fitted["converged"].item():
        notice("The search for the maximum did not converge: do not use these estimates.")
    report = _report(fitted.drop_vars("at_bound"), window, process.name, process.prior, tau)
    given = {name: str(value) for name, value in options.items() if value is not None}
    return report | {"method": "likelihood", "options": given}


def _report(
    fitted: xr.Dataset, window: Window, process: str, prior: Prior, tau: float
) -> dict[str, Any]:
    height, aspect = central_cell(window.grid)
    estimates = {str(name): variable.item() for name, variable in fitted.items()}
    at_bound = [
        name
        for name, (low, high) in prior.items()
        if name != "rotation"
        and min(estimates[name] - low, high - estimates[name]) < _EDGE * (high - low)
    ]
    if at_bound:
        notice(f"Against a bound of the prior, so the truth may lie beyond: {', '.join(at_bound)}.")
    for name in estimates:
        if split_name(name)[0] == "range":
            estimates[name] *= height
    return {
        "pm25map_fit_format": FIT_FORMAT,
        "pm25map_version": __version__,
        "process": process,
        "grid": str(window.grid),
        "steps": len(window.u),
        "tau": tau,
        "margins": "ranks" if window.ranked else "uniform",
        "cell_height_km": height,
        "cell_width_km": height * aspect,
        "prior_in_cell_heights": dict(prior),
        "estimates": estimates,
    }


def as_json(report: dict[str, Any]) -> str:
    return json.dumps(report, indent=2) + "\n"
