"""The exact share of each cell of a grid that a polygon covers."""

import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource

from pm25map.raster.grids import crs
from pm25map.raster.grids.grid import Grid

_SEGMENTS = 200  # across a polygon that is reprojected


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
    shape, frame = as_area(shape), shapely.box(*grid.bounds)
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
    (west, south, east, north), (left, bottom, right, top) = shape.bounds, frame.bounds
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


def coverage(shape: shapely.Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions of the cells under a shape from `on_grid`, and its share of each."""
    if shape.is_empty:
        return np.zeros(0, int), np.zeros(0)
    cells = NumPyRasterSource(np.broadcast_to(np.uint8(1), grid.shape), *grid.bounds)
    feature = {"type": "Feature", "properties": {}, "geometry": shape.__geo_interface__}
    covered = exact_extract(cells, [feature], ["cell_id", "coverage"])[0]["properties"]
    from_north, column = np.divmod(covered["cell_id"].astype(int), grid.shape[1])
    flat = (grid.shape[0] - 1 - from_north) * grid.shape[1] + column
    order = np.argsort(flat)
    order = order[covered["coverage"][order] > 1e-9]
    return flat[order], covered["coverage"][order].astype(float)
