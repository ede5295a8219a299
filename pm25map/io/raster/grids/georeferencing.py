"""What a file's attributes say of its place on the Earth.

Most files state a CRS, in one of many ways. The air-quality models CMAQ (in the IOAPI format) and
WRF keep their whole grid in attributes of their own, and CMAQ its dates too.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pm25map.errors import InputError
from pm25map.io.raster.grids import crs
from pm25map.io.raster.grids.coordinates import CoordinatePair, metres_in
from pm25map.io.raster.variables import Header, Variable, as_text
from pm25map.options import named

_WKT_KEYS = ("crs_wkt", "spatial_ref")
_TEXT_KEYS = (
    *("esri_pe_string", "wkt", "proj4", "proj4text", "proj4string", "proj4_string", "proj4_params"),
    *("proj_params", "pyproj_srs", "proj", "projection", "crs", "srs", "epsg", "epsg_code"),
)
_HOLDERS = ("spatial_ref", "crs", "projection")
# pyproj would also match free text, loosely, against the names of its thousands of systems.
_DEFINITION = re.compile(r".*\+(proj|init)=.*|(epsg|esri):+\d+|[a-z_]+\[.*\]", re.I | re.DOTALL)
_FARTHEST_METRES = 2e7

_SPHERE = "+R=6370000 +units=m"  # both models' Earth
_IOAPI = {
    1: "+proj=longlat +datum=WGS84",
    2: "+proj=lcc +lat_1={P_ALP} +lat_2={P_BET} +lon_0={P_GAM} +lat_0={YCENT} " + _SPHERE,
    6: "+proj=stere +lat_0={POLE} +lat_ts={P_BET} +lon_0={P_GAM} " + _SPHERE,
    7: "+proj=merc +lat_ts={P_ALP} +lon_0={P_GAM} " + _SPHERE,
    9: "+proj=aea +lat_1={P_ALP} +lat_2={P_BET} +lon_0={P_GAM} +lat_0={YCENT} " + _SPHERE,
}
_WRF = {
    1: "+proj=lcc +lat_1={TRUELAT1} +lat_2={TRUELAT2} +lon_0={STAND_LON} +lat_0={MOAD_CEN_LAT} ",
    2: "+proj=stere +lat_0={POLE} +lat_ts={TRUELAT1} +lon_0={STAND_LON} ",
    3: "+proj=merc +lat_ts={TRUELAT1} +lon_0={CEN_LON} ",
}
_DIMS = {"IOAPI": ("ROW", "COL"), "WRF": ("south_north", "west_east")}


class DeclaredCrs(NamedTuple):
    """A CRS, and where it was stated. `has_unit` is false if it was built from CF's parameters,
    which leave the unit to the coordinates.
    """

    wkt: str
    origin: str
    has_unit: bool = True


class UnknownCrsError(InputError):
    """The file has a CRS that cannot be made out."""


def declared_crs(
    data: Variable, header: Header, coords_1d: CoordinatePair | None
) -> DeclaredCrs | None:
    """From the grid mapping or, unless the coordinates are degrees, from any other attribute."""
    degrees, unreadable = bool(coords_1d and coords_1d.degrees), None
    stated = (data.text("grid_mapping").replace(":", " ").split() or [""])[0]
    for name in (name for name in (stated, *_HOLDERS) if name in header.variables):
        attrs = header.variables[name].attrs
        origin = attrs.get("_origin", f"the variable {name}")
        if declared := _from_mapping(attrs, origin, coords_1d):
            return declared
        if {*_WKT_KEYS, "grid_mapping_name"} & {*attrs}:
            unreadable = name
    for other_attrs in () if degrees else (data.attrs, header.attrs):
        if text := _from_texts(other_attrs, _WKT_KEYS + _TEXT_KEYS):
            return DeclaredCrs(text[0], f"the attribute {text[1]}")
    if unreadable and not degrees:
        raise UnknownCrsError(
            f"its CRS (in {unreadable}) is not understood: give it with {named('crs')}."
        )
    return None


def _from_mapping(
    attrs: Mapping[str, Any], origin: str, coords_1d: CoordinatePair | None
) -> DeclaredCrs | None:
    """The CRS of a grid mapping variable: from its WKT, its CF parameters or another text."""
    if text := _from_texts(attrs, _WKT_KEYS):
        return DeclaredCrs(text[0], origin)
    kind = as_text(attrs.get("grid_mapping_name", ""))
    if kind == "latitude_longitude":
        return DeclaredCrs(crs.WGS84, origin)
    unitless = not (coords_1d and coords_1d.x.units)
    if unitless and (text := _from_texts(attrs, _TEXT_KEYS)):
        return DeclaredCrs(text[0], origin)
    if kind and (wkt := crs.from_parameters(_in_metres(attrs, coords_1d))):
        return DeclaredCrs(wkt, origin, has_unit=False)
    text = _from_texts(attrs, _TEXT_KEYS)
    return DeclaredCrs(text[0], origin) if text else None


def _from_texts(attrs: Mapping[str, Any], keys: tuple[str, ...]) -> tuple[str, str] | None:
    """The WKT, and the attribute that gave it."""
    names = {str(name).lower(): name for name in attrs}
    for name in (names[key] for key in keys if key in names):
        text = as_text(attrs[name])
        text = f"EPSG:{text}" if text.isdecimal() and "epsg" in name.lower() else text
        if _DEFINITION.fullmatch(text) and (wkt := crs.from_text(text)):
            return wkt, name
    return None


def _in_metres(attrs: Mapping[str, Any], coords_1d: CoordinatePair | None) -> dict[str, Any]:
    """CF gives the false easting and northing in the coordinates' unit, and pyproj wants metres."""
    attrs = dict(attrs)
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if 6300 < _number(attrs.get(key)) < 6400:
            attrs[key] = 1000 * _number(attrs[key])
    if not coords_1d or coords_1d.degrees or "rotated" in as_text(attrs["grid_mapping_name"]):
        return attrs
    height = _number(attrs.get("perspective_point_height"))
    offsets, plausible = {}, True
    for key, coord in (("false_northing", coords_1d.y), ("false_easting", coords_1d.x)):
        if (offset := _number(attrs.get(key))) and coord.shape[0]:
            metres = metres_in(coord, height) or 1
            offsets[key] = offset * metres
            plausible &= abs(offset - float(coord.read((0,)))) * metres < _FARTHEST_METRES
    # Some writers leave the offsets in metres. As km, those would put the grid off the Earth.
    return attrs | offsets if plausible else attrs


def _number(value: Any) -> float:
    try:
        return float(np.ravel(value)[0])
    except (ValueError, TypeError, IndexError):
        return 0.0


def model_of(data: Variable, header: Header) -> str | None:
    """IOAPI or WRF, if the data lie on that model's dimensions and its attributes are there."""
    for model, key in (("IOAPI", "GDTYP"), ("WRF", "MAP_PROJ")):
        if {*_DIMS[model]} <= {*data.dims} and key in header.attrs:
            return model
    return None


def model_crs(model: str, header: Header) -> str | None:
    """The WKT of a model's grid. None for WRF's latitude-longitude grids, which may be rotated."""
    numbers = _Numbers(header.attrs)
    if model == "WRF":
        if numbers["MAP_PROJ"] not in _WRF:
            return None
        numbers["POLE"] = 90 if numbers["TRUELAT1"] > 0 else -90
        if abs(numbers.get("TRUELAT2", 99)) > 90:
            numbers["TRUELAT2"] = numbers["TRUELAT1"]
        return crs.from_text((_WRF[int(numbers["MAP_PROJ"])] + _SPHERE).format_map(numbers))
    if numbers["GDTYP"] not in _IOAPI:
        raise InputError(
            f"its IOAPI grid type {numbers['GDTYP']:g} is not read: regrid it to latitude and "
            "longitude."
        )
    numbers["POLE"] = 90 if numbers.get("P_ALP", 1) > 0 else -90
    return crs.from_text(_IOAPI[int(numbers["GDTYP"])].format_map(numbers))


def model_coordinates(model: str, data: Variable, header: Header, wkt: str) -> CoordinatePair:
    """The coordinates that the attributes imply."""
    numbers, dims = _Numbers(header.attrs), _DIMS[model]
    sizes = np.array([data.sizes[dim] for dim in dims])
    to_grid = crs.transformer(crs.WGS84, wkt).transform
    if model == "WRF":
        keys = "SOUTH-NORTH_GRID_DIMENSION", "WEST-EAST_GRID_DIMENSION"
        stated = [numbers.get(key, size + 1) - 1 for key, size in zip(keys, sizes, strict=True)]
        steps = np.array([numbers["DY"], numbers["DX"]])
        corner = np.array(to_grid(numbers["CEN_LON"], numbers["CEN_LAT"])[::-1]) - sizes * steps / 2
    else:
        stated = [numbers.get("NROWS", sizes[0]), numbers.get("NCOLS", sizes[1])]
        steps = np.array([numbers["YCELL"], numbers["XCELL"]])
        corner = np.array([numbers["YORIG"], numbers["XORIG"]])
        if not crs.is_geographic(wkt):
            corner += np.round(to_grid(numbers["XCENT"], numbers["YCENT"])[::-1], 3)
    if (sizes != stated).any():
        raise InputError(
            f"it has {sizes[0]} x {sizes[1]} cells, but its {model} attributes place "
            f"{stated[0]:g} x {stated[1]:g}: give the uncut file, with {named('bbox')}."
        )
    degrees = crs.is_geographic(wkt)
    units = "degrees" if degrees else "m"
    y, x = (
        Variable.holding((dim,), edge + step * (np.arange(size) + 0.5), units=units, step=step)
        for dim, edge, step, size in zip(dims, corner, steps, sizes, strict=True)
    )
    return CoordinatePair(y, x, degrees)


def with_ioapi_time(data: Variable, header: Header) -> Header:
    """Add the dates of TFLAG (YYYYDDD and HHMMSS), or else those that the attributes imply."""
    if "TSTEP" not in data.dims or "time" in header.variables:
        return header
    steps, flags = data.sizes["TSTEP"], header.variables.get("TFLAG")
    if flags and len(flags.dims) == 3 and flags.shape[::2] == (steps, 2) and flags.shape[1]:
        dates, clock = flags.read((slice(None), 0, slice(None))).T.astype(int)
        name, days = "TFLAG", _from_1970(dates + _days(clock))
    elif {"SDATE", "STIME", "TSTEP"} <= {*header.attrs}:
        name, numbers = "SDATE", _Numbers(header.attrs)
        elapsed = _days(numbers["STIME"]) + _days(numbers["TSTEP"]) * np.arange(steps)
        days = _from_1970(np.array([numbers["SDATE"]])) + elapsed
    else:
        return header
    time = Variable.holding(("TSTEP",), days, units="days since 1970-01-01", axis="T")
    return replace(header, variables={**header.variables, name: time})


def _from_1970(written: np.ndarray) -> np.ndarray:
    """Days since 1970, from YYYYDDD and a fraction. Files without time hold 0, which gives NaN."""
    years, days = np.divmod(written, 1000)
    new_year = (years - 1970).astype(int).astype("M8[Y]").astype("M8[D]").astype(float)
    return np.where((years >= 1000) & (days >= 1) & (days < 368), new_year + days - 1, np.nan)


def _days(hhmmss: Any) -> Any:
    return (hhmmss // 10_000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100) / 86400


class _Numbers(dict[str, float]):
    """The attributes that are single numbers. Asking for an absent one raises an InputError."""

    def __init__(self, attrs: Mapping[str, Any]) -> None:
        for name, value in attrs.items():
            with suppress(ValueError, TypeError, IndexError):
                self[name] = float(str(np.ravel(value)[0]))  # a float32 33.1 means 33.1

    def __missing__(self, name: str) -> float:
        raise InputError(f"it lacks the model's attribute {name}: copy it from the model's output.")
