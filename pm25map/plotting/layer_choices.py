"""The layers that each kind of figure draws, given those asked for and those that a map has."""

from collections.abc import Sequence

from pm25map.errors import InputError
from pm25map.layers import split_name
from pm25map.plotting.map_layers import Layers, listed, parameters

_ENDS = {"posterior": ("_lower", "_upper"), "bootstrap": ("_boot_lower", "_boot_upper")}
_ELLIPSE = ["range", "stretch", "azimuth", "axis_ratio"]
# Unlike stretch and rotation, none of these jumps where the long axis passes north or east.
_LEADING = ["chi_fitted", "mean_range", "axis_ratio", "azimuth", "smoothness", "delta"]
_MOST_BY_DEFAULT = 12


def leading_first(names: Sequence[str]) -> list[str]:
    return [*(name for name in _LEADING if name in names), *(n for n in names if n not in _LEADING)]


def map_layers(asked: Layers, names: Sequence[str]) -> list[str]:
    """By default chi, the ellipse's size, shape and direction, and then the other parameters."""
    if listed(asked):
        return listed(asked)
    size = "mean_range" if "mean_range" in names else "range"
    first = [name for name in ("chi_fitted", size, "axis_ratio", "azimuth") if name in names]
    jumpy = ("range", "stretch", "rotation") if "azimuth" in names else ()
    rest = [name for name in parameters(names) if name not in (*first, *jumpy)]
    if not {"smoothness", "range"} & {*names}:  # no map of dependence, so every layer counts
        rest = [
            name for name in names if split_name(name)[0] == name and name not in (*first, "flag")
        ]
    return [*first, *rest][:_MOST_BY_DEFAULT]


def window_layers(asked: Layers, names: Sequence[str]) -> list[str]:
    """By default those of `map_layers` that have intervals."""
    usual = map_layers(None, names)
    return listed(asked) or [name for name in usual if name in parameters(names)]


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
