"""What a map's flags and checks found, in a few lines."""

import math
from collections import Counter
from typing import Any

import numpy as np

from pm25map.analyses.map.reach_summary import count_reach, describe_reach
from pm25map.io.raster.grid import Grid
from pm25map.io.results.maps import MapLike, has_estimate, using_map
from pm25map.layers import NO_ESTIMATE, Flag
from pm25map.options import named
from pm25map.report.advice import REASONS, STRONG_STRUCTURE, advice

_WINDOWS_AT_ONCE = 4_000_000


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
            for name in band.keys() & STRONG_STRUCTURE.keys():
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
