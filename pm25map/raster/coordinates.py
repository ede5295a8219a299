"""What a file says of its place on the Earth: its space coordinates, their units, and its CRS.

A unit that is not understood is refused, never assumed. Most files state a CRS, in one of many
ways. The air-quality models CMAQ (in the IOAPI format) and WRF keep their whole grid in attributes
of their own, and CMAQ its dates too.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster import crs
from pm25map.raster.grid import JITTER
from pm25map.raster.values import unpacked
from pm25map.raster.variables import Header, Variable, as_text, quoted

# The names, standard names and units by which each role is known.
_ROLES = {
    "lat": r"lat(itude)?s?|xlat(_m)?|nav_lat|degrees?(_north|_?n)",
    "lon": r"lon(gitude)?s?|long|xlong(_m)?|nav_lon|degrees?(_east|_?e)",
    "y": r"y|yc|ydim|northing|projection_y(_angular)?_coordinate|rlat|grid_latitude",
    "x": r"x|xc|xdim|easting|projection_x(_angular)?_coordinate|rlon|grid_longitude",
}
_ROLE = re.compile("|".join(f"(?P<{role}>{words})" for role, words in _ROLES.items()))

Coordinates = Mapping[str, tuple[Variable, str]]

_LENGTHS = {
    1.0: "m|met(er|re)s?",
    1000.0: "kms?|kilo ?met(er|re)s?",
    0.3048: "ft|(international )?f(oo|ee)t",
    1200 / 3937: "(us )?survey f(oo|ee)t|us f(oo|ee)?t|ft ?us|foot us",
}
_RADIANS = {1.0: "rad|radians?", 1e-3: "mrad|milliradians?", 1e-6: "urad|microradians?"}
_DEGREES = re.compile(
    r"(?!.*\b(w|s|west|south|min\w*|sec\w*)\b)"
    r"((decimal ?|arc ?)?(deg|°|º).*|dd|n|e|north|east|lat|latitude|lon|longitude|wgs ?84)"
)
_MULTIPLE = re.compile(r"(\d{1,17}(?:\.\d{0,20})?(?:e[-+]?\d\d?)?)? ?\*? ?([a-z ]+)")

_TRANSECTS = 5
_DATUM_METRES = 30_000
"""How far a point moves if a projection's sphere is mistaken for an ellipsoid, at most."""


class CoordinatePair(NamedTuple):
    """Two coordinates, and whether they are known to be latitude and longitude."""

    y: Variable
    x: Variable
    degrees: bool


def space_coordinates(variables: Mapping[str, Variable]) -> Coordinates:
    """The variables that are lat, lon, y or x, each with that role."""
    roles = ((name, v, _role(name, v)) for name, v in variables.items() if v.dtype.kind in "iuf")
    return {name: (variable, role) for name, variable, role in roles if role}


def find_1d(data: Variable, coordinates: Coordinates) -> CoordinatePair | None:
    """The 1-D coordinates along two of the data's dimensions."""
    by_side: dict[str, tuple[Variable, str]] = {}
    # A dimension's own coordinate comes before auxiliary ones.
    for name in sorted(coordinates, key=lambda name: name not in data.dims):
        variable, role = coordinates[name]
        if len(variable.dims) == 1 and variable.dims[0] in data.dims:
            side = "y" if role in ("lat", "y") else "x"
            if side not in by_side or (role in ("lat", "lon") and _numbers_cells(by_side[side][0])):
                by_side[side] = variable, role
    if len(by_side) < 2:
        return None
    (y, y_role), (x, x_role) = by_side["y"], by_side["x"]
    return None if y.dims == x.dims else CoordinatePair(y, x, (y_role, x_role) == ("lat", "lon"))


def find_2d(data: Variable, coordinates: Coordinates) -> CoordinatePair | None:
    """2-D coordinates. Like WRF's, they may repeat along a first dimension."""
    by_role: dict[str, Variable] = {}
    for variable, role in coordinates.values():
        if len({*variable.dims}) in (2, 3) and {*variable.dims} <= {*data.dims}:
            by_role.setdefault(role, variable)
    for y, x in (("lat", "lon"), ("y", "x")):
        if y in by_role and x in by_role and by_role[y].dims == by_role[x].dims:
            return CoordinatePair(by_role[y], by_role[x], y == "lat")
    return None


def _role(name: str, variable: Variable) -> str | None:
    """Whether a variable is lat, lon, y or x, from its name, its standard name and its units.

    The attribute `axis` is the last resort, since some products have it swapped.
    """
    words = [name.lower(), variable.text("standard_name").lower(), variable.units]
    roles = [match.lastgroup for match in map(_ROLE.fullmatch, words) if match]
    if roles[:1] in (["y"], ["x"]):
        return roles[-1]
    return roles[0] if roles else {"Y": "y", "X": "x"}.get(variable.text("axis").upper())


def _numbers_cells(variable: Variable) -> bool:
    """Whether a coordinate is integers without units, which may be mere cell numbers."""
    return variable.dtype.kind in "iu" and not variable.units


def metres_in(coordinate: Variable, height: float | None = None) -> float | None:
    """Metres in one unit of a projected coordinate, or None if it names no unit.

    Under a geostationary satellite at `height` metres, the unit may be a scan angle.
    """
    if not coordinate.units:
        return None
    if length := _unit_size(coordinate, _LENGTHS):
        return length
    if height and (angle := _unit_size(coordinate, _RADIANS)):
        return angle * height
    raise InputError(
        f"its y and x are in {quoted(coordinate.text('units'))}, which is no known length on a "
        "projection: set their units to m, km or ft, or correct the CRS."
    )


def check_degrees(coordinate: Variable) -> None:
    """Refuse a latitude or a longitude whose units are not degrees north or east."""
    if coordinate.units and not _DEGREES.fullmatch(_units_text(coordinate)):
        raise InputError(
            f"its latitude and longitude are in {quoted(coordinate.text('units'))}, which is not "
            "degrees north and east: convert them, or correct their units or the CRS."
        )


def _unit_size(coordinate: Variable, known: dict[float, str]) -> float | None:
    """The size of a unit such as "km" or "100 km", given the spellings of each `known` size."""
    if match := _MULTIPLE.fullmatch(_units_text(coordinate)):
        for size, spellings in known.items():
            if re.fullmatch(spellings, match[2]):
                return size * float(match[1] or 1)
    return None


def _units_text(coordinate: Variable) -> str:
    text = re.sub(r"_|(?<=[a-z]{2})-", " ", coordinate.units[:100].strip("[]"))
    return " ".join(text.split())


class _Transects(NamedTuple):
    """Both coordinates along the dimension `dim`, at a few `places` of the other dimension. `y` and
    `x` are shaped (places, cells).
    """

    dim: str
    places: np.ndarray
    y: np.ndarray
    x: np.ndarray


def reduce_to_1d(coords_2d: CoordinatePair, wkt: str | None) -> CoordinatePair | None:
    """The 1-D coordinates that 2-D ones repeat, or None if the grid is curvilinear.

    If `wkt` is given, degrees are first projected to it.
    """
    first, second = _transects(coords_2d, wkt)
    for down, across in ((first, second), (second, first)):
        y, x = down.y[0], across.x[0]
        dy, dx = (np.median(np.abs(np.diff(line))) if line.size > 1 else 0 for line in (y, x))
        errors = (
            (down.y - y, dy),
            (across.y - y[across.places, None], dy),
            (across.x - x, dx),
            (down.x - x[down.places, None], dx),
        )
        if all(step > 0 and (np.abs(error) <= JITTER * step).all() for error, step in errors):
            units = [coords_2d.y.text("units"), coords_2d.x.text("units")]
            if coords_2d.degrees:
                units = [crs.unit_name(wkt) if wkt else "degrees"] * 2
            return CoordinatePair(
                Variable.holding((down.dim,), y, units=units[0]),
                Variable.holding((across.dim,), x, units=units[1]),
                coords_2d.degrees and not wkt,
            )
    return None


def coordinates_agree(coords_2d: CoordinatePair, wkt: str, centres: dict[str, np.ndarray]) -> bool:
    """Whether latitudes and longitudes lie where the projected y and x of `centres` say."""
    if {*centres} != {*coords_2d.y.dims[-2:]}:
        return True
    (y_dim, y), (_, x) = centres.items()
    transects = next(along for along in _transects(coords_2d, wkt) if along.dim == y_dim)
    apart = np.hypot(transects.y - y, transects.x - x[transects.places, None])
    allowed = _DATUM_METRES / crs.unit_metres(wkt) + 2 * np.abs(np.diff(y)).max(initial=0)
    apart = apart[np.isfinite(apart)]
    return not apart.size or bool(np.median(apart) <= allowed)


def _transects(coords_2d: CoordinatePair, wkt: str | None) -> list[_Transects]:
    y, x = (_without_time(coord) for coord in coords_2d[:2])
    for coord in (y, x) if coords_2d.degrees else ():
        check_degrees(coord)
    transects = []
    for dim, other in (y.dims, y.dims[::-1]):
        places = np.unique(np.linspace(0, y.sizes[other] - 1, _TRANSECTS).round().astype(int))
        north, east = (
            unpacked(v, np.stack([v.at({other: int(i)}).read(...) for i in places])).astype(float)
            for v in (y, x)
        )
        if wkt:
            east, north = crs.transformer(crs.WGS84, wkt).transform(east, north)
            east, north = (np.where(np.isfinite(v), v, np.nan) for v in (east, north))
        transects.append(_Transects(dim, places, north, east))
    return transects


def _without_time(coord: Variable) -> Variable:
    if len(coord.dims) == 2:
        return coord
    first, last = (coord.read((end, 0, slice(None))) for end in (0, coord.shape[0] - 1))
    if not np.array_equal(first, last, equal_nan=True):
        raise InputError("its grid moves with time, as a moving nest does: give a fixed domain.")
    return coord.at({coord.dims[0]: 0})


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


def declared_crs(
    data: Variable, header: Header, coords_1d: CoordinatePair | None
) -> DeclaredCrs | None:
    """From the grid mapping or, unless the coordinates are degrees, from any other attribute."""
    stated = (data.text("grid_mapping").replace(":", " ").split() or [""])[0]
    for name in (name for name in (stated, *_HOLDERS) if name in header.variables):
        attrs = header.variables[name].attrs
        origin = attrs.get("_origin", f"the variable {name}")
        if declared := _from_mapping(attrs, origin, coords_1d):
            return declared
    for other_attrs in () if coords_1d and coords_1d.degrees else (data.attrs, header.attrs):
        if text := _from_texts(other_attrs, _WKT_KEYS + _TEXT_KEYS):
            return DeclaredCrs(text[0], f"the attribute {text[1]}")
    return None


def _from_mapping(
    attrs: Mapping[str, Any], origin: str, coords_1d: CoordinatePair | None
) -> DeclaredCrs | None:
    """The CRS of a grid mapping variable: from its WKT, its CF parameters or another text."""
    kind = as_text(attrs.get("grid_mapping_name", ""))
    if text := _from_texts(attrs, _WKT_KEYS):
        return DeclaredCrs(text[0], origin)
    if kind == "latitude_longitude":
        return DeclaredCrs(crs.WGS84, origin)
    text = _from_texts(attrs, _TEXT_KEYS)
    # The parameters leave the unit to the coordinates. If those have none, a text is better.
    prefer_text = text and not (coords_1d and coords_1d.x.units)
    if kind and not prefer_text and (wkt := crs.from_parameters(_in_metres(attrs, coords_1d))):
        return DeclaredCrs(wkt, origin, has_unit=False)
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
    offsets = {}
    plausible = True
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
    numbers = _Numbers(header.attrs)
    dims = _DIMS[model]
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
    """Turn IOAPI's TFLAG, which holds YYYYDDD and HHMMSS, into a time coordinate."""
    flags = header.variables.get("TFLAG")
    steps = data.sizes.get("TSTEP")
    if not flags or len(flags.dims) != 3 or flags.shape[::2] != (steps, 2) or not flags.shape[1]:
        return header
    days, clock = flags.read((slice(None), 0, slice(None))).T.astype(int)
    minutes = 60 * (clock // 10_000) + clock // 100 % 100
    time = Variable.holding(("TSTEP",), days + minutes / 1440, units="YYYYDDD", axis="T")
    return replace(header, variables={**header.variables, "TFLAG": time})


class _Numbers(dict[str, float]):
    """The attributes that are single numbers. Asking for an absent one raises an InputError."""

    def __init__(self, attrs: Mapping[str, Any]) -> None:
        for name, value in attrs.items():
            with suppress(ValueError, TypeError, IndexError):
                self[name] = float(str(np.ravel(value)[0]))  # a float32 33.1 means 33.1

    def __missing__(self, name: str) -> float:
        raise InputError(f"it lacks the model's attribute {name}: copy it from the model's output.")
