"""The rival of site_accuracy.py: the censored pairwise likelihood of the same model, isotropic.

Exceedances are counted in 12 classes of rank and pairs in 80 classes of distance, and the classes'
chances are tabulated once. Without that, each pair at each step would need an integral over R.
"""

from functools import cache

import numpy as np
from scipy import interpolate, optimize, special

from pm25map.models.sites.site_model import BOUNDS, from_places
from pm25map.processes.gaussian import both_exceed, matern
from pm25map.processes.huser_wadsworth import survival

SHARES = np.array([1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.12, 0.06, 0.025])
"""Of the exceedances, that lie above each class's lower end."""
ANGLES, DELTAS = np.linspace(0.15, 1, 28) ** 2 * np.pi / 2, np.linspace(0.001, 0.999, 30)
DISTANCES = 80


def class_chances(delta: float, tau: float) -> np.ndarray:
    """Shaped (angles, classes, classes), with the censored class first."""
    tails, grid = (1 - tau) * SHARES, np.linspace(0, 12, 4000)
    levels = np.interp(-np.log(tails), -np.log(survival(grid, delta)), grid)
    x, y = np.minimum.outer(levels, levels), np.maximum.outer(levels, levels)
    high = np.minimum(x / delta, 20)
    low = ((y - 20 * (1 - delta)) / delta).clip(0, high)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    r = low + (high - low) * (nodes[:, None, None] + 1) / 2
    a, b = (-special.ndtri_exp(((delta * r - v) / (1 - delta)).clip(-50, -1e-12)) for v in (x, y))
    given_r = both_exceed(a, b, ANGLES[:, None, None, None]) * np.exp(-r)
    both = np.zeros((len(ANGLES), len(tails) + 2, len(tails) + 2))
    both[:, 0, :-1] = both[:, :-1, 0] = [1, *tails]
    both[:, 1:-1, 1:-1] = np.einsum("n,anij->aij", weights, given_r) * (high - low) / 2
    both[:, 1:-1, 1:-1] += np.exp(-x / delta) * survival(y - x, delta)  # where R alone passes x
    return np.diff(np.diff(both, axis=1), axis=2)


@cache
def log_chances(tau: float) -> interpolate.CubicSpline:
    table = np.array([class_chances(delta, tau) for delta in DELTAS]).clip(0)
    return interpolate.CubicSpline(DELTAS, np.log(table + 1e-8).reshape(*table.shape[:2], -1))


def fit_pairs(u: np.ndarray, km: np.ndarray, tau: float, cutoff: float, scale: float) -> dict:
    """From ranks (sites, steps), within the bounds of the neural estimator's prior."""
    size, ends = len(SHARES) + 1, np.nonzero(np.triu(km <= cutoff, 1))
    classes = np.searchsorted(1 - (1 - tau) * SHARES, u)
    classes[np.isnan(u)] = size
    apart = np.log(km[ends] + 0.1)
    group = np.unique(np.rint(DISTANCES * apart / np.ptp(apart)), return_inverse=True)[1]
    distances = np.exp(np.bincount(group, apart) / np.bincount(group)) - 0.1
    cells = (group[:, None] * (size + 1) + classes[ends[0]]) * (size + 1) + classes[ends[1]]
    counts = np.bincount(cells.ravel(), minlength=len(distances) * (size + 1) ** 2)
    counts = counts.reshape(-1, size + 1, size + 1)[:, :-1, :-1].reshape(len(distances), -1)
    in_angle = interpolate.CubicSpline(ANGLES, np.eye(len(ANGLES)))

    def parameters(places):
        return from_places(np.pad(places, (0, len(BOUNDS) - 4)), scale)

    def loss(places):
        own = parameters(places)
        field = matern(distances.clip(0) / own["mean_range"], own["smoothness"])
        angles = np.arccos((1 - own["nugget"]) * field).clip(ANGLES[0])
        terms = counts @ log_chances(tau)(own["delta"]).T
        return -1000 * (in_angle(angles) * terms).sum() / counts.sum()

    starts = [[0.4, 0.5, 0.3, 0.3], [0.5, 0.5, 0.7, 0.3]]
    found = [optimize.minimize(loss, one, bounds=[(0, 1)] * 4, tol=1e-11) for one in starts]
    return parameters(min(found, key=lambda one: one.fun).x)
