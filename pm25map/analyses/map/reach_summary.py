"""What a map says of how far extremes reach, in a few lines."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pm25map.errors import roughly
from pm25map.layers import distance_of
from pm25map.models.pooling.fay_herriot import FEWEST_WINDOWS
from pm25map.options import named


def count_reach(band: xr.Dataset, estimated: np.ndarray) -> dict[str, float]:
    """Sums over a part of a map, for `describe_reach`."""
    counts = {}
    for name in map(str, band):
        if name == "half_distance" or distance_of(name):
            values = band[name].values[estimated]
            counts[f"seen {name}"] = float(np.isfinite(values).sum())
            counts[f"sum {name}"] = float(np.nansum(values, dtype=float))
    if {"half_distance", "half_distance_lower"} <= band.keys():
        unseen = estimated & np.isnan(band["half_distance"].values)
        counts["further"] = float((unseen & np.isfinite(band["half_distance_lower"].values)).sum())
    return counts


def describe_reach(result: xr.Dataset, counts: Mapping[Any, float]) -> list[str]:
    """How far extremes reach on average, and where the map cannot say."""
    made, lines = counts["estimated"], []
    stride, window = (result.attrs.get(name, 1) for name in ("stride", "window"))
    rings = {km: str(name) for name in result if (km := distance_of(str(name)))}
    seen = {name: counts[f"seen {name}"] for name in ("half_distance", *rings.values())}
    means = {name: counts[f"sum {name}"] / count for name, count in seen.items() if count}
    if chances := [f"{means[n]:.0%} at {km:,} km" for km, n in rings.items() if n in means]:
        lines.append(
            f"When a place is extreme, the mean chance for another is {', '.join(chances)}."
        )
    if "half_distance" in means:
        where = "" if seen["half_distance"] == made else ", where it can be seen"
        lines.append(
            "The chance of a shared extreme is halfway to that of unrelated places at "
            f"{roughly(means['half_distance'], 2)} km on average{where}."
        )
    skipped = f", or {named('stride')} skips it" if stride > window else ""
    for km, name in rings.items():
        if unseen := made - seen[name]:
            lines.append(
                f"  No {name} in {unseen:,.0f} windows: the selection has too little land so far "
                f"away{skipped}, or cells of over {km:,} km."
            )
    if further := counts["further"]:
        lines.append(
            f"  No half_distance in {further:,.0f} windows: the selection is too small to see it. "
            "Select a larger area; half_distance_lower has the least that it can be."
        )
    if "half_distance" in result and (others := made - seen["half_distance"] - further):
        lines.append(
            f"  No half_distance in {others:,.0f} windows: it is under one cell, or they have no "
            "land half a window apart."
        )
    if made and "chi_pooled" in result:
        lines.append(
            "The selection holds few separate windows, so pooling does little or nothing."
            if made * min(stride / window, 1) ** 2 <= FEWEST_WINDOWS
            else "Reach and the pooled layers depend on the selection: compare them within one map."
        )
    return lines
