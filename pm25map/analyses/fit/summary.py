"""A fit as a table."""

import textwrap
from collections.abc import Mapping
from typing import Any

from pm25map.errors import table
from pm25map.io.descriptions import what_was_measured, when
from pm25map.layers import layer, split_name
from pm25map.models.site_pairs import band_name
from pm25map.record.options import Preparation


def summarize(report: dict[str, Any]) -> str:
    shows = Preparation.of(report).shows
    heading = "{process} by the {method} estimator, from {steps:,} steps of {grid}"
    lines = [f"{heading.format(**report)}; {shows}", *_estimates(report)]
    return "\n".join([*lines, *_likelihood(report)])


def _likelihood(report: dict[str, Any]) -> list[str]:
    """A pairwise likelihood sums over pairs of cells, and r-Pareto's is of other data than hw's."""
    estimates = report["estimates"]
    if "pairwise_log_likelihood" in estimates:
        return [
            f"Pairwise log-likelihood {estimates['pairwise_log_likelihood']:.2f}. Compare it only "
            "with pairwise ones of the same data and cut-off."
        ]
    if "log_likelihood" in estimates:
        return [
            f"Full log-likelihood {estimates['log_likelihood']:.2f}. Compare it only with fits of "
            "this process to the same data."
        ]
    return []


def summarize_network(report: dict[str, Any]) -> str:
    lines = [textwrap.fill(network_heading(report), 100), *_estimates(report)]
    if "azimuth" not in report["estimates"]:
        lines.append("These sites show no direction in which dependence reaches further.")
    rows = [["Distance", "pairs", "chi counted", "fitted"]]
    for band in (band for band in report["dependence"] if band["tau"] == report["tau"]):
        chi = (f"{band[name]:.2f}" for name in ("chi_empirical", "chi_fitted"))
        rows.append([band_name(band["from_km"], band["to_km"]), f"{band['pairs']:,}", *chi])
    return "\n".join([*lines, *table(rows), textwrap.fill(misfit_words(report), 100)])


def network_heading(report: Mapping[str, Any]) -> str:
    return (
        f"Huser-Wadsworth model with a nugget, for {what_was_measured(report)} at "
        f"{report['sites']:,} monitors, {when(report)}; {Preparation.of(report).shows}"
    )


def misfit_words(report: Mapping[str, Any]) -> str:
    unlike = report["estimates"]["misfit"] > 1
    return (
        f"The counts are {'un' * unlike}like those of the model's simulations. A single pair's chi "
        f"is typically {report['pair_scatter']:.2f} from the fit, and "
        f"{report['pair_scatter_simulated']:.2f} in those."
    )


def _estimates(report: dict[str, Any]) -> list[str]:
    lines, estimates = [], report["estimates"]
    for name, value in estimates.items():
        if split_name(name)[1] or isinstance(value, bool) or name.endswith("log_likelihood"):
            continue
        line = f"  {name:<16}{value:.4g} {layer(name).units.removesuffix('1')}"
        if f"{name}_lower" in estimates:
            low, high = estimates[f"{name}_lower"], estimates[f"{name}_upper"]
            line = f"{line:<36}95% interval {low:.4g} to {high:.4g}"
        lines.append(line.rstrip())
    lines.append(f"  {'flag':<16}{', '.join(report['flag_meanings']) or 'none'}")
    return lines
