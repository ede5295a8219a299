"""A record's land cells: which lie next to which, and passes over their series.

The series are never held together. They stay in the engine's blocks, which are on disk for a large
record, and each method of `LandCells` goes over those blocks once.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage, sparse, special
from scipy.sparse import csgraph
from tqdm import tqdm

from pm25map.engine.plan import Sample, Tile
from pm25map.errors import InputError
from pm25map.options import named
from pm25map.record.land import exceeds
from pm25map.record.options import Preparation
from pm25map.record.preparation import uniform_ranks
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline

GROUPS = 800
"""Roughly how many groups of neighbouring cells the clustering starts from."""
_VALUES_AT_ONCE = 250_000


@dataclass(frozen=True, eq=False)
class Adjacency:
    """A connected graph of cells, or of groups of cells."""

    areas: np.ndarray
    """Of the nodes, in units of the mean cell."""
    links: np.ndarray
    """The two nodes of each link, shaped (2, links)."""

    def pieces(self, labels: np.ndarray) -> np.ndarray:
        """Number the connected pieces of nodes that share a label, and give each node's."""
        return _components(self.links[:, np.equal(*labels[self.links])], len(labels))

    def sums(self, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each label, the sum of its nodes' rows of `values`, weighted by area."""
        return sparse.csc_array((self.areas, labels, np.arange(len(labels) + 1))) @ values

    def grouped(self, labels: np.ndarray) -> "Adjacency":
        """The graph that has one node for each label."""
        ends = labels[self.links]
        links = np.unique(np.sort(ends[:, ends[0] != ends[1]], axis=0), axis=1)
        return Adjacency(self.sums(labels, np.ones_like(self.areas)), links)


def _components(links: np.ndarray, nodes: int) -> np.ndarray:
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (nodes, nodes))
    return csgraph.connected_components(graph, directed=False)[1]


def _links(land: np.ndarray, positions: np.ndarray, wraps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of land cells that share an edge, and the pairs that join the islands across the
    sea. The latter are the shortest crossings that connect all islands: a minimum spanning tree."""
    # With each sea cell given to its nearest land cell, shores that face each other touch.
    nearest = ndimage.distance_transform_edt(~land, return_distances=False, return_indices=True)
    nearest_cell = (np.cumsum(land, dtype=np.int32) - 1).reshape(land.shape)[*nearest]
    touching = _side_by_side(nearest_cell, wraps)
    by_land = touching[:, _side_by_side(land, wraps).all(axis=0)]

    island = _components(by_land, len(positions))
    crossings = touching[:, island[touching[0]] != island[touching[1]]]
    km = np.linalg.norm(positions[crossings[0]] - positions[crossings[1]], axis=1)
    crossings = crossings[:, np.argsort(km, kind="stable")]
    island_pairs = np.sort(island[crossings], axis=0)
    island_pairs, shortest = np.unique(island_pairs, return_index=True, axis=1)
    # A crossing's weight is its rank by length, from which it can be looked up again.
    islands = sparse.coo_array((1.0 + shortest, tuple(island_pairs)), (island.max() + 1,) * 2)
    return by_land, crossings[:, csgraph.minimum_spanning_tree(islands).data.astype(int) - 1]


def _side_by_side(plane: np.ndarray, wraps: bool) -> np.ndarray:
    """The values of each two cells that share an edge, shaped (2, pairs)."""
    wide = np.hstack([plane, plane[:, :1]]) if wraps else plane
    pairs = (plane[:-1], plane[1:]), (wide[:, :-1], wide[:, 1:])
    return np.hstack([[one.ravel(), other.ravel()] for one, other in pairs])


def _rank_block(
    preparation: Preparation, timeline: Timeline, _: Tile, values: np.ndarray
) -> Sample:
    ranks = uniform_ranks(values, preparation, timeline).u
    land = np.isfinite(np.fmax.reduce(ranks, axis=-1))
    ranks = ranks[land]
    exceedances = exceeds(ranks, preparation.tau)
    ranks[np.isnan(ranks)] = 0.5
    return {
        "land": land,
        "with_values": np.isfinite(values).any(axis=-1),
        "scores": special.ndtri(ranks),
        "exceedances": exceedances,
    }


class LandCells:
    """The cells that can be used, numbered row by row. Each has two series: its normal "scores",
    which are 0 where a value is missing, and its "exceedances".

    A division of the land is an array with each cell's label, from 0.
    """

    def __init__(self, record: Record, preparation: Preparation, fewest: int) -> None:
        record.timeline.check(preparation)
        rank_block = partial(_rank_block, preparation.preparation, record.timeline)
        blocks = record.over_cells(rank_block, "Ranking")
        self.land, self.with_values = np.zeros((2, *record.shape), bool)
        for block in blocks:
            self.land[block.cells] = block.read("land")
            self.with_values[block.cells] = block.read("with_values")
        if (cells := int(self.land.sum())) < fewest:
            raise InputError(
                f"{cells} cells have enough values that vary, and this needs {fewest}: choose a "
                f"larger area, or a higher {named('max_missing')}."
            )
        number = np.cumsum(self.land).reshape(record.shape) - 1
        self._blocks = [
            (number[block.cells][land], block.read)
            for block in blocks
            if (land := self.land[block.cells]).any()
        ]

        grid = record.grid
        self.years = record.years
        self.progress = record.engine.progress
        self.km2 = grid.cell_areas_km2(grid.y, grid.x)[self.land]
        self.positions = record.positions[self.land]
        by_land, by_sea = _links(self.land, self.positions, grid.wraps)
        areas = (self.km2 / self.km2.mean()).astype(np.float32)
        self.graph = Adjacency(areas, np.hstack([by_land, by_sea]))
        self.crosses_sea = np.arange(self.graph.links.shape[1]) >= by_land.shape[1]
        """For each link of the graph."""
        rows, columns = np.array(np.nonzero(self.land)) // math.ceil(math.sqrt(cells / GROUPS))
        self.groups = self.graph.pieces(rows * grid.shape[1] + columns)
        """The division into squares of cells, or into their connected parts."""

    def _pass(self) -> Iterable[tuple[np.ndarray, Callable[[str], np.ndarray]]]:
        """Each block's cells, and the function that reads their series."""
        hidden = not self.progress
        return tqdm(self._blocks, "Reading", unit="tile", leave=False, delay=1, disable=hidden)

    def sums(self, series: str, divisions: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each division, its regions' sums weighted by area, shaped (regions, steps)."""
        ends = np.cumsum([labels.max() + 1 for labels in divisions])
        starts = np.append(0, ends[:-1])[:, None]
        sums = np.zeros((ends[-1], len(self.years)), np.float32)
        for cells, read in self._pass():
            regions = starts + [labels[cells] for labels in divisions]
            present = np.bincount(regions.ravel(), minlength=len(sums)) > 0
            members = np.zeros((present.sum(), len(cells)), np.float32)
            members[(present.cumsum() - 1)[regions], range(len(cells))] = self.graph.areas[cells]
            sums[present] += members @ read(series)
        return np.split(sums, ends[:-1])

    def products(self, series: str, vectors: np.ndarray) -> np.ndarray:
        """Each cell's inner product with each of the vectors, which are shaped (vectors, steps)."""
        products = np.empty((len(self.km2), len(vectors)), np.float32)
        for cells, read in self._pass():
            products[cells] = read(series) @ vectors.T
        return products

    def mean_squared_differences(self, step_sets: np.ndarray) -> np.ndarray:
        """Of the scores at the two ends of each link, shaped (sets, links). Each row of
        `step_sets` is 1 at the steps to use, of which those with a missing value are left out."""
        block_of, row_of = np.empty((2, len(self.km2)), int)
        for number, (cells, _) in enumerate(self._blocks):
            block_of[cells] = number
            row_of[cells] = np.arange(len(cells))
        blocks, rows = block_of[self.graph.links], row_of[self.graph.links]
        means = np.empty((len(step_sets), blocks.shape[1]), np.float32)
        for number, (_, read) in enumerate(self._pass()):
            scores = read("scores")
            links = np.flatnonzero(blocks[0] == number)
            for neighbour in np.unique(blocks[1, links]):
                beyond = scores if neighbour == number else self._blocks[neighbour][1]("scores")
                joining = links[blocks[1, links] == neighbour]
                parts = 1 + len(joining) * len(self.years) // _VALUES_AT_ONCE
                for some in np.array_split(joining, parts):
                    one, other = scores[rows[0, some]], beyond[rows[1, some]]
                    both = (one * other != 0).astype(np.float32)
                    squares = np.square(one - other) * both
                    means[:, some] = step_sets @ squares.T / (step_sets @ both.T).clip(1)
        return means
