"""Follow patches of high values from step to step.

A patch continues the episodes of the step before that it overlaps enough, so one that splits stays
one. Where several meet, each cell goes to the nearest. One that spends most of its steps joined to
a larger one is part of that.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse, spatial

from pm25map.io.raster.grid import Grid

_GROWTH = 5  # over the least overlap: a patch so many times as large does not continue a remnant
_APART = 1e5  # km, which is farther than any two places


@dataclass(frozen=True, eq=False)
class Tracker:
    """Arrays over cells are flattened to one dimension."""

    grid: Grid
    km2: np.ndarray
    positions: np.ndarray
    min_area: float
    min_overlap: float

    def follow(self, excess: np.ndarray, joined: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each step's cells that are in an episode, and the numbers of those episodes.

        `joined` says which steps directly follow the one before.
        """
        before, count, steps = np.zeros(excess.shape[1], np.int32), 0, []
        meetings: Counter[tuple[int, int]] = Counter()
        for now, follows in zip(excess, joined, strict=True):
            before *= follows
            cells = np.flatnonzero((now > 0) | ((now == 0) & (before > 0)))
            patch = self._patches(cells)
            kept = np.bincount(patch, self.km2[cells])[patch] >= self.min_area
            cells, patch = cells[kept], patch[kept]
            numbers = self._continued(cells, patch, before, meetings)
            high = np.bincount(patch, self.km2[cells] * (now[cells] > 0))[patch]
            starts = (numbers == 0) & (high > 0) & (high >= self.min_area)
            new, order = np.unique(patch[starts], return_inverse=True)
            numbers[starts], count = count + 1 + order, count + len(new)
            before = np.zeros_like(before)
            before[cells] = numbers
            steps.append((cells[numbers > 0].astype(np.int32), numbers[numbers > 0]))
        wholes = _wholes([numbers for _, numbers in steps], count, meetings)
        for _, numbers in steps:
            numbers[:] = wholes[numbers]
        return steps

    def _patches(self, cells: np.ndarray) -> np.ndarray:
        """Cells that touch, if only at a corner, get one number."""
        rows, columns = self.grid.shape
        marks = np.zeros((rows, columns), bool)
        marks.flat[cells] = True
        if not self.grid.wraps:
            return ndimage.label(marks, np.ones((3, 3)))[0].ravel()[cells]
        labels, count = ndimage.label(np.hstack([marks, marks[:, :1]]), np.ones((3, 3)))
        same = sparse.coo_array((np.ones(rows), (labels[:, 0], labels[:, -1])), (count + 1,) * 2)
        return sparse.csgraph.connected_components(same)[1][labels[:, :-1].ravel()[cells]]

    def _continued(
        self,
        cells: np.ndarray,
        patch: np.ndarray,
        before: np.ndarray,
        meetings: Counter[tuple[int, int]],
    ) -> np.ndarray:
        """The episode that each cell continues, or 0. It counts those that meet in a patch."""
        if not (had := (earlier := before[cells]) > 0).any():
            return earlier
        km2, live, first = self.km2[cells], np.flatnonzero(before), earlier[had].min()
        codes, pair = np.unique(patch[had].astype(int) << 32 | earlier[had], return_inverse=True)
        child, parent = np.divmod(codes, 2**32)
        live = live[before[live] >= first]
        sizes = np.bincount(before[live] - first, self.km2[live])[parent - first]
        areas = np.bincount(patch, km2)[child]
        linked = np.bincount(pair, km2[had]) >= self.min_overlap * np.minimum(areas, sizes) - 1e-9
        linked &= _GROWTH * sizes >= self.min_overlap * areas
        order = np.flatnonzero(linked)[np.lexsort((-sizes[linked], child[linked]))]
        largest = order[np.searchsorted(child[order], child[order])]
        of_patch = np.zeros(patch.max() + 1, np.int32)
        of_patch[child[order]] = parent[largest]
        met = np.sort([parent[order], parent[largest]], axis=0)[:, order != largest]
        meetings.update({*map(tuple, met.T.tolist())})

        stays = had.copy()
        stays[had] = linked[pair]
        numbers = np.where(stays, earlier, of_patch[patch])
        shared = (np.bincount(child[linked], minlength=len(of_patch)) > 1)[patch]
        if (rest := shared & ~stays).any():
            places, seeds = np.column_stack([self.positions[cells], _APART * patch]), stays & shared
            tree = spatial.KDTree(places[seeds], balanced_tree=False)
            numbers[rest] = earlier[seeds][tree.query(places[rest])[1]]
        return numbers


def _wholes(steps: list[np.ndarray], count: int, meetings: Counter[tuple[int, int]]) -> np.ndarray:
    """For each episode, the one that it is part of."""
    lives, sizes = np.zeros((2, count + 1), int)
    for numbers in steps:
        present, cells = np.unique(numbers, return_counts=True)
        lives[present] += 1
        sizes[present] += cells
    wholes = np.arange(count + 1)
    for pair, times in reversed(meetings.most_common()):
        smaller, larger = sorted(pair, key=lambda one: (sizes[one], -one))
        if 2 * times >= lives[smaller]:
            wholes[smaller] = larger
    while (wholes != wholes[wholes]).any():
        wholes = wholes[wholes]
    return wholes
