"""Fit a process to censored data by maximum likelihood, pairwise or full, within a prior."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize

from pm25map.errors import InputError
from pm25map.models.likelihood.full import HuserWadsworthLikelihood, RParetoLikelihood
from pm25map.models.likelihood.pairwise import PAIRS, PairwiseLikelihood
from pm25map.processes.base import Lattice, Parameters, Prior, Process, check_uniform
from pm25map.processes.catalogue import get_process

_STEP = 1e-5  # the step of finite differences, in the unit cube
_FIRST_MOVE, _RESTART_MOVE = 0.15, 0.02
_TOLERANCE = 1e-4  # a gain in log-likelihood that is not worth another iteration
_FLAT = 2.0  # a slope of the log-likelihood, per side of the cube, that counts as flat
_RESTARTS = 6

Evaluation = Callable[[np.ndarray], tuple[float, np.ndarray]]

_FULL: dict[str, type[HuserWadsworthLikelihood | RParetoLikelihood]] = {
    "hw": HuserWadsworthLikelihood,
    "r-pareto": RParetoLikelihood,
}
_MAX_PAIR_VALUES = 500_000_000  # pairs times steps
_MAX_FULL_VALUES = 40_000_000  # steps times sites times the larger of sites and points
_NEARBY = 3.0  # the default cut-off
_EDGE = 1e-3  # how near a face of the unit cube counts as on it


class Cube:
    """Maps the unit cube onto the prior's bounds, so that log-likelihoods are nearer to quadratic.

    For some parameters, `poles` gives the value just outside the bounds at which the process
    degenerates. Such a parameter is linear in the logarithm of its distance from the pole.
    """

    def __init__(self, prior: Prior, poles: Parameters) -> None:
        self.prior, self.poles = prior, poles

    def parameters(self, point: np.ndarray) -> dict[str, float]:
        values = {}
        for (name, (low, high)), t in zip(self.prior.items(), point, strict=True):
            if (pole := self.poles.get(name)) is None:
                values[name] = low + (high - low) * t
            else:
                values[name] = pole + (low - pole) * ((high - pole) / (low - pole)) ** t
        return values

    def differences(
        self, function: Callable[[Parameters], np.ndarray | float], point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a function's value and finite-difference gradient, without leaving the cube."""
        value = np.asarray(function(self.parameters(point)))
        steps = np.where(point < 0.5, _STEP, -_STEP)
        moved = [function(self.parameters(point + move)) for move in np.diag(steps)]
        return value, np.array([(new - value) / h for new, h in zip(moved, steps, strict=True)])


@dataclass(frozen=True)
class Maximum:
    point: np.ndarray
    value: float
    converged: bool


def maximize(evaluate: Evaluation, start: np.ndarray) -> Maximum:
    """Maximize from `start`. `evaluate` gives the value and gradient at a point of the unit cube.

    After a steep corner has spoilt its estimate of the curvature, L-BFGS-B can stall on a slope and
    report success. So it is restarted until the slope is gone, or nothing more is gained.
    """
    point = start
    value, slope = evaluate(start)
    move = _FIRST_MOVE
    for _ in range(1 + _RESTARTS):
        before = value
        point, value, slope = _climb(evaluate, point, value, slope, move)
        if _is_flat(point, slope) or (move == _RESTART_MOVE and value - before < 10 * _TOLERANCE):
            return Maximum(point, value, bool(np.isfinite(value)))
        move = _RESTART_MOVE
    return Maximum(point, value, converged=False)


def _is_flat(point: np.ndarray, slope: np.ndarray) -> bool:
    blocked = np.where(slope > 0, point > 1 - _STEP, point < _STEP)
    return bool((blocked | (np.abs(slope) < _FLAT)).all())


def _climb(
    evaluate: Evaluation, start: np.ndarray, first: float, slope: np.ndarray, move: float
) -> tuple[np.ndarray, float, np.ndarray]:
    # The first move is the gradient itself, so the scale of the objective sets its length.
    scale = max(float(np.linalg.norm(slope)), 1e-9) / move

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = (first, slope) if (point == start).all() else evaluate(point)
        return (first - value) / scale, -gradient / scale

    optimum = optimize.minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 1)] * len(start),
        options={"ftol": _TOLERANCE / scale, "gtol": 0.05 / scale, "maxfun": 200, "maxls": 10},
    )
    return optimum.x, first - optimum.fun * scale, -optimum.jac * scale


def fit_likelihood(
    u: ArrayLike,
    process: Process | str,
    *,
    tau: float = 0.9,
    aspect: float = 1.0,
    cutoff: float | None = None,
    points: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Maximize the censored likelihood of each data set, within the bounds of the prior.

    Parameters
    ----------
    u
        Uniform margins shaped (data sets, steps, rows south to north, columns west to east), or
        one such set. They are taken as exact. Pairwise likelihoods skip NaN.
    process
        A process from `get_process`, or a name, which stands for the isotropic study prior.
        "hw" and "r-pareto" have the full likelihood and the others the pairwise one.
    tau
        Values up to this are censored.
    aspect
        A cell's width over its height. The range comes back in cell heights.
    cutoff
        Pairwise only: the largest distance within a pair, in cell heights; 3 by default.
    points, seed
        Full only: the number of quasi-Monte Carlo points, a power of two (128 by default), and
        the seed that scrambles them.

    Returns
    -------
    Dataset
        Along `set`: each parameter, `log_likelihood`, `converged`, and `at_bound`, which is true
        where a parameter has stopped at a bound of the prior. The attribute `likelihood` is "full"
        or "pairwise". Only pairwise values with one cut-off can be compared between processes.

    Examples
    --------
    >>> import numpy as np
    >>> process, rng = pm25map.get_process("gp", "study"), np.random.default_rng(0)
    >>> u = process.simulate({"range": 5, "smoothness": 1}, pm25map.Lattice(8, 8), 2000, rng)
    >>> round(pm25map.fit_likelihood(u, process)["smoothness"].item(), 1)
    1.0
    """
    process = get_process(process, "study") if isinstance(process, str) else process
    _check_options(process.name, tau, aspect, cutoff, points, seed)
    sets = _check_sets(np.asarray(u), tau)
    cube = _cube(process)
    maxima = []
    for data in sets:
        if "stretch" in process.prior:
            _check_spread(data)
        data = np.clip(data.astype(float), 1e-12, 1 - 1e-12)
        if process.name in PAIRS:
            maxima.append(_fit_pairwise(data, process, cube, tau, aspect, cutoff or _NEARBY))
        else:
            maxima.append(_fit_full(data, process, cube, tau, aspect, points or 128, seed))
    fitted = [cube.parameters(best.point) for best in maxima]
    result = xr.Dataset(
        {
            **{name: ("set", [values[name] for values in fitted]) for name in process.prior},
            "log_likelihood": ("set", [best.value for best in maxima]),
            "converged": ("set", [best.converged for best in maxima]),
            "at_bound": ("set", [(abs(best.point - 0.5) > 0.5 - _EDGE).any() for best in maxima]),
        }
    )
    result["range"].attrs["units"] = "cell heights"
    result.attrs["likelihood"] = "pairwise" if process.name in PAIRS else "full"
    return result


def _cube(process: Process) -> Cube:
    prior = dict(process.prior)
    poles = {"range": 0.0, "smoothness": 0.0, "stretch": 0.0}
    if process.name == "r-pareto":  # at smoothness 2 the process has no density
        low, high = prior["smoothness"]
        prior["smoothness"], poles["smoothness"] = (min(low, 1.998), min(high, 1.999)), 2.05
    if process.name == "hw":
        low, high = prior["delta"]
        prior["delta"] = max(low, 1e-4), min(high, 1 - 1e-4)
    return Cube(prior, poles | {"delta": 1.1})


def _fit_pairwise(
    u: np.ndarray, process: Process, cube: Cube, tau: float, aspect: float, cutoff: float
) -> Maximum:
    sites = u[0].size
    if u.size * min(sites, math.pi * min(cutoff, sites) ** 2 / aspect) / 2 > _MAX_PAIR_VALUES:
        raise InputError(
            f"{len(u):,} steps of {sites:,} cells make over {_MAX_PAIR_VALUES:,} pairs: "
            "use fewer cells or a shorter cut-off."
        )
    isotropic = "stretch" not in process.prior
    likelihood = PairwiseLikelihood(u, PAIRS[process.name], tau, aspect, cutoff, isotropic)
    if len(likelihood.groups) < len(process.prior):
        raise InputError(
            f"Pairs within the cut-off of {cutoff:g} have too few different separations to tell "
            f"{len(process.prior)} parameters apart: raise the cut-off, or use more cells."
        )

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = likelihood.value_and_slopes(cube.parameters(point))
        return value, cube.differences(likelihood.log_gaps, point)[1] @ slopes

    start = np.full(len(process.prior), 0.5)
    if cutoff > 2 * _NEARBY and min(u.shape[1:]) > 2 * _NEARBY:  # near pairs give a cheap start
        start = _fit_pairwise(u, process, cube, tau, aspect, _NEARBY).point
    return maximize(evaluate, start)


def _fit_full(
    u: np.ndarray, process: Process, cube: Cube, tau: float, aspect: float, points: int, seed: int
) -> Maximum:
    steps, rows, columns = u.shape
    if np.isnan(u).any():
        raise InputError(
            "The full likelihood cannot take missing values: choose complete cells and steps, "
            "or a neural estimator."
        )
    sites = rows * columns
    if (steps + 2 * sites) * sites * max(sites, points) > _MAX_FULL_VALUES:
        raise InputError(
            f"The full likelihood of {steps:,} steps of {rows} x {columns} cells with {points} "
            "points would take too much memory: use a window such as 6 x 6, or a neural estimator."
        )
    lattice = Lattice(rows, columns, aspect)
    rng = np.random.default_rng(seed)
    likelihood = _FULL[process.name](u, lattice, tau, points, rng)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = cube.differences(likelihood, point)
        return float(value), gradient

    best = maximize(evaluate, np.full(len(process.prior), 0.5))
    if cube.parameters(best.point).get("delta", 1) < 0.05:
        # The likelihood is flat at delta = 0, so a search that overshoots to there would stay.
        start = np.where(np.array(list(process.prior)) == "delta", 0.1, best.point)
        best = max(best, maximize(evaluate, start), key=lambda maximum: maximum.value)
    return best


def _check_options(
    name: str, tau: float, aspect: float, cutoff: float | None, points: int | None, seed: int
) -> None:
    if name not in PAIRS and name not in _FULL:
        raise InputError(f"There is no likelihood for {name!r}: train a neural estimator for it.")
    if not 0.5 <= tau < 1:
        raise InputError(f"tau is {tau:g}: give a level from 0.5 to below 1, such as 0.9.")
    if not 0.01 <= aspect <= 100:
        raise InputError(f"The cells' width over height is {aspect:g}: give 0.01 to 100.")
    if cutoff is not None and name in _FULL:
        raise InputError(f"The {name} likelihood is the full one: leave out the cut-off.")
    if cutoff is not None and not cutoff > 0:
        raise InputError(f"The cut-off is {cutoff:g}: give a positive distance, or inf.")
    if points is not None and name in PAIRS:
        raise InputError(f"The {name} likelihood is pairwise: leave out the number of points.")
    if points is not None and points not in [2**power for power in range(4, 17)]:
        raise InputError(f"The number of points is {points}: give a power of two from 16 to 65536.")
    if seed < 0:
        raise InputError(f"The seed is {seed}: give zero or more.")


def _check_sets(sets: np.ndarray, tau: float) -> np.ndarray:
    sets = sets[None] if sets.ndim == 3 else sets
    if sets.ndim != 4 or not sets.size or sets[0, 0].size < 3:
        raise InputError(
            f"The data are shaped {sets.shape}: give (data sets, steps, rows, columns), "
            "with three or more cells."
        )
    check_uniform(sets)
    for number, data in enumerate(sets):
        if not ((data > tau).any() and (data <= tau).any()):
            raise InputError(
                f"Data set {number} does not have values on both sides of tau = {tau:g}: "
                "change tau, or give a longer record."
            )
    return sets


def _check_spread(u: np.ndarray) -> None:
    cells = np.argwhere(np.isfinite(u).any(axis=0))
    if np.linalg.matrix_rank(cells - cells[0]) < 2:
        raise InputError("Cells on one line cannot show an ellipse: fit an isotropic process.")
