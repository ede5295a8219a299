"""`exposure`: how much of an area, or how many of its people, are above a threshold at once.

Each area is represented by a sample of its cells. Their margins turn the threshold into Gaussian
scores, and the regional copula is simulated to see how many of them pass it together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from scipy import sparse
from tqdm import tqdm

from pm25map.analyses.common.amounts import note_threshold, threshold_asked, year_asked
from pm25map.analyses.common.analysis import Analysis, Result
from pm25map.analyses.common.areas import (
    Area,
    Weighing,
    features_of,
    population_of,
    share_matrix,
    weights_in_block,
)
from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.exposure import QUESTION, ExposureOptions
from pm25map.analyses.exposure.held_out import held_out
from pm25map.analyses.exposure.results import exposure_table, label_exposure
from pm25map.analyses.exposure.summary import summarize
from pm25map.engine.cluster import in_threads
from pm25map.engine.plan import Sample, Tile
from pm25map.errors import InputError
from pm25map.io.results.events import EventSet, check_room
from pm25map.models.jackknife import jackknife_fits, jackknife_groups
from pm25map.models.margins.distributions import Distributions
from pm25map.models.margins.fitting import Cells
from pm25map.models.margins.job import MarginsJob, fitted_land, note_poor_fits, poor_fits
from pm25map.models.regional.copula import (
    CensoredScores,
    CensoredTail,
    GaussianTail,
    Tail,
    sample_cells,
)
from pm25map.models.regional.model import CellRecords, RegionalModel
from pm25map.models.regional.simulation import (
    SHARES,
    Simulator,
    area_noise,
    rates_of,
    rates_with_interval,
)
from pm25map.options import named, takes_options
from pm25map.raster.arrays import RasterLike
from pm25map.record.calendar import Calendar, Year
from pm25map.record.record import Record

_CENSORED_SHARE = 0.5  # an area with more of its weight in `mostly_tied` cells is censored
_MOST_VALUES_FOR_EVENTS = 400_000_000
_EVENT_VALUES_AT_ONCE = 24_000_000


@dataclass(frozen=True, eq=False)
class _LimitsJob(MarginsJob):
    """For the cells `inside` the plan: whether the fit is poor, and the threshold's Gaussian score
    by fit and then by season. If `everywhere`, also each land cell's widening and distribution."""

    asked: int
    year: Year
    threshold: float
    everywhere: bool

    @property
    def limits(self) -> int:
        return len(jackknife_fits(jackknife_groups(self.calendar.numbers))) * len(self.year.steps)

    @property
    def layers(self) -> tuple[str, ...]:
        margins = ("widening", *self.packed) if self.everywhere else ()
        return "poor", *(f"limit {number}" for number in range(self.limits)), *margins

    @property
    def facts(self) -> object:
        return super().facts, self.asked, self.year.timeline.facts, self.threshold

    def measure(self, cells: Cells, values: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        layers = np.full((len(values), len(self.layers)), np.nan)
        inside = np.zeros_like(cells.wanted)
        inside[tile.rows.inner, tile.columns.inner] = tile.inside
        is_sampled, unseen = inside[cells.wanted], self.calendar.unseen(self.asked)
        if self.everywhere:
            whole, widening = cells.fit(), cells.widening(unseen)
            layers[:, 1 + self.limits :] = np.hstack([widening, whole.pack()])
            whole, widening = whole[is_sampled], widening[is_sampled]
        if inside.any():
            sampled = cells.only(inside)
            if not self.everywhere:
                whole, widening = sampled.fit(), sampled.widening(unseen)
            fits = (fit.on(self.year.timeline, widening) for fit in (whole, *sampled.replicates()))
            poor = poor_fits(whole, values[is_sampled], cells.timeline, self.threshold)
            scores = [fit.score(self.threshold) for fit in fits]
            layers[is_sampled, : 1 + self.limits] = np.column_stack([poor, *scores])
        return layers, {}


def _keep_records(wanted: np.ndarray, tile: Tile, values: np.ndarray) -> Sample:
    return {"records": values[wanted[tile.rows.cells, tile.columns.cells]]}


class _Fit:
    """The margins and the copula for some areas. Cells are numbered among the margins' `land`."""

    def __init__(
        self, record: Record, land: np.ndarray, areas: list[Area], job: _LimitsJob, seed: int
    ) -> None:
        self._record, self._land, self._calendar, self._year = record, land, job.calendar, job.year
        self._noise = area_noise(seed)
        self._flat = np.flatnonzero(land)
        self._model = RegionalModel.of_anomalies(record, job.max_missing, land)
        self._in_model = self._model.numbers[land]
        self._tied = self._model.tied[self._in_model]

        samples = [self._sample(area) for area in areas]
        censored = [cells for cells, weights in samples if self._is_censored(cells, weights)]
        sampled = self._plane_of([cells for cells, _ in samples])
        needs_values = self._plane_of([*censored, np.flatnonzero(self._tied & job.everywhere)])
        job = replace(job, everywhere=job.everywhere or bool(censored))
        plan = job.plan(record)
        plan = replace(plan, inside=dask.array.from_array(sampled, plan.chunks))
        layers = job.gather(record, plan, "Margins")[0].reshape(land.size, -1)
        self._poor, self._limits, self._widening, self._packed = np.split(
            layers, np.cumsum([1, job.limits, 1]), axis=1
        )
        note_poor_fits(np.nansum(self._poor), sampled.sum(), "the column `status`")
        if needs_values.any():
            blocks = record.over_cells(partial(_keep_records, needs_values), "Censored cells")
            self._values = CellRecords(record, blocks, needs_values)
        self._windows = self._model.windows

    @staticmethod
    def _sample(area: Area) -> tuple[np.ndarray, np.ndarray]:
        chosen, weights = sample_cells(area.weights)
        return area.cells[chosen], weights

    def _plane_of(self, cells: list[np.ndarray]) -> np.ndarray:
        plane = np.zeros(self._land.shape, bool)
        plane.flat[self._flat[np.concatenate(cells)]] = True
        return plane

    def _is_censored(self, cells: np.ndarray, weights: np.ndarray) -> bool:
        return len(cells) > 1 and weights @ self._tied[cells] > _CENSORED_SHARE

    def _margins(self, cells: np.ndarray | slice) -> Distributions:
        return Distributions.unpack(self._packed[self._flat[cells]], self._calendar.timeline)

    def _censored_scores(self, cells: np.ndarray) -> CensoredScores:
        numbers = self._values.numbers.flat[self._flat[cells]]
        values = self._values.take(numbers, self._record.data.dtype)[:, self._calendar.kept]
        return CensoredScores.of(values, self._margins(cells), self._calendar.timeline)

    def poor_share(self, area: Area) -> float:
        """The share of an area in which the margins fit poorly."""
        cells, weights = self._sample(area)
        return weights @ self._poor[self._flat[cells], 0]

    def rates(self, area: Area) -> np.ndarray:
        """The steps a year with at least each of `SHARES` above, and the ends of their interval."""
        if area.lack:
            return np.full((3, len(SHARES)), np.nan)
        cells, weights = self._sample(area)
        tail: Tail
        if self._is_censored(cells, weights):
            censored = self._censored_scores(cells)
            tail = CensoredTail(censored.scores, weights, np.nan, censored)
        else:
            tail = self._model.tail_of(self._in_model[cells], weights, self._windows)
            tail = replace(tail, scores=tail.scores.compress(self._calendar.kept, axis=1))
        steps, groups = self._year.steps, jackknife_groups(self._calendar.numbers)
        limits = self._limits[self._flat[cells]].reshape(len(cells), -1, len(steps))
        return rates_with_interval(tail, limits.transpose(1, 0, 2), groups, steps, self._noise)

    @cached_property
    def _restored_scores(self) -> np.ndarray:
        tied = np.flatnonzero(self._tied)
        return self._censored_scores(tied).restored(self._plane_of([tied]))

    def _scores_for_events(self, cells: np.ndarray) -> np.ndarray:
        scores, tied = self._model.scores(self._in_model[cells]), self._tied
        if tied.any():
            scores = scores.compress(self._calendar.kept, axis=1)
            scores[tied[cells]] = self._restored_scores[tied.cumsum()[cells[tied[cells]]] - 1]
        return scores

    def simulator(self) -> Simulator:
        """For all of the land. It needs the margins `everywhere`."""
        grid = self._record.grid
        cells, weights = sample_cells(grid.cell_areas_km2(grid.y, grid.x)[self._land])
        delta = self._model.tail_of(self._in_model[cells], weights, self._windows).delta
        kind = GaussianTail if self._is_censored(cells, weights) else Tail
        copula = kind(self._scores_for_events(cells), weights, delta).copula()
        margins = self._margins(slice(None)).on(self._year.timeline, self._widening[self._flat])
        return Simulator(self._land, self._scores_for_events, copula, margins)


def _count_block(
    weights: sparse.csc_array, width: int, threshold: float, tile: Tile, values: np.ndarray
) -> Sample:
    """One block's weight above the threshold, and with a value, for the areas that touch it."""
    areas, weights, records = weights_in_block(weights, width, tile, values)
    marks = records > threshold, np.isfinite(records)
    return {
        "areas": areas,
        "weights": np.array([weights @ marked for marked in marks]),
        "counts": np.array([np.count_nonzero(marked) for marked in marks]),
    }


def _history(record: Record, land: np.ndarray, areas: list[Area], threshold: float) -> np.ndarray:
    """The share of each area above the threshold at each step at which half of it has a value."""
    sums, counts = np.zeros((2, len(areas), len(record))), np.zeros(2)
    count_block = partial(_count_block, share_matrix(areas, land), land.shape[1], threshold)
    for block in record.over_cells(count_block, "History"):
        sums[:, block.read("areas")] += block.read("weights")
        counts += block.read("counts")
    note_threshold(threshold, counts[0], counts[1], record.units)
    above, known = sums
    return above / np.where(known >= 0.5 - 1e-9, known, np.nan)


def _counted_rates(history: np.ndarray, calendar: Calendar, year: Year) -> np.ndarray:
    """The record's own steps a year with at least each of `SHARES` above. A season counts for its
    steps in the year, however many of them the record has."""
    shares, season = history[calendar.kept], np.unique(calendar.parts, return_inverse=True)[1]
    if not (seen := np.isfinite(shares)).any():
        return np.full(len(SHARES), np.nan)
    weights = (year.steps / np.bincount(season, seen).clip(1))[season[seen]]
    return rates_of(shares[seen], weights * year.steps.sum() / weights.sum())


def _event_set(record: Record, simulator: Simulator, year: Year, attrs: dict[str, Any]) -> EventSet:
    """Share the events that the attributes ask for evenly among the seasons."""
    count, rng = attrs["events"], np.random.default_rng([attrs["seed"], 1])
    seasons = ((np.arange(count) + 0.5) * len(year.steps) / count).astype(int)
    counts = np.bincount(seasons, minlength=len(year.steps))
    frequency = year.steps[seasons] / counts[seasons]
    frequency *= year.steps.sum() / frequency.sum()
    in_season = np.arange(count) - np.searchsorted(seasons, seasons)
    # CF needs distinct times. Events are a second apart, so their dates still give the season.
    dates = [
        year.dates[s] + timedelta(seconds=int(n)) for s, n in zip(seasons, in_season, strict=True)
    ]
    labels = {
        "long_name": f"Simulated {record.data.name or 'values'}",
        "units": record.units or "1",
    }
    cells = record.data[0].size
    at_once = min(max(_EVENT_VALUES_AT_ONCE // max(cells, 4 * len(record)), 1), counts.max())
    buffers = np.full((2, at_once, cells), np.nan, np.float32)  # one is filled, one is written

    def blocks() -> Iterator[np.ndarray]:
        starts = np.flatnonzero(in_season % at_once == 0).tolist()
        for number, start in enumerate(tqdm(starts, "Events", disable=not record.engine.progress)):
            block = buffers[number % 2, : counts[seasons[start]] - in_season[start]]
            in_threads(simulator.draw(block, seasons[start], rng))
            yield block.reshape(-1, *record.shape)

    return EventSet(record.grid, dates, frequency, labels, attrs, blocks())


def _check(record: Record, options: ExposureOptions) -> None:
    population_of(options, record.grid)
    features_of(options.polygons, record)
    year_asked(record, options)
    threshold_asked(record, options.threshold)


def _check_events(record: Record, options: ExposureOptions, files: list[Path]) -> None:
    if not options.events:
        return
    if not files:
        raise InputError(
            f"{named('events')} writes a file beside the table: name that with {named('output')}."
        )
    if record.data.size > _MOST_VALUES_FOR_EVENTS:
        raise InputError(
            f"Each simulated event combines all of the record's steps, so {named('events')} holds "
            f"them in memory, and {record.data.size:,} values pass the limit of "
            f"{_MOST_VALUES_FOR_EVENTS:,}: drop that option, use {named('coarsen')}, or choose a "
            f"part with {named('bbox')} or {named('time')}."
        )
    check_room(files[1], options.events, record.grid)


def _compute(record: Record, options: ExposureOptions) -> Result:
    calendar, grid = record.calendar, record.grid
    population, features = population_of(options, grid), features_of(options.polygons, record)
    asked, threshold = year_asked(record, options), threshold_asked(record, options.threshold)
    year = calendar.year(asked, options.extrapolate)
    land, with_values = fitted_land(record, options.max_missing)
    weighing = Weighing(grid, land, with_values, population)
    if options.polygons is None:
        areas, with_data = [weighing.whole()], None
    else:
        areas, union = weighing.areas_and_union(features)
        if (with_data := sum(not area.lack for area in areas)) > 1:
            areas.append(union)

    job = _LimitsJob(calendar, options.max_missing, asked, year, threshold, bool(options.events))
    fit = _Fit(record, land, areas, job, options.seed)
    history = _history(record, land, areas, threshold)
    label = record.engine.label("Simulating")
    simulated = in_threads((partial(fit.rates, area) for area in areas), label)
    counted = np.array([_counted_rates(shares, calendar, year) for shares in history])
    rates = np.concatenate([simulated, counted[:, None]], axis=1)

    settings = vars(options) | {
        "pm25map_kind": QUESTION.kind,
        "year": asked,
        "cadence": calendar.cadence,
        "record_years": calendar.length,
        "steps_in_year": year.steps.sum(),
        "threshold": threshold,
        "threshold_units": record.units or None,
        "polygons": None,
        "return_period": None,
        "regions_with_data": with_data,
        "population": population and population.name,
        "population_kind": population and population.kind,
        "population_description": population and population.description,
    }
    reads = options.polygons, options.population
    attrs = attributes(f"Exposure to {record.name}", record, settings, *reads)
    poor_shares = [fit.poor_share(area) for area in areas]
    result = label_exposure(record, areas, rates, history, poor_shares, options.periods, attrs)
    events = [_event_set(record, fit.simulator(), year, attrs)] if options.events else []
    return Result(result, [exposure_table(result, features), *events])


@dataclass(frozen=True, kw_only=True)
class _ExposureArguments(Run, ExposureOptions):
    pass


@takes_options(_ExposureArguments)
def exposure(raster: RasterLike, options: _ExposureArguments) -> xr.Dataset:
    """Say how much of an area, or how many of its people, are above a threshold at once.

    The answers hold if every year were like `year`. The `output` is a table, as CSV or GeoPackage.

    Parameters
    ----------
    raster
        Dated steps on a regular grid, over four years or more.
    {options}

    Returns
    -------
    Dataset
        For each `region`: its `total` in people or km2; the `share` and the `amount` of that which
        one step reaches once per `return_period`; the `steps_per_year` with `at_least` each share;
        and the share's `history`. `NAME_lower` and `NAME_upper` are 95% intervals, and
        `NAME_observed` is counted in the record as it was, trend and all. `covered` is the share of
        the region that its total stands for, and `status` says why any has no figures. With
        several regions, `together_share` and so on are for their union.

    Examples
    --------
    >>> from shapely import box
    >>> area = box(-133, 1, -132.5, 1.5)
    >>> exposed = pm25map.exposure(raster[:, :6, :6], threshold=50, polygons=area)
    >>> exposed["share"].dims, exposed["total"].units
    (('region', 'return_period'), 'km2')
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.exposure.figure import plot_exposure  # matplotlib is slow to import

    return plot_exposure(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    exposure,
    check=_check,
    check_files=_check_events,
    compute=_compute,
    summarize=summarize,
    figure=_draw,
    held_out=held_out,
)
