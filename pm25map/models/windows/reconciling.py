"""Make a window's parameters give its `chi_fitted`.

The network gives each parameter's own posterior median, and chi's. Together those need not describe
one process, least of all in a real window, which is never exactly of the model. So the parameters
move to the nearest ones that do give that chi, with distance measured by their posterior spread.
"""

from collections.abc import Mapping

import numpy as np

from pm25map.models.windows.chi import fitted_chi
from pm25map.models.windows.metadata import Metadata

Layers = dict[str, np.ndarray]

_MOVED = ("mean_range", "smoothness", "delta")
_NUDGE = 0.02  # of the interval's width, for derivatives
_CHI_PRECISION = 0.015  # the error that is assumed for the estimate of chi


def reconcile(
    estimates: Mapping[str, np.ndarray], metadata: Metadata, aspect: np.ndarray, tau: float
) -> Layers:
    """The layers that change, from flat arrays with the range in cell heights.

    No parameter leaves its posterior interval, so in a rare window some of the gap stays.
    """
    start, lower, upper = (_to_scale(estimates, end) for end in ("", "_lower", "_upper"))
    width = upper - lower

    def parameters(move: np.ndarray) -> Layers:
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


def _moved_ends(estimates: Mapping[str, np.ndarray], moved: Layers) -> Layers:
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
