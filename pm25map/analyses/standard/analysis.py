"""`standard`: whether a limit was met in each year, and whether it will be met in the next."""

import re
import unicodedata
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import geopandas
import numpy as np
import xarray as xr

from pm25map.analyses.common.amounts import amount_asked
from pm25map.analyses.common.analysis import Analysis, Result
from pm25map.analyses.common.areas import (
    WELL_COVERED,
    Area,
    Weighing,
    features_of,
    population_of,
    weight_matrix,
)
from pm25map.analyses.common.attributes import attributes, fill_labels
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.standard import QUESTION, STANDARDS, Standard, StandardOptions
from pm25map.analyses.standard.forecast import Neighbourhoods, forecasts
from pm25map.analyses.standard.held_out import held_out
from pm25map.analyses.standard.summary import LEGAL_CHANGES, UNFINISHED, summarize
from pm25map.analyses.standard.years import Assessment, Yearly, measure_years
from pm25map.errors import InputError, notice
from pm25map.io.results.legends import as_shown, spell_amount
from pm25map.io.results.maps import label_map, label_sites
from pm25map.io.results.tables import site_table, with_columns
from pm25map.layers import STANDARD_LAYERS, labels_of
from pm25map.options import named, takes_options
from pm25map.raster.arrays import RasterLike
from pm25map.record.land import note_codes
from pm25map.record.record import Record
from pm25map.units import in_micrograms

Arrays = dict[str, np.ndarray]
"""Variables by name, each shaped (places) or (places, years)."""

_YEARLY_LABELS = {
    "annual_mean_observed": ("{mean}", "{units}"),
    "design_value_observed": ("{form}", "{units}"),
    "days_above": ("Days with values above {amount}", "1"),
    "above": ("1 where the limit is exceeded, 0 where it is met", "1"),
    "coverage": ("Share of the days that have values", "1"),
}
_REGION_LABELS = _YEARLY_LABELS | {
    "total": ("Size of the part of the region that has data", "{weights}"),
    "covered": ("Share of the region that has a finding", "1"),
    "forecast_covered": ("Share of the region that has a forecast for {year}", "1"),
    "above_observed": ("Above the limit", "{weights}"),
    "above": ("Expected above the limit in {year}", "{weights}"),
}
_QUANTILES = {"": 0.5, "_lower": 0.025, "_upper": 0.975}
_CLEANEST_AIR = 0.5  # µg/m³
_OTHER_QUANTITIES = re.compile(
    r"(?<![a-z])(pm[\W_]*(10?|4|c|coarse)|r?spm|tsp|no[2x]?|so2|o3|co2?|nh3|bc|aod|aqi|c6h6)"
    r"(?![a-z\d])|ozone|oxide|benzene|ammoni|coarse|optical|index|dust|salt|smoke|fire|sul[fp]|"
    r"nitrate|carbon|organic|(?<![\d.])10[\W_]*([uμ]m|micro[nm])",
    re.IGNORECASE,
)
"""Names of other pollutants, of indices, and of components of PM2.5."""


def _standard_asked(record: Record, limit: float | str) -> Standard:
    """The standard, with its level in the data's units."""
    if limit not in STANDARDS:
        if (level := amount_asked(record, limit, "limit")) <= 0:
            raise InputError(f"{named('limit', limit)} can never be met: give one above zero.")
        return Standard(level)
    names = [record.name] if "PM2.5" in record.name else [record.name, str(record.data.name)]
    if others := [n for n in names if _OTHER_QUANTITIES.search(unicodedata.normalize("NFKC", n))]:
        raise InputError(
            f"{limit} is a standard for total PM2.5, and these data are named {others[0]}: give "
            f"data of PM2.5, or this quantity's own limit as a number, as in {named('limit', 40)}."
        )
    standard, factor = STANDARDS[str(limit)], in_micrograms(record.units)
    if not factor:
        remedy = f"open the data with their units, as in {named('units', 'ug/m3')}"
        if record.units:
            raise InputError(f"{limit} is in µg/m³, and the data are in {record.units}: {remedy}.")
        notice(f"The data state no units, and are taken as µg/m³: if they are not, {remedy}.")
        return standard
    return standard.in_units_of(factor)


def _check(record: Record, options: StandardOptions) -> tuple[Assessment, Any, Any]:
    """Refuse what can be refused without the values. Also gives the polygons and the population."""
    assessment = Assessment.of(record, _standard_asked(record, options.limit))
    if not record.has_sites:
        features = features_of(options.polygons, record)
        return assessment, features, population_of(options, record.grid)
    if options.polygons is not None or options.population is not None:
        raise InputError(
            f"{named('polygons')} and {named('population')} need values on a grid, and these are "
            "monitors: drop them, or give a raster."
        )
    return assessment, None, None


def _compute(record: Record, options: StandardOptions) -> Result:
    assessment, features, population = _check(record, options)
    if assessment.step_days < 1:
        notice(
            f"Steps are averaged to days, which need {assessment.hours} hours and start at "
            "midnight in the record's own time."
        )
    assessment = assessment.with_values_of(record)
    legal, changes = _legal_record(record, assessment)
    used, yearly = measure_years(legal, assessment)
    note_codes(legal.codes)
    if assessment.standard.source and not record.units:
        _check_micrograms(yearly.mean)
    observed = _observed(yearly, assessment)
    if not (yearly.complete.any() or np.isfinite(observed["above"]).any()):
        causes = [] if assessment.finished[-1] else [UNFINISHED.format(assessment.years[-1])]
        causes += [LEGAL_CHANGES[name].format(count) for name, count in changes.items()]
        refusal = (
            f"No year is complete, which takes {assessment.standard.completeness.words}: give a "
            f"fuller record or, if it is of one season, name that with {named('season')}."
        )
        raise InputError(" ".join([refusal, *causes]))

    # The forecast is for the year after the last one that is complete anywhere.
    end = len(assessment.years) - int(yearly.complete[:, ::-1].any(axis=0).argmax())
    past = [yearly.if_complete(values)[:, :end] for values in (yearly.mean, yearly.figure)]
    forecast = _forecast(past, record.positions[used], assessment, options.confidence)

    def on_all_places(values: np.ndarray) -> np.ndarray:
        """Put the values of the used places back on all cells or sites, with any years first."""
        whole = np.full((*values.shape[1:], *record.shape), np.nan, np.float32)
        whole[..., used] = values.T
        return whole

    words = _words(record, assessment, int(assessment.years[end - 1]) + 1, options.confidence)
    attrs = _attributes(record, options, assessment, words) | changes
    layers = {name: on_all_places(values) for name, values in forecast.items()}
    if record.has_sites:
        result = label_sites(layers, record.data, attrs)
    else:
        result = label_map(layers, record.grid, attrs)
    for name in STANDARD_LAYERS:
        fill_labels(result, name, **words)
    result.coords["year"] = "year", assessment.years.astype(np.int32), {"long_name": "year"}
    for name, values in observed.items():
        labels = _labels(_YEARLY_LABELS, name, words) | {"grid_mapping": "spatial_ref"}
        result[name] = ("year", *record.data.dims[1:]), on_all_places(values), labels

    def add_regions(prefix: str, areas: list[Area]) -> None:
        regional = _of_regions(areas, past, observed | forecast, assessment, options.confidence)
        for name, values in regional.items():
            labels = _labels(_REGION_LABELS, name, words)
            variable = xr.Variable(("region", "year")[: values.ndim], values, labels)
            result[f"{prefix}_{name}"] = variable if prefix == "region" else variable[0]

    if not record.has_sites:
        weighing = Weighing(record.grid, used, used, population)
        if options.polygons is None:
            areas = [union := weighing.whole()]
        else:
            areas, union = weighing.areas_and_union(features)
        words["weights"] = "km2" if population is None else "people"
        result.coords["region"] = np.array([area.name for area in areas], object)
        result["region_status"] = "region", np.array([area.status for area in areas], object)
        add_regions("region", areas)
        if options.polygons is not None:
            add_regions("overall", [union])
        weights = on_all_places(np.bincount(union.cells, union.weights, used.sum()))
        result["weight"] = record.grid.dims, weights, _weight_labels(options, words["weights"])
        if population is not None:
            result.attrs["population"] = population.name
            result.attrs["population_description"] = population.description

    def contents() -> Iterator[Any]:
        places = site_table(result.drop_vars([*result.data_vars])) if record.has_sites else features
        yield from (result, _years_table(result, places))

    return Result(result, contents())


def _legal_record(record: Record, assessment: Assessment) -> tuple[Record, dict[str, int]]:
    """Monitors with only the values that the law counts, and how many values that changes.

    The reader's coordinates say how many hours are behind each day, and by what kind of method.
    """
    standard, data = assessment.standard, record.data
    if not record.has_sites:
        return record, {}
    values, changes = data.values, {}
    if standard.hours and "hours" in data.coords:
        if "short_day_mean" in data.coords:
            values = np.where(np.isnan(values), data["short_day_mean"].values, values)
        values = assessment.valid_days(values, data["hours"].values).astype(data.dtype)
        changes["short_days_left_out"] = (np.isnan(values) & data.notnull().values).sum()
        changes["short_days_kept"] = (np.isfinite(values) & data.isnull().values).sum()
    if standard.appendix_n and "reference" in data.coords:
        other_methods = np.isfinite(values) & ~data["reference"].values
        values = np.where(other_methods, np.nan, values)
        changes["other_methods_left_out"] = other_methods.sum()
    if standard.appendix_n and "instruments" in data.coords:
        changes["sites_without_primary"] = (data["instruments"].values > 1).sum()
    counts = {name: int(count) for name, count in changes.items() if count}
    return Record(data.copy(data=values)), counts


def _check_micrograms(means: np.ndarray) -> None:
    """Data without units that are really in mg/m³ or kg/m³ would meet every standard."""
    if 0 < (highest := np.fmax.reduce(means, axis=None, initial=0)) < _CLEANEST_AIR:
        raise InputError(
            f"The data state no units, and no annual mean passes {highest:.2g}, which is too low "
            f"for µg/m³: open them with their units, as in {named('units', 'kg/m3')}."
        )


def _observed(yearly: Yearly, assessment: Assessment) -> Arrays:
    """The findings of each year of the record."""
    standard = assessment.standard
    # An incomplete year is valid if it is itself above the limit, or if the design value is.
    failable = np.where(yearly.can_fail, yearly.figure, np.nan)
    valid = yearly.complete | ((failable > assessment.bar) & assessment.finished)
    design = _running_mean(np.where(valid, yearly.figure, np.nan), standard.years)
    failing = _running_mean(failable, standard.years)
    design = np.where(failing > assessment.bar, failing, design)
    layers = {"annual_mean_observed": yearly.if_complete(yearly.mean)}
    if not standard.is_annual_mean:
        layers["design_value_observed"] = design
    if standard.rank:
        layers["days_above"] = np.where(yearly.coverage > 0, yearly.days_above, np.nan)
    above = np.where(np.isnan(design), design, design > assessment.bar)
    return layers | {"above": above, "coverage": yearly.coverage}


def _running_mean(figures: np.ndarray, years: int) -> np.ndarray:
    """The mean over this many years, ending with each year."""
    padded = np.pad(figures, ((0, 0), (years - 1, 0)), constant_values=np.nan)
    return np.lib.stride_tricks.sliding_window_view(padded, years, axis=1).mean(axis=2)


def _forecast(
    past: list[np.ndarray], positions: np.ndarray | None, assessment: Assessment, confidence: float
) -> Arrays:
    """The layers of next year, from the `past` annual means and limited figures."""
    means, figures = past
    standard, years = assessment.standard, assessment.standard.years
    around = Neighbourhoods(len(means), positions)
    (mean,) = deque(forecasts(means, around), 1)
    (figure,) = deque(forecasts(figures, around), 1) if standard.rank else [mean]
    layers = {f"annual_mean{end}": mean.quantile(p) for end, p in _QUANTILES.items()}
    # In a mean of several years, the sum of all but the next is already known.
    known = (years - 1) * _running_mean(figures, years - 1)[:, -1] if years > 1 else 0
    if not standard.is_annual_mean:
        for end, p in _QUANTILES.items():
            layers[f"design_value{end}"] = (known + figure.quantile(p)) / years
    allowed = years * assessment.bar - known
    cut = 1 - allowed / figure.quantile(confidence).clip(1e-30)
    return layers | {"chance": figure.chance_above(allowed), "cut": cut.clip(0, 1)}


def _of_regions(
    areas: list[Area],
    past: list[np.ndarray],
    layers: Arrays,
    assessment: Assessment,
    confidence: float,
) -> Arrays:
    """The regions' variables, from the `layers` of the cells.

    A region has a figure only if nearly all of its cells have one, since the missing part may be
    the most polluted.
    """
    weights = weight_matrix(areas, np.ones(len(past[0]), bool))
    total = weights.sum(axis=1)

    def share_known(values: np.ndarray) -> np.ndarray:
        return ((weights @ np.isfinite(values)).T / total.clip(1e-300)).T

    def summed(values: np.ndarray) -> np.ndarray:
        is_covered = share_known(values) >= WELL_COVERED
        return np.where(is_covered, weights @ np.nan_to_num(values), np.nan)

    def mean(values: np.ndarray) -> np.ndarray:
        return summed(values) / (weights @ np.isfinite(values))

    with_data = np.array([area.covered for area in areas])
    return {
        "total": total,
        "covered": with_data[:, None] * share_known(layers["above"]),
        "forecast_covered": with_data * share_known(layers["chance"]),
        **{name: mean(layers[name]) for name in layers if name.endswith("_observed")},
        "above_observed": summed(layers["above"]),
        **_forecast([*map(mean, past)], None, assessment, confidence),
        "above": summed(layers["chance"]),
    }


def _words(record: Record, assessment: Assessment, year: int, confidence: float) -> dict[str, Any]:
    """The words that fill the {fields} of the variables' labels."""
    standard, season = assessment.standard, assessment.season
    mean = "Annual mean" if len(season.months) == 12 else f"Mean of {season}"
    form = mean if standard.is_annual_mean else standard.form.capitalize()
    amount, units = spell_amount(standard.level, record.units), record.units
    return dict(mean=mean, form=form, amount=amount, units=units, year=year, confidence=confidence)


def _labels(declared: Mapping[str, Any], name: str, words: Mapping[str, Any]) -> dict[str, Any]:
    if name not in declared:
        labels = labels_of(name, "standard", **words)
        return {key: labels[key] for key in ("long_name", "units")}
    long_name, units = (text.format(**words) for text in declared[name])
    return {"long_name": long_name, "units": units or "1"}


def _weight_labels(options: StandardOptions, units: str) -> dict[str, str]:
    """`shares_of` tells the summary what its shares are of."""
    if options.polygons is None:
        whole = "the people in the mapped area" if units == "people" else "the mapped area"
    else:
        whole = "the people in these regions" if units == "people" else "the area of these regions"
    return {
        "long_name": f"{'People' if units == 'people' else 'Area'} counted in the cell",
        "units": units,
        "shares_of": whole,
        "grid_mapping": "spatial_ref",
    }


def _attributes(
    record: Record, options: StandardOptions, assessment: Assessment, words: Mapping[str, Any]
) -> dict[str, Any]:
    standard, form = assessment.standard, words["form"][0].lower() + words["form"][1:]
    settings = {
        "pm25map_kind": "standard",
        "limit": standard.level,
        "limit_units": record.units or None,
        "limit_words": f"{words['amount']} for the {form}",
        "standard": options.limit if standard.source else None,
        "references": standard.source or None,
        "completeness": standard.completeness.words,
        "forecast_year": words["year"],
        "unfinished_year": None if assessment.finished[-1] else int(assessment.years[-1]),
        "confidence": options.confidence,
    }
    title = f"{record.name} against {settings['limit_words']}"
    return attributes(title, record, settings, options.polygons, options.population)


def _years_table(result: xr.Dataset, places: geopandas.GeoDataFrame) -> geopandas.GeoDataFrame:
    """A row for each region or site and year, and then one for its forecast. Concentrations are in
    µg/m³, if the data's units are known."""
    dim = "site" if "site" in result.dims else "region"
    years = np.append(result["year"].values, result.attrs["forecast_year"])
    is_forecast = np.arange(len(years)) == len(years) - 1
    shape = result.sizes[dim], len(years)
    # Until the end, each column is an array that broadcasts to that shape.
    columns: dict[str, Any] = {"year": years, "kind": np.where(is_forecast, "forecast", "observed")}
    amounts, kept = {}, np.ones(shape, bool)
    if dim == "region":
        columns = {"region": result["region"].values[:, None], **columns}
        units = result["region_total"].attrs["units"]
        amounts = {"total": units, "above": f"{units}_above"}
        # A region without data keeps only one row, whose status says why.
        kept = is_forecast | (result["region_total"].values[:, None] > 0)
    for name, variable in result.data_vars.items():
        if dim in variable.dims and variable.dtype.kind == "f":
            stem = re.sub("^region_(forecast_)?|_observed$", "", str(name))
            column = columns.setdefault(amounts.get(stem, stem), np.full(shape, np.nan))
            values = as_shown(variable).transpose(dim, ...).values.astype(float)
            rows = ~is_forecast if "year" in variable.dims else is_forecast | (stem == "total")
            column[:, rows] = values.reshape(shape[0], -1).round(0 if stem in amounts else 4)
    columns["limit"] = result.attrs["limit_words"]
    if dim == "region":
        columns["status"] = result["region_status"].values[:, None]
    flat = {name: np.broadcast_to(column, shape)[kept] for name, column in columns.items()}
    return with_columns(places.iloc[np.nonzero(kept)[0]], flat, xr.Dataset(attrs=result.attrs))


@dataclass(frozen=True, kw_only=True)
class _StandardArguments(Run, StandardOptions):
    pass


@takes_options(_StandardArguments)
def standard(raster: RasterLike, options: _StandardArguments) -> xr.Dataset:
    """Say where a limit was met in each year, and how likely it is to be exceeded in the next.

    The result is not a legal finding. An `output` gets a table beside it, as NAME-years.csv.

    Parameters
    ----------
    raster
        Dated steps on a regular grid, or monitors. A forecast needs three complete years.
    {options}

    Returns
    -------
    Dataset
        For the year after the last complete one: `annual_mean`, with its 95% interval from
        `annual_mean_lower` to `annual_mean_upper`; the `chance` of being above the limit; and the
        `cut`, as a share, that meets it. By `year`: `annual_mean_observed`, `above` and `coverage`.
        A daily or three-year form adds the figure that it limits, as `design_value`. For a raster,
        the variables `region_*` hold each region's weighted mean, and its people or km2 above the
        limit. `overall_*` hold the same for all the polygons together, and `weight` holds the
        people or km2 that count in each cell.

    Examples
    --------
    >>> outlook = pm25map.standard(raster, "who-it1")
    >>> outlook.attrs["forecast_year"], outlook["chance"].dims, outlook["above"].dims
    (2021, ('lat', 'lon'), ('year', 'lat', 'lon'))
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.standard.figure import plot_standard  # matplotlib is slow to import

    return plot_standard(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    standard,
    check=_check,
    compute=_compute,
    summarize=summarize,
    figure=_draw,
    held_out=held_out,
)
