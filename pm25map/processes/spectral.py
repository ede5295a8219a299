"""Brown-Resnick spectral functions, of which the max-stable and r-Pareto processes are made.

The function anchored at site j is log Y(s) = e(s) - e(j) - g(s, j), where e is a Gaussian process
with semivariogram g = (distance / range)^smoothness. So Y(j) = 1, and Y has mean one everywhere.
"""

import numpy as np
from scipy.linalg import lapack

from pm25map.processes.base import Lattice, Parameters
from pm25map.processes.built_in import RANGE_LIMITS
from pm25map.processes.gaussian import square_root
from pm25map.processes.geometry import lag_distances, site_matrix
from pm25map.processes.priors import MAP_RANGE, STUDY_RANGE, Prior

POWER_LIMITS: Prior = {"range": RANGE_LIMITS, "smoothness": (0.01, 2.0)}
"""No semivariogram is smoother than 2."""
POWER_PRIORS: dict[str, Prior] = {
    "map": {"range": MAP_RANGE, "smoothness": (0.1, 2.0)},
    "study": {"range": STUDY_RANGE, "smoothness": (0.5, 2.0)},
}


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
        """Try one function per column of `ceilings`; keep those below it at the `near` sites.

        Returns the columns kept and their functions. The values at the near sites depend on only as
        many directions of the white noise. These are drawn first, and the other directions only
        for the few functions that pass, which leaves the distribution exact.
        """
        increments = self.factor[near] - self.factor[anchor]
        packed, scales, _, _ = lapack.sgeqrf(increments.T)
        directions = lapack.sorgqr(packed[:, : len(scales)], scales)[0]
        first = self._noise(len(scales), ceilings.shape[1])
        nearby = increments @ directions @ first - self.g[anchor, near, None]
        kept = np.flatnonzero((nearby < ceilings).all(axis=0))
        noise = self._noise(len(kept), len(directions))
        noise += (first[:, kept].T - noise @ directions) @ directions.T
        fields = noise @ self.factor.T
        return kept, fields - (fields[:, anchor, None] + self.g[anchor])

    def _noise(self, rows: int, columns: int) -> np.ndarray:
        return self.rng.standard_normal((rows, columns), dtype=np.float32)
