"""Every land cell's distribution, fitted tile by tile."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from pm25map.engine.gathering import gather
from pm25map.engine.plan import Plan, Tile, TileJob, TileResult
from pm25map.engine.tiles import tile_size
from pm25map.errors import InputError
from pm25map.models.jackknife import jackknife_groups
from pm25map.models.margins.distributions import (
    POOLING,
    Distributions,
    fit_distributions,
    sums_around,
)
from pm25map.notices import notice
from pm25map.options import named
from pm25map.record.calendar import Calendar
from pm25map.record.land import find_land
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_FEWEST_PER_SEASON = 3


def around(cells: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(cells, 2 * POOLING + 1, mode="constant")


def has_seasons(values: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Whether records (..., steps) have enough values in each of the calendar's seasons."""
    member = calendar.part_of_year(calendar.timeline)[:, None] == calendar.seasons
    return np.isfinite(values).astype(np.float32) @ member.astype(np.float32) >= _FEWEST_PER_SEASON


@dataclass(frozen=True, eq=False)
class Cells:
    """A tile and its halo, ready to be fitted."""

    calendar: Calendar
    values: np.ndarray
    """Shaped (rows, columns, steps), with the seasons that a cell lacks filled in."""
    pooled: np.ndarray
    """The land that has all seasons."""
    wanted: np.ndarray

    def fit(self, steps: np.ndarray | slice = slice(None)) -> Distributions:
        """The distributions of the wanted cells, from these steps alone."""
        whole, pooled = self.calendar.timeline, self.pooled & around(self.wanted)
        phase = None if whole.phase is None else whole.phase[steps]
        timeline, years = whole.at(whole.elapsed[steps], phase), self.calendar.numbers[steps]
        records = self.values[pooled | self.wanted][:, steps]
        return fit_distributions(records, pooled, self.wanted, timeline, years)

    def replicates(self) -> Iterator[Distributions]:
        """A fit without each of the jackknife's groups of years."""
        groups = jackknife_groups(self.calendar.numbers)
        return (self.fit(groups != group) for group in np.unique(groups))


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
    season = calendar.part_of_year(calendar.timeline)[:, None] == calendar.seasons
    empty = (~has_seasons(own, calendar) @ season.T) & ~np.isfinite(own)
    values = values.copy()
    values[lacking] = np.where(empty, (theirs + offset[:, None]).clip(0) ** 3, own)
    return values


@dataclass(frozen=True, eq=False)
class MarginsJob(TileJob):
    """Its layers are the packed `Distributions`. Other jobs replace `layers` and `measure`."""

    calendar: Calendar
    max_missing: float

    @property
    def layers(self) -> tuple[str, ...]:
        return tuple(map(str, range(sum(Distributions.sizes(self.calendar.timeline)))))

    @property
    def facts(self) -> object:
        return self.layers, self.calendar.timeline.facts, str(self.calendar), self.max_missing

    def measure(self, cells: Cells, values: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        """The layers of the wanted cells, whose records are `values`; and the tile's counts."""
        return cells.fit().pack(), {}

    def run(self, tile: Tile, values: np.ndarray) -> TileResult:
        _, land = find_land(values, Preparation.tau, self.max_missing)
        pooled, own = land & has_seasons(values, self.calendar).all(axis=-1), np.zeros_like(land)
        own[inner := (tile.rows.inner, tile.columns.inner)] = True
        wanted = land & own & around(pooled)
        stack = np.full((len(self.layers), tile.rows.size, tile.columns.size), np.nan, np.float32)
        counts: dict[str, float] = {}
        filled = values
        if (lacking := wanted & ~pooled).any():
            filled = _with_all_seasons(values, pooled, lacking, self.calendar)
        if wanted.any():
            cells = Cells(self.calendar, filled, pooled, wanted)
            found, counts = self.measure(cells, values[wanted], tile)
            stack[:, wanted[inner]] = found.T
        marks = {"land": wanted, "filled": lacking, "left out": land & own & ~wanted}
        return TileResult(stack, counts | {name: int(v.sum()) for name, v in marks.items()})

    def report(self, counts: Mapping[str, float]) -> None:
        """Refuse a record without land, and say which cells lack a season."""
        check_land(counts["land"])
        if counts["filled"] or counts["left out"]:
            notice(
                f"{counts['filled'] + counts['left out']:,} land cells have under "
                f"{_FEWEST_PER_SEASON} values at some time of the year. {counts['filled']:,} take "
                f"that season from their neighbours, and {counts['left out']:,} have none that "
                "can give it, so are left out."
            )

    def plan(self, record: Record, attrs: Mapping[str, Any] | None = None) -> Plan[Any]:
        tile = tile_size(record.data.shape, 1 + 2 * POOLING, 1, None, span=64)
        return Plan.over(self, record.grid, len(record), dict(attrs or {}), tile=tile, halo=POOLING)

    def gather(self, record: Record, plan: Plan[Any], label: str = "") -> np.ndarray:
        """The layers, shaped (rows, columns, layers)."""
        ((stack, counts),) = gather(record.data, [plan], label=label)
        self.report(counts)
        return np.moveaxis(stack, 0, -1)


def fitted_land(record: Record, max_missing: float) -> np.ndarray:
    """The cells of a record in memory that a `MarginsJob` fits."""
    land, whole = record.land(Preparation(max_missing=max_missing)), np.empty(record.shape, bool)
    record.fill(lambda cells: [has_seasons(cells, record.calendar).all(axis=-1)], whole)
    check_land((land & whole).sum())
    return land & around(land & whole)


def check_land(cells: float) -> None:
    if not cells:
        raise InputError(
            "No cell has values that vary, in all its seasons, with few enough steps missing: "
            f"choose another area, or raise {named('max_missing')}."
        )
