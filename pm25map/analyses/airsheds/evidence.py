"""A record's airsheds, and what held-out and resampled years say of them."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.cluster import vq
from tqdm import trange

from pm25map.analyses.airsheds.adjacency import Adjacency
from pm25map.analyses.airsheds.clustering import Clustering
from pm25map.engine.cluster import in_threads
from pm25map.errors import InputError
from pm25map.options import named
from pm25map.record.land import exceeds
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_GROUPS = 800  # about so many, of cells, are clustered
_STARTS = 5
_SHARP = 1.25  # the ratio of mean squared differences
_VALUES_AT_ONCE = 500_000


class HeldOut(NamedTuple):
    """How regions from alternate years do on the other years."""

    explained: float
    """The share of the exceedances' variance that the regions' means at each step explain."""
    by_blocks: float
    """The same, of as many compact blocks."""
    sharp: float
    """The share of the borders across which neighbouring cells differ more than within regions."""

    @classmethod
    def mean_of(cls, *scores: "HeldOut") -> "HeldOut":
        return cls(*np.mean(scores, axis=0).tolist())

    @property
    def gain(self) -> float:
        return self.explained / max(self.by_blocks, 1e-30) - 1


class Evidence:
    def __init__(self, record: Record, preparation: Preparation, fewest: int) -> None:
        ranks, grid = record.ranks(preparation).u, record.grid
        self.land, self.years = np.isfinite(np.fmax.reduce(ranks, axis=-1)), record.years
        if (cells := int(self.land.sum())) < fewest:
            raise InputError(
                f"{cells} cells have enough values that vary, and this needs {fewest}: choose a "
                f"larger area, or a higher {named('max_missing')}."
            )
        self.km2, positions = (
            grid.cell_areas_km2(grid.y, grid.x)[self.land],
            record.positions[self.land],
        )
        self.graph = Adjacency.of(self.land, self.km2, positions, grid.wraps)
        self._high = exceeds(scores := ranks[self.land], preparation.tau)
        np.copyto(scores, 0.5, where=np.isnan(scores))
        rows, columns = np.array(np.nonzero(self.land)) // math.ceil(math.sqrt(cells / _GROUPS))
        groups = self.graph.pieces(rows * grid.shape[1] + columns)
        self.most = int(groups.max()) + 1
        """Regions that can be made."""
        self._clustering = Clustering(self.graph, groups, special.ndtri(scores, out=scores))
        self._positions = positions
        self._blocks_by_count: dict[int, list[np.ndarray]] = {}

    def regions(self, count: int, weights: np.ndarray | None = None) -> np.ndarray:
        """Each land cell's, from 0."""
        weights = np.ones(len(self.years)) if weights is None else weights
        return self._clustering.divide([count], weights)[count]

    def stability(self, regions: np.ndarray, resamples: int, seed: int, label: str) -> np.ndarray:
        """The share of bootstrap samples of the years in which each cell stays with its region."""
        count, rng, stays = regions.max() + 1, np.random.default_rng(seed), np.zeros(len(regions))
        years, year = np.unique(self.years, return_inverse=True)
        for _ in trange(resamples, desc=label, disable=not label):
            drawn = np.bincount(rng.integers(len(years), size=len(years)), minlength=len(years))
            others = self.regions(count, drawn[year])
            shared = np.bincount(regions * count + others, self.km2, count**2).reshape(count, count)
            stays += optimize.linear_sum_assignment(-shared)[1][regions] == others
        return stays / resamples

    def held_out(
        self, counts: Sequence[int], steps: np.ndarray | None = None
    ) -> dict[int, HeldOut]:
        """The scores of each count, with the years of some `steps` split in two."""
        halves = self._halves(steps)
        one, other = in_threads(
            partial(self._scores, counts, *way) for way in (halves, halves[::-1])
        )
        return {count: HeldOut.mean_of(one[count], other[count]) for count in counts}

    def held_out_choice(self, counts: Sequence[int]) -> HeldOut:
        """The score of choosing the best count, by nested cross-validation. The best count's own
        score would be optimistic, so each half chooses a count without seeing the other half."""
        halves, scores = self._halves(), []
        for fitted, held in (halves, halves[::-1]):
            count = best_count(self.held_out(counts, fitted))
            scores.append(self._scores([count], fitted, held)[count])
        return HeldOut.mean_of(*scores)

    def _halves(self, steps: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Which steps are in alternate years, among the years of these."""
        years = np.unique(self.years if steps is None else self.years[steps])
        return np.isin(self.years, years[::2]), np.isin(self.years, years[1::2])

    def _scores(
        self, counts: Sequence[int], fitted: np.ndarray, held: np.ndarray
    ) -> dict[int, HeldOut]:
        """Those of regions from the `fitted` steps, on the `held` ones."""
        divided, gaps = self._clustering.divide(counts, fitted), self._gaps(held)
        high = self._high.compress(held, axis=1).astype(np.float32)
        high -= high.mean(axis=1, keepdims=True)
        whole, scores = max(np.einsum("ct,ct->c", high, high) @ self.graph.areas, 1e-30), {}
        for count in counts:
            cuts = divided[count], *self._blocks(count)
            ours, *plain = (self._explained(labels, high) / whole for labels in cuts)
            scores[count] = HeldOut(
                ours, sum(plain) / len(plain), self._sharp(divided[count], gaps)
            )
        return scores

    def _blocks(self, count: int) -> list[np.ndarray]:
        """By k-means of the cells' positions, from several starts, since one may be lucky."""
        if count not in self._blocks_by_count:
            rng, some = np.random.default_rng(0), self._positions[:: 1 + len(self.km2) // _GROUPS]
            starts = (rng.permutation(some)[:count] for _ in range(_STARTS))
            self._blocks_by_count[count] = [
                vq.vq(self._positions, vq.kmeans(some, start)[0])[0] for start in starts
            ]
        return self._blocks_by_count[count]

    def _explained(self, labels: np.ndarray, high: np.ndarray) -> float:
        squares = np.square(self.graph.sums(labels, high)).sum(axis=1)
        return float((squares / np.bincount(labels, self.graph.areas).clip(1e-30)).sum())

    def _gaps(self, steps: np.ndarray) -> np.ndarray:
        """The mean squared difference of each two linked cells, where neither is missing."""
        scores, links, found = self._clustering.series, self.graph.links, []
        for some in np.array_split(links, 1 + links.size * len(steps) // _VALUES_AT_ONCE, axis=1):
            one, other = scores[some].compress(steps, axis=2)
            both = one * other != 0
            found.append(np.square((one - other) * both).sum(axis=1) / both.sum(axis=1).clip(1))
        return np.concatenate(found)

    def _sharp(self, labels: np.ndarray, gaps: np.ndarray) -> float:
        """Each two regions' border is set against the rougher of them. Cells differ across a strait
        by their distance alone, so there they must be nearly unrelated."""
        (one, other), count = np.sort(labels[self.graph.links], axis=0), labels.max() + 1
        inside, border = (one == other) & self.graph.by_land, one != other
        sums, links = (np.bincount(one[inside], own, count) for own in (gaps[inside], None))
        usual = np.maximum(*np.where(links, sums / links.clip(1), np.inf)[np.array([one, other])])
        usual = np.where(self.graph.by_land, usual, usual.clip(1))[border]
        pair = (one * count + other)[border]
        sharp = np.bincount(pair, gaps[border]) > _SHARP * np.bincount(pair, usual)
        return float(sharp[pair].mean())


def best_count(scores: dict[int, HeldOut]) -> int:
    """The most regions whose borders are all sharp or, without any, those that gain most."""
    distinct = [count for count, score in scores.items() if score.sharp == 1]
    return max(distinct or [max(scores, key=lambda n: scores[n].explained - scores[n].by_blocks)])
