"""Maximize a log-likelihood within the bounds of a prior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pm25map.processes.base import Parameters, Prior

_STEP = 1e-5  # of finite differences, in the unit cube
_FIRST_MOVE, _RESTART_MOVE = 0.15, 0.02
_TOLERANCE = 1e-4  # a gain in log-likelihood that is not worth another iteration
_FLAT = 2.0  # a slope of the log-likelihood, per side of the cube, that counts as none
_RESTARTS = 6

Evaluation = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Cube:
    """The prior's box as a unit cube, warped so that likelihoods are nearer to quadratic.

    `poles` gives, for some parameters, the value just outside the box at which the process
    degenerates. These move on the scale of the logarithm of their distance from it.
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
        """A function's value and its derivative along each axis, from points inside the cube."""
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
    """Climb from `start`; `evaluate` gives the value and gradient at a point of the unit cube.

    L-BFGS-B can stall on a slope and report success, once a steep corner has spoilt its idea of
    the curvature. So it is started afresh until the slope is gone or nothing more is gained.
    """
    point, (value, slope), move = start, evaluate(start), _FIRST_MOVE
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

    found = optimize.minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 1)] * len(start),
        options={"ftol": _TOLERANCE / scale, "gtol": 0.05 / scale, "maxfun": 200, "maxls": 10},
    )
    return found.x, first - found.fun * scale, -found.jac * scale
