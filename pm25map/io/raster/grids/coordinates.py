"""The space coordinates of a variable: which they are, their units, and reducing 2-D ones to 1-D.

A unit that is not understood is refused, never assumed.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pm25map.errors import InputError
from pm25map.io.raster.grids import crs
from pm25map.io.raster.grids.grid import JITTER
from pm25map.io.raster.values.packing import unpacked
from pm25map.io.raster.variables import Variable, quoted

_ROLES = {
    "lat": (
        *("lat", "latitude", "lats", "latitudes", "xlat", "xlat_m", "nav_lat"),
        *("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"),
    ),
    "lon": (
        *("lon", "longitude", "lons", "longitudes", "long", "xlong", "xlong_m", "nav_lon"),
        *("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"),
    ),
    "y": ("y", "northing", "projection_y_coordinate", "projection_y_angular_coordinate"),
    "x": ("x", "easting", "projection_x_coordinate", "projection_x_angular_coordinate"),
}
_ROLES["y"] += ("rlat", "grid_latitude", "ydim", "yc")
_ROLES["x"] += ("rlon", "grid_longitude", "xdim", "xc")
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words}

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
    roles = [_ROLE_OF[word] for word in words if word in _ROLE_OF]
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


def degrees_in(coordinate: Variable) -> float:
    """Degrees in one unit of a latitude or a longitude."""
    if not coordinate.units or _DEGREES.fullmatch(_units_text(coordinate)):
        return 1.0
    if angle := _unit_size(coordinate, _RADIANS):
        return math.degrees(angle)
    raise InputError(
        f"its latitude and longitude are in {quoted(coordinate.text('units'))}, which is not "
        "degrees north and east: correct their units, or the CRS."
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
    transects = []
    for dim, other in (y.dims, y.dims[::-1]):
        places = np.unique(np.linspace(0, y.sizes[other] - 1, _TRANSECTS).round().astype(int))
        north, east = (
            unpacked(v, np.stack([v.at({other: int(i)}).read(...) for i in places])).astype(float)
            * (degrees_in(v) if coords_2d.degrees else 1)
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
