"""Chi for cells half a window apart: counted in the data, and from the model."""

from collections.abc import Sequence

import numpy as np

from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.windows import Lag, Windows, along
from pm25map.processes.catalogue import with_chi
from pm25map.processes.nugget import chi_with_nugget
from pm25map.record.land import count_steps
from pm25map.record.ranks import Exceedances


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
    """The model's value of `empirical_chi` at the estimates, whose range is in cell heights."""
    parameters = {name: estimates[name] for name in metadata.prior}
    north, east = np.array(half_window_lags(metadata.window)).T.reshape(2, 2, *[1] * aspect.ndim)
    process = with_chi(metadata.process, parameters)
    assert process is not None, "only maps of such a process have the layer"
    clean = np.asarray(process.chi(parameters, east * aspect, north, tau))
    noisy = chi_with_nugget(clean, estimates["nugget"], tau) if metadata.has_nugget else clean
    return noisy.mean(axis=0)
