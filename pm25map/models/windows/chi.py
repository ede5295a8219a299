"""Chi for cells half a window apart: counted in the data, and from the model.

What windows' fits predict of chi at other distances and levels.

Make a window's parameters give its `chi_fitted`.

The network gives each parameter's own posterior median, and chi's. Together those need not describe
one process, least of all in a real window, which is never exactly of the model. So the parameters
move to the nearest ones that do give that chi, with distance measured by their posterior spread.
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
_NUDGE = 0.02  # of the interval's width, for derivatives
_CHI_PRECISION = 0.015  # the error that is assumed for the estimate of chi


def half_window_lags(window: int) -> tuple[Lag, Lag]:
    return (0, window // 2), (window // 2, 0)


def empirical_chi(data: Exceedances, windows: Windows, lags: Sequence[Lag] = ()) -> np.ndarray:
    """How often a cell exceeds when one half a window to the east, west, north or south does.

    With `lags`, the mean over those.
    """
    above, shares = data.above, []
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
    process: type[BuiltIn]
    parameters: dict[str, np.ndarray]
    """With the range in km."""
    ground: Ground
    window: int
    nugget: np.ndarray | float = 0.0

    def through(self, chi_fitted: np.ndarray, tau: float) -> "Predictor":
        """The same model, with its range scaled so that it passes through the map's `chi_fitted`.

        An estimator may give that layer directly, with all that lifts it in the record.
        """
        scaled = replace(self, parameters=dict(self.parameters))
        for halving in range(_HALVINGS):
            step = np.exp(np.where(scaled.half_a_window(tau) < chi_fitted, 2.0, -2.0) / 2**halving)
            scaled.parameters["range"] = scaled.parameters["range"] * step
        return scaled

    def chi(self, lag: tuple[Any, Any], tau: float) -> np.ndarray:
        """So many cells north and east."""
        north, east = lag[0] * self.ground.height, lag[1] * self.ground.height * self.ground.aspect
        clean = np.asarray(self.process.chi(self.parameters, east, north, tau))
        return chi_with_nugget(clean, self.nugget, tau)

    def half_a_window(self, tau: float) -> np.ndarray:
        return np.mean([self.chi(lag, tau) for lag in half_window_lags(self.window)], axis=0)


def reconcile(
    estimates: Mapping[str, np.ndarray], metadata: Metadata, aspect: np.ndarray, tau: float
) -> dict[str, np.ndarray]:
    """The layers that change, from flat arrays with the range in cell heights.

    No parameter leaves its posterior interval, so in a rare window some of the gap stays.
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
    # Where chi hardly depends on the parameters, as when it is near 1, its own error would throw
    # them far, so they stay.
    trust = sensitivity / (sensitivity + _CHI_PRECISION**2)
    moved = parameters(trust * move / share_closed.clip(0.2, 5))
    return moved | _moved_ends(estimates, moved)


def _to_scale(estimates: Mapping[str, np.ndarray], end: str) -> np.ndarray:
    mean_range, smoothness, delta = (estimates[name + end].astype(float) for name in _MOVED)
    return np.array([np.log(mean_range), np.log(smoothness), delta])


def _moved_ends(
    estimates: Mapping[str, np.ndarray], moved: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Posterior intervals must hold their estimates, and those of the bootstrap move with them."""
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
