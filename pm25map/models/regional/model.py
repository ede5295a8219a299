"""The regional model that footprints, exposure, simulated events and their scores all use.

One pass of the engine ranks each block of cells and keeps its ranks, on disk if the record is
large. Everything else reads back only the cells that it needs, so no step holds the whole record.
Cells are given by their numbers among the land, in row order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import product

import numpy as np
from scipy import special

from pm25map.engine.cluster import in_threads
from pm25map.engine.engine import CellBlock, is_large
from pm25map.engine.plan import Sample, Span, Tile, block_size, spans
from pm25map.layers import NO_ESTIMATE, WITH_ENDS, Flag
from pm25map.models.regional.copula import Tail
from pm25map.models.windows.estimator import Estimator
from pm25map.models.windows.metadata import RARITIES
from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.options import DEFAULT_WINDOW, MapOptions
from pm25map.raster.values import without_codes
from pm25map.record.land import VARIES, count_codes, count_steps, find_land, mostly_tied
from pm25map.record.options import Preparation
from pm25map.record.preparation import Ranks, uniform_ranks
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline

_FARTHEST_FILL = 8  # cells
_RECENT_BLOCKS = 4  # so many blocks of a record on disk stay in memory after they are read
_VALUES_AT_ONCE = 4_000_000
_UNSOUND = NO_ESTIMATE | Flag.TOO_MANY_TIES | Flag.MISFIT
_CHI_LAYERS = {f"chi at {rarity}": rarity for rarity in RARITIES}


class CellRecords:
    """Reads the records that a pass has kept for the cells `where` a plane is true.

    Each block holds those of its cells as the array "records", shaped (cells, steps).
    """

    def __init__(self, record: Record, blocks: Sequence[CellBlock], where: np.ndarray) -> None:
        self.numbers = np.where(where, where.cumsum().reshape(where.shape) - 1, -1)
        """The number of each cell of the plane, or -1."""
        # The extra last entry is for the number -1, which is in no block.
        self.block_of, self._row_of = np.full((2, where.sum() + 1), -1)
        for index, block in enumerate(blocks):
            members = self.numbers[block.cells][where[block.cells]]
            self.block_of[members], self._row_of[members] = index, np.arange(len(members))
        self._steps = len(record)
        self.cached = lru_cache(_RECENT_BLOCKS if record.data.chunks else None)
        """Decorates a function of a block. All results are kept if the record is in memory."""
        self.read = self.cached(lambda index: blocks[index].read("records"))

    def take(
        self,
        cells: np.ndarray,
        dtype: np.dtype | str = "f4",
        read: Callable[[int], np.ndarray] | None = None,
    ) -> np.ndarray:
        """The records of these cells, along a new last axis. The number -1 gives NaN.

        `read` gives other arrays of the same shape as the blocks' records, in their place.
        """
        records, blocks = np.empty((*cells.shape, self._steps), dtype), self.block_of[cells]
        for index in np.unique(blocks).tolist():
            rows = self._row_of[cells[blocks == index]]
            records[blocks == index] = np.nan if index < 0 else (read or self.read)(index)[rows]
        return records


def _rank_block(
    preparation: Preparation, timeline: Timeline, _: Tile, values: np.ndarray
) -> Sample:
    clean = without_codes(values)
    land = find_land(clean, preparation.tau, preparation.max_missing)[1]
    u, rounding = uniform_ranks(clean, preparation, timeline)
    return {
        "records": u[land],
        "land": land,
        "has_ranks": ~np.isnan(u).all(axis=-1),
        "rounding": rounding,
        "tied": mostly_tied(clean),
        "counts": count_steps(np.isfinite(clean)),
        "codes": count_codes(values, clean),
    }


@dataclass(frozen=True)
class WindowTails:
    """What the default window estimator says of the joint tail, from its sound windows."""

    delta: np.ndarray
    """At each cell of the raster, the delta of the nearest window, or NaN."""
    centres: np.ndarray
    """The row and column of each sound window's centre, shaped (windows, 2)."""
    chi: np.ndarray
    """Averaged over the families, with the ends of its interval, shaped (3, rarities, windows)."""


class RegionalModel:
    """The ranks and the Gaussian scores of a raster's `land`, and the tails of its areas."""

    def __init__(self, record: Record, preparation: Preparation) -> None:
        record.timeline.check(preparation)
        record.load_if_small()
        self.record, self._preparation = record, preparation
        rank = partial(_rank_block, preparation, record.timeline)
        self._blocks = record.engine.over_cells(record.data, rank, "Ranking")
        self.land = self.plane("land")
        self.places = np.argwhere(self.land)
        """The row and column of each land cell."""
        self.tied = self.plane("tied")[self.land]
        """Which land cells are `mostly_tied`."""
        self._stored = CellRecords(record, self._blocks, self.land)
        self.numbers = self._stored.numbers
        self._padded_numbers = np.pad(self.numbers, _FARTHEST_FILL, constant_values=-1)
        self._filled = self._stored.cached(self._fill_gaps)
        self._scores = self._stored.cached(lambda index: special.ndtri(self._fill_gaps(index)))

    @classmethod
    def of(cls, record: Record, preparation: Preparation) -> "RegionalModel":
        """A record's analyses share a model, unless it is on disk and so goes with its engine."""
        engine = record.engine if is_large(record.data) else None
        return record.once(_model_for_engine, preparation.preparation, engine)

    @classmethod
    def of_anomalies(cls, record: Record, max_missing: float, land: np.ndarray) -> "RegionalModel":
        """The model that goes with margins, which have a season and a trend of their own.

        It has all of their `land`, even the cells whose extremes a cap hides. Without such cells
        it is a default footprint's model, so that a workflow ranks only once.
        """
        usual = replace(record.timeline.anomalies, max_missing=max_missing)
        model = cls.of(record, usual)
        return model if model.land[land].all() else cls.of(record, replace(usual, tau=VARIES))

    def plane(self, name: str) -> np.ndarray:
        """One of the arrays of `_rank_block` that have a value for each cell of the raster."""
        plane = np.empty(self.record.shape, self._blocks[0].read(name).dtype)
        for block in self._blocks:
            plane[block.cells] = block.read(name)
        return plane

    def ranks(self, cells: np.ndarray | int) -> np.ndarray:
        """Their ranks over n + 1, along a new last axis, with NaN in the gaps."""
        return self._stored.take(np.asarray(cells))

    def scores(self, cells: np.ndarray | int) -> np.ndarray:
        """Their Gaussian scores. A gap is filled from the nearest cell, or else is zero."""
        if self.record.data.chunks:  # few blocks are kept, so only these cells are transformed
            return special.ndtri(self._stored.take(np.asarray(cells), read=self._filled))
        return self._stored.take(np.asarray(cells), read=self._scores)

    def measure(
        self, function: Callable[[np.ndarray], np.ndarray], cells: np.ndarray, label: str = ""
    ) -> np.ndarray:
        """Call a function on a few of the cells at a time, and join the rows that it returns."""
        order = np.argsort(self._stored.block_of[cells], kind="stable")
        pieces = np.array_split(cells[order], len(cells) * len(self.record) // _VALUES_AT_ONCE + 1)
        rows = in_threads((partial(function, piece) for piece in pieces), label)
        return np.concatenate(rows)[order.argsort()]

    def _fill_gaps(self, index: int) -> np.ndarray:
        """A block's ranks, in which each gap has the rank of the nearest cell at that step.

        Left empty, gaps would make alike neighbours differ.
        """
        u, cells, reach = self._stored.read(index), self._blocks[index].cells, _FARTHEST_FILL
        if not np.isnan(u).any():
            return u
        with_halo = tuple(slice(side.start, side.stop + 2 * reach) for side in cells)
        around = self._stored.take(self._padded_numbers[with_halo])
        step_has_ranks = ~np.isnan(around).all(axis=(0, 1))
        filled = np.nan_to_num(u, nan=0.5)
        members, steps = np.nonzero(np.isnan(u) & step_has_ranks)
        rows, columns = reach + np.argwhere(self.land[cells])[members].T
        gaps = np.ravel_multi_index((members, steps), u.shape)
        sources = np.ravel_multi_index((rows, columns, steps), around.shape)
        offsets = [(y, x) for x, y in product(range(-reach, reach + 1), repeat=2)]
        for y, x in sorted(offsets, key=lambda offset: np.hypot(*offset)):
            if not len(gaps) or np.hypot(y, x) > reach:
                break
            neighbours = around.take(sources + (y * around.shape[1] + x) * around.shape[2])
            missing = np.isnan(neighbours)
            filled.put(gaps[~missing], neighbours[~missing])
            gaps, sources = gaps[missing], sources[missing]
        return filled

    def tail_of(self, cells: np.ndarray, shares: np.ndarray, windows: WindowTails) -> Tail:
        """The tail of an area, from its `sample_cells`."""
        deltas = windows.delta[*self.places[cells].T]
        known = deltas[np.isfinite(deltas)]
        return Tail(self.scores(cells), shares, float(known.mean()) if known.size else np.nan)

    @cached_property
    def windows(self) -> WindowTails:
        """The windows of the whole raster."""
        return self.windows_in(slice(None), slice(None))

    def windows_in(self, *box: slice) -> WindowTails:
        """Map the cells in these rows and columns, with windows that are half a window apart."""
        delta = np.full(self.record.shape, np.nan)
        shape = delta[box].shape
        size = next((side for side in (DEFAULT_WINDOW, 8, 4) if side <= min(shape)), None)
        if size is None or len(self.record) < Estimator(size).metadata.support.steps[0]:
            return WindowTails(delta, np.empty((0, 2)), np.empty((3, len(RARITIES), 0)))
        planes, stride = self._estimate_windows(size, box), size // 2
        nearest = (
            np.rint((np.arange(cells) - (size - 1) / 2) / stride).astype(int).clip(0, windows - 1)
            for cells, windows in zip(shape, planes[0].shape, strict=True)
        )
        delta[box] = planes[0][np.ix_(*nearest)]
        sound, corner = np.isfinite(planes[0]), [side.start or 0 for side in box]
        centres = corner + np.argwhere(sound) * stride + (size - 1) / 2
        return WindowTails(delta, centres, planes[1:, sound].reshape(3, len(RARITIES), -1))

    def _estimate_windows(self, size: int, box: tuple[slice, ...]) -> np.ndarray:
        """Planes of delta, and then of `WindowTails.chi`, with NaN where a window is unsound."""
        from pm25map.models.windows.estimates import estimate_windows  # monitors need no torch

        (season, trend), stride, record = self._preparation.removed, size // 2, self.record
        options = MapOptions(size, stride=stride, min_land=0.5, deseasonalize=season, detrend=trend)
        grid = record[:1, *box].grid
        model = replace(WindowModel.of(record, options), grid=grid, rarities=_CHI_LAYERS)
        numbers, rounding = self.numbers[box], self.plane("rounding")[box]
        names = ["delta", *(name + end for end in WITH_ENDS for name in _CHI_LAYERS)]
        planes = np.empty((len(names), *model.centres.shape))

        def estimate_tile(rows: Span, columns: Span) -> None:
            cells = rows.cells, columns.cells
            ranks = Ranks(self.ranks(numbers[cells]), rounding[cells])
            data = ranks.censor(model.settings, model.estimator.metadata.support)
            layers = estimate_windows(model, data, model.ground(rows, columns), structure={})
            sound, values = layers["flag"] & _UNSOUND == 0, [layers[name] for name in names]
            planes[:, rows.windows, columns.windows] = np.where(sound, values, np.nan)

        windows_along_tile = max(block_size(record.data.shape) // stride, 1)
        axes = [spans(cells, size, stride, windows_along_tile) for cells in grid.shape]
        calls = (partial(estimate_tile, *tile) for tile in product(*axes))
        in_threads(calls, record.engine.label("Joint tails"))
        return planes


def _model_for_engine(record: Record, preparation: Preparation, _engine: object) -> RegionalModel:
    return RegionalModel(record, preparation)
