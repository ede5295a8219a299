"""What a map's flags and checks found, in a few lines."""

from collections import Counter

import numpy as np
import xarray as xr

from pm25map.layers import NO_ESTIMATE, Flag
from pm25map.mapping.options import Options
from pm25map.outputs.maps import MapLike, using_map

STRONG = 0.1
"""Mean `seasonality` or `autocorrelation` above which the user is told."""

_WINDOWS_AT_ONCE = 4_000_000
_REASONS = {
    Flag.NOT_ENOUGH_LAND: "have too little land (--min-land)",
    Flag.OUTSIDE_REGION: "are outside the region",
    Flag.UNSUPPORTED_CELL_SHAPE: "have cells too narrow, too wide or too skewed",
    Flag.TOO_MANY_TIES: "have values too coarsely rounded (too many ties)",
    Flag.AT_PRIOR_BOUND: "have an estimate against a bound of the prior",
    Flag.MISFIT: "are unlike the model's simulations (about 5% would be by chance)",
}


def describe_map(source: MapLike) -> str:
    """Count a map's estimates and flags, and say if its steps look seasonal or dependent."""
    counts: Counter[Flag] = Counter()
    sums: Counter[str] = Counter()
    with using_map(source) as result:
        total, (south_north, _) = result["flag"].size, result["flag"].dims
        rows = max(_WINDOWS_AT_ONCE // result["flag"].shape[1], 1)
        for start in range(0, result["flag"].shape[0], rows):
            band = result.isel({south_north: slice(start, start + rows)})
            flag = band["flag"].values
            estimated = flag & NO_ESTIMATE == 0
            counts[Flag(0)] += int(estimated.sum())
            counts.update({bit: int(np.count_nonzero(flag & bit)) for bit in Flag})
            for name in band.keys() & {"seasonality", "autocorrelation"}:
                sums[str(name)] += band[name].values[estimated].sum(dtype=float)
    made = counts[Flag(0)]
    lines = [f"Estimated {made:,} of {total:,} windows."]
    for bit, reason in _REASONS.items():
        if counts[bit] and bit & NO_ESTIMATE:
            lines.append(f"  No estimate: {counts[bit]:,} {reason}.")
        elif counts[bit]:
            lines.append(f"  Doubtful: {counts[bit]:,} ({counts[bit] / made:.1%}) {reason}.")
    if flat := result.attrs.get("cells_without_exceedance"):
        lines.append(f"{flat:,} cells are constant or too tied to exceed tau, so are not land.")
    return "\n".join(lines + _advice(result, {k: v / max(made, 1) for k, v in sums.items()}))


def _advice(result: xr.Dataset, means: dict[str, float]) -> list[str]:
    lines = []
    if means.get("seasonality", 0) > STRONG and not result.attrs.get("deseasonalize"):
        lines.append(
            f"Strong seasonal cycle: the month explains {means['seasonality']:.0%} of when "
            "extremes occur, so the map partly shows shared seasons. --deseasonalize removes them."
        )
    if means.get("autocorrelation", 0) > STRONG:
        blocks = result.attrs.get("block", 1) > 1
        remedy = (
            "Read the block bootstrap's." if blocks else "--bootstrap with --block allows for it."
        )
        lines.append(
            f"Serial dependence: extremes have a lag-one correlation of "
            f"{means['autocorrelation']:.2f}, so the posterior intervals are too narrow. {remedy}"
        )
    return lines


def why_empty(flags: set[int], options: Options, flat_cells: int) -> str | None:
    """The cause, if a map with these values of `flag` has no estimate at all."""
    if any(not flag & NO_ESTIMATE for flag in flags):
        return None
    in_region = [flag for flag in flags if not flag & Flag.OUTSIDE_REGION]
    if not in_region:
        return "No window is centred in --region: check that it overlaps the selection."
    if any(not flag & Flag.NOT_ENOUGH_LAND for flag in in_region):
        return (
            "Every land window has cells too narrow, wide or skewed for the estimator: reproject "
            "the data, or train an estimator with `pm25map train --aspect`."
        )
    flat = f" ({flat_cells:,} cells are constant or too tied to exceed tau)" if flat_cells else ""
    return (
        f"No complete window: none of {options.window} x {options.window} cells is at least "
        f"{options.min_land:.0%} land with at most {options.max_missing:.0%} of steps missing"
        f"{flat}. Try a smaller --window, --min-land 0.5, or another area."
    )
