"""The catalogue of a record's episodes."""

from functools import cached_property
from typing import Any

import geopandas
import numpy as np
import pandas as pd
from scipy import special

from pm25map.analyses.common.analysis import Result
from pm25map.analyses.common.areas import Weighing, outline, population_of
from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.episodes import COLUMNS, EpisodeOptions
from pm25map.analyses.episodes.gaps import LONGEST_GAP, fill_short_gaps, in_short_gap
from pm25map.analyses.episodes.rates import Rates, current_rates
from pm25map.analyses.episodes.thresholds import Thresholds
from pm25map.analyses.episodes.tracking import Tracker
from pm25map.errors import InputError, notice
from pm25map.io.raster import crs
from pm25map.io.raster.dates import Season, cadence, usual_days
from pm25map.io.raster.population import Population
from pm25map.io.results.legends import spell_units
from pm25map.options import named
from pm25map.record.record import Record
from pm25map.units import MICROGRAMS, in_micrograms

_LEAST_CELLS = 3.5  # which is four, though their areas differ a little
_SKIPPED = 1.5  # times the usual interval
_LOPSIDED = 0.75  # the share of the worst episodes in one half of the record
_USUAL = 0.25  # of all values: so many above the threshold are no episodes


def check(record: Record, options: EpisodeOptions) -> tuple[Thresholds, Population | None]:
    """Refuse all that can be seen without the values."""
    record.check_size()
    if not record.dates or len(record) < 2:
        raise InputError(
            "Episodes need two or more dated steps: give a longer record, or its dates, as in "
            f"{named('dates', '2010-01', '1month')}."
        )
    return Thresholds.asked(record, options), population_of(options, record.grid)


class Catalogue:
    """All the episodes of a record. Arrays over cells are flattened to one dimension."""

    def __init__(
        self,
        record: Record,
        options: EpisodeOptions,
        thresholds: Thresholds,
        people: np.ndarray | None = None,
    ) -> None:
        self.record, self.options, self.people = record, options, people
        self.excess, dates, grid = thresholds.excess(record), record.dates or [], record.grid
        self.km2 = grid.cell_areas_km2(grid.y, grid.x).ravel()
        has_values = ~np.isnan(np.fmax.reduce(self.excess, axis=1))
        if not has_values.any():
            raise InputError("No cell has enough values that vary: choose another area, or period.")

        starts = np.array([(date - dates[0]).total_seconds() / 86400 for date in dates])
        lengths = np.full(len(dates), usual_days(dates))
        if cadence(dates) == "monthly":
            lengths[:] = [date.daysinmonth for date in dates]
        self.filled = fill_short_gaps(self.excess, starts, lengths)
        """How many hidden values are taken to be high."""
        self.days = lengths * (has_values | in_short_gap(has_values, starts, lengths))
        """The length of each step, or 0 for one in a long run of steps without values."""
        intervals, skipped = np.diff(starts), np.diff(starts) - lengths[:-1]
        adjacent, covered = intervals < _SKIPPED * lengths[:-1], self.days > 0
        joined = (adjacent | (skipped <= LONGEST_GAP)) & covered[:-1] & covered[1:]
        self.joined = np.pad(joined, 1)
        """Whether each step follows on from the one before; then False, for the end."""
        self.absent_days = np.pad(skipped * (joined & ~adjacent), (1, 0))
        """The days of a short run of absent dates before each step."""

    @cached_property
    def min_area(self) -> float:
        given, used = self.options.min_area, self.record.counts.ravel() > 0
        return _LEAST_CELLS * float(np.median(self.km2[used])) if given is None else given

    @cached_property
    def years(self) -> np.ndarray:
        """The year, or season, of each step."""
        return Season.of(self.record.data).years(self.record.dates or [])

    @cached_property
    def exposure(self) -> np.ndarray:
        """The share of each year, or season, that the record covers. Months that a long record
        never has are no part of its year."""
        dates, months = self.record.dates or [], len(Season.of(self.record.data).months)
        if (dates[-1] - dates[0]).days > 365 and usual_days(dates) <= 31:
            months = len({date.month for date, days in zip(dates, self.days, strict=True) if days})
        days = np.bincount(self.years - self.years[0], self.days + self.absent_days)
        return days / (365.25 / 12 * months)

    @property
    def length(self) -> float:
        """In years, or seasons."""
        return float(self.exposure.sum())

    @cached_property
    def steps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        positions, overlap = self.record.positions.reshape(-1, 3), self.options.min_overlap
        tracker = Tracker(self.record.grid, self.km2, positions, self.min_area, overlap)
        return tracker.follow(self.excess, self.joined[:-1])

    @cached_property
    def table(self) -> pd.DataFrame:
        """Worst first, indexed by the episodes' numbers. Steps and cells are given as indices."""
        values, rows = self.record.load().reshape(self.excess.shape), []
        people = self.km2 if self.people is None else self.people
        for step, (cells, numbers) in enumerate(self.steps):
            present, episode = np.unique(numbers, return_inverse=True)
            excess, peak = self.excess[step, cells], np.full(len(present), -np.inf)
            np.fmax.at(peak, episode, high := values[step, cells].astype(float))
            peak_cell, at_peak = np.zeros(len(present)), high == peak[episode]
            peak_cell[episode[at_peak]] = cells[at_peak]
            dose = excess * self.days[step]
            if absent := self.absent_days[step]:  # as `fill_short_gaps` does for hidden values
                dose += absent * np.fmax(np.minimum(excess, self.excess[step - 1, cells]), 0)
            sums = (
                self.km2[cells] * (excess > 0),
                people[cells] * (excess > 0),
                people[cells] * dose,
            )
            totals = (np.bincount(episode, summand) for summand in sums)
            rows.append([present, np.full(len(present), step), peak, peak_cell, *totals])
        names = "number", "step", "peak", "cell", "area_km2", "people", "severity"
        every = pd.DataFrame(dict(zip(names, np.hstack(rows), strict=True)))
        every = every.astype(dict.fromkeys(("number", "step", "cell"), int))
        table = (groups := every.groupby("number")).agg(
            first=("step", "min"),
            last=("step", "max"),
            **{name: (name, "max") for name in ("peak", "area_km2", "people")},
            severity=("severity", "sum"),
        )
        table[["step", "cell"]] = every.loc[groups["peak"].idxmax(), ["step", "cell"]].to_numpy()
        ends = np.cumsum(self.days + self.absent_days)
        table["duration_days"] = ends[table["last"]] - (ends - self.days)[table["first"]]
        seen = table[np.isfinite(table["peak"])]  # hidden values alone make no episode
        return seen.sort_values("severity", ascending=False, kind="stable")

    @cached_property
    def rates(self) -> Rates:
        year = self.years[self.table["first"]] - self.years[0]
        return current_rates(self.table["severity"].to_numpy(), year, self.exposure)

    def return_periods(self) -> dict[str, np.ndarray]:
        """The columns about rarity. A record of under a year has no return periods."""
        severity, year = self.table["severity"].to_numpy(), 1 if self.length > 0.95 else np.nan
        count = np.searchsorted(-severity, -severity, side="right")
        return {
            "return_period": year / self.rates.rate,
            "return_period_lower": year / self.rates.upper,
            "return_period_upper": year / self.rates.lower,
            "return_period_observed": year * self.length / count,
            "beyond_record": severity == severity.max(initial=0),
        }

    def trend(self) -> str:
        """A sentence, if the worst episodes are not spread over the record."""
        rates = self.rates
        if rates.first_year:
            share = self.exposure[rates.first_year :].sum() / self.length
            return (
                f"The trend is to {'more' if rates.recent > share * rates.tested else 'fewer'} "
                f"episodes: {rates.recent} of the worst {rates.tested} came in the years from "
                f"{self.years[0] + rates.first_year}, and return periods are for those years."
            )
        early = int((self.table["first"].iloc[: rates.tested] < len(self.record) / 2).sum())
        most = max(early, rates.tested - early)
        by_chance = special.bdtr(rates.tested - most, rates.tested, 0.5)
        if self.length < 2 or most < _LOPSIDED * rates.tested or not by_chance < 0.05:
            return ""
        return (
            f"{most} of the worst {rates.tested} came in the record's "
            f"{'first' if most == early else 'second'} half. These years cannot tell a trend from "
            "a few bad years, so return periods are for the whole record."
        )

    def cells_of(self, number: int, first: int, last: int) -> np.ndarray:
        """The cells that passed the threshold in some steps of an episode, perhaps repeated."""
        passed = []
        for step, (cells, numbers) in enumerate(self.steps[first : last + 1], start=first):
            inside = cells[numbers == number]
            passed.append(inside[self.excess[step, inside] > 0])
        return np.concatenate(passed)

    def is_cut_short(self, number: int, first: int, last: int) -> bool:
        """Whether most of it is unseen just before its first step, or just after its last."""
        if not (self.joined[first] and self.joined[last + 1]):
            return True
        if self.absent_days[first] or self.absent_days[last + 1]:
            return True
        for step, beyond in ((first, first - 1), (last, last + 1)):
            cells, numbers = self.steps[step]
            if np.isnan(self.excess[beyond, cells[numbers == number]]).mean() >= 0.5:
                return True
        return False


def compute(record: Record, options: EpisodeOptions) -> Result:
    (thresholds, population), grid = check(record, options), record.grid
    used, people = record.counts > 0, None
    if population is not None and used.any():
        whole, people = Weighing(grid, used, used, population).whole(), np.zeros(used.size)
        people[np.flatnonzero(used)[whole.cells]] = whole.weights
    catalogue = Catalogue(record, options, thresholds, people)
    excess, values = catalogue.excess, record.counts.sum()
    high = sum(np.count_nonzero(step > 0) for step in excess)
    inside = sum((e[c] > 0).sum() for e, (c, _) in zip(excess, catalogue.steps, strict=True))
    if high > _USUAL * values and not thresholds.of_anomalies:
        notice(
            f"{high / values:.0%} of the values are above the threshold, so episodes may run for "
            f"seasons or years: raise it, or give {named('quantile', 0.95)} in its place."
        )

    factor = in_micrograms(record.units)
    units = spell_units(MICROGRAMS if factor else record.units) or "the data's units"
    worst = _rows(catalogue, factor or 1)
    words = {"units": units, "weights": "km²" if people is None else "people"}
    settings = {
        "pm25map_kind": "episodes",
        "thresholds": thresholds.words(record),
        "min_area": catalogue.min_area,
        "min_overlap": options.min_overlap,
        "count": len(catalogue.table),
        "share_left_out": float(1 - inside / high) if high else 0.0,
        "cells_left_out": int((used.ravel() & np.isnan(np.fmax.reduce(excess))).sum()),
        "values_filled": catalogue.filled,
        "record_years": catalogue.length,
        "rates_since": int(catalogue.years[0]) + catalogue.rates.first_year,
        "trend": catalogue.trend() or None,
        "cadence": cadence(record.dates or []),
        "bounds": grid.bounds,
        "shape": grid.shape,
        "columns": {
            name: about.long_name + f" ({about.units.format(**words)})" * (about.units != "1")
            for name, about in COLUMNS.items()
            if name in worst
        },
        **words,
    }
    worst.attrs = attributes(f"Episodes of {record.name}", record, settings, options.population)
    return Result(worst)


def _rows(catalogue: Catalogue, factor: float) -> geopandas.GeoDataFrame:
    """The worst episodes, with their concentrations times a factor."""
    grid, table = catalogue.record.grid, catalogue.table[: catalogue.options.top]
    times = catalogue.record.data["time"].values
    times = times if times.dtype.kind == "M" else times.astype(str)  # of a model's calendar
    row, column = np.divmod(table["cell"].to_numpy(), grid.shape[1])
    lon, lat = grid.x[column], grid.y[row]
    if not grid.geographic:
        lon, lat = crs.transformer(grid.wkt, crs.WGS84).transform(lon, lat)
    spans = [*table[["first", "last"]].itertuples()]
    columns: dict[str, Any] = {
        "rank": 1 + np.arange(len(table)),
        "start": times[table["first"]],
        "end": times[table["last"]],
        "duration_days": table["duration_days"].round(6),
        "peak": (factor * table["peak"]).astype(np.float32),
        "peak_date": times[table["step"]],
        "peak_lon": np.round(lon, 6),
        "peak_lat": np.round(lat, 6),
        "area_km2": table["area_km2"].round(4),
        **({} if catalogue.people is None else {"people": table["people"].round()}),
        "severity": factor * table["severity"],
        **{name: column[: len(table)] for name, column in catalogue.return_periods().items()},
        "cut_short": np.array([catalogue.is_cut_short(*span) for span in spans], bool),
    }
    shapes = [outline(catalogue.cells_of(*span), grid) for span in spans]
    plain = {name: np.asarray(column) for name, column in columns.items()}
    return geopandas.GeoDataFrame(plain, geometry=shapes, crs=grid.wkt)
