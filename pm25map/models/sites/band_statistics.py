"""What the network reads of a record at sites: sums over pairs of sites, in bands of distance.

Distances are in units of the mean distance between sites, so one network serves both a city and a
continent. A value below tau enters only as being below it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial, special

from pm25map.record.ranks import Exceedances

BANDS = 20
_PER_DOUBLING, _LAST_BAND = 2, 3.0  # bands for each doubling of distance; where the last one starts
OFFSET, VARIOGRAM, CONTRAST_VARIOGRAM = 3, 11, -1
"""The indices of three features of a band: its mean distance, and the logarithms of the censored
variograms of the scores and of their `contrasts`."""
_STRATA = 3
_LAGS = (1, 2, 3, 6)
_TOP_STEPS = np.array([0.1, 0.25, 0.5, 1.0, 2.0])  # as multiples of 1 - tau
_SHARES = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.99])

_DEPTH = 1.3  # the share of the steps that are compared, as a multiple of 1 - tau
_NEIGHBOURS = 4
_YEAR_RADIUS = 3.5  # makes 17 days separate two steps as much as one unit of activity does
_LIMIT = 2  # in standard deviations: larger differences are squashed towards this


class SiteStatistics(NamedTuple):
    """The statistics of one record, or of many along a first axis."""

    bands: np.ndarray
    """Shaped (bands, features), and zero in a band without pairs."""
    directions: np.ndarray
    """Shaped (bands, features, 2): vectors that turn twice as far as the layout does."""
    overall: np.ndarray


def band_distances(offset: float) -> np.ndarray:
    """Return the distance that lies `offset` band widths beyond the middle of each band."""
    return _LAST_BAND * 2 ** ((np.arange(BANDS) + 1.5 + offset - BANDS) / _PER_DOUBLING)


class SiteLayout:
    """All that does not depend on a record's values: the sites' places, gaps, weights and bands.

    `places` is shaped (sites, 2), east and north. `valid` (sites, steps) marks the values that
    exist. `phase` is the steps' `Timeline.phase`, and is needed if the season is removed.
    """

    def __init__(
        self, places: np.ndarray, valid: np.ndarray, phase: np.ndarray | None = None
    ) -> None:
        self.places, self.valid = places, valid
        self.phase = np.zeros(valid.shape[1]) if phase is None else phase
        self.by_step = np.ascontiguousarray(valid.T, np.float32)
        east, north = (axis[:, None] - axis for axis in places.T)
        apart = np.hypot(east, north)
        sites = len(places)
        self.scale = float(apart.sum() / (sites * (sites - 1)))
        """The mean distance between sites."""
        place = _PER_DOUBLING * np.log2(np.maximum(apart / self.scale / _LAST_BAND, 1e-9))
        place = (place + BANDS - 1).clip(-2, BANDS + 1)
        band = place.astype(int).clip(0, BANDS - 1)
        counts = valid.sum(axis=1)
        self.site_weights, weights = _declustering(band, counts / counts.mean())
        entries = weights.ravel(), (band.ravel(), np.arange(band.size))
        self._summing = sparse.csr_array(entries, shape=(BANDS, band.size), dtype=np.float32)

        self.reporting = (self.by_step @ self.site_weights).astype(float)
        common = self.by_step.T @ self.by_step
        steps = self.sums(common)
        self.filled = steps > 0
        angle = 2 * np.arctan2(east, north)
        self.turns = np.array([np.cos(angle), np.sin(angle)], np.float32) * (apart > 0)

        def mean(values: np.ndarray) -> np.ndarray:
            return self.sums(values * common) / np.maximum(steps, 1e-9)

        self.mean_turn = mean(self.turns).T
        spread = mean(self.turns[:, None] * self.turns).T
        spread -= self.mean_turn[:, :, None] * self.mean_turn[:, None]
        self.turn_precision = np.linalg.inv(spread + 0.1 * np.eye(2))
        self.features = [
            np.ones(BANDS),
            np.log1p(steps),
            np.log1p(self.sums(common > 0)),
            mean(place - band - 0.5),
            mean(common / counts),
            mean(np.log(counts) + 0 * common),
            mean(weights),
            np.linalg.det(spread),
            # The variance of the gap between two sites' means that their unshared steps cause.
            np.log(mean((counts[:, None] + counts - 2 * common) / np.outer(counts, counts)) + 3e-5),
        ]

    def sums(self, pairs: np.ndarray) -> np.ndarray:
        """Sum weighted values of pairs (..., sites, sites) within each band, to (..., bands)."""
        flat = pairs.reshape(-1, len(self.places) ** 2).astype(np.float32, copy=False)
        return np.array([self._summing @ one for one in flat]).reshape(*pairs.shape[:-2], BANDS)

    def direction(self, part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """In each band, regress the ratio of two sums (sites, sites) on twice the bearing."""
        of_part, of_whole = self.sums(part), self.sums(whole)
        ratio = (of_part + 0.1) / (of_whole + 0.2)
        slope = self.sums(self.turns * part) - ratio * self.sums(self.turns * whole)
        return np.einsum("bij,jb->bi", self.turn_precision, slope / (of_part + 1))


def _declustering(band: np.ndarray, coverage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return declustering weights for the sites, and for the pairs.

    The more sites lie within half a pair's length of either end, the less it counts. Otherwise the
    many monitors of one city would dominate the whole network.
    """
    sites, rows = len(band), np.arange(len(band))[:, None]
    others = coverage * (1 - np.eye(sites))
    near = np.bincount((rows * BANDS + band).ravel(), others.ravel(), sites * BANDS)
    crowd = (1 + near.reshape(sites, BANDS).cumsum(axis=1)) ** -0.75
    end_weights = np.where(band > _PER_DOUBLING, crowd[rows, (band - _PER_DOUBLING - 1).clip(0)], 1)
    return crowd[:, BANDS - 9].astype(np.float32), end_weights * end_weights.T * (others > 0)


def summarize_sites(data: Exceedances, layout: SiteLayout) -> SiteStatistics:
    """Compute the statistics of exceedances shaped (sites, steps)."""
    site, step = np.divmod(np.flatnonzero(data.above), data.score.shape[1])
    score = data.score[site, step]
    weights = layout.site_weights
    steps = len(layout.by_step)
    hits, total, square = (np.bincount(step, weights[site] * score**k, steps) for k in range(3))

    # Steps are stratified by how many sites exceed. That separates the factor R, which all sites
    # share, from the field. Where R is large, the field is nearly uncensored.
    reporting = layout.reporting + weights.mean()
    activity, share = (hits + total) / reporting, hits / reporting
    order = np.argsort(-activity, kind="stable")[: np.count_nonzero(hits)]
    stratum = np.zeros(steps, int)
    stratum[order] = _STRATA * (hits[order].cumsum() - hits[order]) // hits.sum()
    products = _products(data, layout, site, step, stratum[step].clip(0, _STRATA - 1))
    sums = layout.sums(products)
    whole = sums.sum(axis=1)
    bands = [*layout.features, np.log1p(whole[0]), *_ratios(whole)]
    for in_stratum in sums.swapaxes(0, 1):
        bands += [(in_stratum[0] + 0.1) / (whole[0] + 0.1 * _STRATA), *_ratios(in_stratum)]

    differences = contrasts(data, activity, share, layout.phase * data.removed[0], weights)
    count, squares, gap = layout.sums(differences.products).clip(0)
    bands += [
        np.log1p(count),
        *np.log([(squares + 0.05) / (count + 0.1), (gap + 0.03) / (squares + 0.1)]),
    ]

    directions = [layout.mean_turn]
    for part_index, total_index in ((1, 0), (4, 3), (8, 7)):
        directions.append(
            layout.direction(products[part_index].sum(axis=0), products[total_index].sum(axis=0))
        )
    directions.append(layout.direction(differences.products[2], differences.products[1]))
    overall = [
        *np.log([*data.score.shape, 1 - data.tau, weights.sum(), layout.reporting.mean()]),
        layout.valid.mean(),
        *data.removed,
        data.ties.mean(),
        *(hits @ (hits[:, None] > _SHARES * layout.reporting[:, None]) / hits.sum()),
        *_top_steps(np.array([layout.reporting, hits, total, square])[:, order], data),
        *_persistence(data, layout, hits),
        np.log(differences.weight + 0.1),
        differences.log_size,
    ]
    return SiteStatistics(
        (np.array(bands).T * layout.filled[:, None]).astype(np.float32),
        np.stack(directions, axis=1).astype(np.float32),
        np.array(overall, np.float32),
    )


def _products(
    data: Exceedances, layout: SiteLayout, site: np.ndarray, step: np.ndarray, stratum: np.ndarray
) -> np.ndarray:
    """Sum products over the steps that both sites of a pair have: (sums, strata, sites, sites).

    `site`, `step` and `stratum` have one entry for each exceedance.
    """
    sites, steps = data.score.shape
    score = data.score[site, step]
    excess = (special.ndtr(score + special.ndtri(data.tau)) - data.tau) / (1 - data.tau)
    rows = stratum * sites + site
    order = np.argsort(rows, kind="stable")
    pattern = step[order], np.searchsorted(rows[order], np.arange(_STRATA * sites + 1))

    def times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        matrix = sparse.csr_array((first[order], *pattern), (_STRATA * sites, steps), np.float32)
        return (matrix @ second).reshape(_STRATA, sites, sites)

    one, squares = np.ones_like(score), score * score
    hit, dense_score, dense_excess = dense = np.zeros((3, steps, sites), np.float32)
    dense[:, step, site] = one, score, excess
    hits, scores, square, excesses = (
        times(factor, layout.by_step) for factor in (one, score, squares, excess * excess)
    )
    both, cross = times(one, hit), times(score, dense_score)
    return np.array(
        [
            hits,
            hits - both,
            both,
            square,
            square - cross,
            times(squares, hit) - cross,
            scores - times(score, hit),
            excesses,
            excesses - times(excess, dense_excess),
        ]
    )


def _ratios(sums: np.ndarray) -> list[np.ndarray]:
    hits, alone, both, square, gap, joint_gap, lone_score, excesses, excess_gap = sums.clip(0)
    return [
        np.log((alone + 0.25) / (both + 0.25)),
        np.log((gap + 0.02) / (square + 0.1)),
        np.log((joint_gap + 0.02) / (both + 0.25)),
        np.log((lone_score + 0.05) / (alone + 0.25)),
        np.log((excess_gap + 0.02) / (excesses + 0.1)),
        np.log((square + 0.1) / (hits + 0.25)),
    ]


def _top_steps(sums: np.ndarray, data: Exceedances) -> np.ndarray:
    """Describe growing sets of the most extreme steps.

    For each set, the result has the logarithms of the share of values below tau, of the mean score,
    and of the variance within a step of the scores that exceed.
    """
    count, hits, total, square = sums
    within = (square - total**2 / hits).clip(0)
    ends = (_TOP_STEPS * (1 - data.tau) * data.score.shape[1]).astype(int).clip(0, len(hits) - 1)
    count, hits, total, within = (v.cumsum()[ends] for v in (count, hits, total, within))
    below = (count - hits).clip(0) / count
    return np.log([below + 0.003, total / count, within / hits + 1e-4]).ravel()


def _persistence(data: Exceedances, layout: SiteLayout, hits: np.ndarray) -> list[float]:
    """Measure the serial dependence of exceedances, at each of `_LAGS`.

    The three measures are the share of exceedances that have a value at that lag, the share of
    those that exceed there too, and the autocorrelation of the number of sites that exceed.
    """
    above = data.above
    valid = layout.valid
    measures = []
    together = hits - layout.reporting * hits.sum() / layout.reporting.sum()
    for lag in _LAGS:
        chances = np.count_nonzero(above[:, lag:] & valid[:, :-lag])
        again = np.count_nonzero(above[:, lag:] & above[:, :-lag])
        shared = together[lag:] @ together[:-lag] / (together @ together + 1e-9)
        measures += [chances / np.count_nonzero(above), (again + 1) / (chances + 5), shared]
    return measures


class Contrasts(NamedTuple):
    products: np.ndarray
    """Three sums (3, sites, sites) over the differences that both sites have: the weights, the
    first site's squares, and those squares minus the products of the two sites."""
    weight: float
    log_size: float
    """The mean log of a difference's standard deviation over the sites."""


def contrasts(
    data: Exceedances,
    activity: np.ndarray,
    share: np.ndarray,
    phase: np.ndarray,
    site_weights: np.ndarray,
) -> Contrasts:
    """Summarize differences between similar extreme steps, which show the field at a high delta.

    With a high delta the sites rise together. The field is then smaller than the errors in the
    sites' ranks and seasonal curves, which differ as their gaps do. Two steps of the same height
    and time of year share those errors and the factor R, so their difference is mostly the field's.
    For delta from 0.7 to 0.9 this lowers the error of the log mean range by a quarter, on 15,000
    training sets.

    Each step has an `activity`, a `share` of sites that exceed, and a `phase` in the year. Each
    difference is standardized over the sites, and weighted by the product of its steps' shares.
    """
    top = np.argsort(-activity, kind="stable")[: int(_DEPTH * (1 - data.tau) * len(activity)) + 2]
    in_year = _YEAR_RADIUS * np.exp(2j * np.pi * phase[top])
    first, second = top[neighbours(np.column_stack([activity[top], in_year.real, in_year.imag]))]
    valid = (data.valid[:, first] & data.valid[:, second]).astype(np.float32)
    reporting = site_weights @ valid + 1e-6
    values = data.score[:, first] - data.score[:, second]
    values = (values - site_weights @ (values * valid) / reporting) * valid
    size = np.sqrt(site_weights @ values**2 / reporting) + 1e-3
    weights = share[first] * share[second] * reporting / (reporting + 3 * site_weights.mean())
    weights = (weights / _NEIGHBOURS).astype(np.float32)
    values = _LIMIT * np.tanh(values / (_LIMIT * size)) * np.sqrt(weights)
    squares = values**2 @ valid.T
    return Contrasts(
        np.array([(valid * weights) @ valid.T, squares, squares - values @ values.T]),
        weights.sum(),
        weights @ np.log(size) / (weights.sum() + 1e-3),
    )


def neighbours(points: np.ndarray) -> np.ndarray:
    """Pair each point with its nearest neighbours. The result (2, pairs) has each pair once."""
    count = len(points)
    nearest = spatial.KDTree(points).query(points, min(_NEIGHBOURS + 1, count))[1]
    ends = np.sort([np.arange(count).repeat(nearest.shape[1]), nearest.ravel()], axis=0)
    return np.unique(ends[:, ends[0] != ends[1]], axis=1)
