"""`episodes`: the real episodes of a record, worst first."""

import base64
import zlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import geopandas
import numpy as np
from scipy import special

from pm25map.analyses.common.analysis import Analysis, Result
from pm25map.analyses.common.areas import Weighing, features_of, names_of, outline, population_of
from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.episodes import COLUMNS, QUESTION, EpisodeOptions
from pm25map.analyses.episodes.catalogue import Catalogue, Scan, Thresholds
from pm25map.analyses.episodes.held_out import held_out
from pm25map.analyses.episodes.rates import Rates, current_rates
from pm25map.analyses.episodes.summary import summarize
from pm25map.errors import InputError, listing, notice
from pm25map.io.results.legends import shown_units, spell_amount
from pm25map.options import named, takes_options
from pm25map.raster import crs
from pm25map.raster.arrays import RasterLike
from pm25map.raster.dates import cadence
from pm25map.raster.grid import Grid
from pm25map.raster.polygons import coverage, on_grid
from pm25map.record.land import note_codes
from pm25map.record.record import Record
from pm25map.report.cities import nearest_city
from pm25map.units import in_micrograms

_LOPSIDED = 0.75  # a reader is told if one half of the record has this share of the worst episodes
_TOO_USUAL = 0.25  # a threshold that this share of all values passes gets a notice
_NAMED_REGIONS = 3
_MOST_MASKS = 20


def _check(record: Record, options: EpisodeOptions) -> tuple[Thresholds, Any, Any]:
    """Refuse what can be refused without the values. Also gives the polygons and the population."""
    if not record.dates or len(record) < 2:
        raise InputError(
            "Episodes need two or more dated steps: give a longer record, or its dates, as in "
            f"{named('dates', '2010-01', '1month')}."
        )
    features = None if options.polygons is None else features_of(options.polygons, record)
    return Thresholds.asked(record, options), features, population_of(options, record.grid)


def _compute(record: Record, options: EpisodeOptions) -> Result:
    thresholds, features, population = _check(record, options)
    scan, people = Scan(record, thresholds), None
    note_codes(record.codes)
    if population is not None:
        whole = Weighing(record.grid, scan.used, scan.used, population).whole()
        people = np.bincount(np.flatnonzero(scan.used)[whole.cells], whole.weights, scan.used.size)
    catalogue = Catalogue(scan, options, people)
    table, steps, high = catalogue.table, scan.steps, catalogue.high_count
    if high > _TOO_USUAL * scan.value_count and not thresholds.of_anomalies:
        notice(
            f"{high / scan.value_count:.0%} of the values are above the threshold, so episodes may "
            f"run for seasons or years: raise it, or give {named('quantile', 0.95)} in its place."
        )
    year = steps.years[table["first"]] - steps.years[0]
    rates = current_rates(table["severity"].to_numpy(), year, steps.exposure)
    worst = _rows(record, catalogue, rates, options, features)

    spans = table[["first", "last"]][: min(options.top, _MOST_MASKS)].to_numpy().tolist()
    known = scan.known_during([(0, len(record) - 1), *spans])
    units = shown_units(record.units)
    words = {"units": units or "the data's units", "weights": "km²" if people is None else "people"}
    settings = {
        "pm25map_kind": "episodes",
        "thresholds": _threshold_words(record, thresholds),
        "min_area": catalogue.min_area,
        "min_overlap": options.min_overlap,
        "count": len(table),
        "share_left_out": float(1 - catalogue.high_in_episodes / high) if high else 0.0,
        "cells_left_out": int(scan.used.sum() - known[0].sum()),
        "values_filled": scan.filled_count,
        "record_years": float(steps.exposure.sum()),
        "rates_since": int(steps.years[0]) + rates.first_year,
        "trend": _trend(catalogue, rates) or None,
        "cadence": cadence(record.dates or []),
        "population_description": population and population.description,
        "bounds": record.grid.bounds,
        "shape": record.grid.shape,
        # For the figure: the cells with values in the whole record, and then in the first episodes.
        # They are text, because pandas compares the attributes of tables that it joins.
        "known_cells": [base64.b64encode(zlib.compress(mask.tobytes())).decode() for mask in known],
        "columns": {
            name: f"{about.long_name} ({about.units.format(**words)})".removesuffix(" (1)")
            for name, about in COLUMNS.items()
            if name in worst
        },
        **words,
    }
    reads = options.polygons, options.population
    worst.attrs = attributes(f"Episodes of {record.name}", record, settings, *reads)
    return Result(worst)


def _threshold_words(record: Record, thresholds: Thresholds) -> str:
    start, end = thresholds.start, thresholds.end
    if thresholds.of_anomalies:
        shows = record.timeline.anomalies.shows
        return f"above the {start:g} quantile of {shows}, until they fell to the {end:g} quantile"
    units = record.units
    return f"above {spell_amount(start, units)}, until they fell to {spell_amount(end, units)}"


def _trend(catalogue: Catalogue, rates: Rates) -> str:
    """A sentence, if the worst episodes are not spread evenly over the record."""
    steps, exposure = catalogue.steps, catalogue.steps.exposure
    if rates.first_year:
        share = exposure[rates.first_year :].sum() / exposure.sum()
        return (
            f"The trend is to {'more' if rates.recent > share * rates.tested else 'fewer'} "
            f"episodes: {rates.recent} of the worst {rates.tested} came in the years from "
            f"{steps.years[0] + rates.first_year}, and return periods are for those years."
        )
    early = int((catalogue.table["first"].iloc[: rates.tested] < len(steps.days) / 2).sum())
    most = max(early, rates.tested - early)
    by_chance = special.bdtr(rates.tested - most, rates.tested, 0.5)
    if exposure.sum() < 2 or most < _LOPSIDED * rates.tested or not by_chance < 0.05:
        return ""
    return (
        f"{most} of the worst {rates.tested} came in the record's "
        f"{'first' if most == early else 'second'} half. The record is too short to tell a trend "
        "from a few bad years, so return periods are for the whole record."
    )


def _rows(
    record: Record, catalogue: Catalogue, rates: Rates, options: EpisodeOptions, features: Any
) -> geopandas.GeoDataFrame:
    """The worst episodes. Concentrations are in µg/m³, if the data's units are known."""
    grid, table = record.grid, catalogue.table[: options.top]
    factor = in_micrograms(record.units) or 1
    times = record.data["time"].values
    times = times if times.dtype.kind == "M" else times.astype(str)  # dates of a model's calendar
    row, column = np.divmod(table["cell"].to_numpy(), grid.shape[1])
    lon, lat = grid.x[column], grid.y[row]
    if not grid.geographic:
        lon, lat = crs.transformer(grid.wkt, crs.WGS84).transform(lon, lat)
    cities = [*map(cache(nearest_city), lon, lat)]
    footprints = [catalogue.cells_of(*span) for span in table[["first", "last"]].itertuples()]
    severity, years = catalogue.table["severity"].to_numpy(), catalogue.steps.exposure.sum()
    one_year = 1 if years > 0.95 else np.nan  # a shorter record has no return periods
    columns = {
        "rank": 1 + np.arange(len(table)),
        "start": times[table["first"]],
        "end": times[table["last"]],
        "duration_days": table["duration_days"].round(6),
        "peak": (factor * table["peak"]).astype(np.float32),
        "peak_date": times[table["step"]],
        "peak_lon": np.round(lon, 6),
        "peak_lat": np.round(lat, 6),
        "city": np.array([name for name, _ in cities], object),
        "city_km": np.round([km for _, km in cities]),
        "regions": None
        if features is None
        else _regions(features, grid, catalogue.km2, footprints),
        "area_km2": table["area_km2"].round(4),
        "people": None if options.population is None else table["people"].round(),
        "severity": factor * table["severity"],
        "return_period": one_year / rates.rate,
        "return_period_lower": one_year / rates.upper,
        "return_period_upper": one_year / rates.lower,
        "return_period_observed": one_year * years / np.searchsorted(-severity, -severity, "right"),
        "beyond_record": severity == severity.max(initial=0),
        "cut_short": table["cut_short"],
    }
    listed = {
        name: np.asarray(values)[: len(table)]
        for name, values in columns.items()
        if values is not None
    }
    shapes = [outline(cells, grid) for cells in footprints]
    return geopandas.GeoDataFrame(listed, geometry=shapes, crs=grid.wkt)


def _regions(
    features: geopandas.GeoDataFrame, grid: Grid, km2: np.ndarray, footprints: list[np.ndarray]
) -> np.ndarray:
    """For each episode's cells, the names of the regions that hold most of its area."""
    names, wkt = np.array(names_of(features, "Polygon"), object), features.crs.to_wkt()
    covers = [coverage(on_grid(shape, wkt, grid), grid) for shape in features.geometry]
    cells, shares = map(np.concatenate, zip(*covers, strict=True))
    region = np.repeat(np.arange(len(names)), [len(cover[0]) for cover in covers])
    texts = []
    for footprint in footprints:
        inside = np.isin(cells, footprint, kind="table")
        sizes = np.bincount(region[inside], shares[inside] * km2[cells[inside]])
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        texts.append(listing(names[order], _NAMED_REGIONS))
    return np.array(texts, object)


@dataclass(frozen=True, kw_only=True)
class _EpisodeArguments(Run, EpisodeOptions):
    pass


@takes_options(_EpisodeArguments)
def episodes(raster: RasterLike, options: _EpisodeArguments) -> geopandas.GeoDataFrame:
    """List the episodes that really happened, worst first.

    An `output` is a CSV file, or a GeoPackage with a CSV file beside it.

    Parameters
    ----------
    raster
        Dated steps on a regular grid.
    {options}

    Returns
    -------
    GeoDataFrame
        A row for each episode, with the outline of all cells that passed the threshold in it. It
        has the dates of its first and last steps as `start` and `end`; its `peak`, and where and
        when that was; the `city` nearest to the peak and, with `polygons`, the `regions` that it
        covered most; its largest `area_km2`; its `severity`; and its `return_period` in years,
        with a 95% interval. If episodes have become rarer or more common, the return period is for
        the years from `attrs["rates_since"]`. `attrs["columns"]` describes each column.

    Examples
    --------
    >>> worst = pm25map.episodes(raster, threshold=60, top=3)
    >>> worst["rank"].tolist(), worst["beyond_record"].tolist()
    ([1, 2, 3], [True, False, False])
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.episodes.figure import plot_episodes  # matplotlib is slow to import

    return plot_episodes(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    episodes,
    check=_check,
    compute=_compute,
    summarize=summarize,
    figure=_draw,
    held_out=held_out,
)
