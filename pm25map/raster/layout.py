"""Work out which dimension of a variable is which, whatever its format and names."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pm25map.errors import InputError
from pm25map.notices import listing
from pm25map.raster.dates.calendars import Date, decode_dates
from pm25map.raster.grids import crs
from pm25map.raster.grids.axes import Axis, fit_axis, fit_longitude
from pm25map.raster.grids.grid import Grid
from pm25map.raster.values import Packing
from pm25map.raster.variables import Variable

Variables = Mapping[str, Variable]

_ROLES = {
    "lat": ("lat", "latitude", "lats", "degrees_north", "degree_north", "degrees_n", "degree_n"),
    "lon": ("lon", "longitude", "lons", "long", "degrees_east", "degree_east", "degrees_e"),
    "y": ("y", "northing", "projection_y_coordinate", "rlat", "grid_latitude"),
    "x": ("x", "easting", "projection_x_coordinate", "rlon", "grid_longitude"),
}
_TIME_NAMES = ("valid_time", "time", "date", "dates", "datetime", "t", "month", "year")
_NOT_TIME = ("lev", "level", "plev", "pressure_level", "model_level", "height", "depth", "z")
_NOT_TIME_EITHER = ("number", "member", "realization", "ensemble", "species", "quantile")


@dataclass(frozen=True, eq=False)
class Layout:
    """`rows` and `columns` say where each row and column of `grid` is stored.

    `versions` is a dimension whose later entries fill the gaps of the earlier ones.
    """

    time: str | None
    y: str
    x: str
    versions: str | None
    steps: int
    dates: list[Date] | None
    grid: Grid
    rows: np.ndarray
    columns: np.ndarray


def find_layout(data: Variable, variables: Variables) -> Layout:
    """Understand `data`, given the other variables of its file or its coordinates."""
    space = space_coordinates(data, variables)
    if space is None:
        raise InputError(no_grid(variables))
    (y, y_role), (x, x_role) = space
    wkt = _find_crs(data, variables, (y_role, x_role))
    (rows, row_index), (columns, column_index) = _axis(y, wkt, False), _axis(x, wkt, True)
    others = [d for d, size in data.sizes.items() if size != 1 and d not in y.dims + x.dims]
    versions = next((dim for dim in others if dim.lower() == "expver"), None)
    time = _time_dim([dim for dim in others if dim != versions], data, variables)
    steps = data.sizes[time] if time else 1
    if not steps:
        raise InputError("it holds no time steps: give a file with data.")
    dates = _find_dates(time, steps, data, variables)
    grid = Grid(rows, columns, wkt)
    return Layout(time, y.dims[0], x.dims[0], versions, steps, dates, grid, row_index, column_index)


def space_coordinates(data: Variable, variables: Variables) -> list[tuple[Variable, str]] | None:
    """The y and the x coordinate of a variable, each with its role; None if it has no grid."""
    found: dict[str, tuple[Variable, str]] = {}
    # A dimension's own coordinate comes before auxiliary ones.
    for name, variable in sorted(variables.items(), key=lambda item: item[0] not in data.dims):
        along = len(variable.dims) == 1 and variable.dims[0] in data.dims
        if along and variable.dtype.kind in "iuf" and (role := _role(name, variable)):
            side = "y" if role in ("lat", "y") else "x"
            if side not in found or (role in ("lat", "lon") and _numbers_cells(found[side][0])):
                found[side] = variable, role
    if len(found) < 2 or found["y"][0].dims == found["x"][0].dims:
        return None
    return [found["y"], found["x"]]


def no_grid(variables: Variables) -> str:
    """Why no regular grid was found."""
    if any(len(v.dims) > 1 and _role(name, v) == "lat" for name, v in variables.items()):
        return (
            "the grid is curvilinear (2-D latitudes): regrid it to even steps, "
            "with cdo remapbil or gdalwarp."
        )
    return (
        f"no grid was found among {listing(variables) or 'its coordinates'}: "
        "it needs 1-D coordinates lat and lon, or y and x with a CRS."
    )


def _role(name: str, variable: Variable) -> str | None:
    """Names, then standard names and units. `axis` comes last: some products have it swapped."""
    words = [name.lower(), variable.text("standard_name").lower(), variable.text("units").lower()]
    roles = [role for word in words for role, known in _ROLES.items() if word in known]
    if roles[:1] in (["y"], ["x"]):
        return roles[-1]
    return roles[0] if roles else {"Y": "y", "X": "x"}.get(variable.text("axis").upper())


def _numbers_cells(variable: Variable) -> bool:
    return variable.dtype.kind in "iu" and not variable.text("units")


def _find_crs(data: Variable, variables: Variables, roles: tuple[str, str]) -> str:
    names = (data.text("grid_mapping").split(":")[0], "spatial_ref", "crs")
    keys = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    mappings = [
        variables[n].attrs for n in names if n in variables and keys & {*variables[n].attrs}
    ]
    degrees = roles == ("lat", "lon")
    if mappings:
        wkt = crs.from_attrs(mappings[0])
        if degrees and not crs.is_geographic(wkt):
            raise InputError(
                "its coordinates are latitude and longitude, but its CRS is projected: "
                "correct the CRS, or name the coordinates y and x."
            )
        return wkt
    if degrees:
        return crs.WGS84
    if "curvilinear" in (reason := no_grid(variables)):
        raise InputError(reason)
    raise InputError(
        "y and x have no CRS, so distances are unknown: assign one, "
        "with gdal_edit -a_srs or rio.write_crs."
    )


def _axis(variable: Variable, wkt: str, is_x: bool) -> tuple[Axis, np.ndarray]:
    values = np.asarray(variable.read(...))
    if "scale_factor" in variable.attrs or "add_offset" in variable.attrs:
        packing = Packing.of(variable)
        values = values.astype(float) * packing.scale + packing.offset
    geographic, factor = crs.is_geographic(wkt), 1.0
    if not geographic and variable.text("units") in crs.METRES:
        factor = round(crs.METRES[variable.text("units")] / crs.unit_metres(wkt), 12)
    name = ("longitude" if is_x else "latitude") if geographic else ("x" if is_x else "y")
    step = variable.attrs.get("step")
    step = step * factor if isinstance(step, float) else None
    return _fit((values.astype(float) * factor).tobytes(), name, step)


@lru_cache(maxsize=16)
def _fit(stored: bytes, name: str, step: float | None) -> tuple[Axis, np.ndarray]:
    """Cached, because hundreds of files usually hold the very same coordinates."""
    values = np.frombuffer(stored)
    if np.abs(values).max(initial=0) > {"latitude": 90.001, "longitude": 720}.get(name, np.inf):
        raise InputError(
            f"its {name} reaches {np.abs(values).max():g}, which is not degrees: "
            "correct the coordinates' names or the CRS."
        )
    return fit_longitude(values, step) if name == "longitude" else fit_axis(values, name, step)


def _time_dim(dims: list[str], data: Variable, variables: Variables) -> str | None:
    def is_other(dim: str) -> bool:
        vertical = dim in variables and (
            variables[dim].text("axis") == "Z" or "positive" in variables[dim].attrs
        )
        return vertical or dim.lower() in _NOT_TIME + _NOT_TIME_EITHER

    extra = [dim for dim in dims if is_other(dim)]
    if not extra and len(dims) > 1:
        extra = sorted(dims, key=lambda dim: dim.lower() not in _TIME_NAMES)[1:]
    if extra:
        raise InputError(
            f"it has a dimension {extra[0]} of {data.sizes[extra[0]]} besides time and space: "
            "keep one entry of it, with ncks -d or isel."
        )
    return dims[0] if dims else None


def _find_dates(
    time: str | None, steps: int, data: Variable, variables: Variables
) -> list[Date] | None:
    def rank(name: str) -> int:
        return (*_TIME_NAMES, name.lower()).index(name.lower())

    for name in sorted(variables, key=rank):
        variable = variables[name]
        if np.prod(variable.shape) != steps or (time and time not in variable.dims):
            continue
        dated = variable.dtype.kind == "M" or " since " in variable.text("units")
        own = name in data.dims and (dated or variable.dtype.kind in "OU")
        named = name.lower() in _TIME_NAMES or variable.text("standard_name") == "time"
        if (own or named) and (dates := decode_dates(variable)):
            return dates
    return None
