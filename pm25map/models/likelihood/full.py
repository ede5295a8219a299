"""The full censored log-likelihoods of the Huser-Wadsworth and r-Pareto processes.

Both need the probability that the censored entries of a multivariate normal vector lie below their
limits. It is integrated by quasi-Monte Carlo.
"""

import numpy as np
from scipy import special
from scipy.stats import qmc

from pm25map.errors import InputError
from pm25map.processes.base import Lattice, Parameters
from pm25map.processes.brown_resnick import semivariogram
from pm25map.processes.gaussian import matern
from pm25map.processes.geometry import lag_distances, site_matrix
from pm25map.processes.huser_wadsworth import survival

_JITTER = 1e-10  # added to the diagonal, since a smooth process's covariance is nearly singular

# The term of a step without an exceedance counts many times, so it gets more points.
_QUIET_REPEATS = 24

_LEAST_QUIET_SHARE = 0.1  # least share of steps that stay below the level
_REPEATS = 2  # sets of points for each site, in the extremal coefficient


def shifted_points(vectors: int, sites: int, points: int, rng: np.random.Generator) -> np.ndarray:
    """Draw Sobol points (vectors, sites, points), with a separate random shift for each vector."""
    base = qmc.Sobol(sites, seed=rng).random(points).T
    return np.clip((base + rng.random((vectors, sites, 1))) % 1, 1e-12, 1 - 1e-12)


def site_order(u: np.ndarray, tau: float, distances: np.ndarray) -> np.ndarray:
    """Order the sites of each step of u (steps, sites) for the integration.

    The exceedances come first, from the largest down, and then the sites nearest to them. Taking
    the tightest constraints first lowers the variance. The order does not depend on the parameters,
    so the likelihood is smooth in them.
    """
    closeness = (u > tau) @ (1 / (1 + distances**4))
    return np.lexsort((-closeness, -np.where(u > tau, u, 0)), axis=1)


def log_integrand(
    covariance: np.ndarray, values: np.ndarray, observed: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return terms (vectors, points) whose exponentials average to the censored likelihood.

    That is the density of a vector's first `observed` entries, times the conditional probability
    that the others lie below their values. The method is the separation of variables of Genz
    (1992). `covariance` is shaped (vectors, sites, sites). `values` has mean zero and is shaped
    (vectors, sites, 1 or points). `observed` must ascend.
    """
    sites = covariance.shape[1]
    factor = np.linalg.cholesky(covariance * (1 + _JITTER * np.eye(sites)))
    noise = np.empty(points.shape)
    total = np.zeros((len(points), points.shape[2]))
    for site in range(sites):
        spread = factor[:, site, site, None]
        z = (values[:, site] - (factor[:, site, None, :site] @ noise[:, :site])[:, 0]) / spread
        split = np.searchsorted(observed, site, side="right")
        total[split:] -= z[split:] ** 2 / 2 + np.log(spread[split:] * np.sqrt(2 * np.pi))
        noise[:, site] = z
        binding = z[:split] < 6  # the others have probability one
        limit = z[:split][binding]
        log_p = special.log_ndtr(limit)
        total[:split][binding] += log_p
        share = points[:split, site].copy()
        share[binding] *= np.exp(np.maximum(log_p, -600))
        noise[:split, site] = np.minimum(special.ndtri(share), z[:split])
    return total


def log_mean(terms: np.ndarray) -> np.ndarray:
    """The logarithm of the mean of exp(terms) along the last axis."""
    peak = terms.max(axis=-1)
    return peak + np.log(np.exp(terms - peak[..., None]).mean(axis=-1))


def _density(x: np.ndarray, delta: float) -> np.ndarray:
    heavy = max(delta, 1 - delta)
    return (survival(x, delta) - np.exp(-x / heavy)) / (1 - heavy)


def _quantile(u: np.ndarray, delta: float) -> np.ndarray:
    """Invert the margin by Newton's method on its log survival function, which is concave."""
    target = np.log1p(-u)
    x = 2 - 2 * target
    for _ in range(12):
        tail = survival(x, delta)
        x = x + (np.log(tail) - target) * tail / _density(x, delta)
    return x


def _draw_r(
    span: np.ndarray, rate: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw r between 0 and `span`, and return it with its log importance weights.

    The target is the unit exponential. The proposal is a truncated exponential, whose rate may be
    negative. It is warped to put more points at both ends, where the Gaussian scores change fast.
    """
    share, warp = np.sin(np.pi / 2 * points) ** 2, np.pi / 2 * np.sin(np.pi * points)
    falling = rate > 0
    rate = np.maximum(np.abs(rate), 1e-9)
    mass = -np.expm1(-rate * span)
    from_end = -np.log1p(-np.minimum(np.where(falling, share, 1 - share), 1 - 1e-12) * mass) / rate
    r = np.where(falling, from_end, span - from_end)
    return r, np.log(warp * mass / rate) + rate * from_end - r


class HuserWadsworthLikelihood:
    """The log-likelihood of one data set `u` (steps, rows, columns) on uniform margins.

    With x = log Z = delta r + (1 - delta) w, a step is Gaussian given r. So r becomes one more
    coordinate of the integration. Delta must lie strictly between 0 and 1.
    """

    def __init__(
        self, u: np.ndarray, lattice: Lattice, tau: float, points: int, rng: np.random.Generator
    ) -> None:
        u = u.reshape(len(u), -1)
        counts = (u > tau).sum(axis=1)
        self.lattice = lattice
        self.quiet = int((counts == 0).sum())
        u = np.concatenate(
            [np.zeros((_QUIET_REPEATS, u.shape[1])), u[np.argsort(counts)[self.quiet :]]]
        )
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
        quiet = log_mean(terms[:_QUIET_REPEATS].ravel())
        margins = np.log(_density(x[self.above], delta)).sum()
        return float(self.quiet * quiet + log_mean(terms[_QUIET_REPEATS:]).sum() - margins)


class RParetoLikelihood:
    """The log-likelihood of one data set `u` (steps, rows, columns) on uniform margins.

    Let x = 1 / (1 - u), and let c be the lattice's extremal coefficient. Above a level l >= c, x is
    c times the process itself. So a step stays below l everywhere with probability 1 - c / l. Any
    other step has as its density the censored Brown-Resnick intensity (Wadsworth and Tawn 2014).

    The data are censored at tau or, under weak dependence, at a level just high enough that l >= c.
    Each step's maximum of x is at least c, so a low quantile of those maxima is a safe level.
    """

    def __init__(
        self, u: np.ndarray, lattice: Lattice, tau: float, points: int, rng: np.random.Generator
    ) -> None:
        u = u.reshape(len(u), -1)
        sites = u.shape[1]
        self.lattice = lattice
        self.tau = max(tau, float(np.quantile(u.max(axis=1), _LEAST_QUIET_SHARE, method="lower")))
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
