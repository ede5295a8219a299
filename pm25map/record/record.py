"""The record that every analysis starts from."""

import math
from bisect import bisect
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from pm25map.argument_types import Place
from pm25map.engine.cluster import in_threads
from pm25map.engine.engine import BlockFunction, CellBlock, Engine, is_large
from pm25map.engine.plan import Sample, Tile
from pm25map.errors import InputError
from pm25map.io.descriptions import quantity_of
from pm25map.monitors.arrays import clean_monitors, distances_km, has_sites
from pm25map.options import named
from pm25map.raster import crs
from pm25map.raster.arrays import NEEDS_RASTER, RasterLike, standardize
from pm25map.raster.dates import Date, Season, dates_of
from pm25map.raster.grid import Grid
from pm25map.raster.values import without_codes
from pm25map.record.calendar import FEWEST_STEPS, Calendar
from pm25map.record.land import count_codes, count_steps, find_land
from pm25map.record.options import Preparation
from pm25map.record.places import cell_at, coordinates_of
from pm25map.record.preparation import Ranks, uniform_ranks
from pm25map.record.timeline import Timeline

Made = TypeVar("Made")

MOST_VALUES = 400_000_000
"""The most values that a record may have to be held in memory."""
_BLOCKS, _FEWEST_YEARS = 20, 4  # blocks of steps stand for the years of a record with fewer
_VALUES_AT_ONCE = 500_000
_SMALL = 2_000_000  # values, which are kept once they are read


class Record:
    """Clean data of (time, y, x), or of (time, site) with `lon` and `lat`, and all that follows
    from them alone. Each part is worked out when it is first asked for, and then kept.

    A raster's values are reached through the `engine`, so that it may have any size.
    """

    def __init__(self, data: xr.DataArray, engine: Engine | None = None) -> None:
        self.data, self.shape, self.engine = data, data.shape[1:], engine or Engine()
        self.codes = 0
        """How many values are codes for a missing one. `over_cells` and `fill` count them."""
        self._made: dict[Callable[..., Any], tuple[Any, Any]] = {}

    @classmethod
    def of(cls, raster: RasterLike) -> "Record":
        return cls(clean_monitors(raster) if has_sites(raster) else standardize(raster))

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, index: Any) -> "Record":
        """Some steps, and perhaps some cells, as a record of their own."""
        return Record(self.data[index], self.engine)

    @contextmanager
    def running_on(self, engine: Engine) -> Iterator[None]:
        """Let one analysis of a shared record have its own cluster and folder of work."""
        before, self.engine = self.engine, engine
        try:
            yield
        finally:
            self.engine = before

    @property
    def name(self) -> str:
        unnamed = "monitors" if self.has_sites else "a raster"
        return quantity_of(self.data.name, self.data.attrs) or unnamed

    @property
    def has_sites(self) -> bool:
        """Whether it is of monitors."""
        return has_sites(self.data)

    @cached_property
    def distances(self) -> np.ndarray:
        """In km, between each two sites."""
        return distances_km(self.data)

    @property
    def max_missing(self) -> float:
        """That option's default. Monitors come and go, so a site needs only
        `FEWEST_STEPS` values, or half of the steps of a short record."""
        return max(1 - FEWEST_STEPS / len(self), 0.5) if self.has_sites else Preparation.max_missing

    @property
    def units(self) -> str:
        return str(self.data.attrs.get("units", ""))

    @cached_property
    def grid(self) -> Grid:
        if self.has_sites:
            raise InputError(NEEDS_RASTER)
        return Grid.of(self.data)

    @cached_property
    def positions(self) -> np.ndarray:
        """Where the cells or sites are, in km from the Earth's centre, shaped (*shape, 3)."""
        if self.has_sites:
            lon, lat = self.data["lon"].values, self.data["lat"].values
        else:
            lon, lat = np.meshgrid(self.grid.x, self.grid.y)
            if not self.grid.geographic:
                lon, lat = crs.transformer(self.grid.wkt, crs.WGS84).transform(lon, lat)
        return crs.sphere_positions(*np.nan_to_num([lon, lat], posinf=0, neginf=0))

    @cached_property
    def dates(self) -> list[Date] | None:
        return dates_of(self.data)

    @cached_property
    def timeline(self) -> Timeline:
        """Each step's place in the record and in its year, for the trend and the season."""
        return Timeline.of(self.data)

    @cached_property
    def calendar(self) -> Calendar:
        """The years and their steps. A record without dates, or a short one, is refused."""
        return Calendar.of(self.dates, self.steps_with_values())

    def steps_with_values(self) -> np.ndarray:
        """Which steps have a value in any cell, as far as the calendar needs to know.

        A season or an hour that is always empty is also empty in the last year. So for a large
        record on disk, the other years are read only if the last year has an empty step.
        """
        if self.data.size <= _SMALL:
            self.load()
        values = self.data.data
        if self.data.chunks and self.dates:
            last_year = bisect(self.dates, self.dates[-1] - timedelta(days=365))
            if _has_values(values[last_year:]).all():
                return np.ones(len(self), bool)
        return _has_values(values)

    @property
    def has_years(self) -> bool:
        return len({*Season.of(self.data).years(self.dates or ())}) >= _FEWEST_YEARS

    @cached_property
    def years(self) -> np.ndarray:
        """Each step's year or, unless the record `has_years`, the number of its block. A season
        across the new year is of one year."""
        if self.dates and self.has_years:
            return Season.of(self.data).years(self.dates)
        return 1 + np.arange(len(self)) * _BLOCKS // len(self)

    def cell_at(self, at: Place) -> tuple[int, ...]:
        """The row and column of the cell that holds a place, or the number of the nearest site."""
        if not self.has_sites:
            return cell_at(self.grid, at)
        return (int(distances_km(self.data, *coordinates_of(at, crs.WGS84)).argmin()),)

    def check_size(self) -> None:
        if self.data.size > MOST_VALUES:
            raise InputError(
                f"This analysis holds its record in memory, and {self.data.size:,} values pass "
                f"the limit of {MOST_VALUES:,}: choose a part with {named('bbox')} or "
                f"{named('time')}, or use {named('coarsen')}."
            )

    def load(self) -> np.ndarray:
        """The values, shaped as `data`. They are read once, and later jobs find them in memory."""
        self.check_size()
        if self.data.chunks:
            self.data = self.data.compute()
        return self.data.values

    def load_if_small(self) -> None:
        """Read a raster that fits in memory, so that later passes need not read it again."""
        if not is_large(self.data):
            self.load()

    def once(self, make: Callable[..., Made], *arguments: Hashable) -> Made:
        """`make(self, *arguments)`. Its latest result is kept, for the next analysis that asks."""
        if make not in self._made or self._made[make][0] != arguments:
            self._made.pop(make, None)
            self._made[make] = arguments, make(self, *arguments)
        return self._made[make][1]

    @cached_property
    def counts(self) -> np.ndarray:
        """How many values each cell has."""
        counts = np.empty(self.shape, int)
        self.fill(lambda cells: [count_steps(np.isfinite(cells))], counts)
        return counts

    def land(self, preparation: Preparation) -> np.ndarray:
        """Which cells have enough values, and vary enough, to be used."""
        return self.once(_land, preparation.tau, preparation.max_missing)

    def ranks(self, preparation: Preparation) -> Ranks:
        """Each cell's ranks, after any season and trend are removed."""
        self.timeline.check(preparation)
        return self.once(_ranks, preparation.preparation)

    def over_cells(self, function: BlockFunction, label: str) -> list[CellBlock]:
        """One pass over a raster: see `Engine.over_cells`. Codes for missing values are NaN."""
        self.load_if_small()
        blocks = self.engine.over_cells(self.data, partial(_without_codes, function), label)
        self.codes = sum(int(block.read("code count")) for block in blocks)
        return blocks

    def fill(
        self, work: Callable[[np.ndarray], Any], *results: np.ndarray, larger: int = 1
    ) -> None:
        """Fill arrays shaped (*shape, ...) with what `work` makes of records (cells, steps),
        in which codes for missing values are NaN. It gets `larger` times as many as usual."""
        if not self.has_sites and (is_large(self.data) or self.engine.has_cluster):
            for block in self.over_cells(partial(_of_records, work), "Reading cells"):
                for number, result in enumerate(results):
                    part = result[block.cells]
                    part[...] = block.read(str(number)).reshape(part.shape)
            return
        values, count = self.load().reshape(len(self), -1), math.prod(self.shape)
        flat = [result.reshape(count, *result.shape[len(self.shape) :]) for result in results]

        def fill_cells(cells: slice) -> int:
            given = values[:, cells].T.copy()
            records = without_codes(given)
            codes = int(count_codes(given, records).sum())
            for result, computed in zip(flat, work(records), strict=True):
                result[cells] = computed
            return codes

        size = max(larger * _VALUES_AT_ONCE // len(self), 1)
        starts = range(0, count, size)
        pieces = (partial(fill_cells, slice(start, start + size)) for start in starts)
        self.codes = sum(in_threads(pieces))


def _without_codes(function: BlockFunction, tile: Tile, values: np.ndarray) -> Sample:
    clean = without_codes(values)
    return {**function(tile, clean), "code count": count_codes(values, clean).sum()}


def _of_records(work: Callable[[np.ndarray], Any], _: Tile, values: np.ndarray) -> Sample:
    arrays = work(values.reshape(-1, values.shape[-1]))
    return {str(number): array for number, array in enumerate(arrays)}


def _has_values(values: Any) -> np.ndarray:
    cells = tuple(range(1, values.ndim))
    if isinstance(values, np.ndarray):
        return ~np.isnan(np.fmax.reduce(values, axis=cells))  # which makes no copy
    return np.isfinite(values).any(axis=cells).compute()


def _land(record: Record, tau: float, max_missing: float) -> np.ndarray:
    land = np.empty(record.shape, bool)
    record.fill(lambda cells: find_land(cells, tau, max_missing)[1:], land)
    return land


def _ranks(record: Record, preparation: Preparation) -> Ranks:
    ranks = Ranks(np.empty((*record.shape, len(record)), np.float32), np.empty(record.shape))
    record.fill(partial(uniform_ranks, preparation=preparation, timeline=record.timeline), *ranks)
    return ranks
