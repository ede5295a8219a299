"""The variables of a map, declared once for NetCDF, GeoTIFF, tables and figures."""

from dataclasses import dataclass, replace
from enum import IntFlag
from typing import Any

MAP_FORMAT = 1
"""Version of the map layout, stored in the global attribute ``pm25map_format``."""


class Flag(IntFlag):
    """Bits of the ``flag`` variable: why a window has no estimate, or a doubtful one.

    Examples
    --------
    >>> misfit = result["flag"] & pm25map.Flag.MISFIT != 0
    >>> pm25map.Flag(48).name
    'AT_PRIOR_BOUND|MISFIT'
    """

    NOT_ENOUGH_LAND = 1
    OUTSIDE_REGION = 2
    UNSUPPORTED_CELL_SHAPE = 4
    TOO_MANY_TIES = 8
    AT_PRIOR_BOUND = 16
    MISFIT = 32


NO_ESTIMATE = Flag.NOT_ENOUGH_LAND | Flag.OUTSIDE_REGION | Flag.UNSUPPORTED_CELL_SHAPE
DOUBTFUL = Flag.TOO_MANY_TIES | Flag.AT_PRIOR_BOUND | Flag.MISFIT


@dataclass(frozen=True)
class Layer:
    """How one variable is named and coloured. `limits` fixes the colour scale where it is set."""

    long_name: str
    units: str = "1"
    colours: str = "viridis"
    limits: tuple[float, float] | None = None


LAYERS = {
    "range": Layer("Range", "km"),
    "mean_range": Layer("Geometric mean of the ranges along and across the long axis", "km"),
    "smoothness": Layer("Smoothness", colours="cividis"),
    "delta": Layer("Tail dependence parameter delta", colours="RdBu_r", limits=(0, 1)),
    "stretch": Layer("Stretch", colours="magma"),
    "rotation": Layer("Rotation", "radian", "plasma"),
    "azimuth": Layer("Azimuth of the long axis", "degree", "twilight", (0, 180)),
    "axis_ratio": Layer("Long axis over short axis", colours="magma"),
    "prob_dependent": Layer("Probability of asymptotic dependence", "1", "RdBu_r", (0, 1)),
    "chi_fitted": Layer("Fitted chi", limits=(0, 1)),
    "chi_empirical": Layer("Empirical chi", limits=(0, 1)),
    "misfit": Layer("Misfit score", colours="inferno"),
    "seasonality": Layer("Share of exceedance variance due to the season", colours="cividis"),
    "trend": Layer("Share of exceedance variance due to the trend", colours="cividis"),
    "autocorrelation": Layer("Lag-one autocorrelation of exceedances", colours="cividis"),
    "flag": Layer("Why a window has no estimate or a doubtful one"),
}

FURTHER = ("mean_range", "chi_fitted")
"""Layers that may have intervals, but are no parameters of the process."""

INTERVALS = {
    "_boot_lower": "2.5% bootstrap percentile",
    "_boot_upper": "97.5% bootstrap percentile",
    "_boot_sd": "bootstrap standard deviation",
    "_lower": "2.5% posterior quantile",
    "_upper": "97.5% posterior quantile",
}
BOOTSTRAP_SUFFIXES = ("_boot_lower", "_boot_upper", "_boot_sd")


def split_name(name: str) -> tuple[str, str]:
    """Split a variable's name into its parameter and its interval suffix, which may be empty."""
    suffix = next((suffix for suffix in INTERVALS if name.endswith(suffix)), "")
    return name.removesuffix(suffix), suffix


def layer(name: str) -> Layer:
    """Describe any variable of a map, the parameters of a user's own process included."""
    parameter, suffix = split_name(name)
    base = LAYERS.get(parameter, Layer(parameter))
    if suffix == "_boot_sd":
        base = replace(base, colours="viridis", limits=None)
    return replace(base, long_name=f"{base.long_name}, {INTERVALS[suffix]}") if suffix else base


def labels_of(name: str) -> dict[str, Any]:
    """A variable's CF attributes."""
    import numpy as np

    about = layer(name)
    labels: dict[str, Any] = {"long_name": about.long_name, "grid_mapping": "spatial_ref"}
    if name != "flag":
        return labels | {"units": about.units}
    labels["flag_masks"] = np.array([flag.value for flag in Flag], dtype=np.int16)
    return labels | {"flag_meanings": " ".join(str(flag.name).lower() for flag in Flag)}


def flag_words(flag: int) -> list[str]:
    """The names of the bits that are set, for people."""
    return [str(bit.name).lower().replace("_", " ") for bit in Flag(flag)]
