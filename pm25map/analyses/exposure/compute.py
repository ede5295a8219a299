"""Exposure from the margins and the regional model, by simulation."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import dask.array
import geopandas
import numpy as np
import shapely

from pm25map.analyses.common.amounts import threshold_asked, year_asked
from pm25map.analyses.common.analysis import Result
from pm25map.analyses.common.areas import Area, Weighing, features_of, population_of
from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.exposure import ExposureOptions
from pm25map.analyses.exposure.events import event_set
from pm25map.analyses.exposure.results import (
    Answer,
    counted_rates,
    exposure_table,
    history_of,
    label_exposure,
)
from pm25map.engine.cluster import in_threads
from pm25map.engine.plan import Tile
from pm25map.errors import InputError
from pm25map.io.raster.polygons import as_area
from pm25map.io.raster.population import Population, summed
from pm25map.io.raster.values import without_codes
from pm25map.io.results.events import check_room
from pm25map.models.jackknife import jackknife_fits, jackknife_groups
from pm25map.models.margins.checks import note_poor_fits, poor_fits
from pm25map.models.margins.distributions import Distributions
from pm25map.models.margins.fitting import Cells
from pm25map.models.margins.job import MarginsJob, fitted_land
from pm25map.models.regional import shares
from pm25map.models.regional.censored import CensoredScores, CensoredTail
from pm25map.models.regional.copula import unit_vectors
from pm25map.models.regional.events import Simulator
from pm25map.models.regional.model import RegionalModel
from pm25map.models.regional.tails import Tail, sample_cells
from pm25map.options import named
from pm25map.record.calendar import Year
from pm25map.record.land import mostly_tied
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline

_OVERLAPPING = 1.0001  # the regions' areas over their union's; less than this is rounding
_AREAS_AT_ONCE = 50
_MOSTLY = 0.5  # of an area: with more in cells that are `mostly_tied`, its copula is censored


@dataclass(frozen=True, eq=False)
class _LimitsJob(MarginsJob):
    """For the cells `inside`: whether the fit is poor, and the threshold's Gaussian score, by fit
    and then by season. Then, if `everywhere`, each cell's widening and packed distribution."""

    asked: int
    year: Year
    threshold: float
    everywhere: bool

    @property
    def limits(self) -> int:
        return len(jackknife_fits(jackknife_groups(self.calendar.numbers))) * len(self.year.steps)

    @property
    def layers(self) -> tuple[str, ...]:
        limits = (f"limit {n}" for n in range(self.limits))
        return "poor", *limits, *("widening", *self.packed) * self.everywhere

    def measure(self, cells: Cells, values: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        found, inside = (
            np.full((len(values), len(self.layers)), np.nan),
            np.zeros_like(cells.wanted),
        )
        inside[tile.rows.inner, tile.columns.inner] = tile.inside
        places, unseen = inside[cells.wanted], self.calendar.unseen(self.asked)
        if self.everywhere:
            whole, widening = cells.fit(), cells.widening(unseen)
            found[:, 1 + self.limits :] = np.hstack([widening, whole.pack()])
            whole, widening = whole[places], widening[places]
        if inside.any():
            sampled = cells.only(inside)
            if not self.everywhere:
                whole, widening = sampled.fit(), sampled.widening(unseen)
            dated = (fit.on(self.year.timeline, widening) for fit in (whole, *sampled.replicates()))
            poor = poor_fits(whole, values[places], cells.timeline, self.threshold)
            scores = [one.score(self.threshold) for one in dated]
            found[places, : 1 + self.limits] = np.column_stack([poor, *scores])
        return found, {}


def check(record: Record, options: ExposureOptions) -> tuple[Any, Population | None]:
    """Refuse all that can be seen without the values; give the features and the population."""
    record.check_size()
    population = population_of(options, record.grid)
    features = features_of(options.polygons, record)
    year_asked(record, options)
    threshold_asked(record, options.threshold)
    return features, population


def check_disk(record: Record, options: ExposureOptions, files: list[Path]) -> None:
    if options.events and not files:
        raise InputError(
            f"{named('events')} writes a file beside the table: name that with {named('output')}."
        )
    if options.events:
        check_room(files[1], options.events, record.grid)


def _union(weighing: Weighing, features: geopandas.GeoDataFrame, areas: list[Area]) -> Area:
    """The regions that have data, as one area. Where they overlap, a place counts only once."""
    name, counted = "the regions together", [area for area in areas if not area.lack]
    shapes = [as_area(shape) for shape in features.geometry[[not area.lack for area in areas]]]
    union = shapely.union_all(shapes)
    if shapely.area(shapes).sum() > _OVERLAPPING * union.area:
        frame = geopandas.GeoDataFrame({"name": [name]}, geometry=[union], crs=features.crs)
        return weighing.areas_in(frame)[0]
    cells, weights = summed([(area.cells, area.weights) for area in counted])
    with_unusable = sum(area.weights.sum() / area.covered for area in counted)
    return Area(name, cells, weights, weights.sum() / with_unusable)


def compute(record: Record, options: ExposureOptions) -> Result:
    features, population = check(record, options)
    calendar, grid = record.calendar, record.grid
    asked, threshold = year_asked(record, options), threshold_asked(record, options.threshold)
    year, land = calendar.year(asked, options.extrapolate), fitted_land(record, options.max_missing)
    weighing = Weighing(grid, land, record.counts > 0, population)
    areas = [weighing.whole()] if options.polygons is None else weighing.areas_in(features)
    with_data = sum(not area.lack for area in areas)
    if with_data > 1:
        areas.append(_union(weighing, features, areas))

    model = RegionalModel.of_anomalies(record, options.max_missing)
    fitted, samples = np.flatnonzero(land[model.land]), []
    for area in areas:
        cells, weights = sample_cells(area.weights)
        samples.append((area.cells[cells], weights))
    sampled = np.zeros(land.shape, bool)
    sampled.flat[np.flatnonzero(land)[np.concatenate([cells for cells, _ in samples])]] = True
    tied_plane = np.empty(land.shape, bool)
    record.fill(lambda cells: [mostly_tied(cells)], tied_plane)
    tied = tied_plane[land]
    censored = [len(cells) > 1 and weights @ tied[cells] > _MOSTLY for cells, weights in samples]
    everywhere = bool(options.events) or any(censored)
    job = _LimitsJob(calendar, options.max_missing, asked, year, threshold, everywhere)
    plan = job.plan(record)
    plan = replace(plan, inside=dask.array.from_array(sampled, plan.chunks))
    layers = job.gather(record, plan, "Margins")[0][land]
    poor, limits, widening, packed = np.split(layers, np.cumsum([1, job.limits, 1]), axis=1)
    note_poor_fits(np.nansum(poor), sampled.sum(), "the column `status`")

    history = history_of(record, land, areas, threshold)
    noise, groups = shares.area_noise(options.seed), jackknife_groups(calendar.numbers)
    periods = np.array(options.periods)

    def records_and_margins(cells: np.ndarray) -> tuple[np.ndarray, Distributions, Timeline]:
        values = without_codes(record.load()[:, *model.places[fitted[cells]].T].T)
        margins = Distributions.unpack(packed[cells], calendar.timeline)
        return values[:, calendar.kept], margins, calendar.timeline

    def answer(number: int) -> Answer:
        (cells, weights), area = samples[number], areas[number]
        if area.lack:
            return Answer.none(area.lack, periods)
        tail: Tail
        if censored[number]:
            tail = CensoredTail.of(*records_and_margins(cells), weights)
        else:
            tail = model.tail_of(fitted[cells], weights)
            tail = replace(tail, scores=tail.scores.compress(calendar.kept, axis=1))
        by_fit = limits[cells].reshape(len(cells), -1, len(year.steps)).transpose(1, 0, 2)
        rates = shares.rates_with_interval(tail, by_fit, groups, year.steps, noise)
        counted = counted_rates(history.values[number], calendar, year)
        return Answer.of(rates, counted, periods, weights @ poor[cells, 0])

    _ = model.delta  # once, before the threads
    numbers = range(len(areas))
    batches = (numbers[start : start + _AREAS_AT_ONCE] for start in numbers[::_AREAS_AT_ONCE])
    calls: Any = (partial(list, map(answer, batch)) for batch in batches)
    answers = [*chain(*in_threads(calls, record.engine.label("Simulating")))]

    settings = vars(options) | {"year": asked, "cadence": calendar.cadence, "polygons": None}
    settings |= {"population": population and population.name}
    settings |= {"population_description": population and population.description}
    settings |= {"regions_with_data": None if options.polygons is None else with_data}
    settings |= {"population_kind": population and population.kind, "record_years": calendar.length}
    settings |= {"threshold": threshold, "threshold_units": record.units or None}
    settings |= {"steps_in_year": year.steps.sum(), "pm25map_kind": "exposure"}
    reads = options.polygons, options.population
    attrs = attributes(f"Exposure to {record.name}", record, settings, *reads)
    result = label_exposure(areas, answers, history, calendar, attrs)
    events = []
    if options.events:
        cells, weights = sample_cells(grid.cell_areas_km2(grid.y, grid.x)[land])
        scores, tail = model.scores[fitted], model.tail_of(fitted[cells], weights)
        if tied.any():
            scores = scores.compress(calendar.kept, axis=1)
            restored = CensoredScores.of(*records_and_margins(tied)).restored(tied_plane & land)
            scores[tied] = unit_vectors(restored) * scores.shape[1] ** 0.5
            tail = replace(tail, scores=scores[cells])
        copula = tail.copula()
        if weights @ tied[cells] > _MOSTLY:
            copula = replace(copula, heavy=0.0)  # as for a `CensoredTail`
        margins = Distributions.unpack(packed, calendar.timeline).on(year.timeline, widening)
        simulator = Simulator(land, scores, copula, margins)
        events.append(event_set(record, simulator, year, attrs))
    return Result(result, [exposure_table(result, features), *events])
