"""What figures and the page take from a map: the choice of layers, their values, and a caption."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pm25map.errors import InputError, listing
from pm25map.io.descriptions import what_was_measured, when, words_of
from pm25map.io.results.legends import (
    MAX_PIXELS,
    Legend,
    as_shown,
    halfway_chance,
    legends_of,
    meaningful,
)
from pm25map.io.results.maps import MapLike, using_map
from pm25map.layers import (
    DOUBTFUL,
    FAMILY_LAYERS,
    distance_of,
    is_pooled,
    kind_of,
    period_of,
    split_name,
)
from pm25map.monitors.arrays import has_sites
from pm25map.options import named
from pm25map.raster.grid import Axis, Grid
from pm25map.record.options import Preparation
from pm25map.report.cities import place_name

MAX_PANELS = 48
_PAPERS_PARAMETERS = ("range", "smoothness", "delta", "stretch", "rotation")
UNDER_ELLIPSES = ("half_distance", "mean_range", "range")
"""The first of these that most of a map's windows have is drawn under the ellipses."""
_OF_ELLIPSES = ("range", "stretch", "azimuth", "axis_ratio")
_HALF_WINDOW = ("chi_fitted", "chi_empirical", "chi_pooled")
_INTERVAL_ENDS = {"posterior": ("_lower", "_upper"), "bootstrap": ("_boot_lower", "_boot_upper")}
_MOST_BY_DEFAULT = 12

Layers = str | Sequence[str] | None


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
        margin = max(0.08 * max(np.ptp(lon), np.ptp(lat)), 0.05)  # degrees
        sides = min(margin, (360 - np.ptp(lon)) / 2)
        rows = _axis(max(lat.min() - margin, -90), min(lat.max() + margin, 90))
        columns = _axis(lon.min() - sides, lon.max() + sides)
        return cls(rows, columns, lon=tuple(lon), lat=tuple(lat))


def _axis(low: float, high: float, cells: int = 32) -> Axis:
    step = float(high - low) / cells
    return Axis(float(low) + step / 2, step, cells)


def parameters(names: Sequence[str]) -> list[str]:
    """The layers that have intervals. If none has, then all the layers of estimates."""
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


def thin(data: Any, pixels: int = MAX_PIXELS) -> tuple[Any, Grid]:
    """Every n-th row and column of a map or raster that is too large to show, and their grid."""
    grid = Grid.of(data)
    every = -(-max(grid.shape) // pixels)
    return data.isel(dict.fromkeys(grid.dims, slice(None, None, every))), grid.windows(1, every)


@dataclass(frozen=True)
class View:
    """Some layers of a result, in memory, with concentrations in µg/m³."""

    data: xr.Dataset
    grid: Grid
    legends: Mapping[str, Legend] = field(default_factory=dict)
    file: str = ""

    @classmethod
    def of(
        cls, source: MapLike, choose: Any, whole: bool = False, pixels: int = MAX_PIXELS
    ) -> "View":
        """Read the flag, and the layers that `choose` picks from a list of the map's layers.

        A map of more `pixels` along a side is thinned, unless it is wanted `whole`.
        """
        grid: Grid
        with using_map(source, sites=True) as stored:
            ds = stored.assign({name: as_shown(stored[name]) for name in stored.data_vars})
            legends = legends_of(ds)
            names, wanted = meaningful(legends), choose(list(legends))
            if senseless := [name for name in wanted if name in legends and name not in names]:
                raise InputError(
                    f"This is a difference of maps, in which {senseless[0]} means nothing: draw "
                    "that layer of each map, or test a change with `pm25map compare`."
                )
            require(wanted, names)
            legends |= {name: legends[name].with_intervals_of(ds) for name in wanted}
            data = ds[list(dict.fromkeys([*wanted, *{"flag"} & {*names}]))]
            if has_sites(data):
                grid = Points.around(data)
            else:
                data, grid = (data, Grid.of(data)) if whole else thin(data, pixels)
            file = "" if isinstance(source, xr.Dataset) else Path(source).name
            return cls(data.compute(), grid, legends, file)

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.data.data_vars]

    @property
    def layers(self) -> list[str]:
        """The names of all but the flag."""
        return [name for name in self.names if name != "flag"]

    @property
    def places(self) -> str:
        return "sites" if has_sites(self.data) else "cells"

    @property
    def doubtful(self) -> np.ndarray:
        flag = self["flag"] if "flag" in self.data else np.zeros(self.grid.shape, int)
        return flag & DOUBTFUL != 0

    def __getitem__(self, name: str) -> np.ndarray:
        return self.data[name].values

    def legend(self, name: str) -> Legend:
        return self.legends.get(name) or Legend.of(name, self.data)

    def caption(self, shown: Sequence[str] = ()) -> str:
        """How the map was made, and what a reader must know about the layers that are shown."""
        attrs, layers = self.data.attrs, [split_name(name)[0] for name in shown]
        of_windows = "window" in attrs or not kind_of(attrs)
        unit = "window" if of_windows else self.places.removesuffix("s")
        sentences = [caption(facts(attrs), unit), chi_distances([self], shown)]
        if "half_distance" in shown and (tau := attrs.get("tau")):
            sentences.append(
                f"At the half distance, the chance of a shared extreme is {halfway_chance(tau)}: "
                f"halfway from 100% to the {words_of(attrs)['by_chance']} of unrelated places."
            )
        if any(is_pooled(name) or period_of(name) or name in FAMILY_LAYERS for name in layers):
            sentences.append("Reach and pooled layers depend on the area mapped.")
        if "flag" in self.legends and "flag" not in self.data:
            sentences.append("This is a difference of two maps, whose flags are not shown.")
        return " ".join(filter(None, sentences))


def place_asked(view: View, named: bool = True) -> str:
    """The place that a footprint is about. It may be `named` after a city."""
    attrs = view.data.attrs
    return attrs["place"] if named and "place" in attrs else place_name(view.grid, attrs, named)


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


def caption(phrases: Sequence[str], unit: str = "window") -> str:
    return f"Estimates per {unit}: {', '.join(phrases)}." if phrases else ""


def chi_distances(views: Sequence[View], shown: Iterable[str]) -> str:
    """A sentence on the distance that chi is for, which differs between window sizes."""
    cells = [view.data.attrs.get("chi_distance_cells") for view in views]
    if not (all(cells) and any(name.startswith(_HALF_WINDOW) for name in shown)):
        return ""
    if len(set(cells)) == 1:
        return f"χ is for pairs of cells that are {cells[0]} apart."
    return f"χ is for pairs of cells that are, from left to right, {listing(cells, 99)} apart."


def shared_facts(views: Sequence[View]) -> list[str]:
    first, *others = (facts(view.data.attrs) for view in views)
    return [phrase for phrase in first if all(phrase in phrases for phrases in others)]


def names_of(views: Sequence[View]) -> list[str]:
    """What tells the maps apart: how they were made, or else their files, or else a number."""
    shared, kinds = shared_facts(views), {kind_of(view.data.attrs) for view in views}
    made = [", ".join(p for p in facts(view.data.attrs) if p not in shared) for view in views]
    for names in (made if len(kinds) == 1 else [], [view.file for view in views]):
        if all(names) and len(set(names)) == len(views):
            return names
    return [f"Map {n}, {how}" if how else f"Map {n}" for n, how in enumerate(made, start=1)]


def _leading(names: Sequence[str]) -> list[str]:
    """How far extremes reach, and then the local shape, each by the best layer that the map has.

    Unlike stretch and rotation, none of these jumps where the long axis passes north or east.
    """
    reach = sorted(filter(distance_of, names), key=lambda name: distance_of(name) or 0)
    preferences = [
        ["half_distance"],
        *([name] for name in reach),
        [] if reach else ["chi_pooled", "chi_fitted"],
        ["mean_range_pooled", "mean_range", "range"],
        ["axis_ratio"],
        ["azimuth"],
        ["smoothness"],
        ["delta_pooled", "delta"],
    ]
    present = ([name for name in choices if name in names] for choices in preferences)
    return [choices[0] for choices in present if choices]


def leading_first(names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*_leading(names), *names]))


def map_layers(asked: Layers, names: Sequence[str]) -> list[str]:
    """By default the leading layers, and any further parameters of the process."""
    if listed(asked):
        return listed(asked)
    if not {"smoothness", "range"} & {*names}:  # not a map of dependence, so all are drawn
        rest = [name for name in names if split_name(name)[0] == name and name != "flag"]
    elif "half_distance" in names:
        rest = []
    else:
        replaced = ("range", "stretch", "rotation") if "azimuth" in names else ()
        rest = [name for name in parameters(names) if name not in replaced]
    return list(dict.fromkeys([*_leading(names), *rest]))[:_MOST_BY_DEFAULT]


def parameter_layers(names: Sequence[str]) -> list[str]:
    """Those of the paper's five parameters that the map's process has, or else all of its own."""
    return [name for name in _PAPERS_PARAMETERS if name in names] or parameters(names)


def window_layers(asked: Layers, names: Sequence[str]) -> list[str]:
    """By default those of `map_layers` that have intervals and are not pooled."""
    unpooled = map_layers(None, [name for name in names if not is_pooled(name)])
    return listed(asked) or [name for name in unpooled if name in parameters(names)]


def shared_layers(maps: Sequence[Sequence[str]]) -> list[str]:
    """The layers that all of the maps have."""
    return [name for name in maps[0] if all(name in names for names in maps)]


def interval_layers(asked: Layers, interval: str, names: Sequence[str]) -> list[str]:
    """Each parameter, and then the two ends of its interval."""
    if interval not in _INTERVAL_ENDS:
        raise InputError(f"There is no {interval!r} interval: choose posterior or bootstrap.")
    chosen, (lower, upper) = window_layers(asked, names), _INTERVAL_ENDS[interval]
    if not listed(asked) and f"half_distance{lower}" in names:
        chosen.insert(0, "half_distance")
    for name in chosen:
        if name not in parameters(names):
            raise InputError(f"{name} has no interval: choose from {', '.join(parameters(names))}.")
    return [name + suffix for name in chosen for suffix in ("", lower, upper)]


def ellipse_layers(names: Sequence[str]) -> list[str]:
    if missing := [name for name in _OF_ELLIPSES if name not in names]:
        raise InputError(
            f"The map has no {missing[0]}, so no ellipses: they need an anisotropic process."
        )
    return [*_OF_ELLIPSES, *(name for name in UNDER_ELLIPSES if name in names)]
