"""The CRS that a file states, wherever and however it does so."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.grids import crs
from pm25map.raster.grids.coordinates import Pair
from pm25map.raster.grids.units import metres_in
from pm25map.raster.variables import Header, Variable, as_text

_WKT_KEYS = ("crs_wkt", "spatial_ref")
_TEXT_KEYS = (
    *("esri_pe_string", "wkt", "proj4", "proj4text", "proj4string", "proj4_string", "proj4_params"),
    *("proj_params", "pyproj_srs", "proj", "projection", "crs", "srs", "epsg", "epsg_code"),
)
_HOLDERS = ("spatial_ref", "crs", "projection")
# pyproj would also match free text, loosely, against the names of its thousands of systems.
_DEFINITION = re.compile(r".*\+(proj|init)=.*|(epsg|esri):+\d+|[a-z_]+\[.*\]", re.I | re.DOTALL)
_FARTHEST_METRES = 2e7


class Declared(NamedTuple):
    """`has_unit` is false for CF's parameters, which leave the unit to the coordinates."""

    wkt: str
    origin: str
    has_unit: bool = True


class UnknownCrsError(InputError):
    """The file has a CRS that cannot be made out."""


def declared_crs(data: Variable, header: Header, lines: Pair | None) -> Declared | None:
    """From the grid mapping or, unless the coordinates are degrees, from any other attribute."""
    degrees, failure = bool(lines and lines.degrees), None
    stated = (data.text("grid_mapping").replace(":", " ").split() or [""])[0]
    for name in (name for name in (stated, *_HOLDERS) if name in header.variables):
        attrs = header.variables[name].attrs
        if found := _from_mapping(attrs, attrs.get("_origin", f"the variable {name}"), lines):
            return found
        if {*_WKT_KEYS, "grid_mapping_name"} & {*attrs}:
            failure = name
    for loose in () if degrees else (data.attrs, header.attrs):
        if text := _from_texts(loose, _WKT_KEYS + _TEXT_KEYS):
            return Declared(text[0], f"the attribute {text[1]}")
    if failure and not degrees:
        raise UnknownCrsError(
            f"its CRS (in {failure}) is not understood: give it with {named('crs')}."
        )
    return None


def _from_mapping(attrs: Mapping[str, Any], origin: str, lines: Pair | None) -> Declared | None:
    if found := _from_texts(attrs, _WKT_KEYS):
        return Declared(found[0], origin)
    kind = as_text(attrs.get("grid_mapping_name", ""))
    if kind == "latitude_longitude":
        return Declared(crs.WGS84, origin)
    bare = not (lines and lines.x.units)
    if bare and (found := _from_texts(attrs, _TEXT_KEYS)):
        return Declared(found[0], origin)
    if kind and (wkt := crs.from_parameters(_in_metres(attrs, lines))):
        return Declared(wkt, origin, has_unit=False)
    found = _from_texts(attrs, _TEXT_KEYS)
    return Declared(found[0], origin) if found else None


def _from_texts(attrs: Mapping[str, Any], keys: tuple[str, ...]) -> tuple[str, str] | None:
    """The WKT, and the attribute that gave it."""
    names = {str(name).lower(): name for name in attrs}
    for name in (names[key] for key in keys if key in names):
        text = as_text(attrs[name])
        text = f"EPSG:{text}" if text.isdecimal() and "epsg" in name.lower() else text
        if _DEFINITION.fullmatch(text) and (wkt := crs.from_text(text)):
            return wkt, name
    return None


def _in_metres(attrs: Mapping[str, Any], lines: Pair | None) -> dict[str, Any]:
    """CF gives the false easting and northing in the coordinates' unit, and pyproj wants metres."""
    attrs = dict(attrs)
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if 6300 < _number(attrs.get(key)) < 6400:
            attrs[key] = 1000 * _number(attrs[key])
    if not lines or lines.degrees or "rotated" in as_text(attrs["grid_mapping_name"]):
        return attrs
    height = _number(attrs.get("perspective_point_height"))
    offsets, plausible = {}, True
    for key, line in (("false_northing", lines.y), ("false_easting", lines.x)):
        if (offset := _number(attrs.get(key))) and line.shape[0]:
            metres = metres_in(line, height) or 1
            offsets[key] = offset * metres
            plausible &= abs(offset - float(line.read((0,)))) * metres < _FARTHEST_METRES
    # Some writers leave the offsets in metres. As km, those would put the grid off the Earth.
    return attrs | offsets if plausible else attrs


def _number(value: Any) -> float:
    try:
        return float(np.ravel(value)[0])
    except (ValueError, TypeError, IndexError):
        return 0.0
