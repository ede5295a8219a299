"""The layers that each kind of figure draws, given those asked for and those that a map has."""

from collections.abc import Sequence

from pm25map.errors import InputError
from pm25map.layers import distance_of, is_pooled, split_name
from pm25map.report.map_layers import Layers, listed, parameters

_ENDS = {"posterior": ("_lower", "_upper"), "bootstrap": ("_boot_lower", "_boot_upper")}
_ELLIPSE = ["range", "stretch", "azimuth", "axis_ratio"]
UNDER_ELLIPSES = ("half_distance", "mean_range", "range")
"""The first of them that most of a map's windows have is drawn."""
_MOST_BY_DEFAULT = 12


def _leading(names: Sequence[str]) -> list[str]:
    """How far extremes reach, and then the local shape, each by its best layer.

    Unlike stretch and rotation, none of these jumps where the long axis passes north or east.
    """
    reach = sorted(filter(distance_of, names), key=lambda name: distance_of(name) or 0)
    choices = [
        ["half_distance"],
        *([name] for name in reach),
        [] if reach else ["chi_pooled", "chi_fitted"],
        ["mean_range_pooled", "mean_range", "range"],
        ["axis_ratio"],
        ["azimuth"],
        ["smoothness"],
        ["delta_pooled", "delta"],
    ]
    return [found[0] for own in choices if (found := [name for name in own if name in names])]


def leading_first(names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*_leading(names), *names]))


def map_layers(asked: Layers, names: Sequence[str]) -> list[str]:
    """By default the leading layers, and the parameters of any other process."""
    if listed(asked):
        return listed(asked)
    if not {"smoothness", "range"} & {*names}:  # no map of dependence, so every layer counts
        rest = [name for name in names if split_name(name)[0] == name and name != "flag"]
    elif "half_distance" in names:
        rest = []
    else:
        jumpy = ("range", "stretch", "rotation") if "azimuth" in names else ()
        rest = [name for name in parameters(names) if name not in jumpy]
    return list(dict.fromkeys([*_leading(names), *rest]))[:_MOST_BY_DEFAULT]


def window_layers(asked: Layers, names: Sequence[str]) -> list[str]:
    """By default those of `map_layers` that have intervals, among the windows' own estimates."""
    own = [name for name in names if not is_pooled(name)]
    return listed(asked) or [name for name in map_layers(None, own) if name in parameters(names)]


def shared_layers(maps: Sequence[Sequence[str]]) -> list[str]:
    """The layers that all of the maps have."""
    return [name for name in maps[0] if all(name in names for names in maps)]


def interval_layers(asked: Layers, interval: str, names: Sequence[str]) -> list[str]:
    """Each parameter, and then the two ends of its interval."""
    if interval not in _ENDS:
        raise InputError(f"There is no {interval!r} interval: choose {' or '.join(_ENDS)}.")
    chosen, (lower, upper) = window_layers(asked, names), _ENDS[interval]
    if not listed(asked) and f"half_distance{lower}" in names:
        chosen.insert(0, "half_distance")
    for name in chosen:
        if name not in parameters(names):
            raise InputError(f"{name} has no interval: choose from {', '.join(parameters(names))}.")
    return [name + suffix for name in chosen for suffix in ("", lower, upper)]


def ellipse_layers(names: Sequence[str]) -> list[str]:
    if missing := [name for name in _ELLIPSE if name not in names]:
        raise InputError(
            f"The map has no {missing[0]}, so no ellipses: they need an anisotropic process."
        )
    return [*_ELLIPSE, *(name for name in UNDER_ELLIPSES if name in names)]
