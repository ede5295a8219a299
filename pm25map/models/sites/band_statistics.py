"""What the network sees of a record at sites: its exceedances, summed over pairs by distance.

Distances are in units of the mean distance between sites, so one network serves a city and a
continent. No value below tau enters, except as being below it.

Differences between extreme steps that are alike, which show the field where delta is high.

There the sites rise together, and the field is smaller than the errors of their ranks and seasonal
curves, which differ as their gaps do. Two steps of the same height and time of year share those
errors and the factor R, so their difference is mostly the field's. For delta from 0.7 to 0.9
this lowers the error of the log mean range by a quarter, on 15,000 training sets.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial, special

from pm25map.record.ranks import Exceedances

BANDS = 20
_PER_DOUBLING, _LAST_BAND = 2, 3.0  # bands for each doubling of distance; where the last one starts
OFFSET, VARIOGRAM, CONTRAST_VARIOGRAM = 3, 11, -1
"""The features of a band that are its mean distance, and the logs of two censored variograms: of
the scores, and of their `contrasts`."""
_STRATA = 3
_LAGS = (1, 2, 3, 6)
_TOP_STEPS = np.array([0.1, 0.25, 0.5, 1.0, 2.0])  # as multiples of 1 - tau
_SHARES = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.99])

_DEPTH = 1.3  # the share of the steps that are compared, as a multiple of 1 - tau
_NEIGHBOURS = 4
_YEAR_RADIUS = 3.5  # so 17 days part two steps as much as one unit of activity does
_LIMIT = 2  # standard deviations, towards which larger differences are drawn in


class SiteStatistics(NamedTuple):
    """Of one record, or of many along a first axis."""

    bands: np.ndarray
    """Shaped (bands, features), and zero in a band without pairs."""
    directions: np.ndarray
    """Shaped (bands, features, 2): vectors that turn twice as far as the layout does."""
    overall: np.ndarray


def band_distances(offset: float) -> np.ndarray:
    """So many bands' widths beyond the middle of each."""
    return _LAST_BAND * 2 ** ((np.arange(BANDS) + 1.5 + offset - BANDS) / _PER_DOUBLING)


class SiteLayout:
    """Places (sites, 2), east and north; which steps (sites, steps) have values; and the steps'
    `Timeline.phase`, which is needed if the season is removed."""

    def __init__(
        self, places: np.ndarray, valid: np.ndarray, phase: np.ndarray | None = None
    ) -> None:
        self.places, self.valid = places, valid
        self.phase = np.zeros(valid.shape[1]) if phase is None else phase
        self.by_step = np.ascontiguousarray(valid.T, np.float32)
        east, north = (axis[:, None] - axis for axis in places.T)
        apart, sites = np.hypot(east, north), len(places)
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
        """Weighted sums in each band, from (..., sites, sites) to (..., bands)."""
        flat = pairs.reshape(-1, len(self.places) ** 2).astype(np.float32, copy=False)
        return np.array([self._summing @ one for one in flat]).reshape(*pairs.shape[:-2], BANDS)

    def direction(self, part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """How the ratio of two sums (sites, sites) varies with twice the bearing, in each band."""
        of_part, of_whole = self.sums(part), self.sums(whole)
        ratio = (of_part + 0.1) / (of_whole + 0.2)
        slope = self.sums(self.turns * part) - ratio * self.sums(self.turns * whole)
        return np.einsum("bij,jb->bi", self.turn_precision, slope / (of_part + 1))


def _declustering(band: np.ndarray, coverage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights of sites, and of pairs. A pair counts less, the more sites lie within half its
    length of either end: else one city's many monitors would speak for the whole network."""
    sites, rows = len(band), np.arange(len(band))[:, None]
    others = coverage * (1 - np.eye(sites))
    near = np.bincount((rows * BANDS + band).ravel(), others.ravel(), sites * BANDS)
    crowd = (1 + near.reshape(sites, BANDS).cumsum(axis=1)) ** -0.75
    own = np.where(band > _PER_DOUBLING, crowd[rows, (band - _PER_DOUBLING - 1).clip(0)], 1)
    return crowd[:, BANDS - 9].astype(np.float32), own * own.T * (others > 0)


def summarize_sites(data: Exceedances, layout: SiteLayout) -> SiteStatistics:
    """Of exceedances shaped (sites, steps)."""
    site, step = np.divmod(np.flatnonzero(data.above), data.score.shape[1])
    score, weights, steps = data.score[site, step], layout.site_weights, len(layout.by_step)
    hits, total, square = (np.bincount(step, weights[site] * score**k, steps) for k in range(3))

    # Steps are split by how widely they exceed. That tells the factor R, which all sites share,
    # from the field, and shows the field nearly uncensored where R is large.
    reporting = layout.reporting + weights.mean()
    activity, share = (hits + total) / reporting, hits / reporting
    order = np.argsort(-activity, kind="stable")[: np.count_nonzero(hits)]
    stratum = np.zeros(steps, int)
    stratum[order] = _STRATA * (hits[order].cumsum() - hits[order]) // hits.sum()
    products = _products(data, layout, site, step, stratum[step].clip(0, _STRATA - 1))
    sums = layout.sums(products)
    whole = sums.sum(axis=1)
    bands = [*layout.features, np.log1p(whole[0]), *_ratios(whole)]
    for own in sums.swapaxes(0, 1):
        bands += [(own[0] + 0.1) / (whole[0] + 0.1 * _STRATA), *_ratios(own)]

    differences = contrasts(data, activity, share, layout.phase * data.removed[0], weights)
    count, squares, gap = layout.sums(differences.products).clip(0)
    bands += [
        np.log1p(count),
        *np.log([(squares + 0.05) / (count + 0.1), (gap + 0.03) / (squares + 0.1)]),
    ]

    directions = [layout.mean_turn]
    for part, of in ((1, 0), (4, 3), (8, 7)):
        directions.append(layout.direction(products[part].sum(axis=0), products[of].sum(axis=0)))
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
    """Sums over the steps that both sites of a pair have, shaped (sums, strata, sites, sites),
    from the site, the step and the stratum of each exceedance."""
    (sites, steps), score = data.score.shape, data.score[site, step]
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
        times(own, layout.by_step) for own in (one, score, squares, excess * excess)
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
    """The share that stays below, the mean score, and the variance within a step of the scores
    that exceed, over ever more of the most extreme steps."""
    count, hits, total, square = sums
    within = (square - total**2 / hits).clip(0)
    ends = (_TOP_STEPS * (1 - data.tau) * data.score.shape[1]).astype(int).clip(0, len(hits) - 1)
    count, hits, total, within = (v.cumsum()[ends] for v in (count, hits, total, within))
    below = (count - hits).clip(0) / count
    return np.log([below + 0.003, total / count, within / hits + 1e-4]).ravel()


def _persistence(data: Exceedances, layout: SiteLayout, hits: np.ndarray) -> list[float]:
    """Autocorrelations of the sites' exceedances and of their sum, and how many steps show them."""
    above, valid, found = data.above, layout.valid, []
    together = hits - layout.reporting * hits.sum() / layout.reporting.sum()
    for lag in _LAGS:
        chances = np.count_nonzero(above[:, lag:] & valid[:, :-lag])
        again = np.count_nonzero(above[:, lag:] & above[:, :-lag])
        shared = together[lag:] @ together[:-lag] / (together @ together + 1e-9)
        found += [chances / np.count_nonzero(above), (again + 1) / (chances + 5), shared]
    return found


class Contrasts(NamedTuple):
    products: np.ndarray
    """Sums over the differences that both sites have, shaped (3, sites, sites): of their weights,
    of the first site's squares, and of those less the two sites' products."""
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
    """Each step has its `activity`, the `share` of the sites that exceed, and its place in the
    year. Every difference is standardized over the sites, and counts as both its steps' shares."""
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
    """Each point with its nearest others, shaped (2, pairs), and each pair once."""
    count = len(points)
    nearest = spatial.KDTree(points).query(points, min(_NEIGHBOURS + 1, count))[1]
    ends = np.sort([np.arange(count).repeat(nearest.shape[1]), nearest.ravel()], axis=0)
    return np.unique(ends[:, ends[0] != ends[1]], axis=1)
