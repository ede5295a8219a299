"""All that the page knows, as plain data. `page.js` only draws it and looks values up."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pm25map.layers import DOUBTFUL, INTERVALS, split_name
from pm25map.outputs.flag_classes import CLASSES, NO_VALUE, classify, verdict
from pm25map.outputs.legends import finite
from pm25map.plotting import cities
from pm25map.plotting.area import Extent
from pm25map.plotting.land import SEA, land_within
from pm25map.plotting.map_layers import View, names_of
from pm25map.plotting.outlines import is_bare, outlines_within
from pm25map.plotting.scales import heading, meaning
from pm25map.raster.grids import crs

_LAND_PIXELS, _MOST_CITIES, _SCALE_SAMPLES = 2000, 2000, 41
_ENDS = {"95% interval": ("_lower", "_upper"), "95% bootstrap": ("_boot_lower", "_boot_upper")}


def page_content(views: Sequence[View], outlines: Any, credit: str | None) -> dict[str, Any]:
    area, bare = Extent([view.grid for view in views]), is_bare(outlines)
    west, south, east, north = area.limits
    x, y = np.linspace(west, east, _SCALE_SAMPLES), np.linspace(south, north, _SCALE_SAMPLES)
    land = land_within(outlines, area.wkt, area.limits, area.image_shape(_LAND_PIXELS))
    sources = [credit, not bare and f"Coasts: GSHHG. Cities: {cities.CREDIT}."]
    return {
        "limits": area.limits,
        "aspect": area.aspect,
        "geographic": area.geographic,
        "kmPerX": _image(area.km_per_x(x, y), area.limits),
        "land": _image(land, area.limits),
        "hasSea": not land.all(),
        "colours": {"sea": SEA, "land": NO_VALUE},
        "lines": _lines(outlines, area),
        "cities": [] if bare else cities.cities_within(area.wkt, area.limits, _MOST_CITIES),
        "credits": [text for text in sources if text],
        "maps": [
            _map(view, name, views, area) for view, name in zip(views, names_of(views), strict=True)
        ],
    }


def _map(view: View, name: str, views: Sequence[View], area: Extent) -> dict[str, Any]:
    grid, bounds = view.grid, area.bounds_of(view.grid)
    content: dict[str, Any] = {
        "name": name,
        "caption": view.caption(view.names),
        "bounds": bounds,
        "shape": grid.shape,
        "layers": [_layer(view, name, views) | _image(view[name], bounds) for name in view.names],
        "doubtful": DOUBTFUL.value,
    }
    if not grid.geographic:
        degrees = crs.transformer(grid.wkt, crs.WGS84).transform(*np.meshgrid(grid.x, grid.y))
        content["degrees"] = [_image(values, bounds) for values in degrees]
    return content


def _layer(view: View, name: str, views: Sequence[View]) -> dict[str, Any]:
    """Maps that have the same layer share its colour scale, and so do an interval's ends."""
    legend, (parameter, suffix) = view.legend(name), split_name(name)
    is_end = bool(suffix) and parameter in view.names
    about = {"name": name, "heading": heading(legend), "units": legend.units, "isEnd": is_end}
    if name == "flag":
        flags = np.unique(view[name])
        colours = [None if np.isnan(k) else CLASSES[int(k)][1] for k in classify(flags)]
        entries = zip(flags.tolist(), colours, strict=True)
        return about | {"flags": {flag: [colour, verdict(flag)] for flag, colour in entries}}
    scaled = view.legend(parameter) if is_end and not suffix.endswith("_sd") else legend
    alike = [one for one in views if scaled.name in one.names and one.legend(scaled.name) == scaled]
    ramp = scaled.ramp(one[scaled.name] for one in alike)
    values = finite([legend.shown(view[name])])
    ends = {label: [name + end for end in pair] for label, pair in _ENDS.items()}
    return about | {
        "meaning": meaning(legend),
        "low": ramp.low,
        "high": ramp.high,
        "beyond": [bool((values < ramp.low).any()), bool((values > ramp.high).any())],
        "wraps": legend.wraps,
        "ramp": [to_hex(colour) for colour in colormaps[ramp.colours](np.linspace(0, 1, 256))],
        "intervals": {label: pair for label, pair in ends.items() if {*pair} <= {*view.names}},
    }


def with_intervals(names: Sequence[str], present: Sequence[str]) -> list[str]:
    ends = [name + suffix for name in names for suffix in INTERVALS]
    return [*names, *(name for name in present if name in ends)]


def _image(values: np.ndarray, bounds: Sequence[float]) -> dict[str, Any]:
    """Exact values, with rows from south to north. Grouping like bytes saves 13% on India."""
    stored = np.ascontiguousarray(values, "u1" if values.dtype == bool else "<f4")
    planes = stored.view(np.uint8).reshape(-1, stored.itemsize).T
    packed = base64.b64encode(zlib.compress(planes.tobytes())).decode()
    return {"packed": packed, "shape": values.shape, "bounds": bounds}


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
