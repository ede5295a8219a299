"""Chi in a window: counted in the data, predicted by the fitted model, and the two reconciled.

Chi is the probability that one cell exceeds its threshold, given that another does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.windows import Ground, Lag, Windows, along
from pm25map.processes.base import BuiltIn
from pm25map.processes.catalogue import with_chi
from pm25map.processes.gaussian import chi_with_nugget
from pm25map.record.land import count_steps
from pm25map.record.ranks import Exceedances

_HALVINGS = 10

_MOVED = ("mean_range", "smoothness", "delta")
_NUDGE = 0.02  # the step of finite differences, as a share of the interval's width
_CHI_PRECISION = 0.015  # the error that is assumed for the estimate of chi


def half_window_lags(window: int) -> tuple[Lag, Lag]:
    return (0, window // 2), (window // 2, 0)


def empirical_chi(data: Exceedances, windows: Windows, lags: Sequence[Lag] = ()) -> np.ndarray:
    """Count how often a cell exceeds when another one, half a window away, does.

    The result is the mean of east-west and north-south pairs, or else the mean over the given
    `lags`.
    """
    above = data.above
    shares = []
    for lag in lags or half_window_lags(windows.size):
        (a, b), (a_valid, b_valid) = along(above, lag), along(data.valid, lag)
        both = windows.mean_of(2 * count_steps(a & b))
        either = windows.mean_of(count_steps(a & b_valid) + count_steps(b & a_valid))
        shares.append(both / np.where(either > 0, either, np.nan))
    return np.mean(shares, axis=0)


def fitted_chi(
    estimates: dict[str, np.ndarray], metadata: Metadata, aspect: np.ndarray, tau: float
) -> np.ndarray:
    """Return the model's value of `empirical_chi`. The estimates' range is in cell heights."""
    parameters = {name: estimates[name] for name in metadata.prior}
    process = with_chi(metadata.process, parameters)
    assert process is not None, "only maps of a process with a formula for chi have the layer"
    nugget = estimates["nugget"] if metadata.has_nugget else 0.0
    cells = Ground.in_cell_heights(aspect)
    return Predictor(process, parameters, cells, metadata.window, nugget).half_a_window(tau)


@dataclass(frozen=True)
class Predictor:
    """Gives the chi of each window's fitted model, at any separation and level."""

    process: type[BuiltIn]
    parameters: dict[str, np.ndarray]
    """The range is in the units of the cells' height."""
    ground: Ground
    window: int
    nugget: np.ndarray | float = 0.0

    def through(self, chi_fitted: np.ndarray, tau: float) -> "Predictor":
        """Return the same model, with its range scaled so that it gives the map's `chi_fitted`.

        An estimator may give that layer directly, and it then includes any season or trend left in
        the record. The scale is found by bisection.
        """
        scaled = replace(self, parameters=dict(self.parameters))
        for halving in range(_HALVINGS):
            step = np.exp(np.where(scaled.half_a_window(tau) < chi_fitted, 2.0, -2.0) / 2**halving)
            scaled.parameters["range"] = scaled.parameters["range"] * step
        return scaled

    def chi(self, lag: tuple[Any, Any], tau: float) -> np.ndarray:
        """Return chi(tau) for a separation of so many cells north and east."""
        north, east = lag[0] * self.ground.height, lag[1] * self.ground.height * self.ground.aspect
        clean = np.asarray(self.process.chi(self.parameters, east, north, tau))
        return chi_with_nugget(clean, self.nugget, tau)

    def half_a_window(self, tau: float) -> np.ndarray:
        return np.mean([self.chi(lag, tau) for lag in half_window_lags(self.window)], axis=0)


def reconcile(
    estimates: Mapping[str, np.ndarray], metadata: Metadata, aspect: np.ndarray, tau: float
) -> dict[str, np.ndarray]:
    """Adjust each window's parameters so that they give its `chi_fitted`.

    The network gives the posterior median of each parameter, and that of chi. Together these need
    not describe one process, least of all in a real window, which never follows the model exactly.
    So the parameters move to the nearest values that do give that chi, with distances measured in
    widths of their posterior intervals. No parameter leaves its interval, so in a rare window part
    of the gap remains.

    The estimates are flat arrays, with the range in cell heights. Returns the layers that change.
    """
    start, lower, upper = (_to_scale(estimates, end) for end in ("", "_lower", "_upper"))
    width = upper - lower

    def parameters(move: np.ndarray) -> dict[str, np.ndarray]:
        log_range, log_smoothness, delta = (start + move * width).clip(lower, upper)
        mean_range = np.exp(log_range)
        return {
            "range": mean_range / np.sqrt(estimates["stretch"]),
            **dict(zip(_MOVED, (mean_range, np.exp(log_smoothness), delta), strict=True)),
        }

    def gap(move: np.ndarray) -> np.ndarray:
        moved = {**estimates, **parameters(move)}
        return estimates["chi_fitted"] - fitted_chi(moved, metadata, aspect, tau)

    first_gap = gap(np.zeros((3, 1)))
    slopes = np.array([first_gap - gap(nudge[:, None]) for nudge in _NUDGE * np.eye(3)]) / _NUDGE
    # The shortest move that closes the gap to first order, and then one secant step along it.
    sensitivity = np.square(slopes).sum(axis=0)
    move = slopes * first_gap / (sensitivity + 1e-9)
    share_closed = 1 - gap(move) * first_gap / (first_gap**2 + 1e-12)
    # Where chi hardly depends on the parameters, as when it is near 1, a small error in chi would
    # move them a long way. There the move is damped.
    trust = sensitivity / (sensitivity + _CHI_PRECISION**2)
    moved = parameters(trust * move / share_closed.clip(0.2, 5))
    return moved | _moved_ends(estimates, moved)


def _to_scale(estimates: Mapping[str, np.ndarray], end: str) -> np.ndarray:
    """Stack the log mean range, log smoothness and delta, or one `end` of their intervals."""
    mean_range, smoothness, delta = (estimates[name + end].astype(float) for name in _MOVED)
    return np.array([np.log(mean_range), np.log(smoothness), delta])


def _moved_ends(
    estimates: Mapping[str, np.ndarray], moved: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the ends of the moved parameters' intervals.

    A posterior interval is stretched to contain its estimate. A bootstrap interval moves with it.
    """
    ends = {}
    for name, value in moved.items():
        ends[f"{name}_lower"] = np.minimum(estimates[f"{name}_lower"], value)
        ends[f"{name}_upper"] = np.maximum(estimates[f"{name}_upper"], value)
        for end in estimates.keys() & {f"{name}_boot_lower", f"{name}_boot_upper"}:
            if name == "delta":
                ends[end] = (estimates[end] + value - estimates[name]).clip(0, 1)
            else:
                ends[end] = estimates[end] * value / estimates[name]
    return ends
