"""Exposure from the margins and the regional model, by simulation."""

from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from tqdm import tqdm

from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.common.options import Run
from pm25map.analyses.exposure.areas import areas_in, features_of, whole_selection
from pm25map.analyses.exposure.events import write_events
from pm25map.analyses.exposure.options import ExposureOptions, exposure_files
from pm25map.analyses.exposure.results import exposure_table, history_of, label_exposure
from pm25map.analyses.levels.cautions import year_asked
from pm25map.engine.plan import Tile
from pm25map.errors import InputError
from pm25map.models.jackknife import jackknife_groups
from pm25map.models.margins.distributions import Distributions
from pm25map.models.margins.job import Cells, MarginsJob, fitted_land
from pm25map.models.regional import shares
from pm25map.models.regional.events import Simulator
from pm25map.models.regional.model import RegionalModel
from pm25map.options import named
from pm25map.outputs.events import check_room
from pm25map.outputs.tables import write_table
from pm25map.raster.population import Population
from pm25map.record.calendar import Year
from pm25map.record.record import Record


@dataclass(frozen=True, eq=False)
class _LimitsJob(MarginsJob):
    """For the cells `inside`, the threshold's Gaussian score, by replicate and then by season.
    Then, if `everywhere`, the packed distribution of every cell."""

    year: Year
    threshold: float
    everywhere: bool

    @property
    def limits(self) -> int:
        return (1 + len(np.unique(jackknife_groups(self.calendar.numbers)))) * len(self.year.steps)

    @property
    def layers(self) -> tuple[str, ...]:
        return *(f"limit {n}" for n in range(self.limits)), *super().layers * self.everywhere

    def measure(self, cells: Cells, values: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        found, inside = (
            np.full((len(values), len(self.layers)), np.nan),
            np.zeros_like(cells.wanted),
        )
        inside[tile.rows.inner, tile.columns.inner] = tile.inside
        sampled, places = replace(cells, wanted=inside), inside[cells.wanted]
        if self.everywhere:
            found[:, self.limits :] = (whole := cells.fit()).pack()
        if inside.any():
            fits = chain(
                [whole[places] if self.everywhere else sampled.fit()], sampled.replicates()
            )
            scores = [fit.on(self.year.timeline).score(self.threshold) for fit in fits]
            found[places, : self.limits] = np.hstack(scores)
        return found, {}


def check(record: Record, options: ExposureOptions) -> tuple[Any, Population | None]:
    """Refuse all that can be seen without the values; give the features and the population."""
    year_asked(record.calendar, options)
    record.check_size()
    people, grid = options.population, record.grid
    population = None if people is None else Population(people, options.population_kind, grid)
    return features_of(options.polygons, grid), population


def compute(record: Record, options: ExposureOptions, run: Run) -> xr.Dataset:
    features, population = check(record, options)
    calendar, grid = record.calendar, record.grid
    files = [] if run.output is None else exposure_files(Path(run.output), options)
    if options.events and not files:
        raise InputError(
            f"{named('events')} writes a file beside the table: name that with {named('output')}."
        )
    if options.events:
        check_room(files[1], options.events, grid)
    asked, land = year_asked(calendar, options), fitted_land(record, options.max_missing)
    year = calendar.year(asked, options.extrapolate)
    people = None if population is None else population.on(land)
    whole = whole_selection(grid, land, people)
    areas = [whole] if options.polygons is None else areas_in(features, grid, land, people)

    model = RegionalModel.of_anomalies(record, options.max_missing)
    fitted = np.flatnonzero(land[model.land])
    tails = [model.tail_of(fitted[area.cells], area.weights) for area in areas]
    sampled = np.zeros(land.shape, bool)
    sampled[*model.places[np.concatenate([tail.cells for tail in tails])].T] = True
    job = _LimitsJob(calendar, options.max_missing, year, options.threshold, bool(options.events))
    plan = job.plan(record)
    plan = replace(plan, inside=dask.array.from_array(sampled, plan.chunks))
    limits, packed = np.split(job.gather(record, plan, run.label("Margins")), [job.limits], axis=-1)

    rng, groups = np.random.default_rng(options.seed), jackknife_groups(calendar.numbers)
    noise, rates = shares.draw_noise(len(record), shares.DRAWS, rng), []
    for tail in tqdm(tails, desc="Simulating", unit="region", disable=not run.progress):
        own = limits[*model.places[tail.cells].T].reshape(len(tail.cells), -1, len(year.steps))
        fits = tail.scores, tail.delta, own.transpose(1, 0, 2)
        rates.append(shares.rates_with_interval(*fits, groups, year.steps, noise))

    settings = vars(options) | {"year": asked, "cadence": calendar.cadence, "polygons": None}
    settings |= {"population": options.population and Path(options.population).name}
    settings |= {"population_kind": population and population.kind, "record_years": calendar.length}
    settings |= {"threshold_units": record.units or None, "pm25map_kind": "exposure"}
    reads = options.polygons, options.population
    attrs = attributes(f"Exposure to {record.name}", record, settings, *reads)
    history = history_of(record, land, areas, options.threshold)
    result = label_exposure(areas, np.array(rates), history, calendar, attrs)
    if options.events:
        copula = model.tail_of(fitted, whole_selection(grid, land, None).weights).copula()
        margins = Distributions.unpack(packed[land], record.timeline).on(year.timeline)
        simulator = Simulator(land, model.scores[fitted], copula, margins)
        write_events(files[1], record, simulator, year, attrs, run)
    if files:
        write_table(exposure_table(result, features), files[0], overwrite=run.overwrite)
    return result
