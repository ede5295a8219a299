"""Which variables are the space coordinates of the data, from names and attributes alone."""

from collections.abc import Mapping
from typing import NamedTuple

from pm25map.raster.variables import Variable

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


class Pair(NamedTuple):
    """Two coordinates, and whether they are known to be latitude and longitude."""

    y: Variable
    x: Variable
    degrees: bool


def space_coordinates(variables: Mapping[str, Variable]) -> Coordinates:
    """The variables that are lat, lon, y or x, each with that role."""
    roles = ((name, v, _role(name, v)) for name, v in variables.items() if v.dtype.kind in "iuf")
    return {name: (variable, role) for name, variable, role in roles if role}


def find_lines(data: Variable, coordinates: Coordinates) -> Pair | None:
    """The 1-D coordinates along two of the data's dimensions."""
    found: dict[str, tuple[Variable, str]] = {}
    # A dimension's own coordinate comes before auxiliary ones.
    for name in sorted(coordinates, key=lambda name: name not in data.dims):
        variable, role = coordinates[name]
        if len(variable.dims) == 1 and variable.dims[0] in data.dims:
            side = "y" if role in ("lat", "y") else "x"
            if side not in found or (role in ("lat", "lon") and _numbers_cells(found[side][0])):
                found[side] = variable, role
    if len(found) < 2 or found["y"][0].dims == found["x"][0].dims:
        return None
    return Pair(found["y"][0], found["x"][0], (found["y"][1], found["x"][1]) == ("lat", "lon"))


def find_planes(data: Variable, coordinates: Coordinates) -> Pair | None:
    """2-D coordinates. Like WRF's, they may repeat along a first dimension."""
    found: dict[str, Variable] = {}
    for variable, role in coordinates.values():
        if len({*variable.dims}) in (2, 3) and {*variable.dims} <= {*data.dims}:
            found.setdefault(role, variable)
    for y, x in (("lat", "lon"), ("y", "x")):
        if y in found and x in found and found[y].dims == found[x].dims:
            return Pair(found[y], found[x], y == "lat")
    return None


def _role(name: str, variable: Variable) -> str | None:
    """Names, then standard names and units. `axis` comes last: some products have it swapped."""
    words = [name.lower(), variable.text("standard_name").lower(), variable.units]
    roles = [_ROLE_OF[word] for word in words if word in _ROLE_OF]
    if roles[:1] in (["y"], ["x"]):
        return roles[-1]
    return roles[0] if roles else {"Y": "y", "X": "x"}.get(variable.text("axis").upper())


def _numbers_cells(variable: Variable) -> bool:
    return variable.dtype.kind in "iu" and not variable.units
