"""A record against a standard: year by year, and in the year after it."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pm25map.analyses.common.amounts import amount_asked
from pm25map.analyses.common.analysis import Result
from pm25map.analyses.common.areas import Weighing, features_of, population_of
from pm25map.analyses.common.attributes import attributes, fill_labels
from pm25map.analyses.standard import OF_REGIONS, YEARLY, StandardOptions, findings
from pm25map.analyses.standard.forecast import Neighbourhoods
from pm25map.analyses.standard.regions import of_regions, years_table
from pm25map.analyses.standard.standards import STANDARDS, Standard
from pm25map.analyses.standard.summary import LEGAL_CHANGES, UNFINISHED
from pm25map.analyses.standard.years import Assessment
from pm25map.errors import InputError, notice
from pm25map.io.results.legends import spell_amount
from pm25map.io.results.maps import label_map, label_sites
from pm25map.io.results.tables import site_table
from pm25map.layers import STANDARD_LAYERS, labels_of
from pm25map.options import named
from pm25map.record.record import Record
from pm25map.units import in_micrograms

_CLEANEST_AIR = 0.5  # µg/m³
_OTHER_QUANTITIES = re.compile(
    r"(?<![a-z])(pm[\W_]*(10?|4|c|coarse)|r?spm|tsp|no[2x]?|so2|o3|co2?|nh3|bc|aod|aqi|c6h6)"
    r"(?![a-z\d])|ozone|oxide|benzene|ammoni|coarse|optical|index|dust|salt|smoke|fire|sul[fp]|"
    r"nitrate|carbon|organic|(?<![\d.])10[\W_]*([uμ]m|micro[nm])",
    re.IGNORECASE,
)
"""Names of other pollutants, of indices, and of components of PM2.5."""


def standard_asked(record: Record, limit: float | str) -> Standard:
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


def check(record: Record, options: StandardOptions) -> tuple[Assessment, Any, Any]:
    """Refuse all that can be seen without the values; give the features and the population too."""
    record.check_size()
    assessment = Assessment.of(record, standard_asked(record, options.limit))
    if not record.has_sites:
        return (
            assessment,
            features_of(options.polygons, record),
            population_of(options, record.grid),
        )
    if options.polygons is not None or options.population is not None:
        raise InputError(
            f"{named('polygons')} and {named('population')} need values on a grid, and these are "
            "monitors: drop them, or give a raster."
        )
    return assessment, None, None


def compute(record: Record, options: StandardOptions) -> Result:
    assessment, features, population = check(record, options)
    if assessment.step_days < 1:
        notice(
            f"Steps are averaged to days, which need {assessment.hours} hours and start at "
            "midnight in the record's own time."
        )
    record.load()
    empty_at_end = int(record.steps_with_values()[::-1].argmax())
    assessment = replace(assessment, last_step=-1 - empty_at_end)
    legal, changes = findings.legal_record(record, assessment)
    used, yearly = findings.yearly_of(legal, assessment)
    if assessment.standard.source and not record.units:
        _check_micrograms(yearly.mean)
    years = findings.observed(yearly, assessment)
    if not (yearly.complete.any() or np.isfinite(years["above"]).any()):
        causes = [] if assessment.finished[-1] else [UNFINISHED.format(assessment.years[-1])]
        causes += [LEGAL_CHANGES[name].format(count) for name, count in changes.items()]
        refusal = (
            f"No year is complete, which takes {assessment.standard.completeness.words}: give a "
            f"fuller record or, if it is of one season, name that with {named('season')}."
        )
        raise InputError(" ".join([refusal, *causes]))
    end = len(assessment.years) - int(yearly.complete[:, ::-1].any(axis=0).argmax())
    past = findings.Figures(*(figures[:, :end] for figures in findings.complete_years(yearly)))
    around = Neighbourhoods(len(past.mean), record.positions[used])
    ahead = findings.expected(past, around, assessment, options.confidence)

    def spread(values: np.ndarray) -> np.ndarray:
        """Over all cells or sites, with any years first."""
        whole = np.full((*values.shape[1:], *record.shape), np.nan, np.float32)
        whole[..., used] = values.T
        return whole

    words = _words(record, assessment, int(assessment.years[end - 1]) + 1, options.confidence)
    attrs = _attributes(record, options, assessment, words) | changes
    layers = {name: spread(values) for name, values in ahead.items()}
    if record.has_sites:
        result = label_sites(layers, record.data, attrs)
    else:
        result = label_map(layers, record.grid, attrs)
    for name in STANDARD_LAYERS:
        fill_labels(result, name, **words)
    result.coords["year"] = "year", assessment.years.astype(np.int32), {"long_name": "year"}
    for name, values in years.items():
        labels = _labels(YEARLY[name], words) | {"grid_mapping": "spatial_ref"}
        result[name] = ("year", *record.data.dims[1:]), spread(values), labels

    if not record.has_sites:
        weighing = Weighing(record.grid, used, used, population)
        areas = [weighing.whole()] if options.polygons is None else weighing.areas_in(features)
        words["weights"] = "km2" if population is None else "people"
        result.coords["region"] = np.array([area.name for area in areas], object)
        result["region_status"] = "region", np.array([area.status for area in areas], object)
        regional = of_regions(areas, past, years | ahead, assessment, options.confidence)
        for name, values in regional.items():
            about = OF_REGIONS.get(name) or YEARLY.get(name)
            labels = _labels(about, words) if about else labels_of(name, "standard", **words)
            labels.pop("grid_mapping", None)
            result[f"region_{name}"] = ("region", "year")[: values.ndim], values, labels

    def contents() -> Iterator[Any]:
        places = site_table(result.drop_vars([*result.data_vars])) if record.has_sites else features
        yield from (result, years_table(result, places))

    return Result(result, contents())


def _check_micrograms(means: np.ndarray) -> None:
    """Data without units that are really in mg/m³ or kg/m³ would meet every standard."""
    if 0 < (highest := np.fmax.reduce(means, axis=None, initial=0)) < _CLEANEST_AIR:
        raise InputError(
            f"The data state no units, and no annual mean passes {highest:.2g}, which is too low "
            f"for µg/m³: open them with their units, as in {named('units', 'kg/m3')}."
        )


def _words(record: Record, assessment: Assessment, year: int, confidence: float) -> dict[str, Any]:
    """The fields of the variables' names."""
    standard, season = assessment.standard, assessment.season
    mean = "Annual mean" if len(season.months) == 12 else f"Mean of {season}"
    form = mean if standard.is_annual_mean else standard.form.capitalize()
    amount, units = spell_amount(standard.level, record.units), record.units
    return dict(mean=mean, form=form, amount=amount, units=units, year=year, confidence=confidence)


def _labels(about: Any, words: Mapping[str, Any]) -> dict[str, Any]:
    name, units = (text.format(**words) for text in (about.long_name, about.units))
    return {"long_name": name, "units": units or "1"}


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
        "population": options.population and Path(options.population).name,
    }
    title = f"{record.name} against {settings['limit_words']}"
    return attributes(title, record, settings, options.polygons, options.population)
