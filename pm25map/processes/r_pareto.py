"""The Brown-Resnick r-Pareto process, with the maximum over the lattice as risk functional.

Z = R W, where R is unit Pareto and W is a spectral function whose maximum is one.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pm25map.processes.base import BuiltIn, Lattice, Parameters
from pm25map.processes.brown_resnick import (
    POWER_LIMITS,
    POWER_PRIORS,
    SpectralFunctions,
    semivariogram,
)
from pm25map.processes.geometry import random_symmetry

_FUNCTIONS, _PER_SITE = 4096, 16  # least numbers of functions
_KNOTS = 256  # the table's points, evenly spaced in log(1 - log z)
_BLOCK = 512

_NEAR = 8  # sites at which a candidate is tried before it is drawn in full


class ParetoMargins:
    """Each site's marginal distribution, and the extremal `coefficient` c of the lattice.

    With R integrated out, P(Z(s) <= z) = E[max(1 - W(s) / z, 0)]. For z >= 1 that is 1 - 1 / (c z)
    at every site. Below 1 it depends on the site and has no closed form. The expectation is then
    taken over spectral functions that are anchored equally often at each site, scaled to sum to
    one, and weighted by their maximum.
    """

    def __init__(self, functions: SpectralFunctions) -> None:
        sites = len(functions.g)
        depth, weight = _weighted_profiles(functions)
        self.coefficient = float(sites * weight.mean())
        self._spacing = math.log1p(float(depth.max()) + 1) / (_KNOTS - 1)
        mass = np.zeros(sites * _KNOTS)
        for start in range(0, len(depth), _BLOCK):
            part = slice(start, start + _BLOCK)
            knot = np.rint(np.log1p(depth[part]) / self._spacing).astype(int)
            knot += np.arange(sites) * _KNOTS
            mass += np.bincount(knot.ravel(), np.repeat(weight[part], sites), len(mass))
        knots = np.expm1(np.arange(_KNOTS) * self._spacing)
        below = -np.expm1(np.minimum(knots - knots[:, None], 0))
        table = mass.reshape(sites, _KNOTS) @ below / weight.sum()
        # A trace of a strictly decreasing curve keeps the order of values below all the draws.
        self._table = (1 - 1e-6) * table + 1e-6 * np.linspace(0.5, 0.25, _KNOTS)

    def uniform(self, log_z: np.ndarray) -> np.ndarray:
        """Uniform margins from log Z, shaped (steps, sites)."""
        position = np.log1p(np.maximum(-log_z, 0)) / self._spacing
        knot = np.minimum(position, _KNOTS - 2).astype(int)
        table = self._table.astype(log_z.dtype)
        at = knot + np.arange(len(table)) * _KNOTS
        left, right = table.take(at), table.take(at + 1)
        lower = left + (right - left) * np.minimum(position - knot.astype(log_z.dtype), 1)
        return np.where(log_z > 0, 1 - (1 - left) * np.exp(-np.maximum(log_z, 0)), lower)


def _weighted_profiles(functions: SpectralFunctions) -> tuple[np.ndarray, np.ndarray]:
    """An importance sample of -log W, shaped (functions, sites), and its weights."""
    sites = len(functions.g)
    repeats = max(_PER_SITE, math.ceil(_FUNCTIONS / sites))
    log_share = np.empty((repeats * sites, sites), dtype=np.float32)
    total = np.zeros(sites)
    for start in range(0, len(log_share), _BLOCK):
        block = log_share[start : start + _BLOCK]
        block[:] = functions.draw(np.arange(start, start + len(block)) % sites)
        block -= block.max(axis=1, keepdims=True)
        y = np.exp(np.maximum(block, -40))
        sums = y.sum(axis=1)
        block -= np.log(sums)[:, None]
        total += (1 / sums) @ y
    log_share -= np.log(total / repeats).astype(np.float32)  # each site's mean share is known
    peak = log_share.max(axis=1, keepdims=True)
    return np.subtract(peak, log_share, out=log_share), np.exp(peak[:, 0].astype(float))


def log_profiles(functions: SpectralFunctions, count: int, coefficient: float) -> np.ndarray:
    """Draw log W exactly, as functions that peak at their anchor, which is uniform on the sites.

    One try at every site yields on average as many functions as the extremal `coefficient`. It is
    used only to choose the number of tries.
    """
    rng = functions.rng
    nearest = np.argsort(functions.g, axis=1)[:, 1 : _NEAR + 1]
    accepted = [np.empty((0, len(nearest)), dtype=np.float32)]
    while (lacking := count - sum(map(len, accepted))) > 0:
        tries = rng.poisson((lacking + 3 * lacking**0.5) / coefficient, len(nearest))
        for site, near in enumerate(nearest):
            _, candidates = functions.draw_below(site, near, np.zeros((1, tries[site])))
            accepted.append(candidates[candidates.max(axis=1) <= 0])
    profiles = np.concatenate(accepted)
    return profiles[rng.permutation(len(profiles))[:count]]


class RPareto(BuiltIn):
    """Parameters: those of the Brown-Resnick process.

    The process is defined on the whole lattice, so a part of it is not an r-Pareto process.
    """

    name = "r-pareto"
    limits, priors = POWER_LIMITS, POWER_PRIORS

    def simulate(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        self.check(parameters)
        if lattice.rows * lattice.columns == 1:
            return rng.random((steps, 1, 1))
        functions = SpectralFunctions(semivariogram(parameters, lattice), rng)
        margins = ParetoMargins(functions)
        log_w = log_profiles(functions, steps, margins.coefficient)
        u = margins.uniform(log_w + rng.standard_exponential((steps, 1)))
        return u.reshape(steps, lattice.rows, lattice.columns)

    def related_records(
        self,
        lattice: Lattice,
        lengths: Sequence[int],
        prior_rng: np.random.Generator,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Parameters, np.ndarray]]:
        """Share the margins and one pool of W. Each record has its own sample, R and symmetry.

        Eight records of 200 steps on 16 x 16 cells come twice as fast as from `simulate`.
        """
        if len(lengths) <= 2:
            yield from super().related_records(lattice, lengths, prior_rng, rng)
            return
        parameters = self.draw(prior_rng)
        functions = SpectralFunctions(semivariogram(parameters, lattice), rng)
        margins = ParetoMargins(functions)
        pool = log_profiles(functions, max(*lengths, sum(lengths) // 4), margins.coefficient)
        for steps in lengths:
            log_r = rng.standard_exponential((steps, 1), dtype=np.float32)
            u = margins.uniform(pool[rng.permutation(len(pool))[:steps]] + log_r)
            u = u[:, random_symmetry(parameters, lattice, rng)]
            yield parameters, u.reshape(steps, lattice.rows, lattice.columns)
