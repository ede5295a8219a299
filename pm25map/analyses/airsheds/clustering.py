"""Divide land into contiguous regions whose cells have similar series.

Ward's method merges neighbouring groups of cells. Then the borders move cell by cell, as in
k-means. Many divisions are made side by side, so that they share each pass over the series.
"""

import heapq
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from tqdm import tqdm

from pm25map.analyses.airsheds.cells import Adjacency, LandCells
from pm25map.engine.cluster import in_threads

_ROUNDS = 2  # of moving the borders; more explain no more of held-out years
_REGIONS_AT_ONCE = 256  # each takes 4 bytes a cell


def divide(
    cells: LandCells, counts: Sequence[int], weightings: Sequence[np.ndarray], label: str
) -> Iterator[np.ndarray]:
    """For each weighting of the steps, a division into each of the rising `counts` of regions.

    A step counts as often as its weight says, so a weighting can stand for a part of the years or
    for a bootstrap sample of them.
    """
    groups = cells.graph.grouped(cells.groups)
    group_means = cells.sums("scores", [cells.groups])[0] / groups.areas[:, None]
    at_once = max(_REGIONS_AT_ONCE // sum(counts), 1)
    starts = range(0, len(weightings), at_once)
    for start in tqdm(starts, label, unit="batch", disable=not cells.progress):
        divisions, step_weights = [], []
        for weights in np.array(weightings[start : start + at_once], np.float32):
            weighted = group_means[:, weights > 0] * weights[weights > 0] ** 0.5
            divisions += [labels[cells.groups] for labels in _ward(groups, weighted, counts)]
            step_weights += [weights] * len(counts)
        for _ in range(_ROUNDS):
            divisions = _move_borders(cells, divisions, step_weights)
        yield from divisions


def _ward(graph: Adjacency, means: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    """The nodes' labels for each count of clusters.

    Each merger joins the two neighbouring clusters that add least to the sum of squares within
    clusters. The merged cluster gets the next free number.
    """
    nodes = len(means)
    labels = np.arange(nodes)
    areas, means = np.tile(graph.areas, 2), np.tile(means, (2, 1))  # with room for the mergers
    neighbours = {node: set[int]() for node in range(nodes)}
    for one, other in graph.links.T.tolist():
        neighbours[one].add(other)
        neighbours[other].add(one)

    def costs(ones: np.ndarray | int, others: np.ndarray) -> list[float]:
        gaps = means[others] - means[ones]
        return (np.einsum("gt,gt->g", gaps, gaps) / (1 / areas[ones] + 1 / areas[others])).tolist()

    heap = sorted(zip(costs(*graph.links), *graph.links.tolist(), strict=True))
    labels_by_count = []
    for count in reversed(counts):
        while len(neighbours) > count:
            _, one, other = heapq.heappop(heap)
            if one not in neighbours or other not in neighbours:  # it has been merged since
                continue
            merged = 2 * nodes - len(neighbours)
            areas[merged] = areas[one] + areas[other]
            means[merged] = means[one] + areas[other] / areas[merged] * (means[other] - means[one])
            neighbours[merged] = (neighbours.pop(one) | neighbours.pop(other)) - {one, other}
            others = sorted(neighbours[merged])
            for cost, neighbour in zip(costs(merged, np.array(others, int)), others, strict=True):
                neighbours[neighbour] = neighbours[neighbour] - {one, other} | {merged}
                heapq.heappush(heap, (cost, neighbour, merged))
            labels[(labels == one) | (labels == other)] = merged
        labels_by_count.append(np.unique(labels, return_inverse=True)[1].astype(np.int16))
    return labels_by_count[::-1]


def _move_borders(
    cells: LandCells, divisions: list[np.ndarray], step_weights: list[np.ndarray]
) -> list[np.ndarray]:
    """One round of k-means for each division, from two passes over the series in all."""
    sums = np.vstack(cells.sums("scores", divisions))
    areas = [np.bincount(labels, cells.graph.areas) for labels in divisions]
    counts = [len(of_regions) for of_regions in areas]
    means = sums / np.concatenate(areas, dtype=np.float32)[:, None]
    weighted_means = means * np.repeat(step_weights, counts, axis=0)
    # Minus half of a cell's squared distance from a region's mean, up to a term of the cell alone.
    similarity = cells.products("scores", weighted_means)
    similarity -= (weighted_means * means).sum(axis=1) / 2
    by_division = np.split(similarity, np.cumsum(counts)[:-1], axis=1)
    return in_threads(
        partial(_moved, cells.graph, *pair) for pair in zip(divisions, by_division, strict=True)
    )


def _moved(graph: Adjacency, labels: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """Give each cell to the most similar among its region and that region's neighbours.

    Nothing moves if a region would lose all its cells, or if the fit would not improve.
    """
    similarity = np.ascontiguousarray(similarity)
    count, every = similarity.shape[1], np.arange(len(labels))
    adjacent = np.eye(count, dtype=bool)
    adjacent[*labels[graph.links]] = True
    best = np.where((adjacent | adjacent.T)[labels], similarity, -np.inf).argmax(axis=1)
    if len(np.unique(best[best == labels])) < count:
        return labels
    moved = _contiguous(graph, best.astype(labels.dtype), best == labels, similarity)
    improvement = graph.areas @ (similarity[every, moved] - similarity[every, labels])
    return moved if improvement > 0 else labels


def _contiguous(
    graph: Adjacency, labels: np.ndarray, stayed: np.ndarray, similarity: np.ndarray
) -> np.ndarray:
    """Each region keeps the connected piece in which most of its cells have stayed. Each other
    piece joins the most similar region that it touches."""
    piece = graph.pieces(labels)
    region_of = labels[np.unique(piece, return_index=True)[1]]
    area_stayed, similarity = graph.sums(piece, stayed), graph.sums(piece, similarity)
    settled = np.zeros(len(region_of), bool)
    for region in range(similarity.shape[1]):
        settled[np.where(region_of == region, area_stayed, -1).argmax()] = True
    ends = piece[graph.links]
    ends = ends[:, ends[0] != ends[1]]
    ends = np.hstack([ends, ends[::-1]])
    while not settled.all():
        loose, beside = ends[:, ~settled[ends[0]] & settled[ends[1]]]
        order = np.argsort(-similarity[loose, region_of[beside]], kind="stable")
        joining, best = np.unique(loose[order], return_index=True)
        region_of[joining] = region_of[beside[order[best]]]
        settled[joining] = True
    return region_of[piece]
