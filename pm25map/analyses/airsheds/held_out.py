"""Score airsheds on years that they have not seen, beside compact blocks of cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster import vq

from pm25map.analyses.airsheds.cells import GROUPS, LandCells
from pm25map.analyses.airsheds.clustering import divide
from pm25map.analyses.common.held_out import Figures, comparison, thinned
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_STARTS = 5  # of k-means for the compact blocks, since one may be lucky
_SHARP = 1.25  # the ratio of mean squared differences, across a border and within a region
_IN_SCORECARD = 6  # airsheds


class CrossValidation(NamedTuple):
    """How regions that are made from alternate years do on the other years."""

    best_count: int
    explained: float
    """The share of the exceedances' variance that the regions' means at each step explain."""
    by_blocks: float
    """The share that as many compact blocks explain."""
    sharp: float
    """The share of the borders across which neighbouring cells differ more than within regions."""


def cross_validate(cells: LandCells, counts: Sequence[int]) -> CrossValidation:
    """Choose among counts of regions, and score that choice.

    The best count's own score would be optimistic. So the variance explained comes from nested
    cross-validation: each half of the years chooses a count without the half that scores it.
    """
    halves = _alternate_years(cells.years, np.ones(len(cells.years), bool))
    pairs = [halves]
    if len(counts) > 1:
        pairs += [_alternate_years(cells.years, half) for half in halves]
    outer, *inner = _scores(cells, counts, np.array(pairs, np.float32))
    best = _best(outer)
    chosen_by_halves = [_best(scores) for scores in inner] or [best, best]
    explained, by_blocks, _ = outer[[0, 1], chosen_by_halves].mean(axis=0).tolist()
    return CrossValidation(counts[best], explained, by_blocks, float(outer[:, best, 2].mean()))


def _alternate_years(years: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    """Split the years of some steps in two, and mark the steps of each part."""
    distinct = np.unique(years[steps])
    return [np.isin(years, distinct[first::2]) for first in (0, 1)]


def _best(scores: np.ndarray) -> int:
    """The index of the highest count whose borders are all sharp or, if there is none, of the
    count with the largest lead over blocks. `scores` are those of one pair from `_scores`."""
    explained, by_blocks, sharp = scores.mean(axis=0).T
    return int(max(np.flatnonzero(sharp == 1), default=np.argmax(explained - by_blocks)))


def _scores(cells: LandCells, counts: Sequence[int], pairs: np.ndarray) -> np.ndarray:
    """Make regions from each part of each pair of sets of steps, and score them on the other.

    `pairs` is shaped (pairs, 2, steps), and the result (pairs, 2, counts, 3). Its last axis has
    `explained`, `by_blocks` and `sharp`.
    """
    fitted, held = np.vstack([*pairs]), np.vstack([*pairs[:, ::-1]])
    airsheds = [*divide(cells, counts, [*fitted], "Cross-validating")]
    blocks = [labels for count in counts for labels in _compact_blocks(cells.positions, count)]

    # The variance of a series of zeros and ones follows from its sum.
    frequencies = cells.products("exceedances", held) / held.sum(axis=1)
    variances = (cells.graph.areas @ (frequencies * (1 - frequencies))).clip(1e-30)
    divisions = airsheds + blocks
    explained = np.array(
        [
            _variance_of_means(sums, np.bincount(labels, cells.graph.areas), held) / variances
            for labels, sums in zip(divisions, cells.sums("exceedances", divisions), strict=True)
        ]
    )
    by_blocks = explained[len(airsheds) :].reshape(len(counts), _STARTS, -1).mean(axis=1)
    differences = cells.mean_squared_differences(held)

    scores = []
    for number, labels in enumerate(airsheds):
        part, count = divmod(number, len(counts))
        sharp = _share_sharp(cells, labels, differences[part])
        scores.append((explained[number, part], by_blocks[count, part], sharp))
    return np.reshape(scores, (len(pairs), 2, len(counts), 3))


def _variance_of_means(sums: np.ndarray, areas: np.ndarray, step_sets: np.ndarray) -> np.ndarray:
    """Over each set of steps, the variances of the regions' means, summed with their areas."""
    means = sums / areas.clip(1e-30)[:, None]
    averaging = step_sets.T / step_sets.sum(axis=1, dtype=float)
    return areas @ (np.square(means) @ averaging - np.square(means @ averaging))


def _compact_blocks(positions: np.ndarray, count: int) -> list[np.ndarray]:
    """Several divisions by k-means of the cells' positions."""
    rng, some = np.random.default_rng(0), positions[:: 1 + len(positions) // GROUPS]
    centres = (vq.kmeans(some, rng.permutation(some)[:count])[0] for _ in range(_STARTS))
    return [vq.vq(positions, points)[0].astype(np.int16) for points in centres]


def _share_sharp(cells: LandCells, labels: np.ndarray, differences: np.ndarray) -> float:
    """The share of the links between regions that are part of a sharp border.

    The mean squared difference across a border is compared with that within the rougher of its
    two regions. Cells differ across the sea by their distance alone, so there the comparison is
    with at least 1, which is half of the difference of unrelated cells.
    """
    one, other = labels[cells.graph.links]
    count = labels.max() + 1
    inside, border = (one == other) & ~cells.crosses_sea, one != other
    links = np.bincount(one[inside], minlength=count)
    sums = np.bincount(one[inside], differences[inside], count)
    roughness = np.where(links, sums / links.clip(1), np.inf)

    one, other = np.sort([one[border], other[border]], axis=0)
    usual = np.maximum(roughness[one], roughness[other])
    usual = np.where(cells.crosses_sea[border], usual.clip(1), usual)
    pair = one * count + other
    sharp = np.bincount(pair, differences[border]) > _SHARP * np.bincount(pair, usual)
    return float(sharp[pair].mean())


def held_out(whole: Record, options: Preparation) -> Figures:
    """The scorecard's entry: the share of the exceedances' variance that six airsheds explain."""
    cells = LandCells(whole.once(thinned), options, 4 * _IN_SCORECARD)
    score = cross_validate(cells, [_IN_SCORECARD])
    measure = f"airsheds: variance that {_IN_SCORECARD} explain"
    entry = comparison(whole, measure, score.explained, score.by_blocks, "compact blocks", 1)
    return {"regulatory": [entry]}
