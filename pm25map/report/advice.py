"""What a map's flags and its checks of time mean, in words, and what to do about them."""

import math
from collections.abc import Mapping
from typing import Any

from pm25map.layers import Flag
from pm25map.options import named

STRONG_STRUCTURE = {"seasonality": 0.1, "trend": 0.01, "autocorrelation": 0.1}
"""The mean of each of these layers above which the user gets advice."""
_CHANCE_TREND = 7  # the trend of independent steps seldom passes this divided by their number
REASONS = {
    Flag.NOT_ENOUGH_LAND: "have too little land ({min_land})",
    Flag.OUTSIDE_REGION: "are outside the region, or were masked",
    Flag.UNSUPPORTED_CELL_SHAPE: "have cells too narrow, too wide or too skewed",
    Flag.TOO_MANY_TIES: "have too many ties: coarse rounding, a cap, or a season at a floor",
    Flag.AT_PRIOR_BOUND: "have an estimate against a bound of the prior",
    Flag.MISFIT: "are unlike the model's simulations (about 5% would be by chance)",
    Flag.OTHER_FAMILY: "probably follow another family than the Huser-Wadsworth process",
    Flag.INTERPOLATED: "hold values that were interpolated from another grid, which makes them "
    "too smooth: use the original grid, or resample by nearest neighbour",
}


def advice(attrs: Mapping[str, Any], means: Mapping[str, float]) -> list[str]:
    """What to do about any season, trend or serial dependence that the layers' means show."""
    strong = {name for name, limit in STRONG_STRUCTURE.items() if means.get(name, 0) > limit}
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
        has_blocks = attrs.get("block", 1) > 1
        if attrs.get("prior") == "wide":
            harm = "the steps hold less information than independent ones. The posterior intervals "
            caveat = f"; {named('bootstrap')} does so only with {named('block')}."
            harm += "allow for that" + ("." if has_blocks else caveat)
        else:
            remedy = f"{named('bootstrap')} with {named('block')} allows for it."
            harm = "the posterior intervals are too narrow. "
            harm += "Use those of the block bootstrap." if has_blocks else remedy
        lines.append(
            "Serial dependence: extremes have a lag-one correlation of "
            f"{means['autocorrelation']:.2f}, so {harm}"
        )
    return lines
