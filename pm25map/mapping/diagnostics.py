"""Layers that check the fit: chi, fitted and empirical, and estimates against the prior."""

import numpy as np

from pm25map.estimator.metadata import Metadata
from pm25map.estimator.windows import Lag, Windows, along
from pm25map.margins.ranks import Exceedances, count_steps
from pm25map.processes.chi import chi

_NEAR = 0.1


def _lags(window: int) -> tuple[Lag, Lag]:
    return (0, window // 2), (window // 2, 0)


def empirical_chi(data: Exceedances, windows: Windows) -> np.ndarray:
    """How often a cell exceeds when one half a window to the east, west, north or south does."""
    above, shares = data.score > 0, []
    for lag in _lags(windows.size):
        (a, b), (a_valid, b_valid) = along(above, lag), along(data.valid, lag)
        both = windows.mean_of(2 * count_steps(a & b))
        either = windows.mean_of(count_steps(a & b_valid) + count_steps(b & a_valid))
        shares.append(both / np.where(either > 0, either, np.nan))
    return (shares[0] + shares[1]) / 2


def fitted_chi(
    estimates: dict[str, np.ndarray], metadata: Metadata, aspect: np.ndarray, tau: float
) -> np.ndarray | None:
    """The model's value of `empirical_chi` at the estimates, whose range is in cell heights."""
    parameters = {name: estimates[name] for name in metadata.prior}
    north, east = np.array(_lags(metadata.window)).T.reshape(2, 2, *[1] * aspect.ndim)
    values = chi(metadata.process, parameters, east * aspect, north, tau)
    return None if values is None else values.mean(axis=0)


def at_prior_bound(estimates: dict[str, np.ndarray], metadata: Metadata) -> np.ndarray:
    """Where an estimate is within 10% of a bound's value, and of the prior's width, from it.

    The rotation wraps round, and a delta of 0 is an ordinary Gaussian process, so neither counts.
    """
    near = np.zeros(next(iter(estimates.values())).shape, bool)
    for name, (low, high) in metadata.prior.items():
        for bound in {"rotation": (), "delta": (high,)}.get(name, (low, high)):
            near |= np.abs(estimates[name] - bound) < _NEAR * min(abs(bound) or np.inf, high - low)
    return near
