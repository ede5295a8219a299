"""Remove the seasonal cycle, and measure how far steps are from independent and alike.

`phase` is each step's place in its year, from 0 to 1. Records are shaped (rows, columns, steps).
"""

import numpy as np
import torch

from pm25map.estimator.windows import Windows
from pm25map.margins.ranks import Exceedances, count_steps

_MEAN_HARMONICS = 6  # for monthly data, the same as one mean per calendar month
_SPREAD_HARMONICS = 2
_REGRID = 2  # rounding steps of the data per rounding step of the anomalies


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A matrix product that keeps to the calling thread's budget, as numpy's would not."""
    return (torch.from_numpy(left) @ torch.from_numpy(right)).numpy()


def _cycle(cells: np.ndarray, phase: np.ndarray, harmonics: int) -> np.ndarray:
    """The least-squares seasonal curve of each record (cells, steps), which may have gaps."""
    angles = 2 * np.pi * phase[:, None] * np.arange(harmonics + 1)
    directions, sizes, _ = np.linalg.svd(np.hstack([np.cos(angles), np.sin(angles)]), False)
    basis = np.ascontiguousarray(directions[:, sizes > 1e-6 * sizes[0]])
    valid = np.isfinite(cells)
    weights = _product(np.where(valid, cells, 0), basis)
    for cell in np.flatnonzero(~valid.all(axis=1)):
        seen = basis[valid[cell]]
        weights[cell] = np.linalg.solve(seen.T @ seen + 1e-9 * np.eye(len(seen.T)), weights[cell])
    return _product(weights, basis.T.copy())


def _rounding_step(cells: np.ndarray) -> np.ndarray:
    """The smallest difference between a record's values: its rounding step, or next to nothing."""
    differences = np.diff(np.sort(cells, axis=1), axis=1)
    return np.where(differences > 0, differences, np.inf).min(axis=1, keepdims=True)


def deseasonalize(values: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Each cell's anomalies from its seasonal mean, over its seasonal spread.

    Subtracting a curve from rounded values breaks their ties but keeps the rounding noise, which
    the estimator would read as roughness. So anomalies are rounded again, twice as coarsely,
    and most of the noise shows as ties once more.
    """
    result = np.full(values.shape, np.nan, np.float32)
    varies = np.fmax.reduce(values, axis=-1) > np.fmin.reduce(values, axis=-1)
    result[~varies] = np.where(np.isfinite(values[~varies]), 0, np.nan)
    cells = values[varies].astype(float)
    cells[~np.isfinite(cells)] = np.nan
    cells -= np.nanmean(cells, axis=1, keepdims=True)
    anomalies = cells - _cycle(cells, phase, _MEAN_HARMONICS)
    spread = _cycle(np.abs(anomalies), phase, _SPREAD_HARMONICS)
    least = 1e-6 * np.nanstd(cells, axis=1, keepdims=True)  # a pure cycle leaves a constant
    spread = np.maximum(spread, np.maximum(0.25 * spread.mean(axis=1, keepdims=True), least))
    step = _REGRID * _rounding_step(cells) * np.sqrt(np.mean(spread**-2, axis=1, keepdims=True))
    result[varies] = np.rint(anomalies / spread / step)
    return result


def hides_smoothness(ties: np.ndarray, smoothness: np.ndarray) -> np.ndarray:
    """Where the rounding noise left in anomalies makes smooth fields look rougher than they are.

    On simulations, estimates below 1 are unbiased and those above it too low by about 0.3.
    """
    return (ties > 0.02) & (smoothness > 1)


def time_structure(
    data: Exceedances, phase: np.ndarray | None, windows: Windows
) -> dict[str, np.ndarray]:
    """Window means of two measures of the exceedances that are near 0 for independent, alike steps.

    `seasonality` is the share of their variance that the calendar month explains, adjusted for
    chance; `autocorrelation` is the lag-one correlation of what is left.
    """
    steps = data.score.shape[-1]
    month = np.zeros(steps, int) if phase is None else (phase * 12).astype(int)
    member = (month[:, None] == np.unique(month)).astype(np.float32)
    above = np.sign(data.score).reshape(-1, steps)
    valid = data.valid.reshape(-1, steps).astype(np.float32)
    hits, trials = _product(above, member), _product(valid, member)
    left = (above - _product(hits / np.maximum(trials, 1), member.T.copy())) * valid
    within = np.einsum("ct,ct->c", left, left).reshape(data.land.shape)
    lagged = np.einsum("ct,ct->c", left[:, 1:], left[:, :-1]).reshape(data.land.shape)
    layers = {"autocorrelation": windows.ratio(lagged, within)}
    if phase is not None:
        count = np.maximum(count_steps(data.valid), member.shape[1] + 1)
        share = hits.sum(axis=1).reshape(count.shape) / count
        total = share * (1 - share) * count / (count - 1)
        layers["seasonality"] = 1 - windows.ratio(within / (count - member.shape[1]), total)
    return layers
