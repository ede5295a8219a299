"""Every land cell's distribution, fitted tile by tile."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pm25map.engine.plan import Plan, Tile, TileJob, TileResult, tile_size
from pm25map.errors import InputError, notice
from pm25map.io.raster.values import without_codes
from pm25map.models.margins.distributions import Distributions
from pm25map.models.margins.fitting import Cells
from pm25map.models.margins.pooling import POOLING, around, sums_around
from pm25map.models.margins.ties import Roots
from pm25map.options import named
from pm25map.record.calendar import FEWEST_PER_SEASON, Calendar
from pm25map.record.land import (
    VARIES,
    count_codes,
    count_left_out,
    count_steps,
    find_land,
    note_codes,
    note_left_out,
    why_left_out,
)
from pm25map.record.options import Preparation
from pm25map.record.record import Record


def has_seasons(values: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Whether records (..., steps) have enough values in each of the calendar's seasons."""
    member = calendar.seasons.astype(np.float32)
    fewest = np.minimum(np.ceil(member.sum(axis=0) / 2), FEWEST_PER_SEASON)
    return np.isfinite(values).astype(np.float32) @ member >= fewest


def _with_all_seasons(
    values: np.ndarray, pooled: np.ndarray, lacking: np.ndarray, calendar: Calendar
) -> np.ndarray:
    """A cell that lacks a season follows its neighbours there, as far above or below them as it
    is at other steps. Its own curve would be anything at all in that season."""
    roots = np.cbrt(values[pooled])
    known = np.isfinite(roots)
    total, count = (sums_around(v, pooled)[lacking] for v in (np.where(known, roots, 0), known))
    theirs, own = total / np.where(count > 0, count, np.nan), values[lacking]
    offset = np.ma.masked_invalid(np.cbrt(own) - theirs).mean(axis=1).filled(0)
    empty = (~has_seasons(own, calendar) @ calendar.seasons.T) & ~np.isfinite(own)
    lowest = np.fmin.reduce(own, axis=1, keepdims=True, initial=0)
    borrowed = np.where(theirs == 0, 0, (theirs + offset[:, None]) ** 3).clip(lowest)
    values = values.copy()
    values[lacking] = np.where(empty, borrowed, own)
    return values


@dataclass(frozen=True, eq=False)
class MarginsJob(TileJob):
    """Finds the land and prepares its cells. A job says what to `measure` in them."""

    calendar: Calendar
    max_missing: float

    @property
    def packed(self) -> tuple[str, ...]:
        """Names for the layers of packed `Distributions`."""
        return tuple(map(str, range(sum(Distributions.sizes(self.calendar.timeline)))))

    @property
    def facts(self) -> object:
        return self.layers, self.calendar.timeline.facts, str(self.calendar), self.max_missing

    @abstractmethod
    def measure(self, cells: Cells, values: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        """The layers of the wanted cells, whose records are `values`; and the tile's counts."""

    def run(self, tile: Tile, given: np.ndarray) -> TileResult:
        calendar, inner = self.calendar, (tile.rows.inner, tile.columns.inner)
        values = without_codes(given)
        count, (_, land) = (
            count_steps(np.isfinite(values)),
            find_land(values, VARIES, self.max_missing),
        )
        counts = count_left_out(count[inner], land[inner], values.shape[-1], self.max_missing)
        counts["codes"] = int(count_codes(given, values)[inner].sum())
        values = filled = values if calendar.kept.all() else values[..., calendar.kept]
        pooled, own = land & has_seasons(values, calendar).all(axis=-1), np.zeros_like(land)
        own[inner] = True
        wanted = land & own & around(pooled)
        stack = np.full((len(self.layers), tile.rows.size, tile.columns.size), np.nan, np.float32)
        if (lacking := wanted & ~pooled).any():
            filled = _with_all_seasons(values, pooled, lacking, calendar)
        if wanted.any():
            sample = Roots.of(filled[pooled | wanted], pooled | wanted)
            cells = Cells(sample, calendar.timeline, calendar.numbers, pooled, wanted)
            found, more = self.measure(cells, values[wanted], tile)
            stack[:, wanted[inner]] = found.T
            counts.update(
                more, capped=int(sample.at_cap[wanted[pooled | wanted]].any(axis=1).sum())
            )
        marks = {"land": wanted, "filled": lacking, "no season": land & own & ~wanted}
        return TileResult(stack, {**counts, **{name: int(v.sum()) for name, v in marks.items()}})

    def report(self, counts: Mapping[str, float]) -> None:
        """Refuse a record without land, and say what is left out, borrowed or cut off."""
        note_left_out(counts, _causes(counts, self.max_missing))
        note_codes(counts["codes"])
        if counts["filled"]:
            notice(
                f"{counts['filled']:,} land cells have under {FEWEST_PER_SEASON} values at some "
                "time of the year, and take that season from their neighbours."
            )
        if counts["capped"]:
            notice(
                f"In {counts['capped']:,} cells the highest value repeats, as at an instrument's "
                "cap. No level or event there passes it, though the air itself may."
            )

    def plan(self, record: Record, attrs: Mapping[str, Any] | None = None) -> Plan[Any]:
        tile = tile_size(record.data.shape, 1 + 2 * POOLING, 1, None, span=64)
        return Plan.over(self, record.grid, len(record), dict(attrs or {}), tile=tile, halo=POOLING)

    def gather(
        self, record: Record, plan: Plan[Any], label: str = ""
    ) -> tuple[np.ndarray, Mapping[str, float]]:
        """The layers, shaped (rows, columns, layers), and the counts of all tiles."""
        ((stack, counts),) = record.engine.gather(record.data, [plan], label)
        self.report(counts)
        return np.moveaxis(stack, 0, -1), counts


def fitted_land(record: Record, max_missing: float) -> np.ndarray:
    """The cells of a record in memory that a `MarginsJob` fits."""
    calendar, whole = record.calendar, np.empty(record.shape, bool)
    land = record.land(Preparation(tau=VARIES, max_missing=max_missing))
    record.fill(lambda cells: [has_seasons(cells[:, calendar.kept], calendar).all(axis=-1)], whole)
    fitted = land & around(land & whole)
    marks = Counter({"land": fitted.sum(), "no season": (land & ~fitted).sum()})
    _causes(count_left_out(record.counts, land, len(record), max_missing) + marks, max_missing)
    return fitted


def _causes(counts: Mapping[str, float], max_missing: float) -> list[str]:
    """Why cells with values are left out. If all are, the record is refused."""
    causes = why_left_out(counts, max_missing)
    if counts["no season"]:
        causes.append(
            f"{counts['no season']:,} lack a season that others have, with no neighbour to take "
            f"it from, and a {named('bbox')} of such cells alone would leave that season out"
        )
    if not counts["land"]:
        raise InputError(f"No cell can be fitted: {'; '.join(causes) or 'choose another area'}.")
    return causes
