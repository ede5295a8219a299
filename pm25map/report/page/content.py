"""What a page holds, as data for JSON. Its scripts draw that, and look values up in it."""

import base64
import io
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator
from PIL import Image
from shapely.geometry import shape as from_geojson

from pm25map.io.descriptions import words_of
from pm25map.io.results.legends import (
    CLASSES,
    NO_VALUE,
    Ramp,
    classify,
    finite,
    scaled_by,
    verdict,
    widest,
)
from pm25map.layers import DOUBTFUL, ENDS, NO_ESTIMATE, Flag, split_name
from pm25map.raster import crs
from pm25map.raster.grid import Grid
from pm25map.raster.polygons import on_grid
from pm25map.report.cities import cities_within
from pm25map.report.geography import SEA, Extent, carried, is_bare, land_within, outlines_within
from pm25map.report.map_layers import Points, View, place_asked
from pm25map.report.scales import heading, meaning
from pm25map.report.summary import Column, Summary, Table

_LAND_PIXELS = 2000
_SCALE_SAMPLES = 41  # along each side, for the scale bar
_MOST_CITIES = 4000
_CITIES_WITH_ALIASES = 200
_LEADING_LAYERS = 3  # of a result that declares none
_FIGURE_PIXELS = 1400
_MOST_CELLS = 100_000  # of one table
_MOST_VERTICES = 100_000  # of one set of outlines
_INTERVALS = {
    "95% interval": ("_lower", "_upper"),
    "95% bootstrap": ("_boot_lower", "_boot_upper"),
}
_REMEDIES = {
    Flag.OUTSIDE_REGION: "A map without --region has an estimate here.",
    Flag.UNSUPPORTED_CELL_SHAPE: "Data on a projected grid would give an estimate here.",
    Flag.TOO_MANY_TIES: "Data with fewer tied values would give a sound estimate.",
    Flag.INTERPOLATED: "Map the data on their own grid.",
}
_ADVICE = {
    Flag.AT_PRIOR_BOUND: "The truth may lie beyond it: go by the interval.",
    Flag.MISFIT: "Prefer a place nearby that is not hatched.",
    Flag.OTHER_FAMILY: "That puts the model's parameters in doubt, but not how far extremes reach.",
}
"""For the reader, whereas the remedies are for the operator."""


def area_content(area: Extent, outlines: Any) -> dict[str, Any]:
    """What lies under and over every result: land, coasts, borders and cities."""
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
            [
                *(city.name, city.x, city.y, city.lon, city.lat),
                f"{city.region}, {city.country}" if city.region else city.country,
                round(city.radius, 1),
                city.is_suburb,
                city.other_names if rank < _CITIES_WITH_ALIASES else [],
            ]
            for rank, city in enumerate(cities)
        ],
    }


def _lines(outlines: Any, area: Extent) -> list[list[list[float]]]:
    """Coasts and borders, cut at the edge of the area."""
    lines = [
        line[np.isfinite(line[:, 0])]
        for _, points in outlines_within(outlines, area.wkt, area.limits)
        for line in np.split(points, np.flatnonzero(np.isnan(points[:, 0])))
    ]
    whole = shapely.MultiLineString([line for line in lines if len(line) > 1])
    return _for_leaflet(shapely.get_parts(shapely.clip_by_rect(whole, *area.limits)), area.limits)


def _for_leaflet(lines: np.ndarray, bounds: Sequence[float]) -> list[list[list[float]]]:
    """Lists of [y, x] points, rounded to a 100,000th of the map's width, or finer."""
    decimals = 5 - int(np.log10(bounds[2] - bounds[0]))
    return [shapely.get_coordinates(line)[:, ::-1].round(decimals).tolist() for line in lines]


def _packed(values: np.ndarray) -> dict[str, Any]:
    """Exact values, compressed. Putting all first bytes together, then all second bytes and so
    on, saves 13% on India."""
    stored = np.ascontiguousarray(values, "u1" if values.dtype == bool else "<f4")
    planes = stored.view(np.uint8).reshape(-1, stored.itemsize).T
    packed = base64.b64encode(zlib.compress(planes.tobytes())).decode()
    return {"packed": packed, "shape": values.shape}


def map_content(view: View, views: Sequence[View], area: Extent, named: bool) -> dict[str, Any]:
    """The layers of one of the `views`. If `named`, a footprint's place is called after a city."""
    grid, bounds, attrs = view.grid, area.bounds_of(view.grid), view.data.attrs
    content: dict[str, Any] = {"caption": view.caption(view.names), **_causes(view)}
    words = words_of(attrs)
    if "at" in attrs:
        words["place"] = place_asked(view, named)
        x, y = map(float, attrs["at"])
        x = bounds[0] + (x - bounds[0]) % 360 if grid.geographic else x
        site = str(attrs["at_site"]) if "at_site" in attrs else None
        content["mark"] = {"name": words["place"], "x": x, "y": y, "id": site}
    layers = [_layer(view, name, views, words) | _packed(view[name]) for name in view.names]
    if not any(layer["leads"] for layer in layers):
        for layer in [layer for layer in layers if layer["isEstimate"]][:_LEADING_LAYERS]:
            layer["leads"] = True
    content["layers"] = sorted(layers, key=lambda layer: not layer["leads"])
    if isinstance(grid, Points):
        ids = [str(site) for site in view.data["site"].values]
        names = [str(name) for name in view.data["name"].values] if "name" in view.data else ids
        shift = bounds[0] - grid.bounds[0]
        content["sites"] = [
            {"name": name or site, "id": site, "x": x + shift, "y": y, "lon": x, "lat": y}
            for name, site, x, y in zip(names, ids, grid.lon, grid.lat, strict=True)
        ]
        return content
    if not grid.geographic:
        degrees = crs.transformer(grid.wkt, crs.WGS84).transform(*np.meshgrid(grid.x, grid.y))
        content["degrees"] = [*map(_packed, degrees)]
    if "window" in attrs and "flag" in view.names:
        pixels = float(attrs["window"] / attrs.get("stride", 1))
        content["window"] = {"width": pixels * grid.columns.step, "height": pixels * grid.rows.step}
    return content | {"bounds": bounds, "shape": grid.shape}


def _causes(view: View) -> dict[str, Any]:
    """The bits of layers that make a pixel doubtful or leave it blank, with their explanations."""

    def explained(flags: Flag) -> list[dict[str, Any]]:
        causes = []
        for bit in flags if "flag" in view.names else ():
            cause = verdict(bit)
            text = f"{cause[0].upper()}{cause[1:]}. {_ADVICE.get(bit, '')}".strip()
            causes.append({"layer": "flag", "bit": bit, "text": text, "remedy": _REMEDIES.get(bit)})
        return causes

    doubts = explained(DOUBTFUL)
    for name in view.names:
        if doubt := view.legend(name).declared.doubt:
            doubts.append({"layer": name, "bit": 1, "text": f"Doubtful: {doubt}"})
    # The script explains NOT_ENOUGH_LAND itself, since the cause may be the sea or missing data.
    return {"doubts": doubts, "blanks": explained(NO_ESTIMATE & ~Flag.NOT_ENOUGH_LAND)}


def _layer(view: View, name: str, views: Sequence[View], words: dict[str, Any]) -> dict[str, Any]:
    """Maps that have the same layer share its colour scale, and so do an interval's ends."""
    legend = view.legend(name)
    parameter, suffix = split_name(name)
    is_end = bool(suffix) and parameter in view.names
    ends = {label: [name + end for end in pair] for label, pair in _INTERVALS.items()}
    about = {
        "name": name,
        "heading": heading(legend),
        "reading": legend.reading(words),
        "units": legend.units,
        "blank": legend.declared.blank,
        "isEnd": is_end,
        "isEstimate": not (is_end or name == "flag" or legend.declared.doubt),
        "leads": legend.declared.leads and not is_end and bool(np.isfinite(view[name]).any()),
        "intervals": {label: pair for label, pair in ends.items() if {*pair} <= {*view.names}},
    }
    if name == "flag":
        return about | {"classes": _flag_classes(np.unique(view[name]))}
    if classes := legend.classes([view[name]]):
        return about | {"classes": classes}
    scaled = view.legend(scaled_by(name, view.names))
    alike = [
        other
        for other in views
        if scaled.name in other.names and other.legend(scaled.name) == scaled
    ]
    ramp = widest(other.legend(scaled.name) for other in alike).ramp(
        other[scaled.name] for other in alike
    )
    values = finite([legend.shown(view[name])])
    return about | {
        "meaning": legend.units if legend.limit else meaning(legend),  # the key names the limit
        "percent": legend.percent,
        "limit": legend.limit,
        "low": ramp.low,
        "high": ramp.high,
        "power": ramp.power,
        "ticks": _ticks(ramp),
        "beyond": {
            "below": bool((values < ramp.low).any()),
            "above": bool((values > ramp.high).any()),
        },
        "wraps": legend.wraps,
        "ramp": [to_hex(colour) for colour in colormaps[ramp.colours](np.linspace(0, 1, 256))],
    }


def _flag_classes(flags: np.ndarray) -> dict[int, tuple[str | None, str]]:
    """Each flag's colour, which a window without an estimate lacks, and its words."""
    classes = {}
    for flag, index in zip(flags.tolist(), classify(flags), strict=True):
        colour = None if np.isnan(index) else CLASSES[int(index)][1]
        is_mixed = index == len(CLASSES) - 1
        classes[flag] = colour, "doubtful for several reasons" if is_mixed else verdict(flag)
    return classes


def _ticks(ramp: Ramp) -> list[tuple[float, float]]:
    """Shares of the bar's length, with their values: its ends, and round values that have room."""
    ticks = [(0.0, ramp.low)]
    for value in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(ramp.low, ramp.high):
        share = max((value - ramp.low) / (ramp.high - ramp.low), 0) ** ramp.power
        if ticks[-1][0] + 0.13 < share < 0.87:
            ticks.append((float(share), round(float(value), 12)))
    return [*ticks, (1.0, ramp.high)]


def summary_content(summary: Summary, grid: Grid | None) -> dict[str, Any]:
    """The shapes of its tables are placed on the `grid`."""
    return {
        "verdict": summary.verdict and vars(summary.verdict),
        "parts": [part if isinstance(part, str) else _table(part, grid) for part in summary.parts],
        "notes": [note.text for note in summary.notes if note.audience == "reader"],
        "operatorNotes": [note.text for note in summary.notes if note.audience == "operator"],
    }


def _table(table: Table, grid: Grid | None) -> dict[str, Any]:
    """Each row has its values, to sort and download, and their texts, to show."""

    def row_content(cells: Sequence[Any]) -> dict[str, Any]:
        return {"cells": cells, "texts": [*map(Column.text_of, table.columns, cells)]}

    rows = [*map(row_content, table.rows[: _MOST_CELLS // len(table.columns)])]
    if grid and table.shapes:
        shapes = [shape and from_geojson(shape) for shape in table.shapes[: len(rows)]]
        for row, shape in zip(rows, _shapes(shapes, crs.WGS84, grid), strict=True):
            row["shape"] = shape
    return {
        "title": table.title,
        "columns": [*map(_column, table.columns)],
        "rows": rows,
        "omitted": len(table.rows) - len(rows),
        "total": table.total and row_content(table.total),
        "ofRegions": table.of_regions,
    }


def _column(column: Column) -> dict[str, Any]:
    """A downloaded share is a fraction, as in the result's files, and an interval three columns."""
    units = ", ".join(filter(None, [column.units, "fraction" if column.kind == "share" else ""]))
    name = f"{column.heading} ({units})" if units else column.heading
    ends = [f"{name}, {end}" for end in ENDS.values()] if column.interval else []
    return {
        "label": column.label,
        "isText": column.kind == "text",
        "isInterval": column.interval,
        "warns": column.warns,
        "csvHeadings": [name, *ends],
    }


def regions_content(polygons: Mapping[str, Any], wkt: str, grid: Grid) -> list[dict[str, Any]]:
    """The names and outlines of those polygons, in the CRS `wkt`, that lie on the grid."""
    outlines = zip(polygons, _shapes(list(polygons.values()), wkt, grid), strict=True)
    return [{"name": name, **outline} for name, outline in outlines if outline]


def _shapes(shapes: Sequence[Any], wkt: str, grid: Grid) -> list[dict[str, Any] | None]:
    """Each shape's x and y and, for polygons, their simplified rings. Polygons that are missing or
    off the grid give None."""
    placed = np.array(
        [
            shapely.Point(*carried(np.array([shape.x, shape.y]), wkt, grid.wkt, grid.bounds))
            if isinstance(shape, shapely.Point)
            else on_grid(shape, wkt, grid)
            for shape in shapes
        ]
    )
    # From a 10,000th of the map's width, the tolerance doubles until the outlines are small enough.
    for doublings in range(5):
        placed = shapely.simplify(placed, 2**doublings * (grid.bounds[2] - grid.bounds[0]) / 10_000)
        if shapely.get_num_coordinates(placed).sum() <= _MOST_VERTICES:
            break
    contents: list[dict[str, Any] | None] = []
    for shape, centre in zip(placed, shapely.point_on_surface(placed), strict=True):
        rings = _for_leaflet(shapely.get_rings(shapely.get_parts(shape)), grid.bounds)
        is_shown = not shape.is_empty and shapely.is_valid(centre)
        contents.append(
            {"x": centre.x, "y": centre.y, "rings": rings or None} if is_shown else None
        )
    return contents


def figure_content(path: Path) -> str:
    """A figure as a data URL. In WebP it has a fifth of the size of the PNG file."""
    with Image.open(path) as figure, io.BytesIO() as file:
        figure.thumbnail((_FIGURE_PIXELS, 4 * _FIGURE_PIXELS))
        figure.convert("RGB").save(file, "WEBP", quality=88)
        return f"data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}"
