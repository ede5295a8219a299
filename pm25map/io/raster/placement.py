"""Put a variable on the Earth: its CRS, its regular grid, and where each cell is stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pm25map.argument_types import Box
from pm25map.errors import REGRID, InputError, listing
from pm25map.io.raster import crs
from pm25map.io.raster.coordinates import (
    CoordinatePair,
    Coordinates,
    DeclaredCrs,
    UnknownCrsError,
    coordinates_agree,
    declared_crs,
    degrees_in,
    find_1d,
    find_2d,
    metres_in,
    model_coordinates,
    model_crs,
    model_of,
    reduce_to_1d,
)
from pm25map.io.raster.grid import (
    Axis,
    Grid,
    IrregularError,
    edges_of,
    fit_axis,
    fit_longitude,
    in_span,
)
from pm25map.io.raster.selection import Selection
from pm25map.io.raster.values import unpacked
from pm25map.io.raster.variables import Header, Variable, quoted
from pm25map.options import named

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
    return InputError(
        f"no grid was found among {listing(header.variables) or 'its coordinates'}: "
        "it needs coordinates lat and lon, or y and x with a CRS."
    )


def place(
    data: Variable, header: Header, coordinates: Coordinates, selection: Selection
) -> Placement:
    """Use 1-D coordinates if they suffice, else 2-D ones, else a model's attributes."""
    coords_1d, coords_2d = find_1d(data, coordinates), find_2d(data, coordinates)
    if coords_2d and not coords_2d.degrees:
        coords_1d, coords_2d = coords_1d or reduce_to_1d(coords_2d, None), None
    if coords_1d and coords_2d and all(map(_counts_cells, coords_1d[:2])):
        coords_1d = None
    may_be_projected = selection.crs and coords_1d and not coords_1d.y.units
    if coords_1d and may_be_projected and (np.abs(coords_1d.y.read(...)) > 91).any():
        coords_1d = coords_1d._replace(degrees=False)  # whatever they are named
    model = None if coords_1d and coords_1d.degrees else model_of(data, header)
    declared = _find_crs(data, header, coords_1d, model, selection.crs)
    projected = declared is not None and not crs.is_geographic(declared.wkt)

    if coords_1d and coords_1d.degrees:
        if projected:
            raise InputError(
                "its coordinates are latitude and longitude, but its CRS is projected: "
                "correct the CRS, or name the coordinates y and x."
            )
        return _fit(coords_1d, declared or _DEGREES, selection.bbox)
    if coords_2d:
        return _from_2d(coords_2d, coords_1d, declared, selection.bbox)
    if model and declared:
        return _fit(model_coordinates(model, data, header, declared.wkt), declared, selection.bbox)
    if coords_1d and declared:
        return _fit(coords_1d, declared, selection.bbox)
    if coords_1d:
        raise InputError(
            f"it has no CRS, so distances are unknown: give it, as in {named('crs', 'EPSG:5070')}, "
            f"or {named('crs', 'EPSG:4326')} for latitude and longitude."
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
    try:
        in_file = declared_crs(data, header, coords_1d)
    except UnknownCrsError:
        if given is None:
            raise
        in_file = None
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
    coords_2d: CoordinatePair,
    coords_1d: CoordinatePair | None,
    declared: DeclaredCrs | None,
    bbox: Box | None,
) -> Placement:
    """Latitudes and longitudes of every cell check the 1-D coordinates, or stand in for them."""
    if declared and not crs.is_geographic(declared.wkt):
        if coords_1d and (coords_1d.x.units or declared.has_unit):
            centres = {v.dims[0]: _values(v, declared)[0] for v in (coords_1d.y, coords_1d.x)}
            if coordinates_agree(coords_2d, declared.wkt, centres):
                return _fit(coords_1d, declared, bbox)
        if reduced := reduce_to_1d(coords_2d, declared.wkt):
            note = "y and x do not fit the latitudes and longitudes, so the latter place the grid."
            return replace(_fit(reduced, declared, bbox), notes=(note,) if coords_1d else ())
        if coords_1d:
            raise InputError(
                "its y, x and CRS put the cells elsewhere than its latitudes and longitudes do: "
                "correct the CRS or the units of y and x."
            )
    elif reduced := reduce_to_1d(coords_2d, None):
        return _fit(reduced, declared or _DEGREES, bbox)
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
        factor = degrees_in(coord)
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


def _fit(coords_1d: CoordinatePair, declared: DeclaredCrs, bbox: Box | None) -> Placement:
    """Fit regular axes to 1-D coordinates."""
    geographic = crs.is_geographic(declared.wkt)
    names = ("latitude", "longitude") if geographic else ("y", "x")
    spans: Sequence[tuple[float, float] | None] = [None, None]
    if bbox is not None and len(edges := edges_of(bbox, declared.wkt)) == 4:
        spans = [(edges[1], edges[3]), (edges[0], edges[2])]
    fits = []
    for coord, name, span in zip(coords_1d[:2], names, spans, strict=True):
        values, step = _values(coord, declared)
        fits.append(_fit_axis(values.tobytes(), name, step, span))
    (rows, row_index, note), (columns, column_index, _) = fits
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
    y, x, grid = coords_1d.y.dims[0], coords_1d.x.dims[0], Grid(rows, columns, declared.wkt)
    return Placement(y, x, grid, row_index, column_index, declared.origin, (note,) if note else ())


@lru_cache(maxsize=16)
def _fit_axis(
    stored: bytes, name: str, step: float | None, span: tuple[float, float] | None
) -> tuple[Axis, np.ndarray, str]:
    """The regular axis, its stored positions and a note for the user.

    If the whole axis is irregular, its part within `span` and without polar rows is tried.

    Cached, because hundreds of files usually hold the very same coordinates.
    """
    values = np.frombuffer(stored)
    if np.abs(values).max(initial=0) > {"latitude": 90.001, "longitude": 720}.get(name, np.inf):
        raise InputError(
            f"its {name} reaches {np.abs(values).max():g}, which is not degrees: "
            "correct the coordinates' names or the CRS."
        )

    def fit(kept: np.ndarray, note: str = "") -> tuple[Axis, np.ndarray, str]:
        part = values[kept]
        axis, index = (
            fit_longitude(part, step) if name == "longitude" else fit_axis(part, name, step)
        )
        return axis, np.flatnonzero(kept)[index], note

    try:
        return fit(np.ones(values.size, bool))
    except IrregularError:
        kept = np.ones(values.size, bool)
        if span:
            kept = in_span(values, *span, slack=1e-6, wraps=name == "longitude")
        polar = np.zeros(values.size, bool)
        if name == "latitude":
            polar = np.abs(values) > 90 - np.median(np.abs(np.diff(values))) / 2
        if np.count_nonzero(kept & ~polar) < 2:
            raise
        note = "the polar rows are of another size than the others, and are left out."
        return fit(kept & ~polar, note if (kept & polar).any() else "")
