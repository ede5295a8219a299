"""Find a record's episodes, without holding the record in memory.

One pass over blocks of cells keeps only the values above the end threshold (`Scan`). Patches of
those are then followed from step to step (`Tracker`), and measured (`Catalogue`). Arrays over cells
are flattened to one dimension.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from isal import isal_zlib
from scipy import ndimage, sparse, spatial
from tqdm import tqdm

from pm25map.analyses.common.amounts import amount_asked
from pm25map.analyses.episodes import USUAL_QUANTILE, EpisodeOptions
from pm25map.engine.plan import Sample, Tile
from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.dates import Season, cadence, usual_days
from pm25map.record.anomalies import curves_to_remove, departures
from pm25map.record.land import VARIES, cells_with_data, count_values, find_land
from pm25map.record.ranks import in_cache
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline

_END_SHARE = 0.9  # of the threshold
_FAR_BELOW = -1e9  # an anomaly that is below every quantile
_MOST_MISSING = 0.5  # a cell that lacks more of its steps gets no quantiles
_LONGEST_GAP = 3.05  # three days, though the time of day may wander
_SKIPPED = 1.5  # an interval of this many steps has absent dates
_RUN_VALUES = 10_000_000  # the values of all cells in one run of steps, which is read at once
_LEAST_CELLS = 3.5  # this means four cells, whose areas may differ a little
_GROWTH = 5  # a patch does not continue an episode that is _GROWTH / min_overlap times smaller
_APART = 1e5  # km, which is farther than any two places
_ENTRY = np.dtype(
    [("index", "u4"), ("value", "f4"), ("excess", "f4"), ("before", "f4"), ("after", "f4")]
)
"""One value above the end threshold: its flat index in its run's (steps, cells), the value, its
excess, and the cell's excess in the steps before and after."""
_SUMS = ["size", "hidden_before", "hidden_after", "high", "area_km2", "people", "severity"]
"""What is summed over an episode's cells at each step. The first four count cells: all of them,
those without a value in the step before or after, and those above the threshold."""


@dataclass(frozen=True)
class Thresholds:
    """A cell joins an episode above `start`, and stays while it is above `end`. Both are
    concentrations in the data's units, or both are quantiles of anomalies."""

    start: float
    end: float
    of_anomalies: bool

    @classmethod
    def asked(cls, record: Record, options: EpisodeOptions) -> "Thresholds":
        given = options.end_threshold
        if options.threshold is not None:
            start = amount_asked(record, options.threshold, "threshold")
            end = start - (1 - _END_SHARE) * abs(start)
            end = end if given is None else amount_asked(record, given, "end_threshold")
        else:
            start = options.quantile or USUAL_QUANTILE
            if (1 - start) * len(record) < 1 - 1e-9:
                raise InputError(
                    f"{len(record):,} steps are too few for {named('quantile', start)}: give a "
                    f"lower one, a longer record or {named('threshold')}."
                )
            if isinstance(given, str) or not 0 <= (given or 0) < 1:
                raise InputError(
                    f"Without {named('threshold')}, {named('end_threshold')} is a quantile too: "
                    f"give one from 0 to {start:g}."
                )
            end = 2 * start - 1 if given is None else given
        if end > start:
            raise InputError(
                f"{named('end_threshold', given)} is above the start, {start:g}: give a lower one."
            )
        return cls(start, end, options.threshold is None)

    def excess(self, records: np.ndarray, timeline: Timeline | None) -> np.ndarray:
        """By how much records (cells, steps) are above the start, in the data's units. It is 0
        between the two thresholds, -1 below them, and NaN without a value. Only quantiles need the
        `timeline`."""
        curves = timeline is not None and curves_to_remove(timeline.anomalies, timeline)
        if not curves:
            return _marked(records - self.start, records > self.end)
        excess = np.full(records.shape, np.nan, np.float32)
        if (land := find_land(records, VARIES, _MOST_MISSING)[1]).any():
            (excess[land],) = _above_quantiles(records[land], [self.start, self.end], curves)
        return excess


@in_cache
def _above_quantiles(
    values: np.ndarray, quantiles: list[float], curves: tuple
) -> tuple[np.ndarray]:
    anomalies, inverse_spread = departures(values, *curves)
    last = np.isfinite(anomalies).sum(axis=1, keepdims=True) - 1
    ranks = np.floor(last * quantiles + 1e-9).astype(int)
    # A cell's lowest value, such as zero, is never high, although its anomaly may be.
    above_floor = values - np.fmin.reduce(values, axis=1, keepdims=True)
    anomalies[above_floor == 0] = _FAR_BELOW
    start, end = np.take_along_axis(np.sort(anomalies), ranks, axis=1).T[..., None]
    return (
        _marked(np.minimum((anomalies - start) / inverse_spread, above_floor), anomalies > end),
    )


def _marked(excess: np.ndarray, stays: np.ndarray) -> np.ndarray:
    return np.where(stays | np.isnan(excess), np.maximum(excess, 0), -1).astype(np.float32)


class Steps:
    """The lengths of a record's steps, in days, and the gaps between them."""

    def __init__(self, record: Record, has_values: np.ndarray) -> None:
        dates, season = record.dates or [], Season.of(record.data)
        starts, lengths = _starts_and_lengths(record)
        ended = np.maximum.accumulate(np.where(has_values, starts + lengths, -np.inf))
        resumes = np.minimum.accumulate(np.where(has_values, starts, np.inf)[::-1])[::-1]
        covered = resumes - ended <= _LONGEST_GAP
        self.days = lengths * covered
        """The length of each step, or 0 for one in a long run of steps without values."""
        skipped = np.diff(starts) - lengths[:-1]
        adjacent = np.diff(starts) < _SKIPPED * lengths[:-1]
        joined = (adjacent | (skipped <= _LONGEST_GAP)) & covered[:-1] & covered[1:]
        self.joined = np.pad(joined, 1)
        """Whether each step follows on from the one before. A last False stands for the end."""
        self.absent_days = np.pad(skipped * (joined & ~adjacent), (1, 0))
        """The length of a short run of absent dates before each step."""
        self.years = season.years(dates)
        months = len(season.months)
        if (dates[-1] - dates[0]).days > 365 and usual_days(dates) <= 31:
            months = len({date.month for date, days in zip(dates, self.days, strict=True) if days})
        yearly_days = np.bincount(self.years - self.years[0], self.days + self.absent_days)
        self.exposure = yearly_days / (365.25 / 12 * months)
        """The share of each year, or season, that the record covers. Months that a long record
        never has are no part of its year."""


def _starts_and_lengths(record: Record) -> np.ndarray:
    dates = record.dates or []
    starts = [(date - dates[0]).total_seconds() / 86400 for date in dates]
    if cadence(dates) == "monthly":
        return np.array([starts, [date.daysinmonth for date in dates]])
    return np.array([starts, np.full(len(dates), usual_days(dates))])


def _fill_short_gaps(excess: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> int:
    """Where a cell is above the end threshold on both sides of a short gap, such as days of cloud,
    put the lower of those two excesses in the gap. Gives the number of values filled."""
    hidden, steps = np.isnan(excess), np.arange(len(starts), dtype=np.int32)
    if lengths.min() > _LONGEST_GAP or not hidden.any():
        return 0
    before = np.maximum.accumulate(np.where(hidden, 0, steps), axis=1)[hidden]
    backwards = np.where(hidden, steps[-1], steps)[:, ::-1]
    after = np.minimum.accumulate(backwards, axis=1)[:, ::-1][hidden]
    cells = np.nonzero(hidden)[0]
    lower = np.minimum(excess[cells, before], excess[cells, after])
    filled = (lower >= 0) & (starts[after] - starts[before] - lengths[before] <= _LONGEST_GAP)
    excess[hidden] = np.where(filled, lower, np.nan)
    return int(filled.sum())


def _run_length(shape: tuple[int, ...]) -> int:
    return max(_RUN_VALUES // (shape[0] * shape[1]), 1)


def _scan_block(
    thresholds: Thresholds,
    timeline: Timeline | None,
    starts_and_lengths: np.ndarray,
    shape: tuple[int, ...],
    tile: Tile,
    values: np.ndarray,
) -> Sample:
    """The block's cells that have values, which of their values are known (as bits), and the
    entries of each run of steps under a name of its own."""
    counts, zeros = count_values(values)
    cells = np.ravel_multi_index(np.ogrid[tile.rows.cells, tile.columns.cells], shape)[counts > 0]
    records = values[counts > 0]
    excess = thresholds.excess(records, timeline)
    known = ~np.isnan(excess)
    arrays = {"cells": cells, "known": np.packbits(known, axis=1), "steps": known.any(axis=0)}
    arrays["counts"] = np.array([counts, zeros])
    arrays["filled count"] = np.array(_fill_short_gaps(excess, *starts_and_lengths))
    steps, run_length = values.shape[-1], _run_length(shape)
    for first in range(0, steps, run_length):
        offset, row = np.nonzero(excess[:, first : first + run_length].T >= 0)
        step = first + offset
        arrays[f"run {first}"] = entries = np.empty(len(row), _ENTRY)
        entries["index"] = offset * shape[0] * shape[1] + cells[row]
        entries["value"] = records[row, step]
        for name, shift in (("excess", 0), ("before", -1), ("after", 1)):
            entries[name] = excess[row, (step + shift).clip(0, steps - 1)]
    return arrays


class Scan:
    """The values that are above the end threshold. For a large record they are kept on disk."""

    def __init__(self, record: Record, thresholds: Thresholds) -> None:
        self.record = record
        self._size = record.shape[0] * record.shape[1]
        timeline = record.timeline if thresholds.of_anomalies else None
        scan = partial(_scan_block, thresholds, timeline, _starts_and_lengths(record), record.shape)
        self._blocks = record.over_cells(scan, "Finding high values")
        has_values = np.any([block.read("steps") for block in self._blocks], axis=0)
        if not has_values.any():
            raise InputError("No cell has enough values that vary: choose another area, or period.")
        self.steps = Steps(record, has_values)
        counts, zeros = np.empty((2, *record.shape), int)
        for block in self._blocks:
            counts[block.cells], zeros[block.cells] = block.read("counts")
        self.used = cells_with_data(counts, zeros)
        self.value_count = int(counts[self.used].sum())
        self.filled_count = sum(int(block.read("filled count")) for block in self._blocks)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each step, the cells above the end threshold, in order, and their entries."""
        steps, run_length = len(self.record), _run_length(self.record.shape)
        for first in range(0, steps, run_length):
            run = np.concatenate([block.read(f"run {first}") for block in self._blocks])
            run = run.take(np.argsort(run["index"], kind="stable"))
            starts = self._size * np.arange(1, min(run_length, steps - first))
            for entries in np.split(run, np.searchsorted(run["index"], starts)):
                yield entries["index"].astype(int) % self._size, entries

    def known_during(self, spans: list[tuple[int, int]]) -> np.ndarray:
        """For each first and last step, which cells have a usable value in those steps."""
        masks = np.zeros((len(spans), self._size), bool)
        for block in self._blocks:
            known = np.unpackbits(block.read("known"), axis=1)
            masks[:, block.read("cells")] = [known[:, a : b + 1].any(axis=1) for a, b in spans]
        return masks & self.used.ravel()


class Tracker:
    """Follows patches of high values from step to step, and numbers their episodes from 1.

    A patch continues the episodes of the step before that it overlaps enough, so an episode that
    splits stays one. Where several episodes meet in a patch, each cell goes to the nearest.
    """

    def __init__(
        self, record: Record, km2: np.ndarray, min_area: float, min_overlap: float
    ) -> None:
        self.grid, self.km2 = record.grid, km2
        self.min_area, self.min_overlap = min_area, min_overlap
        self._positions = record.positions.reshape(-1, 3)
        self._before = np.zeros(len(km2), np.int32)  # each cell's episode in the latest step, or 0
        self._count = 0
        self._meetings: Counter[tuple[int, int]] = Counter()

    def advance(self, cells: np.ndarray, is_high: np.ndarray, follows: bool) -> np.ndarray:
        """The episode of each cell that is above the end threshold in the next step, or 0."""
        self._before *= follows
        is_member = is_high | (self._before[cells] > 0)
        members = cells[is_member]
        patch = self._patches(members)
        high_km2 = np.bincount(patch, self.km2[members] * is_high[is_member])
        large = np.bincount(patch, self.km2[members])[patch] >= self.min_area
        members, patch = members[large], patch[large]
        numbers = np.zeros_like(self._before)
        numbers[members] = self._continued(members, patch)
        starts = (numbers[members] == 0) & ((high_km2 > 0) & (high_km2 >= self.min_area))[patch]
        new, order = np.unique(patch[starts], return_inverse=True)
        numbers[members[starts]] = self._count + 1 + order
        self._count += len(new)
        self._before = numbers
        return numbers[cells]

    def _patches(self, cells: np.ndarray) -> np.ndarray:
        """Label the connected patches. Cells that touch at a corner are connected."""
        rows, columns = self.grid.shape
        marks = np.zeros((rows, columns), bool)
        marks.flat[cells] = True
        if not self.grid.wraps:
            return ndimage.label(marks, np.ones((3, 3)))[0].ravel()[cells]
        labels, count = ndimage.label(np.hstack([marks, marks[:, :1]]), np.ones((3, 3)))
        same = sparse.coo_array((np.ones(rows), (labels[:, 0], labels[:, -1])), (count + 1,) * 2)
        return sparse.csgraph.connected_components(same)[1][labels[:, :-1].ravel()[cells]]

    def _continued(self, cells: np.ndarray, patch: np.ndarray) -> np.ndarray:
        """The episode that each cell continues, or 0. Episodes that meet in a patch are noted."""
        earlier, km2 = self._before[cells], self.km2[cells]
        if not (overlaps := earlier > 0).any():
            return earlier
        # One entry for each pair of a patch and an earlier episode that overlap.
        codes = patch[overlaps].astype(int) << 32 | earlier[overlaps]
        codes, pair = np.unique(codes, return_inverse=True)
        child, parent = np.divmod(codes, 2**32)
        oldest = parent.min()
        live = np.flatnonzero(self._before >= oldest)
        parent_km2 = np.bincount(self._before[live] - oldest, self.km2[live])[parent - oldest]
        child_km2 = np.bincount(patch, km2)[child]
        least_km2 = self.min_overlap * np.minimum(child_km2, parent_km2) - 1e-9
        linked = np.bincount(pair, km2[overlaps]) >= least_km2
        linked &= _GROWTH * parent_km2 >= self.min_overlap * child_km2

        order = np.flatnonzero(linked)[np.lexsort((-parent_km2[linked], child[linked]))]
        largest = order[np.searchsorted(child[order], child[order])]
        main_parent = np.zeros(patch.max() + 1, np.int32)
        main_parent[child[order]] = parent[largest]
        met = np.sort([parent[order], parent[largest]], axis=0)[:, order != largest]
        self._meetings.update({*map(tuple, met.T.tolist())})

        stays = overlaps.copy()
        stays[overlaps] = linked[pair]
        numbers = np.where(stays, earlier, main_parent[patch])
        shared = (np.bincount(child[linked], minlength=len(main_parent)) > 1)[patch]
        if (rest := shared & ~stays).any():
            # A fourth coordinate keeps each cell's nearest neighbour within its own patch.
            points = np.column_stack([self._positions[cells], _APART * patch])
            seeds = stays & shared
            tree = spatial.KDTree(points[seeds], balanced_tree=False)
            numbers[rest] = earlier[seeds][tree.query(points[rest])[1]]
        return numbers

    def wholes(self, numbers: np.ndarray, cell_counts: np.ndarray) -> np.ndarray:
        """For each episode's number, that of the episode which it is part of. One that spends half
        of its steps joined to a larger one is part of that. The arguments have an entry for each
        episode and step."""
        lives, sizes = np.bincount(numbers), np.bincount(numbers, cell_counts)
        wholes = np.arange(self._count + 1)
        for pair, times in reversed(self._meetings.most_common()):
            smaller, larger = sorted(pair, key=lambda number: (sizes[number], -number))
            if 2 * times >= lives[smaller]:
                wholes[smaller] = larger
        while (wholes != wholes[wholes]).any():
            wholes = wholes[wholes]
        return wholes


class Catalogue:
    """All the episodes of a record. Their severity is summed over `people`, or else over km²."""

    def __init__(
        self, scan: Scan, options: EpisodeOptions, people: np.ndarray | None = None
    ) -> None:
        record, self.steps = scan.record, scan.steps
        self.km2 = record.grid.cell_areas_km2(record.grid.y, record.grid.x).ravel()
        self._weights = self.km2 if people is None else people
        usual_area = _LEAST_CELLS * float(np.median(self.km2[scan.used.ravel()]))
        self.min_area = usual_area if options.min_area is None else options.min_area
        tracker = Tracker(record, self.km2, self.min_area, options.min_overlap)
        self.high_count = 0
        self._high_cells: list[bytes] = []
        rows = []
        label = record.engine.label("Following episodes")
        progress = tqdm(scan, label, len(record), unit="step", disable=not label)
        for step, (cells, entries) in enumerate(progress):
            is_high = entries["excess"] > 0
            numbers = tracker.advance(cells, is_high, self.steps.joined[step])
            inside = numbers > 0
            members = cells[inside], numbers[inside], entries.compress(inside)
            rows.append(self._measure(step, *members))
            self.high_count += int(is_high.sum())
            # It is not yet known which episodes need outlines, so all are kept, compressed.
            high_cells = np.diff(cells[is_high], prepend=0), numbers[is_high]
            self._high_cells.append(isal_zlib.compress(np.array(high_cells, np.int32).tobytes()))
        parts = pd.DataFrame(np.hstack(rows).T, columns=["number", "step", "cell", "peak", *_SUMS])
        parts = parts.astype(dict.fromkeys(("number", "step", "cell"), int))
        self._wholes = tracker.wholes(parts["number"].to_numpy(), parts["size"].to_numpy())
        self.high_in_episodes = parts["high"].sum()
        """How many of the `high_count` values above the threshold are in an episode."""
        self.table = self._table(parts.assign(number=self._wholes[parts["number"]]))
        """Worst first, indexed by the episodes' numbers. Steps and cells are given as indices."""

    def _measure(
        self, step: int, cells: np.ndarray, numbers: np.ndarray, entries: np.ndarray
    ) -> np.ndarray:
        """A column for each episode of one step, with its peak and its `_SUMS`."""
        present, episode = np.unique(numbers, return_inverse=True)
        peak, peak_cell = np.full((2, len(present)), -np.inf)
        np.fmax.at(peak, episode, values := entries["value"].astype(float))
        at_peak = values == peak[episode]
        peak_cell[episode[at_peak]] = cells[at_peak]
        excess, weights = entries["excess"], self._weights[cells]
        dose = excess * self.steps.days[step]
        if absent_days := self.steps.absent_days[step]:  # these are filled as hidden values are
            dose += absent_days * np.fmax(np.minimum(excess, entries["before"]), 0)
        is_high = excess > 0
        counted = np.ones(len(cells)), np.isnan(entries["before"]), np.isnan(entries["after"])
        amounts = is_high, self.km2[cells] * is_high, weights * is_high, weights * dose
        sums = (np.bincount(episode, summand) for summand in (*counted, *amounts))
        return np.array([present, np.full(len(present), step), peak_cell.clip(0), peak, *sums])

    def _table(self, parts: pd.DataFrame) -> pd.DataFrame:
        by_step = parts.groupby(["number", "step"], as_index=False)[_SUMS].sum()
        for side in ("hidden_before", "hidden_after"):
            by_step[side] = 2 * by_step[side] >= by_step["size"]
        table = by_step.groupby("number").agg(
            first=("step", "first"),
            last=("step", "last"),
            area_km2=("area_km2", "max"),
            people=("people", "max"),
            severity=("severity", "sum"),
            hidden_before=("hidden_before", "first"),
            hidden_after=("hidden_after", "last"),
        )
        peaks = parts.loc[parts.groupby("number")["peak"].idxmax()].set_index("number")
        table = table.join(peaks[["peak", "step", "cell"]])
        first, last, steps = table["first"], table["last"], self.steps
        ends = np.cumsum(steps.days + steps.absent_days)
        table["duration_days"] = ends[last] - (ends - steps.days)[first]
        after_gap = ~steps.joined | (np.append(steps.absent_days, 0) > 0)
        hidden = table["hidden_before"] | table["hidden_after"]
        table["cut_short"] = hidden | after_gap[first] | after_gap[last + 1]
        seen = table[np.isfinite(table["peak"])]  # filled values alone make no episode
        return seen.sort_values("severity", ascending=False, kind="stable")

    def cells_of(self, number: int, first: int, last: int) -> np.ndarray:
        """The cells that were above the threshold at any step of an episode."""
        marks = np.zeros(len(self.km2), bool)
        for packed in self._high_cells[first : last + 1]:
            gaps, numbers = np.frombuffer(isal_zlib.decompress(packed), np.int32).reshape(2, -1)
            marks[gaps.cumsum()[self._wholes[numbers] == number]] = True
        return np.flatnonzero(marks)
