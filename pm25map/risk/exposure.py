"""How much of an area, or how many of its people, are above a threshold at once."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from pm25map.errors import InputError
from pm25map.files import check_outputs
from pm25map.mapping.attributes import attributes
from pm25map.mapping.options import Output
from pm25map.margins.years import Year, Years, jackknife_groups
from pm25map.options import pick, takes_options
from pm25map.outputs.events import check_room
from pm25map.outputs.tables import write_table
from pm25map.raster.arrays import RasterLike, standardize
from pm25map.raster.grids.grid import Grid
from pm25map.raster.population import Population
from pm25map.risk import region, shares
from pm25map.risk.areas import areas_in, features_of, whole_selection
from pm25map.risk.cautions import year_asked
from pm25map.risk.copula import Copula, core_of
from pm25map.risk.episodes import Simulator, write_episodes
from pm25map.risk.exposure_results import exposure_table, history_of, label_exposure
from pm25map.risk.margins import MarginsJob, Tile
from pm25map.risk.options import ExposureOptions


@dataclass(frozen=True, eq=False)
class _LimitsJob(MarginsJob):
    """Its layers are the threshold's Gaussian score, by replicate and then by season."""

    year: Year
    threshold: float

    @property
    def layers(self) -> tuple[str, ...]:
        replicates = 1 + len(np.unique(jackknife_groups(self.years.numbers)))
        return tuple(f"limit {number}" for number in range(replicates * len(self.year.steps)))

    @property
    def facts(self) -> object:
        return super().facts, self.year.timeline.facts, self.threshold

    def measure(self, tile: Tile) -> tuple[np.ndarray, dict[str, float]]:
        fits = tile.with_replicates()
        return np.hstack([fit.on(self.year.timeline).score(self.threshold) for fit in fits]), {}


def exposure_files(output: Any, events: int) -> list[Path]:
    """The table, and any simulated steps beside it."""
    if output is None:
        if events:
            raise InputError("--events writes a file beside the table: name that with --output.")
        return []
    table = Path(output)
    if table.suffix.lower() not in (".csv", ".gpkg"):
        raise InputError(f"{table} is no kind of table: end the name in .csv or .gpkg.")
    return [table, *[table.with_name(f"{table.stem}-events.nc")] * bool(events)]


def check_exposure(raster: xr.DataArray, options: ExposureOptions) -> tuple[Any, Population | None]:
    """Refuse all that can be seen without the values; give the features and the population."""
    grid, people = Grid.of(raster), options.population
    Years.of(raster)
    region.check_size(raster)
    population = None if people is None else Population(people, options.population_kind, grid)
    return features_of(options.polygons, grid), population


@dataclass(frozen=True, kw_only=True)
class _Options(Output, ExposureOptions):
    pass


@takes_options(_Options)
def exposure(raster: RasterLike, options: _Options) -> xr.Dataset:
    """Say how much of an area, or how many of its people, are above a threshold at once.

    The answers hold if every year were like `year`. The `output` is a table, as CSV or GeoPackage.

    Parameters
    ----------
    raster
        Dated steps on a regular grid, over five years or more.
    {options}

    Returns
    -------
    Dataset
        For each `region`: its `total` in people or km2; the `share` and the `amount` of that which
        one step reaches once per `return_period`; the `steps_per_year` with `at_least` each share;
        and the share's `history`. `NAME_lower` and `NAME_upper` are 95% intervals, and
        `NAME_observed` is counted in the record as it was, trend and all.

    Examples
    --------
    >>> from shapely import box
    >>> area = box(-133, 1, -132.5, 1.5)
    >>> exposed = pm25map.exposure(raster[:, :6, :6], threshold=50, polygons=area)
    >>> exposed["share"].dims, exposed["total"].units
    (('region', 'return_period'), 'km2')
    """
    raster, files = standardize(raster), exposure_files(options.output, options.events)
    reads = [raster, options.polygons, options.population]
    check_outputs(files, options.overwrite, reads)
    features, population = check_exposure(raster, options)
    if options.events:
        check_room(files[1], options.events, Grid.of(raster))
    years, grid, progress = Years.of(raster), Grid.of(raster), options.progress
    asked = year_asked(years, options)
    year, raster = years.year(asked, options.extrapolate), region.in_memory(raster)

    job = _LimitsJob(years, options.max_missing, year, options.threshold)
    land, limits = job.gather(raster, "Fitting margins" * progress)
    people = None if population is None else population.on(land)
    whole = whole_selection(grid, land, people)
    areas = [whole] if options.polygons is None else areas_in(features, grid, land, people)
    removed = replace(years.timeline.anomalies, max_missing=options.max_missing)
    scores = region.scores_of(region.ranks_of(raster, removed), land)
    delta = region.delta_of(raster, removed, "Mapping delta" * progress)[land]

    rng, groups = np.random.default_rng(options.seed), jackknife_groups(years.numbers)
    noise, rates = shares.draw_noise(len(raster), shares.DRAWS, rng), []
    for area in tqdm(areas, desc="Simulating", unit="region", disable=not progress):
        core = area.cells[core_of(area.weights)]
        own = limits[core].reshape(len(core), -1, len(year.steps)).transpose(1, 0, 2)
        usual = region.mean_delta(delta[core])
        rates.append(
            shares.rates_with_interval(scores[core], usual, own, groups, year.steps, noise)
        )

    settings = pick(vars(options), ExposureOptions) | {"year": asked, "cadence": years.cadence}
    settings |= {
        "polygons": None,
        "population": options.population and Path(options.population).name,
    }
    settings |= {"population_kind": population and population.kind, "record_years": years.length}
    settings |= {"threshold_units": raster.attrs.get("units"), "pm25map_kind": "exposure"}
    attrs = attributes(f"Exposure to {raster.name or 'a raster'}", raster, settings, *reads)
    history = history_of(raster, land, areas, options.threshold)
    result = label_exposure(areas, np.array(rates), history, years, attrs)
    if options.events:
        core = core_of(whole_selection(grid, land, None).weights)
        model = Copula.fit(scores[core], region.mean_delta(delta[core]))
        fitted = MarginsJob(years, options.max_missing).distributions(raster)[1]
        simulator = Simulator(land, scores, model, fitted.on(year.timeline))
        how = {"overwrite": options.overwrite, "progress": progress}
        count, seed = options.events, options.seed
        write_episodes(files[1], raster, simulator, year, count, seed, attrs, **how)
    if files:
        write_table(exposure_table(result, features), files[0], overwrite=options.overwrite)
    return result
