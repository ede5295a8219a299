"""Brown-Resnick spectral functions, of which the max-stable and r-Pareto processes are made.

The function anchored at site j is log Y(s) = e(s) - e(j) - g(s, j), where e is a Gaussian process
with semivariogram g = (distance / range)^smoothness. So Y(j) = 1, and Y has mean one everywhere.
"""

import numpy as np
from scipy.linalg import lapack

from pm25map.processes.base import Lattice, Parameters
from pm25map.processes.gaussian import square_root
from pm25map.processes.geometry import lag_distances, site_matrix


def semivariogram(parameters: Parameters, lattice: Lattice) -> np.ndarray:
    """g between all pairs of sites, in row order."""
    return site_matrix(lag_distances(parameters, lattice) ** parameters["smoothness"])


def increment_covariance(g: np.ndarray, anchor: int) -> np.ndarray:
    """The covariance of e(s) - e(anchor), from the semivariogram matrix."""
    return g[anchor, :, None] + g[anchor] - g


class SpectralFunctions:
    """Draws log Y, shaped (functions, sites), for one semivariogram matrix of two or more sites."""

    def __init__(self, g: np.ndarray, rng: np.random.Generator) -> None:
        self.g = g.astype(np.float32)
        self.factor = square_root(increment_covariance(g, 0)).astype(np.float32)
        self.rng = rng

    def draw(self, anchors: np.ndarray) -> np.ndarray:
        """One function for each anchor site."""
        fields = self._noise(len(anchors), self.factor.shape[1]) @ self.factor.T
        return fields - fields[np.arange(len(anchors)), anchors, None] - self.g[anchors]

    def draw_below(
        self, anchor: int, near: np.ndarray, ceilings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Try one function per row of `ceilings`; keep those below that row at the `near` sites.

        Returns the rows kept and their functions. The values at the near sites depend on only as
        many directions of the white noise. These are drawn first, and the other directions only
        for the few functions that pass, which leaves the distribution exact.
        """
        increments = self.factor[near] - self.factor[anchor]
        packed, scales, _, _ = lapack.sgeqrf(increments.T)
        directions = lapack.sorgqr(packed[:, : len(scales)], scales)[0]
        first = self._noise(len(ceilings), len(scales))
        nearby = first @ (increments @ directions).T - self.g[anchor, near]
        kept = np.flatnonzero((nearby < ceilings).all(axis=1))
        noise = self._noise(len(kept), len(directions))
        noise += (first[kept] - noise @ directions) @ directions.T
        fields = noise @ self.factor.T
        return kept, fields - (fields[:, anchor, None] + self.g[anchor])

    def _noise(self, *shape: int) -> np.ndarray:
        return self.rng.standard_normal(shape, dtype=np.float32)
