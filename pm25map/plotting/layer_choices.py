"""The layers that each kind of figure draws, given those asked for and those that a map has."""

from collections.abc import Sequence

from pm25map.errors import InputError
from pm25map.plotting.map_layers import Layers, listed, parameters

_ENDS = {"posterior": ("_lower", "_upper"), "bootstrap": ("_boot_lower", "_boot_upper")}
_ELLIPSE = ["range", "stretch", "azimuth", "axis_ratio"]
# What a map with a mean range shows by default: unlike range, stretch and rotation, none jumps.
_STEADY = ["chi_fitted", "mean_range", "smoothness", "delta"]


def map_layers(asked: Layers, names: Sequence[str]) -> list[str]:
    shape = ["axis_ratio", "azimuth"] if "mean_range" in names else ["azimuth"]
    usual = [*window_layers(None, names), *(name for name in shape if name in names)]
    return listed(asked) or list(dict.fromkeys(usual))


def window_layers(asked: Layers, names: Sequence[str]) -> list[str]:
    return listed(asked) or (_STEADY if set(_STEADY) <= set(names) else parameters(names))


def shared_layers(maps: Sequence[Sequence[str]]) -> list[str]:
    """The layers that all of the maps have."""
    return [name for name in maps[0] if all(name in names for names in maps)]


def interval_layers(asked: Layers, interval: str, names: Sequence[str]) -> list[str]:
    """Each parameter between the two ends of its interval."""
    if interval not in _ENDS:
        raise InputError(f"There is no {interval!r} interval: choose {' or '.join(_ENDS)}.")
    chosen, (lower, upper) = window_layers(asked, names), _ENDS[interval]
    for name in chosen:
        if name not in parameters(names):
            raise InputError(f"{name} has no interval: choose from {', '.join(parameters(names))}.")
    return [name + suffix for name in chosen for suffix in (lower, "", upper)]


def ellipse_layers(names: Sequence[str]) -> list[str]:
    if missing := [name for name in _ELLIPSE if name not in names]:
        raise InputError(
            f"The map has no {missing[0]}, so no ellipses: they need an anisotropic process."
        )
    return [*_ELLIPSE, *{"mean_range"} & {*names}]
