"""Put a variable on the Earth: its CRS, its regular grid, and where each cell is stored."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pm25map.errors import REGRID, InputError, listing
from pm25map.options import named
from pm25map.raster import crs
from pm25map.raster.coordinates import (
    CoordinatePair,
    Coordinates,
    DeclaredCrs,
    check_degrees,
    coordinates_agree,
    declared_crs,
    find_1d,
    find_2d,
    metres_in,
    model_coordinates,
    model_crs,
    model_of,
    reduce_to_1d,
    space_coordinates,
)
from pm25map.raster.grid import Axis, Grid, IrregularError, fit_axis, fit_longitude
from pm25map.raster.values import unpacked
from pm25map.raster.variables import STACK, Header, Variable, quoted

_SUSPECT_METRES = 200
_DEGREES = DeclaredCrs(crs.WGS84, "the coordinates (taken as WGS 84)")


@dataclass(frozen=True, eq=False)
class Placement:
    """A variable's regular grid, and where its cells are stored.

    `rows` and `columns` hold the stored position of each row and column of `grid`, along the
    dimensions named `y` and `x`. `origin` says where the CRS came from.
    """

    y: str
    x: str
    grid: Grid
    rows: np.ndarray
    columns: np.ndarray
    origin: str
    notes: tuple[str, ...] = ()


def space_dims(data: Variable, header: Header, coordinates: Coordinates) -> tuple[str, ...] | None:
    """The two dimensions of a variable's grid, if it has one. Nothing is read."""
    if coords_1d := find_1d(data, coordinates):
        return coords_1d.y.dims + coords_1d.x.dims
    if coords_2d := find_2d(data, coordinates):
        return coords_2d.y.dims[-2:]
    return data.dims[-2:] if model_of(data, header) else None


def no_grid(header: Header) -> InputError:
    names = listing(name for name in header.variables if name != STACK)
    return InputError(
        f"no grid was found among {names or 'its coordinates'}: "
        "it needs coordinates lat and lon, or y and x with a CRS."
    )


def place(data: Variable, header: Header, given_crs: str | None) -> Placement:
    """Use 1-D coordinates if they suffice, else 2-D ones, else a model's attributes."""
    coordinates = space_coordinates(header.variables)
    if not space_dims(data, header, coordinates):
        raise no_grid(header)
    coords_1d, coords_2d = find_1d(data, coordinates), find_2d(data, coordinates)
    if coords_2d and not coords_2d.degrees:
        coords_1d, coords_2d = coords_1d or reduce_to_1d(coords_2d, None), None
    if coords_1d and coords_2d and all(map(_counts_cells, coords_1d[:2])):
        coords_1d = None
    may_be_projected = given_crs and coords_1d and not coords_1d.y.units
    if coords_1d and may_be_projected and (np.abs(coords_1d.y.read(...)) > 91).any():
        coords_1d = coords_1d._replace(degrees=False)  # whatever they are named
    model = None if coords_1d and coords_1d.degrees else model_of(data, header)
    declared = _find_crs(data, header, coords_1d, model, given_crs)
    projected = declared is not None and not crs.is_geographic(declared.wkt)

    if coords_1d and coords_1d.degrees:
        if projected:
            raise InputError(
                "its coordinates are latitude and longitude, but its CRS is projected: "
                "correct the CRS, or name the coordinates y and x."
            )
        return _fit(coords_1d, declared or _DEGREES)
    if coords_2d:
        return _from_2d(coords_2d, coords_1d, declared)
    if model and declared:
        return _fit(model_coordinates(model, data, header, declared.wkt), declared)
    if coords_1d and declared:
        return _fit(coords_1d, declared)
    if coords_1d:
        raise InputError(
            "it has no CRS that is understood, so distances are unknown: give it, as in "
            f"{named('crs', 'EPSG:5070')}, or {named('crs', 'EPSG:4326')} for degrees."
        )
    raise _curvilinear()


def _find_crs(
    data: Variable,
    header: Header,
    coords_1d: CoordinatePair | None,
    model: str | None,
    given: str | None,
) -> DeclaredCrs | None:
    """The file's own CRS or else the one that the user has `given`. The two must not conflict."""
    in_file = declared_crs(data, header, coords_1d)
    if in_file is None and model and (wkt := model_crs(model, header)):
        in_file = DeclaredCrs(wkt, f"the {model} attributes")
    if given is None:
        return in_file
    if (wkt := crs.from_text(f"EPSG:{given}" if given.isdecimal() else given)) is None:
        raise InputError(
            f"{named('crs')} {quoted(given)} is not understood: give a code such as EPSG:5070, "
            "a PROJ string or WKT."
        )
    if in_file and not crs.same(in_file.wkt, wkt):
        raise InputError(
            f"it has another CRS ({crs.parse(in_file.wkt).name}, from {in_file.origin}), and "
            f"{named('crs')} is for files that have none: drop {named('crs')}, or correct the file."
        )
    return in_file._replace(has_unit=True) if in_file else DeclaredCrs(wkt, named("crs"))


def _from_2d(
    coords_2d: CoordinatePair, coords_1d: CoordinatePair | None, declared: DeclaredCrs | None
) -> Placement:
    """Latitudes and longitudes of every cell check the 1-D coordinates, or stand in for them."""
    if declared and not crs.is_geographic(declared.wkt):
        if coords_1d and (coords_1d.x.units or declared.has_unit):
            centres = {v.dims[0]: _values(v, declared)[0] for v in (coords_1d.y, coords_1d.x)}
            if coordinates_agree(coords_2d, declared.wkt, centres):
                return _fit(coords_1d, declared)
        if reduced := reduce_to_1d(coords_2d, declared.wkt):
            note = "y and x do not fit the latitudes and longitudes, so the latter place the grid."
            return replace(_fit(reduced, declared), notes=(note,) if coords_1d else ())
        if coords_1d:
            raise InputError(
                "its y, x and CRS put the cells elsewhere than its latitudes and longitudes do: "
                "correct the CRS or the units of y and x."
            )
    elif reduced := reduce_to_1d(coords_2d, None):
        return _fit(reduced, declared or _DEGREES)
    raise _curvilinear()


def _curvilinear() -> InputError:
    return InputError(
        "the grid is curvilinear: if it is regular in some projection, give that with "
        f"{named('crs')}, or else {REGRID}."
    )


def _counts_cells(coord: Variable) -> bool:
    """Whether a coordinate merely numbers the cells, from 0 or 1."""
    if coord.units or coord.shape[0] < 2:
        return False
    values = coord.read(...)
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _values(coord: Variable, declared: DeclaredCrs) -> tuple[np.ndarray, float | None]:
    """A coordinate and its `step` attribute, in the unit of the CRS."""
    if crs.is_geographic(declared.wkt):
        check_degrees(coord)
        factor = 1.0
    elif metres := metres_in(coord, crs.satellite_height(declared.wkt)):
        factor = round(metres / crs.unit_metres(declared.wkt), 12)
    elif declared.has_unit:
        factor = 1.0
    else:
        raise InputError(
            "neither its y and x nor its CRS name a unit, so distances are unknown: "
            "set the units of y and x to m or km."
        )
    step = coord.attrs.get("step")
    values = unpacked(coord, coord.read(...)).astype(float) * factor
    return values, step * factor if isinstance(step, float) else None


def _fit(coords_1d: CoordinatePair, declared: DeclaredCrs) -> Placement:
    """Fit regular axes to 1-D coordinates."""
    geographic = crs.is_geographic(declared.wkt)
    names = ("latitude", "longitude") if geographic else ("y", "x")
    (y, y_step), (x, x_step) = (_values(coord, declared) for coord in coords_1d[:2])
    rows, row_index, note = _fit_axis(y.tobytes(), names[0], y_step)
    columns, column_index, _ = _fit_axis(x.tobytes(), names[1], x_step)
    unitless = not coords_1d.x.units and "step" not in coords_1d.x.attrs
    if unitless and geographic:
        if all(coord.dtype.kind in "iu" and _counts_cells(coord) for coord in coords_1d[:2]):
            note = "the coordinates look like cell numbers, but are taken as degrees."
    elif unitless and columns.step * crs.unit_metres(declared.wkt) < _SUSPECT_METRES:
        unit = crs.unit_name(declared.wkt)
        note = (
            f"y and x have no units, and in those of the CRS the cells are {columns.step:g} {unit} "
            "wide. If that is wrong, set their units."
        )
    dims = coords_1d.y.dims[0], coords_1d.x.dims[0]
    grid = Grid(rows, columns, declared.wkt)
    return Placement(*dims, grid, row_index, column_index, declared.origin, (note,) if note else ())


@lru_cache(maxsize=16)
def _fit_axis(stored: bytes, name: str, step: float | None) -> tuple[Axis, np.ndarray, str]:
    """The regular axis, its stored positions and a note for the user.

    Cached, because hundreds of files usually hold the very same coordinates.
    """
    values = np.frombuffer(stored)
    if np.abs(values).max(initial=0) > {"latitude": 90.001, "longitude": 720}.get(name, np.inf):
        raise InputError(
            f"its {name} reaches {np.abs(values).max():g}, which is not degrees: "
            "correct the coordinates' names or the CRS."
        )
    if name == "longitude":
        return *fit_longitude(values, step), ""
    try:
        return *fit_axis(values, name, step), ""
    except IrregularError:  # GEOS-Chem and other models halve their polar rows
        inner = np.flatnonzero(np.abs(values) <= 90 - np.median(np.abs(np.diff(values))) / 2)
        if name != "latitude" or inner.size < 2:
            raise
        axis, index = fit_axis(values[inner], name, step)
        return axis, inner[index], "the polar rows are of another size, and are left out."
