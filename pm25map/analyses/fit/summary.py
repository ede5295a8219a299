"""The summary of a fit, of a window or of monitors."""

from collections.abc import Mapping
from typing import Any

from pm25map.io.descriptions import what_was_measured, when
from pm25map.io.results.legends import spell_units
from pm25map.layers import WITH_ENDS, Flag, layer, split_name
from pm25map.models.site_pairs import band_name
from pm25map.record.options import Preparation
from pm25map.report.advice import REASONS
from pm25map.report.summary import Column, Note, Summary, Table

NOT_CONVERGED = "The search for the maximum did not converge: do not use these estimates."
# A pairwise likelihood sums over pairs of cells, and r-Pareto's is of other data than hw's.
_LIKELIHOODS = {
    "pairwise_log_likelihood": "Pairwise log-likelihood {:.2f}. Compare it only with pairwise ones "
    "of the same data and cut-off.",
    "log_likelihood": "Full log-likelihood {:.2f}. Compare it only with fits of this process to "
    "the same data.",
}


def summarize(report: Mapping[str, Any]) -> Summary:
    estimates = report["estimates"]
    parts: list[str | Table] = [f"{heading_of(report)}.", _table_of_estimates(estimates)]
    parts += [
        text.format(estimates[name]) for name, text in _LIKELIHOODS.items() if name in estimates
    ]
    if "sites" in report:
        if "azimuth" not in estimates:
            parts.append("These sites show no direction in which dependence reaches further.")
        parts += [_table_of_bands(report), misfit_words(report)]
    notes = [Note(f"Doubt these estimates: they {REASONS[bit]}.") for bit in Flag(report["flag"])]
    if estimates.get("converged") is False:
        notes.append(Note(NOT_CONVERGED))
    return Summary(parts, notes=notes)


def heading_of(report: Mapping[str, Any]) -> str:
    if "sites" in report:
        heading = (
            f"Huser-Wadsworth model with a nugget, for {what_was_measured(report)} at "
            f"{report['sites']:,} monitors, {when(report)}"
        )
    else:
        heading = "{process} by the {method} estimator, from {steps:,} steps of {grid}"
        heading = heading.format(**report)
    return f"{heading}; {Preparation.of(report).shows}"


def misfit_words(report: Mapping[str, Any]) -> str:
    likeness = "unlike" if report["estimates"]["misfit"] > 1 else "like"
    return (
        f"The counts are {likeness} those of the model's simulations. A single pair's chi "
        f"typically differs from the fit by {report['pair_scatter']:.2f}, and in the simulations "
        f"by {report['pair_scatter_simulated']:.2f}."
    )


def _table_of_estimates(estimates: Mapping[str, Any]) -> Table:
    rows = []
    for name, value in estimates.items():
        if not (split_name(name)[1] or isinstance(value, bool) or name in _LIKELIHOODS):
            about = layer(name)
            # The heading of a family's probability is only the family's name.
            label = about.long_name if name.startswith("prob_") else about.heading
            with_ends = [estimates.get(name + end) for end in WITH_ENDS]
            rows.append((label or about.long_name, with_ends, spell_units(about.units)))
    estimate = Column("Estimate", "number", form=".4g", interval=True)
    return Table("The fitted model", [Column("Quantity"), estimate, Column("Units")], rows)


def _table_of_bands(report: Mapping[str, Any]) -> Table:
    names = "pairs", "chi_empirical", "chi_fitted"
    rows = [
        (band_name(band["from_km"], band["to_km"]), *(band[name] for name in names))
        for band in report["dependence"]
        if band["tau"] == report["tau"]
    ]
    columns = [Column("Distance"), Column("Pairs of sites", "number")]
    columns += [Column("Chance, counted", "share"), Column("Chance, fitted", "share")]
    return Table("The chance that one site is extreme if another is (chi)", columns, rows)
