"""A check against monitors as tables and words."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

from pm25map.errors import listing, table
from pm25map.io.descriptions import what_was_measured, when
from pm25map.io.results.legends import spell_units
from pm25map.models.site_pairs import band_name


def heading(check: Mapping[str, Any]) -> str:
    return (
        f"{what_was_measured(check)}, {when(check)}, beside {len(check['sites']):,} monitors; "
        f"{check['shows']}, extreme above their {check['options']['tau']:g} quantile."
    )


def report(check: Mapping[str, Any]) -> str:
    overall, share = check["overall"], check["noise_share"]
    lines = [heading(check)]
    for reason, sites in check["sites_left_out"].items():
        lines.append(f"Left out {len(sites):,} of the sites, {reason}: {listing(sites, 3)}.")
    for reason, count in check["left_out"].items():
        lines += [f"Left out {count:,} {reason}."] if count else []
    if faults := check.get("faults_left_out"):
        lines.append(f"Left out as faults of the monitors: {faults}.")
    sizes = ""
    if overall["bias"] is not None and math.isfinite(overall["bias"]):
        bias = f"{overall['bias']:+.3g} {spell_units(check['units'])}".strip()
        sizes = f"Its bias is {bias}, and its spread {overall['spread_ratio']:.2f} times as wide. "
    lines += [
        "",
        "At the median site the product's anomalies correlate with the monitor's at "
        f"{overall['correlation']:.2f}. {sizes}It catches "
        f"{overall['extremes_caught']:,} of the monitors' {overall['extremes']:,} extremes "
        f"({overall['share_caught']:.0%}, where chance gives {1 - check['options']['tau']:.0%}).",
        "",
    ]
    if bands := check["dependence"]:
        rows = [
            ["", "", "Correlation", "", "", "Chi", "", "", ""],
            ["Distance", "pairs", *["monitors", "raster", "gap"] * 2, ""],
            *map(_row, bands),
        ]
        lines += [*table(rows), "The gaps have 95% intervals.", ""]
    if share and share >= 0.005:
        lines.append(
            f"Noise of {share:.0%} of the monitors' variance would explain the gap between the "
            "nearest sites."
        )
    lines += [*check["cautions"], "", check["verdict"]]
    return "\n".join(line if "   " in line else textwrap.fill(line, 100) for line in lines)


def _row(band: Mapping[str, Any]) -> list[str]:
    cells = [band_name(band["from_km"], band["to_km"]), f"{band['pairs']:,}"]
    if not band["pairs"]:
        return [*cells, *[""] * 7]
    for name in ("correlation", "chi"):
        reach = (band[f"{name}_gap_upper"] - band[f"{name}_gap_lower"]) / 2
        cells += [f"{band[f'{name}_{side}']:.2f}" for side in ("monitors", "raster")]
        cells.append(f"{band[f'{name}_gap']:+.2f}" + f" ±{reach:.2f}" * math.isfinite(reach))
    return [*cells, band["agreement"]]
