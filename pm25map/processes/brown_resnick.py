"""The Brown-Resnick max-stable process and its inverse: the law of a pair, and exact draws.

Fields are simulated by extremal functions (Dombry, Engelke and Oesting 2016), for all steps at
once.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.linalg import lapack

from pm25map.processes.base import (
    MAP_RANGE,
    RANGE_LIMITS,
    STUDY_RANGE,
    BuiltIn,
    Lattice,
    Parameters,
    Prior,
)
from pm25map.processes.gaussian import square_root
from pm25map.processes.geometry import lag_distances, random_symmetry, site_matrix

FAMILIES = {"hw": 0.5, "max_stable": 0.25, "inverted": 0.25}
"""The families among which the default estimators choose, with their prior probabilities: the
Huser-Wadsworth process, the Brown-Resnick process, and its inverse."""

POWER_LIMITS: Prior = {"range": RANGE_LIMITS, "smoothness": (0.01, 2.0)}
"""No semivariogram is smoother than 2."""
POWER_PRIORS: dict[str, Prior] = {
    "map": {"range": MAP_RANGE, "smoothness": (0.1, 2.0)},
    "study": {"range": STUDY_RANGE, "smoothness": (0.5, 2.0)},
}

_NEAR = 12  # sites at which a candidate is tried before it is drawn in full


class MaxStableLaw(NamedTuple):
    """The law of a pair of sites of a max-stable process, or of its inverse.

    It follows from the pair's extremal coefficient, which runs from 1 for complete dependence to 2
    for independence.
    """

    inverted: bool

    def chi(self, coefficient: ArrayLike, tau: ArrayLike) -> np.ndarray:
        theta, level = np.asarray(coefficient), np.asarray(tau)
        if self.inverted:
            return (1 - level) ** (theta - 1)
        return (1 - 2 * level + level**theta) / (1 - level)

    def coefficient(self, chi: ArrayLike, tau: float) -> np.ndarray:
        """Return the extremal coefficient of a pair that has this chi at the level tau."""
        both = (1 - tau) * np.clip(chi, 1 - tau, 1)
        if self.inverted:
            return np.log(both) / np.log(1 - tau)
        return np.log(2 * tau - 1 + both) / np.log(tau)


def extremal_coefficient(semivariance: ArrayLike) -> np.ndarray:
    """Return the extremal coefficient of two sites of a Brown-Resnick process."""
    return 2 * special.ndtr(np.sqrt(np.divide(semivariance, 2)))


def semivariance_of(coefficient: ArrayLike) -> np.ndarray:
    """The inverse of `extremal_coefficient`."""
    return 2 * np.square(special.ndtri(np.divide(coefficient, 2)))


def semivariogram(parameters: Parameters, lattice: Lattice) -> np.ndarray:
    """Return g = (distance / range)^smoothness between all pairs of sites, in row order."""
    return site_matrix(lag_distances(parameters, lattice) ** parameters["smoothness"])


def increment_covariance(g: np.ndarray, anchor: int) -> np.ndarray:
    """The covariance of e(s) - e(anchor), from the semivariogram matrix."""
    return g[anchor, :, None] + g[anchor] - g


class SpectralFunctions:
    """Draws the spectral functions that Brown-Resnick and r-Pareto fields are made of.

    The function anchored at site j is log Y(s) = e(s) - e(j) - g(s, j), where e is a Gaussian
    process with the semivariogram g. So Y(j) = 1, and Y has mean one everywhere. Draws are of log
    Y, shaped (functions, sites). There must be two or more sites.
    """

    def __init__(self, g: np.ndarray, rng: np.random.Generator) -> None:
        self.g = g.astype(np.float32)
        self.factor = square_root(increment_covariance(g, 0)).astype(np.float32)
        self.rng = rng

    def draw(self, anchors: np.ndarray) -> np.ndarray:
        """Draw one function for each anchor site."""
        fields = self._noise(len(anchors), self.factor.shape[1]) @ self.factor.T
        return fields - fields[np.arange(len(anchors)), anchors, None] - self.g[anchors]

    def draw_below(
        self, anchor: int, near: np.ndarray, ceilings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw one function per column of `ceilings`, and keep those below it at `near` sites.

        Returns the columns that were kept, and their functions. The values at the near sites depend
        on only that many directions of the white noise. Those directions are drawn first, and the
        others only for the few functions that pass. The distribution stays exact.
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


def _coarse_to_fine(g: np.ndarray) -> np.ndarray:
    """Order the sites so that each is as far as possible from all earlier ones."""
    order = [0]
    gap = g[0].copy()
    for _ in range(len(g) - 1):
        order.append(int(gap.argmax()))
        np.minimum(gap, g[order[-1]], out=gap)
    return np.array(order)


def _complete_site(log_z: np.ndarray, site: int, functions: SpectralFunctions) -> None:
    """Add to each step the function that attains its maximum at `site`, if it is not there yet.

    The candidates are Y / t, for the arrival times t of a Poisson process. A candidate is valid if
    it is above the running maximum at this site, and below it at all earlier sites. The first valid
    one is the extremal function.
    """
    rng = functions.rng
    near = np.argsort(functions.g[site, :site])[:_NEAR]
    start = 0.0
    width = 8.0 if functions.g[site, near[0]] < 1 else 1.0
    while True:
        span = np.exp(np.minimum(-log_z[:, site], np.log(start + width))) - start
        open_steps = np.flatnonzero(span > 0)
        steps = np.repeat(open_steps, rng.poisson(span[open_steps]))
        level = -np.log(start + span[steps] * (1 - rng.random(len(steps)))).astype(np.float32)
        ceilings = log_z.T[near].take(steps, axis=1) - level
        kept, candidates = functions.draw_below(site, near, ceilings)
        steps, level = steps[kept], level[kept]
        candidates += level[:, None]
        is_valid = (candidates[:, :site] < log_z[steps, :site]).all(axis=1)
        np.maximum.at(log_z[:, site], steps[is_valid], level[is_valid])
        first = is_valid & (level == log_z[steps, site])
        log_z[steps[first]] = np.maximum(log_z[steps[first]], candidates[first])
        start, width = start + width, 2 * width
        if log_z[:, site].min() >= -np.log(start):
            return


def gumbel_fields(g: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Draw fields (steps, sites) on standard Gumbel margins, from the semivariogram matrix g."""
    log_z = rng.gumbel(size=(steps, 1)).astype(np.float32)
    if len(g) == 1 or steps == 0:
        return np.repeat(log_z, len(g), axis=1)
    order = _coarse_to_fine(g)
    functions = SpectralFunctions(g[np.ix_(order, order)], rng)
    log_z = log_z + functions.draw(np.zeros(steps, dtype=int))
    for site in range(1, len(g)):
        _complete_site(log_z, site, functions)
    return log_z[:, np.argsort(order)]


class BrownResnick(BuiltIn):
    """Parameters: range (lambda), smoothness (kappa, at most 2), perhaps stretch and rotation."""

    name = "brown-resnick"
    limits, priors = POWER_LIMITS, POWER_PRIORS
    law = MaxStableLaw(inverted=False)

    @classmethod
    def chi_at(cls, h: np.ndarray, parameters: Mapping[str, np.ndarray], tau: float) -> np.ndarray:
        return cls.law.chi(extremal_coefficient(h ** parameters["smoothness"]), tau)

    def simulate(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        self.check(parameters)
        log_z = gumbel_fields(semivariogram(parameters, lattice), steps, rng).astype(float)
        return self._uniform(np.exp(-log_z)).reshape(steps, lattice.rows, lattice.columns)

    def _uniform(self, inverse: np.ndarray) -> np.ndarray:
        """Uniform margins from 1 / Z, which is unit exponential."""
        return np.exp(-inverse)

    def related_records(
        self,
        lattice: Lattice,
        lengths: Sequence[int],
        prior_rng: np.random.Generator,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Parameters, np.ndarray]]:
        """Share a pool of fields: for independent Z and Z', max(a Z, (1 - a) Z') is another.

        Eight records of 200 steps on 16 x 16 cells come 3 times as fast as from `simulate`.
        """
        if len(lengths) <= 2:
            yield from super().related_records(lattice, lengths, prior_rng, rng)
            return
        parameters = self.draw(prior_rng)
        pool = np.exp(-gumbel_fields(semivariogram(parameters, lattice), 2 * max(lengths), rng))
        for steps in lengths:
            picks = rng.permutation(len(pool))[: 2 * steps].reshape(2, steps)
            one, other = (pool[p][:, random_symmetry(parameters, lattice, rng)] for p in picks)
            share = rng.uniform(0.1, 0.9, (steps, 1)).astype(np.float32)
            inverse = np.minimum(one / share, other / (1 - share))
            yield parameters, self._uniform(inverse).reshape(steps, lattice.rows, lattice.columns)


class InvertedBrownResnick(BrownResnick):
    """The reciprocal of the Brown-Resnick process, which is asymptotically independent."""

    name = "inverted-brown-resnick"
    law = MaxStableLaw(inverted=True)

    def _uniform(self, inverse: np.ndarray) -> np.ndarray:
        return -np.expm1(-inverse)
