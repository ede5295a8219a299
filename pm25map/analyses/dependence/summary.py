"""What a map's flags and checks found, in a few lines."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from pm25map.analyses.dependence.reach_summary import count_reach, describe_reach
from pm25map.errors import REGRID
from pm25map.io.raster.grids.grid import Grid
from pm25map.io.results.maps import MapLike, has_estimate, using_map
from pm25map.layers import NO_ESTIMATE, Flag
from pm25map.models.windows.options import Settings
from pm25map.options import named

_STRONG = {"seasonality": 0.1, "trend": 0.01, "autocorrelation": 0.1}
"""The mean of each layer above which the user is told."""
_CHANCE_TREND = 7  # over the number of steps: what one window of unrelated steps seldom passes
_WINDOWS_AT_ONCE = 4_000_000
REASONS = {
    Flag.NOT_ENOUGH_LAND: "have too little land ({min_land})",
    Flag.OUTSIDE_REGION: "are outside the region, or were masked",
    Flag.UNSUPPORTED_CELL_SHAPE: "have cells too narrow, too wide or too skewed",
    Flag.TOO_MANY_TIES: "have too many ties: coarse rounding, a cap, or a season at a floor",
    Flag.AT_PRIOR_BOUND: "have an estimate against a bound of the prior",
    Flag.MISFIT: "are unlike the model's simulations (about 5% would be by chance)",
    Flag.OTHER_FAMILY: "probably follow another family than the Huser-Wadsworth process",
    Flag.INTERPOLATED: "are of values that were interpolated from another grid, which makes them "
    "too smooth: use the original grid, or resample by nearest neighbour",
}


def summarize(source: MapLike) -> str:
    """Count a map's estimates and flags; give its reach, and any season, trend or memory."""
    counts: Counter[Any] = Counter()
    sums: Counter[str] = Counter()
    with using_map(source) as result:
        grid = Grid.of(result)
        rows = max(_WINDOWS_AT_ONCE // grid.shape[1], 1)
        for start in range(0, grid.shape[0], rows):
            band = result.isel({grid.dims[0]: slice(start, start + rows)})
            estimated = has_estimate(band)
            counts["estimated"] += int(estimated.sum())
            if "flag" in band:
                flag = band["flag"].values
                counts.update({bit: int(np.count_nonzero(flag & bit)) for bit in Flag})
            for name in band.keys() & _STRONG.keys():
                sums[str(name)] += np.nansum(band[name].values[estimated], dtype=float)
            counts.update(count_reach(band, estimated))
    made = counts["estimated"]
    lines = [f"Estimated {made:,} of {math.prod(grid.shape):,} windows."]
    if "flag" not in result:
        lines.append("  The flag layer was dropped, so which of them are doubtful is not known.")
    for bit, reason in REASONS.items():
        if counts[bit] and bit & NO_ESTIMATE:
            lines.append(
                f"  No estimate: {counts[bit]:,} {reason.format(min_land=named('min_land'))}."
            )
        elif counts[bit]:
            lines.append(
                f"  Doubtful: {counts[bit]:,} ({counts[bit] / max(made, 1):.1%}) {reason}."
            )
    if flat := result.attrs.get("cells_without_exceedance"):
        lines.append(f"{flat:,} cells are constant or too tied to exceed tau, so are not land.")
    lines += describe_reach(result, counts)
    if "seasonality" not in result and not result.attrs.get("deseasonalize", True):
        lines.append("No seasonal cycle was removed, so any that cells share counts as dependence.")
    lines += advice(result.attrs, {k: v / max(made, 1) for k, v in sums.items()})
    return "\n".join(lines)


def advice(attrs: Mapping[str, Any], means: Mapping[str, float]) -> list[str]:
    """What to do about the time structure that these mean layers show, given a map's options."""
    strong = {name for name, limit in _STRONG.items() if means.get(name, 0) > limit}
    lines = []
    if "seasonality" in strong and not attrs.get("deseasonalize"):
        lines.append(
            f"Strong seasonal cycle: the month explains {means['seasonality']:.0%} of when "
            "extremes occur, so the estimates partly show shared seasons. "
            f"{named('deseasonalize', True)} removes them."
        )
    by_chance = _CHANCE_TREND / attrs.get("steps", math.inf)
    if "trend" in strong and means["trend"] > by_chance and not attrs.get("detrend"):
        lines.append(
            f"Trend: a slow curve explains {means['trend']:.0%} of when extremes occur, so the "
            f"estimates partly show years that are high everywhere. {named('detrend', True)} "
            "removes it."
        )
    if "autocorrelation" in strong:
        blocks = attrs.get("block", 1) > 1
        remedy = (
            "Read the block bootstrap's."
            if blocks
            else f"{named('bootstrap')} with {named('block')} allows for it."
        )
        harm = f"the posterior intervals are too narrow. {remedy}"
        if attrs.get("prior") == "wide":
            harm = "steps tell less than independent ones. The posterior intervals allow for it"
            harm += "." if blocks else f"; {named('bootstrap')} needs {named('block')} to."
        lines.append(
            "Serial dependence: extremes have a lag-one correlation of "
            f"{means['autocorrelation']:.2f}, so {harm}"
        )
    return lines


def tally(flag: np.ndarray, flat_cells: np.ndarray) -> dict[str, int]:
    """What `why_empty` needs to know of one tile."""
    in_region = flag & Flag.OUTSIDE_REGION == 0
    marks = {
        "estimated": flag & NO_ESTIMATE == 0,
        "in the region": in_region,
        "on land": in_region & (flag & Flag.NOT_ENOUGH_LAND == 0),
        "flat cells": flat_cells,
    }
    return {name: int(where.sum()) for name, where in marks.items()}


def why_empty(counts: Mapping[str, float], settings: Settings) -> str | None:
    """The cause, if a map with this sum of tallies has no estimate at all."""
    if counts["estimated"]:
        return None
    if not counts["in the region"]:
        return f"No window is centred in {named('region')}: check that it overlaps the selection."
    if counts["on land"]:
        return (
            "Every land window has cells too narrow, wide or skewed for the estimator: train "
            f"one with `pm25map train --aspect`, or {REGRID}."
        )
    cells = counts["flat cells"]
    flat = f" ({cells:,} cells are constant or too tied to exceed tau)" if cells else ""
    return (
        f"No complete window: none of {settings.window} x {settings.window} cells is at least "
        f"{settings.min_land:.0%} land with at most {settings.max_missing:.0%} of steps missing"
        f"{flat}. Try a smaller {named('window')}, {named('min_land', 0.5)}, or another area."
    )
