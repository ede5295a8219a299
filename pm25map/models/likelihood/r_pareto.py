"""The full censored log-likelihood of the r-Pareto process, for one data set on uniform margins.

Let x = 1 / (1 - u) and let c be the lattice's extremal coefficient. Above a level l >= c, x is c
times the process itself. So a step stays below l everywhere with probability 1 - c / l, and any
other step has the censored Brown-Resnick intensity (Wadsworth and Tawn 2014) as its density.
"""

import numpy as np

from pm25map.errors import InputError
from pm25map.models.likelihood.censored_normal import (
    log_integrand,
    log_mean,
    shifted_points,
    site_order,
)
from pm25map.processes.base import Lattice, Parameters
from pm25map.processes.spectral import semivariogram

_QUIET = 0.1  # least share of steps that stay below the level
_REPEATS = 2  # of the points, in the extremal coefficient


class RParetoLikelihood:
    """Censors at tau or, under weak dependence, just so much higher that l >= c holds.

    Each step's maximum of x is at least c, so a low quantile of the maxima is a safe level.
    """

    def __init__(
        self, u: np.ndarray, lattice: Lattice, tau: float, points: int, rng: np.random.Generator
    ) -> None:
        u = u.reshape(len(u), -1)
        sites = u.shape[1]
        self.lattice = lattice
        self.tau = max(tau, float(np.quantile(u.max(axis=1), _QUIET, method="lower")))
        counts = (u > self.tau).sum(axis=1)
        self.quiet = int((counts == 0).sum())
        if self.tau > tau and self.quiet == len(u):
            raise InputError(
                "Nearly every step holds the largest value of some cell, which leaves nothing for "
                "the r-Pareto likelihood: give more steps or fewer cells."
            )
        u = u[np.argsort(counts)[self.quiet :]]
        # c sums, over the sites, the intensity of a lone exceedance at the level itself.
        lone = np.tile(np.eye(sites), (_REPEATS, 1))
        self.lone = len(lone)
        every = np.concatenate([lone, u])
        distances = semivariogram({"range": 1, "smoothness": 1}, lattice)
        self.order = site_order(every, self.tau, distances)
        self.observed = (every > self.tau).sum(axis=1) - 1
        log_x = -np.log1p(-np.maximum(np.concatenate([0 * lone, u]), self.tau))
        self.log_x = np.take_along_axis(log_x, self.order, axis=1)
        self.points = shifted_points(len(every), sites - 1, points, rng)
        # The intensity's own 1 / (x1^2 x2 ... xk), and dx / du = x^2.
        self.constant = float(-np.log1p(-u[u > self.tau]).sum() - self.log_x[self.lone :, 0].sum())

    def __call__(self, parameters: Parameters) -> float:
        g = semivariogram(parameters, self.lattice)[self.order[:, :, None], self.order[:, None]]
        to_first = g[:, 1:, :1]
        covariance = to_first + to_first.transpose(0, 2, 1) - g[:, 1:, 1:]
        values = (self.log_x[:, 1:] - self.log_x[:, :1])[..., None] + to_first
        logs = log_mean(log_integrand(covariance, values, self.observed, self.points))
        below = 1 - np.exp(logs[: self.lone]).sum() / _REPEATS * (1 - self.tau)
        # Impossible parameters get a steep slope back, so that a search can pass through them.
        log_below = np.log(below) if below > 1e-3 else np.log(1e-3) + below / 1e-3 - 1
        return float(self.quiet * log_below + logs[self.lone :].sum() + self.constant)
