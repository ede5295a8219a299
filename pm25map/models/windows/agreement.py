"""Whether two devices gave the same estimates, but for rounding."""

from collections.abc import Mapping

import numpy as np

TOLERANCE = 0.005

# These jump where the long axis passes north or east, so rounding can move them far. The mean
# range, the axis ratio and the azimuth say the same without a jump.
_JUMPING = ("range", "stretch", "rotation")


def largest_difference(
    found: Mapping[str, np.ndarray], expected: Mapping[str, np.ndarray]
) -> tuple[float, str]:
    """The largest difference, relative for values above 1, and the layer that has it.

    It is infinite where only one has a value. Flags are left out: they follow from thresholds.
    """
    skipped = ("flag", *(_JUMPING if "mean_range" in expected else ()))
    differences = []
    for name, values in expected.items():
        if name.startswith(skipped):
            continue
        error = found[name] - values
        if name == "azimuth":  # only as certain as the ellipse is long
            error = np.radians((error + 90) % 180 - 90) * np.log(expected["axis_ratio"])
        else:
            error = error / np.maximum(np.abs(values), 1)
        error = np.where(np.isnan(error), np.inf, np.abs(error))
        error[np.isnan(found[name]) & np.isnan(values)] = 0
        differences.append((float(error.max()), name))
    return max(differences)
