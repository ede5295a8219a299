"""The Huser-Wadsworth process at irregular sites, with a nugget, and its estimator's prior.

The Gaussian values of two sites have the correlation (1 - nugget) Matern(distance / mean_range).
Distances along `azimuth` are divided by the square root of `axis_ratio`, and those across it are
multiplied by it.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import interpolate, signal

from pm25map.processes.base import Parameters
from pm25map.processes.gaussian import matern, square_root
from pm25map.processes.geometry import distance
from pm25map.processes.huser_wadsworth import tabulated_chi

SITES, STEPS = (8, 700), (60, 8000)
"""The ranges of the numbers of sites and of steps that the estimator was trained on."""
FEWEST_VALUES = 48
"""The fewest values that a site must have."""
TAUS = (0.8, 0.95)
BOUNDS = {
    "mean_range": (0.02, 8.0),
    "smoothness": (0.2, 3.0),
    "delta": (0.0, 1.0),
    "nugget": (0.0, 0.7),
    "axis_ratio": (1.0, 4.0),
    "autocorrelation": (0.0, 0.85),
}
"""The mean range is in units of the mean distance between sites."""
_LOGARITHMIC = ("mean_range", "smoothness", "axis_ratio")

_LOG_H = np.linspace(np.log(1e-7), np.log(40), 400)  # knots, as Bessel functions are slow


def targets(parameters: Parameters, scale: float) -> np.ndarray:
    """Return each parameter's position from 0 to 1 within its bounds, then twice the azimuth."""
    relative = {**parameters, "mean_range": parameters["mean_range"] / scale}
    places = []
    for name, bounds in BOUNDS.items():
        low, high, value = (np.log if name in _LOGARITHMIC else np.array)([*bounds, relative[name]])
        places.append((value - low) / (high - low))
    return np.array([*places, 2 * math.radians(parameters["azimuth"])], np.float32)


def from_places(places: np.ndarray, scale: float) -> dict[str, np.ndarray]:
    """Turn positions within the bounds, along the last axis, into named parameters."""
    parameters = {
        name: low * (high / low) ** t if name in _LOGARITHMIC else low + (high - low) * t
        for (name, (low, high)), t in zip(BOUNDS.items(), np.moveaxis(places, -1, 0), strict=True)
    }
    return parameters | {"mean_range": parameters["mean_range"] * scale}


class Noise(NamedTuple):
    """Standard normal series: (sites, steps) for the field and the nugget, and (steps,) for R."""

    field: np.ndarray
    nugget: np.ndarray
    common: np.ndarray

    @classmethod
    def draw(
        cls, sites: int, steps: int, lag_one: tuple[float, float, float], rng: np.random.Generator
    ) -> "Noise":
        """Draw the three as AR(1) series, each with its own lag-one correlation."""
        shapes = (sites, steps), (sites, steps), (steps,)
        return cls(*(_series(shape, lag, rng) for shape, lag in zip(shapes, lag_one, strict=True)))


def _series(shape: tuple[int, ...], lag_one: float, rng: np.random.Generator) -> np.ndarray:
    shocks = rng.standard_normal(shape, np.float32)
    shocks[..., 1:] *= float(1 - lag_one**2) ** 0.5
    return signal.lfilter(np.ones(1, np.float32), np.array([1, -lag_one], np.float32), shocks)


def scaled_distances(parameters: Parameters, places: np.ndarray) -> np.ndarray:
    """Return distance over range for every pair of `places`, shaped (sites, 2): east and north.

    Without an azimuth among the parameters, the field is isotropic.
    """
    ratio = parameters["axis_ratio"] if "azimuth" in parameters else 1.0
    azimuth = np.radians(parameters.get("azimuth", 0.0))
    east, north = (axis[:, None] - axis for axis in places.T)
    return distance(east, north, ratio, azimuth) * ratio**0.5 / parameters["mean_range"]


def field_correlation(parameters: Parameters, h: np.ndarray) -> np.ndarray:
    """Return the correlation without the nugget at h = distance / range, to within 1e-7."""
    spline = interpolate.CubicSpline(_LOG_H, matern(np.exp(_LOG_H), parameters["smoothness"]))
    return np.where(h > 0, spline(np.log(h.clip(*np.exp(_LOG_H[[0, -1]])))).clip(0, 1), 1.0)


def chi_at(parameters: Parameters, h: np.ndarray, tau: float) -> np.ndarray:
    """Return chi(tau) of two different sites at h = distance / range."""
    correlation = (1 - parameters["nugget"]) * field_correlation(parameters, h)
    return tabulated_chi(np.arccos(correlation), np.full(h.shape, parameters["delta"]), tau)


def simulate_sites(parameters: Parameters, places: np.ndarray, noise: Noise) -> np.ndarray:
    """Simulate log Z, shaped (sites, steps)."""
    nugget, delta = float(parameters["nugget"]), float(parameters["delta"])
    correlation = field_correlation(parameters, scaled_distances(parameters, places))
    factor = (square_root(correlation, 1e-6) * (1 - nugget) ** 0.5).astype(np.float32)
    field = factor @ noise.field[: factor.shape[1]] + nugget**0.5 * noise.nugget
    return delta * _exponential(noise.common) + (1 - delta) * _exponential(field)


def _exponential(normal: np.ndarray) -> np.ndarray:
    return -np.log(torch.erfc(torch.from_numpy(normal * 0.5**0.5)).numpy() / 2)
