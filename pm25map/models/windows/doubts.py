"""The rules by which an estimate is doubtful."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pm25map.layers import NO_ESTIMATE, Flag
from pm25map.models.windows.metadata import Metadata, Support
from pm25map.models.windows.windows import Windows
from pm25map.processes.base import Prior
from pm25map.record.land import count_steps, has_enough
from pm25map.record.ranks import Exceedances

Estimates = Mapping[str, np.ndarray]

_NEAR = 0.1
_MOST_AT_CAP = 0.15  # the largest share of ties in anomalies, where only capped values tie
_FEW_CELLS = 0.1  # as a share of a window's land
_UNLIKELY = 0.05  # the posterior probability of the Huser-Wadsworth family, whose prior is a half


def doubts(
    estimates: Estimates, data: Exceedances, windows: Windows, metadata: Metadata
) -> np.ndarray:
    """Return the bits of `flag` that mark doubtful estimates. The range is in cell heights."""
    rounded = too_rounded(data, windows, metadata.support)
    if any(data.removed) and not metadata.support.knows_anomalies and "smoothness" in estimates:
        # Such an estimator takes the noise in anomalies of rounded values for roughness. On
        # simulations, its estimates below 1 are unbiased and those above it too low by about 0.3.
        rounded |= (windows.ratio(data.ties, data.land) > 0.02) & (estimates["smoothness"] > 1)
    tied = rounded | _long_at_floor(data, windows, metadata.support)
    bounded = np.any(list(at_prior_bound(estimates, metadata.targets).values()), axis=0)
    misfit = estimates.get("misfit", np.zeros(1)) > 1
    other_family = estimates.get("prob_hw", np.ones(1)) < _UNLIKELY
    return (
        Flag.TOO_MANY_TIES * tied
        | Flag.AT_PRIOR_BOUND * bounded
        | Flag.MISFIT * misfit
        | Flag.OTHER_FAMILY * other_family
    )


def mark_interpolated(flag: Any, interpolated: Any) -> Any:
    """If the values were `interpolated` from another grid, flag every window with an estimate.

    The flag is an integer or an array of integers, which may be lazy.
    """
    return flag | Flag.INTERPOLATED.value * (interpolated & (flag & NO_ESTIMATE.value == 0))


def too_rounded(data: Exceedances, windows: Windows, support: Support) -> np.ndarray:
    """Find the windows whose values are more coarsely rounded than those of the training."""
    if support.knows_anomalies and any(data.removed):
        coarse = windows.ratio(np.minimum(data.rounding, 4), data.land) > support.max_rounding
        return coarse | (windows.ratio(data.ties, data.land) > _MOST_AT_CAP)
    tied = windows.ratio(data.ties, data.land) > support.max_ties
    if support.enough_levels and tied.any():
        levels = windows.ratio(count_steps(data.above) * (1 - data.ties), data.land)
        tied &= levels < support.enough_levels * data.parts
    return tied


def _long_at_floor(data: Exceedances, windows: Windows, support: Support) -> np.ndarray:
    """Find the windows whose cells lack more steps than those of the training.

    A cell with so many true gaps does not count as land. So these steps are a season in which
    values stay at a floor, which the anomalies leave out. On simulations the reach is then still
    right, but the smoothness may double.
    """
    steps = data.valid.shape[-1]
    gappy = data.land & ~has_enough(count_steps(data.valid), steps, support.max_missing)
    return windows.ratio(gappy, data.land) > _FEW_CELLS


def at_prior_bound(estimates: Estimates, prior: Prior) -> dict[str, np.ndarray]:
    """For each parameter, find the estimates that are close to a bound of the prior.

    Close means within 10% of the bound's value, and within 10% of the prior's width. Some bounds do
    not count: the rotation wraps round, a delta or a nugget of 0 is an ordinary process, and the
    bounds of chi do not come from the prior.
    """
    near = {}
    for name, (low, high) in prior.items():
        near[name] = np.zeros(np.shape(estimates[name]), bool)
        special = {"rotation": (), "chi_fitted": (), "delta": (high,), "nugget": (high,)}
        for bound in special.get(name, (low, high)):
            reach = _NEAR * min(abs(bound) or np.inf, high - low)
            near[name] |= np.abs(estimates[name] - bound) < reach
    return near
