"""Whether monitors agree with a product, in words and tables. The manual states the rule."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from pm25map.errors import listing
from pm25map.io.descriptions import introduce, when, words_of
from pm25map.io.results.legends import spell_units
from pm25map.models.site_pairs import band_name
from pm25map.report.summary import Column, Note, SummarizedDict, Summary, Table, Verdict

Figures = Mapping[str, Any]
"""An evaluation, or one band of distance in it. A missing number is NaN, or None in a file."""

MEASURES = {
    "correlation": "Correlation between two places",
    "chi": "Chance that one place is extreme when another is",
}
CAUTIONS = (
    "A monitor's own noise and its immediate surroundings lower its correlations, so part of any "
    "difference is no fault of the product.",
    "A product that was calibrated to monitors is not independent of them, and may agree less "
    "well elsewhere.",
    "Each monitor counts once, so a city with many monitors weighs heavily.",
)
_NO_TRUST = "These monitors show no distance from which the product can be trusted in this respect."
_CLOSE_MEANS, _ROUGH_MEANS = 0.1, 0.3  # the relative difference at the median site
_HIGH_CORRELATION, _LOW_CORRELATION = 0.7, 0.4
_ALIKE_SPREADS = 1.25  # the larger standard deviation over the smaller


class Evaluation(SummarizedDict):
    """The figures of `evaluate`, as its JSON file holds them. It prints as its summary."""

    def _summary(self) -> Summary:
        return summarize(self)


def summarize(check: Figures) -> Summary:
    parts = [*_concentrations(check), _site_table(check), describe_dependence(check)]
    if check["dependence"]:
        parts += [_distance_table(check["dependence"], measure) for measure in MEASURES]
    return Summary(parts, verdict=verdict(check), basis=basis(check), notes=_notes(check))


def basis(check: Figures) -> str:
    steps, typical = words_of(check)["steps"], np.median([s["steps"] for s in check["sites"]])
    return (
        f"{introduce({**check, **check['options']})} The product is compared with "
        f"{len(check['sites']):,} monitors, and shares {typical:,.0f} {steps} with a typical one."
    )


class _Finding(NamedTuple):
    grade: Literal["good", "fair", "poor"]
    clause: str


def verdict(check: Figures) -> Verdict:
    findings = [_of_means(check), _of_anomalies(check["overall"]), _of_extremes(check)]
    if any(band["agreement"] == "differs" for band in check["dependence"]):
        findings.append(_Finding("fair", "misjudges how closely places move together"))
    grades = {finding.grade for finding in findings}
    *clauses, last = (finding.clause for finding in findings)
    return Verdict(
        "No" if "poor" in grades else "Partly" if "fair" in grades else "Yes",
        f"over the {check['steps']:,} {words_of(check)['steps']} that both have ({when(check)}), "
        f"the product {', '.join(clauses)}, and {last}.",
    )


def _are_comparable(check: Figures) -> bool:
    """Whether the two hold the same pollutant in the same units. Otherwise there is no bias."""
    return bool(np.isfinite(np.float64(check["overall"]["bias"])))


def _relative_difference(check: Figures) -> float:
    """Between the product's mean and the monitor's, in either direction, at the median site."""
    bias, mean = np.abs([(site["bias"], site["mean_monitor"]) for site in check["sites"]]).T
    return float(np.median(bias / mean.clip(1e-30)))


def _of_means(check: Figures) -> _Finding:
    if not _are_comparable(check):
        return _Finding("fair", "cannot be compared with the monitors' average concentrations")
    difference = _relative_difference(check)
    if difference <= _CLOSE_MEANS:
        return _Finding("good", "matches the monitors' average concentrations")
    if difference <= _ROUGH_MEANS:
        return _Finding("fair", "only roughly matches the monitors' average concentrations")
    return _Finding("poor", "is far from the monitors' average concentrations")


def _of_anomalies(overall: Figures) -> _Finding:
    if overall["correlation"] < _LOW_CORRELATION:
        return _Finding("poor", "hardly follows their rises and falls")
    if overall["correlation"] < _HIGH_CORRELATION:
        return _Finding("fair", "loosely follows their rises and falls")
    if abs(np.log(overall["spread_ratio"] or 1)) > np.log(_ALIKE_SPREADS):
        return _Finding("fair", "follows their rises and falls but misjudges their size")
    return _Finding("good", "follows their rises and falls")


def _of_extremes(check: Figures) -> _Finding:
    caught, by_chance = check["overall"]["share_caught"], 1 - check["options"]["tau"]
    extremes = f"their extreme {words_of(check)['steps']}"
    if caught >= (1 + by_chance) / 2:
        return _Finding("good", f"catches most of {extremes}")
    return _Finding("fair", f"misses {'most' if caught < 0.5 else 'many'} of {extremes}")


def _concentrations(check: Figures) -> list[str | Table]:
    overall, steps = check["overall"], words_of(check)["steps"]
    sentences: list[str | Table] = [
        "At a typical monitor, the two records' departures from their usual levels have a "
        f"correlation of {overall['correlation']:.2f}.",
        f"The product is extreme in {overall['extremes_caught']:,} of the monitors' "
        f"{overall['extremes']:,} extreme {steps}. That is {overall['share_caught']:.0%}, where "
        f"chance alone gives {1 - check['options']['tau']:.0%}.",
    ]
    if _are_comparable(check):
        bias = f"{overall['bias']:+.3g} {spell_units(check['units'])}".strip()
        sizes = (
            f"The product's average typically differs from a monitor's by "
            f"{_relative_difference(check):.0%}, up or down, and its median bias is {bias}. Its "
            f"rises and falls are {overall['spread_ratio']:.2f} times as large as the monitor's."
        )
        sentences.insert(0, sizes)
    return sentences


def _site_table(check: Figures) -> Table:
    units = spell_units(check["units"])
    columns = {
        "site": Column("Monitor"),
        "steps": Column(words_of(check)["steps"].capitalize(), "number"),
        "mean_monitor": Column("Monitor's mean", "number", units, form=".4g"),
        "mean_raster": Column("Product's mean", "number", units, form=".4g"),
        "correlation": Column("Correlation", "number", form=".2f"),
        "extremes": Column("Extremes", "number"),
        "extremes_caught": Column("Caught", "number"),
    }
    if not _are_comparable(check):
        del columns["mean_raster"]
    rows = [[site[key] for key in columns] for site in check["sites"]]
    points = [{"type": "Point", "coordinates": [s["lon"], s["lat"]]} for s in check["sites"]]
    return Table("Each monitor", [*columns.values()], rows, terminal_rows=10, shapes=points)


def _distance_table(bands: Sequence[Figures], measure: str) -> Table:
    columns = [
        Column("Distance"),
        Column("Pairs", "number"),
        Column("Monitors", "number", form=".2f"),
        Column("Product", "number", form=".2f"),
        Column("Difference", "number", form="+.2f", interval=True),
        Column("Finding, by both measures"),
    ]
    rows = [
        [
            band_name(band["from_km"], band["to_km"]),
            *(band[key] for key in ("pairs", f"{measure}_monitors", f"{measure}_raster")),
            [band[f"{measure}_gap{end}"] for end in ("", "_lower", "_upper")],
            band["agreement"],
        ]
        for band in bands
        if band["pairs"]
    ]
    return Table(MEASURES[measure], columns, rows)


def describe_dependence(check: Figures) -> str:
    """At which distances the product's places move together as the monitors do."""
    if not check["dependence"]:
        return "No two monitors share enough steps to show how closely places move together."
    groups: dict[str, list[Figures]] = {}
    for band in check["dependence"]:
        finding = band["agreement"]
        if finding == "differs":
            gaps = np.array([band[f"{measure}_gap"] for measure in MEASURES], float)
            finding = "more" if gaps[np.nanargmax(np.abs(gaps))] > 0 else "less"
        groups.setdefault(finding, []).append(band)
    templates = {
        "more": "Places {} apart move together more closely in the product than at the monitors.",
        "less": "Places {} apart move together less closely in the product than at the monitors.",
        "agrees": "Places {} apart move together as closely in the product as at the monitors.",
        "unclear": "The record is too short to tell for places {} apart.",
        "no pairs": "No two monitors with enough shared steps are {} apart.",
    }
    sentences = [
        text.format(_spans(groups[key])) for key, text in templates.items() if key in groups
    ]
    if (km := check["trusted_from_km"]) is None:
        return " ".join([*sentences, _NO_TRUST])
    return " ".join([*sentences, f"In this respect the product can be trusted from {km:,} km on."])


def _spans(bands: Sequence[Figures]) -> str:
    """The bands' distances, with neighbouring bands joined."""
    starts, ends = ({band[key] for band in bands} for key in ("from_km", "to_km"))
    return " and ".join(map(band_name, sorted(starts - ends), sorted(ends - starts)))


def _notes(check: Figures) -> list[Note]:
    notes = [Note(text) for text in CAUTIONS]
    if (share := check["noise_share"] or 0) >= 0.005:
        text = f"If {share:.0%} of the monitors' variance were noise, that alone would explain"
        notes.append(Note(f"{text} the difference in correlation between the nearest places."))
    for reason, sites in check["sites_left_out"].items():
        notes.append(Note(f"Left out {len(sites):,} of the sites, {reason}: {listing(sites, 3)}."))
    for reason, count in check["left_out"].items():
        if count:
            notes.append(Note(f"Left out {count:,} {reason}.", "operator"))
    if faults := check.get("faults_left_out"):
        notes.append(Note(f"Left out as faults of the monitors: {faults}.", "operator"))
    return notes
