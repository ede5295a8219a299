"""What a result of `airsheds` says, in a few lines."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pm25map.analyses.airsheds.polygons import airshed_columns
from pm25map.errors import listing, printable, roughly, table

_MOSTLY = 0.75  # of a district


def verdict(attrs: Mapping[Any, Any]) -> list[str]:
    """Whether the regions are distinct, and their gain."""
    held, sharp, gain = f"held-out {attrs['held_out']}", attrs["sharp_borders"], attrs["gain"]
    if attrs["distinct"]:
        finding = f"The regions are distinct: on {held}, every border is sharp."
    elif sharp >= 0.5:
        share = f"{min(sharp, 0.99):.0%} of the borders"
        finding = f"Only some regions are distinct: on {held}, {share} are sharp."
    else:
        finding = (
            f"The data show no distinct regions: on {held}, {sharp:.0%} of the borders are sharp, "
            "and the rest could lie elsewhere."
        )
    return [
        finding,
        f"The airsheds explain {attrs['explained']:.1%} of the variance of the exceedances there, "
        f"and as many compact blocks {attrs['explained'] / (1 + gain or 1):.1%}: a gain "
        f"of {gain:+.1%}." + " The blocks do as well." * bool(gain <= 0),
    ]


def summarize(result: xr.Dataset) -> str:
    attrs = result.attrs
    lines = verdict(attrs)
    if attrs["count_chosen"]:
        why = "the most that are distinct" if attrs["distinct"] else "the one that gains most"
        lines.append(f"Of the counts that were tried, {attrs['count']} is {why}.")
        lines.append("The gain is for counts that were chosen without the held-out part.")
    if "airshed" in result and "stability" in result:
        name, _, km2, stability = airshed_columns(result).values()
        rows = zip(name, map(roughly, km2), (f"{own:.2f}" for own in stability), strict=True)
        whole = "All", roughly(km2.sum()), f"{km2 @ stability / max(km2.sum(), 1e-30):.2f}"
        lines += table([("", "km²", "mean stability"), *rows, whole])
    if "district_share" in result:
        share, names = result["district_share"].values, result["district"].values
        lines.append(f"{np.isfinite(share).sum():,} of {len(share):,} districts have an airshed.")
        if split := [printable(str(n)) for n in names[share < _MOSTLY]]:
            lines.append(f"No airshed holds {_MOSTLY:.0%} of {listing(split)}.")
    if attrs["cells_left_out"]:
        lines.append(f"{attrs['cells_left_out']:,} cells have too few values, or never vary.")
    return "\n".join(lines)
