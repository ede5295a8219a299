"""What a comparison found, in a few lines."""

import numpy as np
import xarray as xr

from pm25map.errors import table
from pm25map.io.results.legends import spell_units
from pm25map.io.results.maps import has_estimate


def summarize(result: xr.Dataset) -> str:
    kept, attrs = has_estimate(result), result.attrs
    rows = [[f"From {attrs['first_period']}, to {attrs['second_period']}", "median change"]]
    for name in ("chi_fitted", "mean_range", "smoothness", "delta", "axis_ratio"):
        if (change := result.get(f"{name}_change")) is not None and kept.any():
            units = spell_units(change.attrs["units"])
            rows.append(
                [name + f" ({units})" * bool(units), f"{np.nanmedian(change.values[kept]):+.3g}"]
            )
    lines = table(rows)
    if "p_value" in result and kept.any():
        small = np.mean(result["p_value"].values[kept] <= 0.05)
        lines.append(f"{small:.1%} of windows have p <= 0.05; chance alone gives up to 5%.")
    if "discovery" in result and kept.any():
        wider, narrower = (np.mean(result["discovery"].values[kept] == sign) for sign in (1, -1))
        lines.append(
            f"Of {kept.sum():,} windows, extremes became wider in {wider:.1%} and more local in "
            f"{narrower:.1%}, at a false discovery rate of {100 * attrs['false_discoveries']:g}%."
        )
    return "\n".join(lines)
