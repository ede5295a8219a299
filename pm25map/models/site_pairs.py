"""Pairs of monitors: their correlations, their counts, their bands of distance, and their chi.

`SitePairs` estimates, for every pair, the chance that one site is extreme when the other is. The
mean chance at each distance is counted over all pairs. A pair's departure from that mean comes from
the correlation of its soft exceedances, which is far less noisy than its own count and still
describes the upper tail. The departure is shrunk as far as sampling error could explain it (a
Fay-Herriot model), so a pair without steps in common gets the mean for its distance.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from pm25map.models.jackknife import jackknife_fits, jackknife_variance
from pm25map.processes.gaussian import gaussian_chi
from pm25map.record.land import exceeds
from pm25map.record.options import Preparation
from pm25map.record.record import Record

FEWEST_SHARED = 20
"""A pair with fewer steps in common has no estimate of its own."""
_NEAR_KM = 10  # distances are compared as log(km + this)
_NODES, _BANDWIDTH = 48, 0.25  # on that scale
_GROUPS = 10
_SITES_AT_ONCE = 200  # rows of the matrices of pairs, which bounds the temporary arrays
_LEAST_SHARE = 0.1  # of the departures' variance that is taken as real
_MODEL_ERROR = 0.02  # an angle: no refit changes how soft exceedances stand for plain ones


def pair_moments(values: np.ndarray, rows: slice | None = None) -> np.ndarray:
    """Sum over the steps that each pair of sites shares. `values` is shaped (sites, steps).

    The result is shaped (6, sites, sites). It holds the sums of 1, x y, x, y, x^2 and y^2, where x
    is the row's site and y the column's. The moments of separate periods can be added.
    `rows` limits the result to those rows of the matrices.
    """
    valid = np.isfinite(values).astype(float)
    filled = np.nan_to_num(values).astype(float)
    if rows is not None:
        powers = valid, filled, np.square(filled)
        orders = ((0, 0), (1, 1), (1, 0), (0, 1), (2, 0), (0, 2))
        return np.array([powers[of_x][rows] @ powers[of_y].T for of_x, of_y in orders])
    sums, squares = filled @ valid.T, np.square(filled) @ valid.T
    return np.array([valid @ valid.T, filled @ filled.T, sums, sums.T, squares, squares.T])


def correlation_of(moments: np.ndarray, fewest_steps: int = FEWEST_SHARED) -> np.ndarray:
    """Pearson's correlation from `pair_moments`; NaN for a constant site or too few steps."""
    count, *sums = moments
    xy, x, y, xx, yy = (total / count.clip(1) for total in sums)
    x_variance, y_variance = xx - x**2, yy - y**2
    usable = (count >= fewest_steps) & (x_variance >= 1e-12) & (y_variance >= 1e-12)
    return (xy - x * y) / np.sqrt(np.where(usable, x_variance * y_variance, np.nan))


def pair_correlations(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's correlation over the steps that both sites have, and the number of those."""
    moments = pair_moments(values)
    return correlation_of(moments), moments[0].copy()


def joint_counts(
    above: np.ndarray, valid: np.ndarray, rows: slice = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """Count each pair's exceedances, from masks shaped (sites, steps).

    Returns the number of steps at which both sites exceed, and the number at which the row's site
    exceeds and the column's has a value. Their ratio is the counted chi.
    """
    above = above.astype(np.float32)
    return above[rows] @ above.T, above[rows] @ valid.T.astype(np.float32)


def pair_counts(u: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """The `joint_counts` of ranks (sites, steps) above the level tau."""
    return joint_counts(exceeds(u, tau), np.isfinite(u))


def _soft(scores: np.ndarray, tau: float) -> np.ndarray:
    """An exceedance that rises from 0 to 1 around the threshold, as a normal distribution does."""
    return special.ndtr(scores - special.ndtri(tau))


@cache
def _soft_table(tau: float) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian pair's correlation of soft exceedances, and its chi. A soft exceedance is the
    chance of a plain one after noise is added, which halves the pair's correlation."""
    correlations = np.linspace(-0.99, 1, 200)
    rate = special.ndtr(-special.ndtri(tau) / 2**0.5)
    covariance = gaussian_chi(correlations / 2, 1 - rate) - rate
    return covariance / covariance[-1], gaussian_chi(correlations, tau)


def _mean_of(sums: np.ndarray) -> np.ndarray:
    """From the result of `SitePairs._node_sums`, or from several along a first axis."""
    total, weight = np.moveaxis(sums, -2, 0)
    return total / np.where(weight > 0, weight, np.nan)


@dataclass(frozen=True, eq=False)
class SitePairs:
    """All results are shaped (sites, sites), and are NaN for a site without ranks."""

    u: np.ndarray
    """Ranks (sites, steps)."""
    km: np.ndarray
    tau: float

    @cached_property
    def _parts(self) -> list[slice]:
        starts = range(0, len(self.u), _SITES_AT_ONCE)
        return [slice(start, start + _SITES_AT_ONCE) for start in starts]

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's node on the scale of distance, and the kernel that smooths over the nodes."""
        scale = np.log1p(self.km / _NEAR_KM)
        nodes = np.linspace(0, scale.max() + 1e-9, _NODES)
        apart = np.abs(nodes[:, None] - nodes) / _BANDWIDTH
        # With exponential tails, a distance that no pair has follows the nearest that some have.
        return np.rint(scale / nodes[1]).astype(np.uint8), np.exp(-apart * apart.clip(max=4) / 2)

    def _node_sums(self, rows: slice, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For these rows of pairs: the sums of the weighted values, and of the weights, over the
        pairs that are about as far apart as each node. A site is not paired with itself."""
        node, kernel = self._nodes
        used = np.isfinite(values) & ~np.eye(len(values), len(node), rows.start, dtype=bool)
        nodes, weights = node[rows][used], weights[used]
        sums = [np.bincount(nodes, part, _NODES) for part in (values[used] * weights, weights)]
        return np.array(sums) @ kernel

    def _by_distance(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """At each pair's distance, the weighted mean over the pairs that are about as far apart."""
        sums = [self._node_sums(rows, values[rows], weights[rows]) for rows in self._parts]
        return _mean_of(np.sum(sums, axis=0)).astype(np.float32)[self._nodes[0]]

    def _estimates(self, fits: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        """For each fit: the pairs' chi from soft exceedances, its mean at each node, and the
        counted chi at each node. Last comes the number of steps that each pair shares."""
        soft = _soft(special.ndtri(self.u), self.tau)
        valid, above = np.isfinite(self.u), exceeds(self.u, self.tau)
        chi = np.empty((len(fits), *self.km.shape), np.float32)
        shared = np.empty(self.km.shape, np.float32)
        soft_sums, counted_sums = np.zeros((2, len(fits), 2, _NODES))
        for rows in self._parts:
            # A fit lacks few steps, so their sums are subtracted from those of all steps.
            all_moments, all_counts = pair_moments(soft, rows), joint_counts(above, valid, rows)
            shared[rows] = all_moments[0]
            for fit, kept in enumerate(fits):
                moments = all_moments - pair_moments(soft[:, ~kept], rows)
                chi[fit, rows] = np.interp(correlation_of(moments), *_soft_table(self.tau))
                soft_sums[fit] += self._node_sums(rows, chi[fit, rows], moments[0])
                left_out = joint_counts(above[:, ~kept], valid[:, ~kept], rows)
                both, given = np.subtract(all_counts, left_out)
                counted_sums[fit] += self._node_sums(rows, both / given.clip(1), given)
        return chi, _mean_of(soft_sums), _mean_of(counted_sums), shared

    def _jackknife(self) -> tuple[np.ndarray, ...]:
        """The mean chance at each node and its variance, each pair's departure from that mean and
        its variance, and the number of steps that each pair shares."""
        # The groups are stretches of time with equally many pairs, so that episodes stay whole.
        pairs = np.cumsum(np.isfinite(self.u).sum(axis=0) ** 2)
        groups = pairs * _GROUPS // (pairs[-1] + 1)
        chi, mean_chi, means, shared = self._estimates(jackknife_fits(groups))
        departure, variance = np.empty_like(shared), np.empty_like(shared)
        for site, nodes in enumerate(self._nodes[0]):
            departures = chi[:, site] - mean_chi[:, nodes]
            departure[site], variance[site] = departures[0], jackknife_variance(departures, groups)
        return means[0], jackknife_variance(means, groups), departure, variance, shared

    @cached_property
    def _fit(self) -> tuple[np.ndarray, np.ndarray]:
        """The chances, and the variances of their errors."""
        mean, mean_variance, departure, departure_variance, shared = self._jackknife()
        node, weights = self._nodes[0], shared**2
        # One pair's jackknife is too rough. Its variance is that of its distance, over its steps.
        noise = self._by_distance(departure_variance * shared, shared) / shared.clip(1)
        least = _LEAST_SHARE * self._by_distance(departure**2, weights)
        real = np.maximum(self._by_distance(departure**2 - noise, weights), least)
        share = np.where(np.isfinite(departure + noise), real / (real + noise + 1e-12), 0)
        chance = (mean.astype(np.float32)[node] + np.nan_to_num(share * departure)).clip(0, 1)
        variance = mean_variance.astype(np.float32)[node] + (1 - share) * real
        np.fill_diagonal(chance, 1)
        np.fill_diagonal(variance, 0)
        lacking = np.isnan(self.u).all(axis=1)
        chance[lacking] = chance[:, lacking] = np.nan
        return chance, variance

    @property
    def chance(self) -> np.ndarray:
        return self._fit[0]

    def chances(self, site: int) -> np.ndarray:
        """The chances given one site's extreme, and the ends of their 95% intervals."""
        chance, variance = (matrix[site] for matrix in self._fit)
        # On the scale of this angle, an error hardly depends on the chance's size.
        error = np.sqrt(variance / (4 * chance * (1 - chance)).clip(0.1))
        reach = special.stdtrit(_GROUPS - 1, 0.975) * np.hypot(error, _MODEL_ERROR)
        reach[site] = 0
        ends = np.arcsin(np.sqrt(chance)) + np.outer([-1, 1], reach)
        lower, upper = np.sin(ends.clip(0, np.pi / 2)) ** 2
        return np.array([chance, np.minimum(lower, chance), np.maximum(upper, chance)])


def site_pairs(record: Record, preparation: Preparation) -> SitePairs:
    return SitePairs(record.ranks(preparation).u, record.distances, preparation.tau)


BAND_EDGES_KM = (0, 25, 50, 100, 200, 400, 800, 1600, 3200, 6400, 20040)
"""The last is beyond half of the Earth's circumference."""


class BandedPairs:
    """The pairs of sites, sorted into the bands of distance that results report.

    `km` and `usable` are shaped (sites, sites). Each usable pair counts once, and empty bands are
    left out.
    """

    def __init__(self, km: np.ndarray, usable: np.ndarray) -> None:
        self.ends = np.nonzero(np.triu(usable, 1))
        place = np.searchsorted(BAND_EDGES_KM, km[self.ends], side="right") - 1
        filled, self.band, self.counts = np.unique(place, return_inverse=True, return_counts=True)
        self.labels = [
            {
                "from_km": BAND_EDGES_KM[band],
                "to_km": BAND_EDGES_KM[band + 1],
                "mean_km": float(mean),
                "pairs": int(count),
            }
            for band, mean, count in zip(filled, self.mean(km[self.ends]), self.counts, strict=True)
        ]

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum one value for each pair within each band."""
        return np.bincount(self.band, values, len(self.counts))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.total(values) / self.counts

    def exceedances(self, above: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """For each pair, count the exceedances of both sites together, and of each site.

        The second count is the mean over the two sites, on the steps that both have. Chi is the
        first count divided by the second.
        """
        both, each = joint_counts(above, valid)
        return np.array([both[self.ends], (each + each.T)[self.ends] / 2], float)

    def chi(self, exceedances: np.ndarray) -> np.ndarray:
        """Return the counted chi of each band, or NaN for a band without an exceedance."""
        both, each = map(self.total, exceedances)
        return both / np.where(each > 0, each, np.nan)


def band_name(low: float, high: float) -> str:
    return f"{low:,} to {high:,} km" if high < BAND_EDGES_KM[-1] else f"over {low:,} km"
