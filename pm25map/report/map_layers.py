"""Values at monitors, drawn as points.

What a figure needs of a map: some layers in memory, and the facts of how it was made.

The layers that each kind of figure draws, given those asked for and those that a map has.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pm25map.errors import InputError
from pm25map.io.descriptions import what_was_measured, when
from pm25map.io.monitors.arrays import has_sites
from pm25map.io.raster.grid import Axis, Grid
from pm25map.io.results.legends import MAX_PIXELS, Legend, as_shown, legends_of, meaningful
from pm25map.io.results.maps import MapLike, using_map
from pm25map.layers import DOUBTFUL, FAMILY_LAYERS, distance_of, is_pooled, period_of, split_name
from pm25map.options import named
from pm25map.record.options import Preparation
from pm25map.report.scales import Scale

EMPTY: dict[str, Any] = {"marker": "x", "ms": 2.5, "mec": "0.35", "mew": 0.5, "ls": ""}
"""How a site without a value is drawn."""
_CELLS, _SITE_MARGIN, _LEAST_DEGREES = 32, 0.08, 0.05


@dataclass(frozen=True)
class Points(Grid):
    """Sites, and a grid around them that gives a figure its extent."""

    lon: tuple[float, ...] = ()
    lat: tuple[float, ...] = ()

    @classmethod
    def around(cls, sites: xr.Dataset) -> "Points":
        lon, lat = sites["lon"].values % 360, sites["lat"].values
        ordered = np.sort(lon)  # the figure starts east of the widest stretch without a site
        west = ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()]
        lon = (lon - west) % 360 + (west + 180) % 360 - 180
        margin = max(_SITE_MARGIN * max(np.ptp(lon), np.ptp(lat)), _LEAST_DEGREES)
        sides = min(margin, (360 - np.ptp(lon)) / 2)
        axes = []
        for low, high in (
            (max(lat.min() - margin, -90), min(lat.max() + margin, 90)),
            (lon.min() - sides, lon.max() + sides),
        ):
            step = float(high - low) / _CELLS
            axes.append(Axis(float(low) + step / 2, step, _CELLS))
        return cls(axes[0], axes[1], lon=tuple(lon), lat=tuple(lat))

    def draw(self, axes: Axes, values: np.ndarray, left: float, scale: Scale) -> np.ndarray:
        """With the grid's western edge at `left`, and the highest values on top. It gives an image
        that is NaN where there are no sites."""
        west, south, east, north = self.bounds
        x, y, known = np.array(self.lon) - west + left, np.array(self.lat), np.isfinite(values)
        order = np.argsort(values)[: known.sum()]
        axes.add_line(Line2D(x[~known], y[~known], zorder=4, **EMPTY))
        style: dict[str, Any] = {"cmap": scale.colours, "norm": scale.norm, "zorder": 8}
        size = np.clip(2400 / len(x), 5, 26)
        Axes.scatter(axes, x[order], y[order], size, values[order], ec="0.15", lw=0.3, **style)
        counts, *_ = np.histogram2d(self.lat, self.lon, 8, [(south, north), (west, east)])
        return np.where(counts > 0, counts, np.nan)


MAX_PANELS = 48

_HALF_WINDOW = ("chi_fitted", "chi_empirical", "chi_pooled")

Layers = str | Sequence[str] | None


def parameters(names: Sequence[str]) -> list[str]:
    """Those of a map's layers that have intervals or, if none has, all that are not intervals."""
    plain = [name for name in names if not split_name(name)[1] and name != "flag"]
    return [name for name in plain if f"{name}_lower" in names] or plain


def listed(layers: Layers) -> list[str]:
    return [layers] if isinstance(layers, str) else list(layers or ())


def require(wanted: Iterable[str], names: Sequence[str]) -> None:
    for name in wanted:
        if name not in names:
            if "_boot_" in name and split_name(name)[0] in parameters(names):
                raise InputError(f"The map has no layer {name}: make it with {named('bootstrap')}.")
            choices = ", ".join(n for n in names if not split_name(n)[1])
            raise InputError(f"The map has no layer {name!r}: choose from {choices}.")


def check_panels(count: int) -> None:
    if not 0 < count <= MAX_PANELS:
        raise InputError(f"That makes {count} panels: choose layers that make 1 to {MAX_PANELS}.")


def thin(data: Any) -> tuple[Any, Grid]:
    """Every n-th row and column of a map or raster that is too large to show, and their grid."""
    grid = Grid.of(data)
    every = -(-max(grid.shape) // MAX_PIXELS)
    return data.isel(dict.fromkeys(grid.dims, slice(None, None, every))), grid.windows(1, every)


@dataclass(frozen=True)
class View:
    data: xr.Dataset
    grid: Grid
    legends: Mapping[str, Legend] = field(default_factory=dict)
    file: str = ""

    @classmethod
    def of(cls, source: MapLike, choose: Any, whole: bool = False) -> "View":
        """Read the flag, and the layers that `choose` picks from the list of the map's.

        A very large map is thinned, unless it is wanted `whole`.
        """
        grid: Grid
        with using_map(source, sites=True) as stored:
            ds = stored.assign({name: as_shown(stored[name]) for name in stored.data_vars})
            legends = legends_of(ds)
            names = meaningful(legends)
            wanted = choose(list(legends))
            if senseless := [name for name in wanted if name in legends and name not in names]:
                raise InputError(
                    f"This is a difference of maps, in which {senseless[0]} means nothing: draw "
                    "that layer of each map, or test a change with `pm25map compare`."
                )
            require(wanted, names)
            data = ds[list(dict.fromkeys([*wanted, *{"flag"} & {*names}]))]
            if has_sites(data):
                data, grid = data.compute(), Points.around(data)
            else:
                data, grid = (data, Grid.of(data)) if whole else thin(data)
                data = data.transpose(*grid.dims).compute()
        return cls(data, grid, legends, "" if isinstance(source, xr.Dataset) else Path(source).name)

    @property
    def places(self) -> str:
        return "sites" if has_sites(self.data) else "cells"

    def legend(self, name: str) -> Legend:
        return self.legends.get(name) or Legend.of(name, self.data[name].attrs)

    def caption(self, shown: Iterable[str] = ()) -> str:
        """How the map was made, and what a reader must know of the layers shown."""
        attrs = self.data.attrs
        text = caption(facts(attrs), "window" in attrs or "pm25map_kind" not in attrs)
        text = text.replace("per cell", "per site", has_sites(self.data))
        text += chi_distances([self], shown := list(shown)) + pooling_note(attrs, shown)
        if "flag" in self.legends and "flag" not in self.data:
            text += " A difference of two maps, whose flags are not shown."
        return text.strip()

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.data.data_vars]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.data[name].values

    @property
    def doubtful(self) -> np.ndarray:
        flag = self["flag"] if "flag" in self.data else np.zeros(self.grid.shape, int)
        return flag & DOUBTFUL != 0


def facts(attrs: Mapping[Any, Any]) -> list[str]:
    """Phrases that say how a map was made."""
    get = attrs.get
    phrases = [
        what_was_measured(attrs),
        when(attrs),
        get("window") and f"{get('window')} × {get('window')} cells",  # noqa: RUF001
        get("tau") and f"τ = {get('tau'):g}",
        "deseasonalize" in attrs and Preparation.of(attrs).shows,
        get("prior") == "map" and "the paper's prior",
        get("min_land", 1) < 1 and f"at least {get('min_land'):.0%} land",
        get("process", "hw") != "hw" and f"process {get('process')}",
    ]
    return [phrase for phrase in phrases if phrase]


def caption(phrases: Sequence[str], windows: bool = True) -> str:
    return f"Estimates per {'window' if windows else 'cell'}: {', '.join(phrases)}." * bool(phrases)


def chi_distances(views: Sequence[View], shown: Iterable[str]) -> str:
    """Chi falls with distance, which differs between window sizes."""
    cells = [view.data.attrs.get("chi_distance_cells") for view in views]
    if not (all(cells) and any(name.startswith(_HALF_WINDOW) for name in shown)):
        return ""
    if len(set(cells)) == 1:
        return f" χ is for pairs of cells that are {cells[0]} apart."
    each = ", ".join(map(str, cells))
    return f" χ is for pairs of cells that are, from left to right, {each} apart."


def pooling_note(attrs: Mapping[Any, Any], shown: Sequence[str]) -> str:
    text = ""
    if "half_distance" in shown and (tau := attrs.get("tau")):
        text = (
            f" The chance of a shared extreme has halved at {1 - tau / 2:.0%}: unrelated places "
            f"have {1 - tau:.0%}."
        )
    layers = [split_name(name)[0] for name in shown]
    if any(is_pooled(name) or period_of(name) or name in FAMILY_LAYERS for name in layers):
        text += " Reach and pooled layers depend on the area mapped."
    return text


def shared_facts(views: Sequence[View]) -> list[str]:
    phrases = [facts(view.data.attrs) for view in views]
    return [phrase for phrase in phrases[0] if all(phrase in own for own in phrases)]


def names_of(views: Sequence[View]) -> list[str]:
    """What tells the maps apart: how they were made if that does, or their files, or a number."""
    shared = shared_facts(views)
    kinds = {view.data.attrs.get("pm25map_kind") for view in views}
    made = [", ".join(p for p in facts(view.data.attrs) if p not in shared) for view in views]
    for names in (made if len(kinds) == 1 else [], [view.file for view in views]):
        if all(names) and len(set(names)) == len(views):
            return names
    return [f"Map {n}" + f", {own}" * bool(own) for n, own in enumerate(made, start=1)]


_INTERVAL_ENDS = {"posterior": ("_lower", "_upper"), "bootstrap": ("_boot_lower", "_boot_upper")}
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
    if interval not in _INTERVAL_ENDS:
        raise InputError(
            f"There is no {interval!r} interval: choose {' or '.join(_INTERVAL_ENDS)}."
        )
    chosen, (lower, upper) = window_layers(asked, names), _INTERVAL_ENDS[interval]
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
