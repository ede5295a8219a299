"""The full censored log-likelihood of the Huser-Wadsworth process, for one data set.

With x = log Z = delta r + (1 - delta) w, a step is Gaussian given r. So r is one more coordinate
of the quasi-Monte Carlo integration.
"""

import numpy as np
from scipy import special

from pm25map.models.likelihood.censored_normal import (
    log_integrand,
    log_mean,
    shifted_points,
    site_order,
)
from pm25map.processes.base import Lattice, Parameters
from pm25map.processes.gaussian import matern
from pm25map.processes.geometry import lag_distances, site_matrix
from pm25map.processes.huser_wadsworth import survival

_QUIET = 24  # repeats of the points for a step without exceedance, whose term counts many times


def _density(x: np.ndarray, delta: float) -> np.ndarray:
    heavy = max(delta, 1 - delta)
    return (survival(x, delta) - np.exp(-x / heavy)) / (1 - heavy)


def _quantile(u: np.ndarray, delta: float) -> np.ndarray:
    """Newton's method on the concave log survival function, which converges from above."""
    target = np.log1p(-u)
    x = 2 - 2 * target
    for _ in range(12):
        tail = survival(x, delta)
        x = x + (np.log(tail) - target) * tail / _density(x, delta)
    return x


def _draw_r(
    span: np.ndarray, rate: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Values of r between 0 and `span`, and their log weights under the unit exponential.

    They follow a truncated exponential, whose rate may be negative. A warp crowds them at both
    ends, where Gaussian scores change fast.
    """
    share, warp = np.sin(np.pi / 2 * points) ** 2, np.pi / 2 * np.sin(np.pi * points)
    falling, rate = rate > 0, np.maximum(np.abs(rate), 1e-9)
    mass = -np.expm1(-rate * span)
    from_end = -np.log1p(-np.minimum(np.where(falling, share, 1 - share), 1 - 1e-12) * mass) / rate
    r = np.where(falling, from_end, span - from_end)
    return r, np.log(warp * mass / rate) + rate * from_end - r


class HuserWadsworthLikelihood:
    """`u` is shaped (steps, rows, columns) and has uniform margins. Needs 0 < delta < 1."""

    def __init__(
        self, u: np.ndarray, lattice: Lattice, tau: float, points: int, rng: np.random.Generator
    ) -> None:
        u = u.reshape(len(u), -1)
        counts = (u > tau).sum(axis=1)
        self.lattice, self.quiet = lattice, int((counts == 0).sum())
        u = np.concatenate([np.zeros((_QUIET, u.shape[1])), u[np.argsort(counts)[self.quiet :]]])
        self.order = site_order(u, tau, site_matrix(lag_distances({"range": 1}, lattice)))
        self.u = np.maximum(np.take_along_axis(u, self.order, axis=1), tau)
        self.above = self.u > tau
        self.points = shifted_points(len(u), 1 + u.shape[1], points, rng)

    def __call__(self, parameters: Parameters) -> float:
        delta = parameters["delta"]
        x = _quantile(self.u, delta)
        lowest = x[:, -1:]
        # The rate that r has given one exceedance, or given none; halved for heavier tails.
        rate = np.where(self.above[:, :1], 1 - delta / (1 - delta), 1) / 2
        r, log_weight = _draw_r(lowest / delta, rate, self.points[:, 0])

        def score(level: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            w = np.maximum((level - delta * r) / (1 - delta), 1e-12)
            return w, -special.ndtri_exp(-w)

        z = np.repeat(score(lowest, r)[1][:, None], x.shape[1], axis=1)
        steps = np.nonzero(self.above)[0]
        w, exceeding = score(x[self.above, None], r[steps])
        z[self.above] = exceeding
        log_dz_dx = exceeding**2 / 2 - w + np.log(np.sqrt(2 * np.pi) / (1 - delta))
        np.add.at(log_weight, steps, log_dz_dx)

        by_lag = matern(lag_distances(parameters, self.lattice), parameters["smoothness"])
        correlation = site_matrix(by_lag)[self.order[:, :, None], self.order[:, None]]
        terms = log_integrand(correlation, z, self.above.sum(axis=1), self.points[:, 1:])
        terms += log_weight
        quiet = log_mean(terms[:_QUIET].ravel())
        margins = np.log(_density(x[self.above], delta)).sum()
        return float(self.quiet * quiet + log_mean(terms[_QUIET:]).sum() - margins)
