"""Read polygons, and find the points of a grid in them and the cells' covered shares."""

import os
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import geopandas
import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.feature import JSONFeature, JSONFeatureSource
from exactextract.raster import NumPyRasterSource

from pm25map.errors import InputError, listing, notice
from pm25map.raster import crs
from pm25map.raster.grid import Grid, as_features, with_crs

_LONGEST_EDGE = 270  # degrees of longitude; a longer edge is taken to cross the date line
_VECTOR_SUFFIXES = (".shp", ".gpkg", ".geojson")

_SEGMENTS = 200  # across a polygon that is reprojected


def read_polygons(source: Any) -> geopandas.GeoDataFrame:
    """The features of a file, or geometries in memory, checked for polygons and a CRS."""
    name = "The GeoDataFrame" if hasattr(source, "geometry") else "The geometry"
    source = as_features(source)
    in_memory = isinstance(source, geopandas.GeoDataFrame)
    if not in_memory and not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A {type(source).__name__} cannot be read as polygons: give a vector file, a "
            "GeoDataFrame or shapely geometries."
        )
    name = name if in_memory else str(source)
    frame = source if in_memory else read_features(Path(source).expanduser())
    spatial = isinstance(frame, geopandas.GeoDataFrame) and frame.active_geometry_name
    if not spatial or not _are_areas(frame.geometry.to_numpy()).any():
        raise InputError(f"{name} holds no polygons: give areas, not points or lines.")
    frame = with_crs(frame, name)
    return _joined_at_date_line(frame, name) if frame.crs.is_geographic else frame


def _joined_at_date_line(frame: geopandas.GeoDataFrame, name: str) -> geopandas.GeoDataFrame:
    """Mend polygons that cross the date line.

    An edge from 179 to -179 degrees is two degrees long, so its polygon is continued past 180.
    """
    shapes = frame.geometry.to_numpy().copy()
    west, _, east, _ = shapely.bounds(shapes).T
    crossing = []
    for row in np.flatnonzero(_are_areas(shapes) & (east - west > _LONGEST_EDGE)):
        parts = shapely.get_parts(shapely.force_2d(shapes[row]))
        polygons = parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON]
        if any(map(_crosses_180, polygons)):
            joined = [shapely.transform(p, _eastwards) if _crosses_180(p) else p for p in polygons]
            shapes[row] = shapely.MultiPolygon(joined) if len(joined) > 1 else joined[0]
            crossing.append(row + 1)
    if not crossing:
        return frame
    notice(f"{name}: polygon {listing(crossing)} is taken to cross the date line, the short way.")
    joined = geopandas.GeoSeries(shapes, frame.index, frame.crs)
    return frame.assign(**{frame.active_geometry_name: joined})


def _crosses_180(polygon: shapely.Polygon) -> bool:
    """A polygon that spans the globe from -180 to 180, or circles a pole, does not count."""
    x = shapely.get_coordinates(polygon.exterior)[:, 0]
    edges = np.abs(np.diff(x))
    jumps = (edges > _LONGEST_EDGE) & (edges < 360 - 1e-6)
    return jumps.any() and np.ptp(np.unwrap(x, period=360)) < 180


def _eastwards(points: np.ndarray) -> np.ndarray:
    """Add 360 degrees to the vertices beyond the date line, in a polygon under 180 degrees wide."""
    x = points[:, 0]
    return points + np.outer(x < x.max() - 180, (360, 0))


def _are_areas(shapes: np.ndarray) -> np.ndarray:
    return (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)


def read_features(path: Path) -> Any:
    """The first layer of a vector file."""
    if not path.exists():
        raise InputError(f"{path} does not exist: check the path.")
    try:
        with warnings.catch_warnings(action="ignore"):
            source = _inside_archive(path) if zipfile.is_zipfile(path) else path
            layers = geopandas.list_layers(source).dropna()["name"].tolist()
            frame = geopandas.read_file(source, layer=next(iter(layers), None), on_invalid="fix")
    except InputError:
        raise
    except (RuntimeError, OSError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{path} cannot be read as polygons: give a GeoPackage, GeoJSON or shapefile."
        ) from error
    if len(layers) > 1:
        notice(f"{path.name} has {len(layers)} layers, and only the first, {layers[0]}, is used.")
    return frame


def _inside_archive(path: Path) -> Path | str:
    """The GDAL path of the vector file in a ZIP file. GDAL itself looks only at the archive's top
    level, but a folder is often zipped whole.
    """
    with zipfile.ZipFile(path) as archive:
        names = [PurePosixPath(name) for name in archive.namelist()]
    names = [name for name in names if not name.name.startswith("._")]  # macOS's resource forks
    members = [name for name in names if name.suffix.lower() in _VECTOR_SUFFIXES]
    if not members or any(len(n.parts) == 1 and n.suffix.lower() == ".shp" for n in members):
        return path
    if len(members) > 1:
        raise InputError(f"{path} holds {listing(members)}: unzip it, and give one of them.")
    return f"/vsizip/{{{path.absolute()}}}/{members[0]}"


def points_inside(shapes: np.ndarray, wkt: str, grid: Grid) -> Iterator[np.ndarray]:
    """For each shape (as WKB), the flat positions of the grid's points in it or on its edge.

    The points are transformed to the shapes' CRS. Transforming the shapes would bend their edges.
    """
    x, y = (values.ravel() for values in np.meshgrid(grid.x, grid.y))
    if not crs.same(wkt, grid.wkt):
        x, y = crs.transformer(grid.wkt, wkt).transform(x, y)
    order = np.argsort(y, kind="stable")
    x, y = x[order], y[order]
    turns = (-360, 0, 360) if crs.is_geographic(wkt) else (0,)
    for shape in shapely.from_wkb(shapes):
        inside = [np.empty(0, dtype=int)]
        # Part by part, since the parts of an invalid shape may overlap.
        parts = shapely.get_parts(shape)
        for part in parts[_are_areas(parts)]:
            west, south, east, north = part.bounds
            band = slice(np.searchsorted(y, south), np.searchsorted(y, north, side="right"))
            shapely.prepare(part)
            for turn in turns:
                near = band.start + np.flatnonzero(
                    (x[band] >= west - turn) & (x[band] <= east - turn)
                )
                inside.append(order[near[shapely.intersects_xy(part, x[near] + turn, y[near])]])
        yield np.unique(np.concatenate(inside))


def as_area(shape: shapely.Geometry | None) -> shapely.Geometry:
    """The area that a shape's polygons enclose, made valid even if they cross or overlap."""
    if (
        isinstance(shape, shapely.Polygon | shapely.MultiPolygon)
        and not shape.has_z
        and shape.is_valid
    ):
        return shape
    parts = shapely.get_parts(shapely.make_valid(shapely.get_parts(shapely.force_2d(shape))))
    parts = shapely.get_parts(parts)
    return shapely.union_all(parts[shapely.get_dimensions(parts) == 2])


def on_grid(shape: shapely.Geometry | None, wkt: str, grid: Grid) -> shapely.Geometry:
    """The part of a shape that lies on a grid, in the grid's CRS and range of longitudes."""
    shape = as_area(shape)
    frame = shapely.box(*grid.bounds)
    if not crs.same(wkt, grid.wkt):
        # Cut first: what lies far from a projected grid may have no place in its CRS.
        west, south, east, north = crs.transformer(grid.wkt, wkt).transform_bounds(*grid.bounds, 99)
        if crs.is_geographic(wkt) and np.isfinite([west, south, east, north]).all():
            near = shapely.box(west, south, east + 360 * (east < west), north).buffer(0.1)
            shape = _clip(shape, near, wraps=True)
        if not shape.is_empty:
            shape = _reproject(shape, wkt, grid.wkt)
    return _clip(shape, frame, grid.geographic)


def share_on_grid(shape: shapely.Geometry, wkt: str, part: shapely.Geometry, grid: Grid) -> float:
    """How much of a shape's area is in its `part` from `on_grid`."""
    if part is shape or part.is_empty:
        return float(part is shape)
    share = _area(part, grid.wkt) / _area(as_area(shape), wkt)
    return 1.0 if share > 0.999 else share


def _area(shape: shapely.Geometry, wkt: str) -> float:
    """The area in a cylindrical equal-area projection. Only ratios of these have a meaning."""
    shape = shape if crs.is_geographic(wkt) else _reproject(shape, wkt, crs.WGS84)
    fine = shape.segmentize(0.5)
    return shapely.transform(
        fine, lambda xy: np.column_stack([xy[:, 0], np.sin(np.radians(xy[:, 1]))])
    ).area


def _clip(shape: shapely.Geometry, frame: shapely.Geometry, wraps: bool) -> shapely.Geometry:
    """The part of a shape in a frame. If longitude `wraps`, copies 360 degrees away count too."""
    if frame.covers(shape):
        return shape
    west, south, east, north = shape.bounds
    left, bottom, right, top = frame.bounds
    turns = [
        turn
        for turn in ((-360, 0, 360) if wraps else (0,))
        if west + turn <= right and left <= east + turn and south <= top and bottom <= north
    ]
    if not turns:
        return shapely.Polygon()
    copies = [
        shapely.transform(shape, lambda xy, turn=turn: xy + np.array([turn, 0])) for turn in turns
    ]
    return as_area(shapely.union_all(shapely.intersection(copies, frame)))


def _reproject(shape: shapely.Geometry, source: str, target: str) -> shapely.Geometry:
    """Transform polygons to another CRS, with added vertices so that their edges can bend."""
    transform = crs.transformer(source, target).transform

    def move(ring: shapely.Geometry) -> shapely.Geometry:
        x, y = transform(*shapely.get_coordinates(ring).T)
        x = np.unwrap(x, period=360) if crs.is_geographic(target) else x
        return as_area(shapely.Polygon(np.column_stack([x, y])))

    west, south, east, north = shape.bounds
    moved = []
    for part in shapely.get_parts(shape.segmentize(max(east - west, north - south) / _SEGMENTS)):
        shell, holes = move(part.exterior), shapely.union_all([*map(move, part.interiors)])
        moved.append(shell - _clip(holes, shell, crs.is_geographic(target)))
    return shapely.union_all(moved)


class _AsWkb(JSONFeature):
    """Hands a shape to exactextract as WKB: 0.14 ms for 800 vertices, against 1.3 as GeoJSON."""

    def geometry(self) -> bytes:
        return self.feature["geometry"].wkb


class _OneShape(JSONFeatureSource):
    def __iter__(self) -> Iterator[_AsWkb]:
        yield _AsWkb({"properties": {}, "geometry": self.src[0]})


def coverage(shape: shapely.Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions of the cells under a shape from `on_grid`, and its share of each."""
    if shape.is_empty:
        return np.zeros(0, int), np.zeros(0)
    cells = NumPyRasterSource(np.broadcast_to(np.uint8(1), grid.shape), *grid.bounds)
    covered = exact_extract(cells, _OneShape([shape]), ["cell_id", "coverage"])[0]["properties"]
    from_north, column = np.divmod(covered["cell_id"].astype(int), grid.shape[1])
    flat = (grid.shape[0] - 1 - from_north) * grid.shape[1] + column
    order = np.argsort(flat)
    order = order[covered["coverage"][order] > 1e-9]
    return flat[order], covered["coverage"][order].astype(float)
