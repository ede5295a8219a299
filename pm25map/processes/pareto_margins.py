"""Each site's marginal distribution under the r-Pareto process Z = R W.

P(Z(s) <= z) = E[max(1 - W(s) / z, 0)], with R integrated out. For z >= 1 that is 1 - 1 / (c z) at
every site, c being the lattice's extremal coefficient. Below one it depends on the site and has no
closed form. The expectation is taken over spectral functions anchored equally often at each site,
scaled to sum to one and weighted by their maximum.
"""

import math

import numpy as np

from pm25map.processes.spectral import SpectralFunctions

_FUNCTIONS, _PER_SITE = 4096, 16  # least numbers of functions
_KNOTS = 256  # of the table, evenly spaced in log(1 - log z)
_BLOCK = 512


class ParetoMargins:
    """The margins for one set of parameters, and the extremal `coefficient` c of the lattice."""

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
