"""All that the page knows of its maps, as plain data. Its scripts draw that and look values up."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator

from pm25map.io.descriptions import words_of
from pm25map.io.raster import crs
from pm25map.io.results.legends import CLASSES, NO_VALUE, Ramp, classify, finite, scaled_by, verdict
from pm25map.layers import DOUBTFUL, NO_ESTIMATE, Flag, split_name
from pm25map.report.cities import cities_within
from pm25map.report.frame import place_asked
from pm25map.report.geography import SEA, Extent, is_bare, land_within, outlines_within
from pm25map.report.map_layers import Points, View
from pm25map.report.page.causes import of_flag
from pm25map.report.scales import heading, meaning

_LAND_PIXELS, _SCALE_SAMPLES = 2000, 41
_MOST_CITIES, _WITH_OTHER_NAMES = 4000, 200
_LEADING = 3  # layers, of a result that declares none
_ENDS = {"95% interval": ("_lower", "_upper"), "95% bootstrap": ("_boot_lower", "_boot_upper")}


def area_content(area: Extent, outlines: Any) -> dict[str, Any]:
    west, south, east, north = area.limits
    x, y = np.linspace(west, east, _SCALE_SAMPLES), np.linspace(south, north, _SCALE_SAMPLES)
    land = land_within(outlines, area.wkt, area.limits, area.image_shape(_LAND_PIXELS))
    cities = [] if is_bare(outlines) else cities_within(area.wkt, area.limits, _MOST_CITIES, True)
    return {
        "limits": area.limits,
        "aspect": area.aspect,
        "geographic": area.geographic,
        "kmPerX": _packed(area.km_per_x(x, y)),
        "land": _packed(land) | {"bounds": area.limits},
        "hasSea": not land.all(),
        "colours": {"sea": SEA, "land": NO_VALUE},
        "lines": _lines(outlines, area),
        "cities": [
            city._replace(
                radius=round(city.radius, 1),
                other_names=city.other_names * (rank < _WITH_OTHER_NAMES),
            )
            for rank, city in enumerate(cities)
        ],
    }


def map_content(view: View, views: Sequence[View], area: Extent, named: bool) -> dict[str, Any]:
    """That of one of the `views`. A place that it is about is `named` after its city."""
    grid, bounds, attrs = view.grid, area.bounds_of(view.grid), view.data.attrs
    shift = bounds[0] - grid.bounds[0]
    content: dict[str, Any] = {"caption": view.caption(view.names), **_causes(view)}
    words = words_of(attrs)
    if "at" in attrs:
        words["place"], (x, y) = place_asked(view, named), map(float, attrs["at"])
        x = bounds[0] + (x - bounds[0]) % 360 if grid.geographic else x
        content["mark"] = {"name": words["place"], "x": x, "y": y}
    layers = [_layer(view, name, views, words) | _packed(view[name]) for name in view.names]
    if not any(layer["leads"] for layer in layers):
        for layer in [layer for layer in layers if layer["isEstimate"]][:_LEADING]:
            layer["leads"] = True
    content["layers"] = sorted(layers, key=lambda layer: not layer["leads"])
    if isinstance(grid, Points):
        ids = [str(site) for site in view.data["site"].values]
        names = [str(name) for name in view.data["name"].values] if "name" in view.data else ids
        content["sites"] = [
            {"name": name or own, "others": [own], "x": x + shift, "y": y, "lon": x, "lat": y}
            for name, own, x, y in zip(names, ids, grid.lon, grid.lat, strict=True)
        ]
        return content
    if not grid.geographic:
        degrees = crs.transformer(grid.wkt, crs.WGS84).transform(*np.meshgrid(grid.x, grid.y))
        content["degrees"] = [*map(_packed, degrees)]
    if "window" in attrs and "flag" in view.names:
        pixels = attrs["window"] / attrs.get("stride", 1)
        content["window"] = [float(pixels * axis.step) for axis in (grid.columns, grid.rows)]
    return content | {"bounds": bounds, "shape": grid.shape}


def _causes(view: View) -> dict[str, Any]:
    """The bits of layers that make a pixel doubtful, or blank, each with its explanation."""

    def bits(flags: Flag) -> list[dict[str, Any]]:
        present = flags if "flag" in view.names else ()
        return [{"layer": "flag", "bit": bit.value, "text": of_flag(bit)} for bit in present]

    own = ((name, view.legend(name).declared.doubt) for name in view.names)
    doubts = [{"layer": name, "bit": 1, "text": f"Doubtful: {text}"} for name, text in own if text]
    # The page tells too little land from missing data by the coasts.
    return {"doubts": bits(DOUBTFUL) + doubts, "blanks": bits(NO_ESTIMATE & ~Flag.NOT_ENOUGH_LAND)}


def _layer(view: View, name: str, views: Sequence[View], words: dict[str, Any]) -> dict[str, Any]:
    """Maps that have the same layer share its colour scale, and so do an interval's ends."""
    legend, (parameter, suffix) = view.legend(name), split_name(name)
    is_end, declared = bool(suffix) and parameter in view.names, legend.declared
    ends = {label: [name + end for end in pair] for label, pair in _ENDS.items()}
    about = {
        "name": name,
        "heading": heading(legend),
        "reading": legend.reading(words),
        "units": legend.units,
        "blank": declared.blank,
        "isEnd": is_end,
        "isEstimate": not (is_end or name == "flag" or declared.doubt),
        "leads": declared.leads and not is_end and bool(np.isfinite(view[name]).any()),
        "intervals": {label: pair for label, pair in ends.items() if {*pair} <= {*view.names}},
    }
    if name == "flag":
        flags = np.unique(view[name])
        colours = [None if np.isnan(k) else CLASSES[int(k)][1] for k in classify(flags)]
        entries = zip(flags.tolist(), colours, strict=True)
        return about | {"classes": {flag: [colour, verdict(flag)] for flag, colour in entries}}
    if classes := legend.classes([view[name]]):
        return about | {"classes": classes}
    scaled = view.legend(scaled_by(name, view.names))
    alike = [one for one in views if scaled.name in one.names and one.legend(scaled.name) == scaled]
    ramp = scaled.ramp(one[scaled.name] for one in alike)
    values = finite([legend.shown(view[name])])
    return about | {
        "meaning": meaning(legend),
        "percent": legend.percent,
        "low": ramp.low,
        "high": ramp.high,
        "power": ramp.power,
        "ticks": _ticks(ramp),
        "beyond": [bool((values < ramp.low).any()), bool((values > ramp.high).any())],
        "wraps": legend.wraps,
        "ramp": [to_hex(colour) for colour in colormaps[ramp.colours](np.linspace(0, 1, 256))],
    }


def _ticks(ramp: Ramp) -> list[tuple[float, float]]:
    """Shares of the bar's length, with their values: its ends, and round ones that keep clear."""
    ticks = [(0.0, ramp.low)]
    for value in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(ramp.low, ramp.high):
        share = max((value - ramp.low) / (ramp.high - ramp.low), 0) ** ramp.power
        ticks += [(float(share), round(float(value), 12))] * bool(
            ticks[-1][0] + 0.13 < share < 0.87
        )
    return [*ticks, (1.0, ramp.high)]


def _packed(values: np.ndarray) -> dict[str, Any]:
    """Exact values, with rows from south to north. Grouping like bytes saves 13% on India."""
    stored = np.ascontiguousarray(values, "u1" if values.dtype == bool else "<f4")
    planes = stored.view(np.uint8).reshape(-1, stored.itemsize).T
    packed = base64.b64encode(zlib.compress(planes.tobytes())).decode()
    return {"packed": packed, "shape": values.shape}


def _lines(outlines: Any, area: Extent) -> list[list[list[float]]]:
    """Lines of [y, x] points, as Leaflet takes them, cut at the edge of the area."""
    runs = [
        run[np.isfinite(run[:, 0])]
        for _, points in outlines_within(outlines, area.wkt, area.limits)
        for run in np.split(points, np.flatnonzero(np.isnan(points[:, 0])))
    ]
    whole = shapely.MultiLineString([run for run in runs if len(run) > 1])
    decimals = 6 - int(np.log10(area.limits[2] - area.limits[0]))
    parts = shapely.get_parts(shapely.clip_by_rect(whole, *area.limits))
    return [shapely.get_coordinates(part)[:, ::-1].round(decimals).tolist() for part in parts]
