"""Every cell's distribution, fitted tile by tile."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pm25map.errors import InputError
from pm25map.estimator.devices import one_thread
from pm25map.mapping.attributes import attributes
from pm25map.mapping.options import Output
from pm25map.mapping.tiling.gathering import gather
from pm25map.mapping.tiling.plan import Plan, TileResult
from pm25map.mapping.tiling.tiles import Span, tile_size
from pm25map.margins.distributions import POOLING, Distributions, fit_distributions
from pm25map.margins.land import find_land
from pm25map.margins.options import Preparation
from pm25map.margins.years import Years, jackknife_groups
from pm25map.options import like, takes_options
from pm25map.raster.arrays import RasterLike, label_raster, standardize
from pm25map.raster.dates.calendars import Date, as_dates, fields, make_date
from pm25map.raster.grids.grid import Grid
from pm25map.risk.options import MarginOptions

NO_LAND = (
    "No cell has values that vary, in all its seasons, with few enough steps missing: choose "
    "another area, or raise --max-missing."
)
_FEWEST_PER_SEASON = 3


@dataclass(frozen=True, eq=False)
class Tile:
    """The land cells of a tile and of its halo."""

    years: Years
    land: np.ndarray
    cells: np.ndarray
    """Their records, shaped (cells, steps)."""
    inner: tuple[slice, slice]

    @cached_property
    def own(self) -> np.ndarray:
        """Which of the cells are not of the halo."""
        inside = np.zeros(self.land.shape, bool)
        inside[self.inner] = True
        return inside[self.land]

    def fit(self, steps: np.ndarray | slice = slice(None)) -> Distributions:
        """The distributions of the tile's own cells, from these steps alone."""
        whole = self.years.timeline
        timeline = whole.at(
            whole.elapsed[steps], None if whole.phase is None else whole.phase[steps]
        )
        years = self.years.numbers[steps]
        return fit_distributions(self.cells[:, steps], self.land, timeline, years)[self.own]

    def with_replicates(self) -> Iterator[Distributions]:
        """The fit, and then one without each of the jackknife's groups of years."""
        groups = jackknife_groups(self.years.numbers)
        yield self.fit()
        yield from (self.fit(groups != group) for group in np.unique(groups))


@dataclass(frozen=True, eq=False)
class MarginsJob:
    """Its layers are the packed `Distributions`. Other jobs replace `layers` and `measure`."""

    years: Years
    max_missing: float

    @property
    def layers(self) -> tuple[str, ...]:
        return tuple(map(str, range(sum(Distributions.sizes(self.years.timeline)))))

    @property
    def facts(self) -> object:
        return self.layers, self.years.timeline.facts, str(self.years), self.max_missing

    def measure(self, tile: Tile) -> tuple[np.ndarray, dict[str, float]]:
        """The layers of the tile's own cells, shaped (cells, layers), and its counts."""
        return tile.fit().pack(), {}

    @one_thread()
    def run(
        self, values: np.ndarray, rows: Span, columns: Span, inside: np.ndarray | None
    ) -> TileResult:
        _, land = find_land(values, Preparation().tau, self.max_missing)
        seasons = self.years.part_of_year(self.years.timeline)[:, None] == self.years.seasons
        seen = np.isfinite(values[land]).astype(np.float32) @ seasons.astype(np.float32)
        land[land] = seen.min(axis=1) >= _FEWEST_PER_SEASON
        tile = Tile(self.years, land, values[land], (rows.inner, columns.inner))
        stack = np.full((len(self.layers), rows.size, columns.size), np.nan, np.float32)
        counts: dict[str, float] = {}
        if tile.own.any():
            found, counts = self.measure(tile)
            stack[:, land[tile.inner]] = found.T
        return TileResult(stack, {**counts, "land": int(tile.own.sum())})

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        return result

    def plan(self, raster: xr.DataArray, attrs: Mapping[str, Any] | None = None) -> Plan[Any]:
        tile = tile_size(raster.shape, 1 + 2 * POOLING, 1, None, span=64)
        return Plan.over(
            self, Grid.of(raster), len(raster), dict(attrs or {}), tile=tile, halo=POOLING
        )

    def gather(self, raster: xr.DataArray, label: str = "") -> tuple[np.ndarray, np.ndarray]:
        """Which cells are land, and their layers, shaped (cells, layers)."""
        stack, counts = gather(raster, self.plan(raster), label=label)
        if not counts["land"]:
            raise InputError(NO_LAND)
        land = np.isfinite(stack[0])
        return land, np.ascontiguousarray(stack[:, land].T)

    def distributions(
        self, raster: xr.DataArray, label: str = ""
    ) -> tuple[np.ndarray, Distributions]:
        land, packed = self.gather(raster, label)
        return land, Distributions.unpack(packed, self.years.timeline)


class Margins:
    """Each land cell's distribution, with its season and trend. See `fit_margins`."""

    def __init__(self, raster: xr.DataArray, options: MarginOptions, label: str = "") -> None:
        self._years, self._grid, self._name = Years.of(raster), Grid.of(raster), raster.name
        job = MarginsJob(self._years, options.max_missing)
        self._land, self._fitted = job.distributions(raster, label)
        self._attrs = {"source": attributes("", raster, {})["source"]}
        self._attrs |= {key: raster.attrs[key] for key in ("units",) if key in raster.attrs}

    def __repr__(self) -> str:
        return f"<Margins of {len(self._fitted.zero):,} cells, fitted to {self._years}>"

    def quantile(self, p: float, time: Any = None, *, extrapolate: bool = False) -> xr.DataArray:
        """The value that each cell stays at or below with probability `p`.

        Parameters
        ----------
        p
            Between 0 and 1.
        time
            A date or several, as text, datetimes or a time coordinate. By default the record's.
        extrapolate
            Continue the trend beyond the record, in place of holding it at the nearer end.

        Returns
        -------
        DataArray
            Of (time, lat, lon) or (time, y, x) in the data's units; without time for one date.
        """
        if not (isinstance(p, float | np.floating) and 0 < p < 1):
            raise InputError(f"p is {p!r}: give one probability between 0 and 1, such as 0.99.")
        dates = list(self._years.dates) if time is None else self._dates(time)
        self._years.note_beyond([date.year for date in dates], extrapolate)
        dated = self._fitted.on(self._years.at(dates, extrapolate))
        values = np.full((len(dates), *self._land.shape), np.nan, np.float32)
        values[:, self._land] = dated.value(special.ndtri(p)).T
        attrs = {**self._attrs, "long_name": f"{p:g} quantile"}
        result = label_raster(values, self._grid, dates, self._name, attrs)
        return result[0] if time is not None and not np.ndim(time) else result

    def _dates(self, time: Any) -> list[Date]:
        given, calendar = np.ravel(np.asarray(time)), self._years.dates[0].calendar
        try:
            if given.size and given.dtype.kind in "MOU":
                dates = as_dates(given) or as_dates(pd.to_datetime(given, format="ISO8601").values)
                if dates:
                    return [make_date(*fields(date), calendar=calendar) for date in dates]
        except (ValueError, TypeError):
            pass
        raise InputError(f'time is {str(time)[:60]!r}: give dates, such as "2020-11".')


@dataclass(frozen=True, kw_only=True)
class _Options(MarginOptions):
    progress: bool = like(Output, "progress")


@takes_options(_Options)
def fit_margins(raster: RasterLike, options: _Options) -> Margins:
    """Fit each cell's distribution: a season, a trend, and a tail shared with its neighbours.

    These are the margins behind `levels` and `exposure`. Read them with `.quantile(p, time)`.

    Parameters
    ----------
    raster
        Dated steps on a regular grid, over five years or more.
    {options}

    Returns
    -------
    Margins
        The distributions, in memory.

    Examples
    --------
    >>> margins = pm25map.fit_margins(raster[:, :8, :8])
    >>> margins.quantile(0.99, time=["2020-01", "2020-07"]).shape
    (2, 8, 8)
    """
    return Margins(standardize(raster), options, "Fitting margins" * options.progress)
