"""Fit every land cell's distribution tile by tile, and check it against the record's counts."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pm25map.engine.plan import Plan, Tile, TileJob, TileResult, tile_size
from pm25map.errors import InputError, notice
from pm25map.models.margins.distributions import Distributions
from pm25map.models.margins.fitting import Cells
from pm25map.models.margins.ties import GOLDEN, POOLING, Roots, around, sums_around
from pm25map.options import named
from pm25map.raster.values import without_codes
from pm25map.record.calendar import FEWEST_PER_SEASON, Calendar
from pm25map.record.land import (
    VARIES,
    cells_with_data,
    count_codes,
    count_left_out,
    count_steps,
    count_values,
    find_land,
    note_codes,
    note_left_out,
    why_left_out,
)
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline

_MOST_STEPS = 100  # the fitted chances are averaged over at most so many steps
_FEWEST_BETWEEN = 20  # values between the floor and the cap
_HIGH_RANK = 5
# Two counts disagree if they differ both by this factor and by so many standard deviations. The
# square root of a Poisson count has a standard deviation of one half.
_FACTOR, _DEVIATIONS = 1.5, 4


def poor_fits(
    fitted: Distributions, values: np.ndarray, timeline: Timeline, threshold: float | None
) -> np.ndarray:
    """Which records (cells, steps) have too few values for a tail, or pass some value far more or
    less often than their fits say: their 90th percentile, their fifth highest, or the threshold."""
    finite, steps = np.isfinite(values), values.shape[1]
    count, ordered = count_steps(finite), np.sort(values, axis=1)
    some = np.arange(steps)
    if steps > _MOST_STEPS:  # evenly spaced steps could follow one season or hour
        some = (np.arange(_MOST_STEPS) * GOLDEN % 1 * steps).astype(int)
    dated, seen = fitted.on(timeline.take(some)), finite[:, some]
    places = (0.9 * count).astype(int), (count - _HIGH_RANK).clip(0)
    tried: list[Any] = [np.take_along_axis(ordered, place[:, None], axis=1) for place in places]
    between = (values > dated.bounds.floor) & (values < dated.bounds.cap)
    poor = count_steps(between) < _FEWEST_BETWEEN
    for value in tried if threshold is None else [*tried, threshold]:
        chance = (special.ndtr(-dated.score(value)) * seen).sum(axis=1) / seen.sum(axis=1).clip(1)
        counts = chance * count, count_steps(values > value)
        fewer, more = np.minimum(*counts), np.maximum(*counts)
        poor |= (more > _FACTOR * fewer) & (2 * (more**0.5 - fewer**0.5) > _DEVIATIONS)
    return poor


def note_poor_fits(poor: float, checked: float, where: str, places: str = "cells") -> None:
    if poor:
        notice(
            f"In {poor:,.0f} of {checked:,.0f} {places} the fit disagrees with the record's own "
            f"counts, or has under {_FEWEST_BETWEEN} values to go by: see {where}."
        )


def _has_seasons(values: np.ndarray, seasons: np.ndarray) -> np.ndarray:
    """Whether records (..., steps) have enough values in each of the `Calendar.seasons`."""
    member = seasons.astype(np.float32)
    fewest = np.minimum(np.ceil(member.sum(axis=0) / 2), FEWEST_PER_SEASON)
    return np.isfinite(values).astype(np.float32) @ member >= fewest


def _with_all_seasons(
    values: np.ndarray, pooled: np.ndarray, lacking: np.ndarray, calendar: Calendar
) -> np.ndarray:
    """Fill a cell's missing season from its neighbours, with the offset from them that it has at
    other steps. Its own curve would be arbitrary in that season."""
    roots, records = np.cbrt(values[pooled]), values[lacking]
    known = np.isfinite(roots)
    total, count = (sums_around(v, pooled)[lacking] for v in (np.where(known, roots, 0), known))
    neighbours = total / np.where(count > 0, count, np.nan)
    offset = np.ma.masked_invalid(np.cbrt(records) - neighbours).mean(axis=1).filled(0)
    empty = (~_has_seasons(records, calendar.seasons) @ calendar.seasons.T) & ~np.isfinite(records)
    lowest = np.fmin.reduce(records, axis=1, keepdims=True, initial=0)
    borrowed = np.where(neighbours == 0, 0, (neighbours + offset[:, None]) ** 3).clip(lowest)
    values = values.copy()
    values[lacking] = np.where(empty, borrowed, records)
    return values


@dataclass(frozen=True, eq=False)
class MarginsJob(TileJob):
    """Finds a tile's land and prepares it for fitting. A subclass says what to `measure`."""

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
        count = count_steps(np.isfinite(values))
        land = find_land(values, VARIES, self.max_missing)[1]
        counts = count_left_out(count[inner], land[inner], values.shape[-1], self.max_missing)
        counts["codes"] = int(count_codes(given, values)[inner].sum())
        values = filled = values if calendar.kept.all() else values[..., calendar.kept]
        pooled = land & _has_seasons(values, calendar.seasons).all(axis=-1)
        in_tile = np.zeros_like(land)
        in_tile[inner] = True
        wanted = land & in_tile & around(pooled)
        stack = np.full((len(self.layers), tile.rows.size, tile.columns.size), np.nan, np.float32)
        if (lacking := wanted & ~pooled).any():
            filled = _with_all_seasons(values, pooled, lacking, calendar)
        if wanted.any():
            sample = Roots.of(filled[pooled | wanted], pooled | wanted)
            cells = Cells(sample, calendar.timeline, calendar.numbers, pooled, wanted)
            layers, more = self.measure(cells, values[wanted], tile)
            stack[:, wanted[inner]] = layers.T
            capped = sample.at_cap[wanted[pooled | wanted]].any(axis=1)
            counts.update(more, capped=int(capped.sum()))
        marks = {"land": wanted, "filled": lacking, "no season": land & in_tile & ~wanted}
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


def _survey_cells(
    kept: np.ndarray, seasons: np.ndarray, max_missing: float, records: np.ndarray
) -> tuple[Any, ...]:
    land = find_land(records, VARIES, max_missing)[1]
    complete = _has_seasons(records[:, kept], seasons).all(axis=-1)
    return *count_values(records), land, complete


def fitted_land(record: Record, max_missing: float) -> tuple[np.ndarray, np.ndarray]:
    """The cells that a `MarginsJob` fits, and those that have data."""
    calendar = record.calendar
    counts, zeros = np.empty((2, *record.shape), int)
    land, complete = np.empty((2, *record.shape), bool)
    survey = partial(_survey_cells, calendar.kept, calendar.seasons, max_missing)
    record.fill(survey, counts, zeros, land, complete)
    fitted = land & around(land & complete)
    marks = Counter({"land": fitted.sum(), "no season": (land & ~fitted).sum()})
    _causes(count_left_out(counts, land, len(record), max_missing) + marks, max_missing)
    return fitted, cells_with_data(counts, zeros)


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
