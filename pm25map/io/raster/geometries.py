"""Take shapely's geometries, and those of geopandas, wherever a file or numbers may stand."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from pm25map.errors import InputError
from pm25map.io.raster.grids import crs
from pm25map.options import named

_EDGE_POINTS = 100  # along a box's width, since a straight edge bends in another CRS


def is_geometry(source: object) -> bool:
    """Whether these are geometries in memory, with or without a CRS."""
    return hasattr(source, "geometry") or _is_shapely(source)


def as_features(source: Any) -> Any:
    """Geometries in memory as a GeoDataFrame, and anything else as it is.

    Shapely knows no CRS, so its geometries are read as longitudes and latitudes on every grid.
    """
    import geopandas

    if _is_shapely(source):
        source = geopandas.GeoSeries(source, crs=crs.WGS84)
        west, south, east, north = source.total_bounds
        if max(-west, east) > 360.001 or max(-south, north) > 90.001:
            raise InputError(
                "A shapely geometry is read as longitudes and latitudes, and this one is beyond "
                "them: put longitude first, or give geopandas.GeoSeries(geometry, crs=...)."
            )
    if isinstance(source, geopandas.GeoSeries):
        return geopandas.GeoDataFrame(geometry=source)
    return source


def edges_of(source: Any, wkt: str) -> Sequence[float]:
    """West, south, east and north of geometries in a CRS. Numbers are returned unchanged."""
    if not is_geometry(source):
        return source
    shapes = _geoseries(source)
    west, south, east, north = shapes.total_bounds
    if not crs.same(shapes.crs.to_wkt(), wkt) and (size := max(east - west, north - south)):
        shapes = shapes.segmentize(size / _EDGE_POINTS)
    return shapes.to_crs(wkt).total_bounds.tolist()


def point_of(source: Any, wkt: str) -> tuple[float, float]:
    """The x and y of one point, in the given CRS."""
    shapes = _geoseries(source)
    if shapes.geom_type.tolist() != ["Point"]:
        raise InputError(
            f"{named('at')} takes one place: give a single point, such as a polygon's centroid."
        )
    point = shapes.to_crs(wkt).iloc[0]
    return point.x, point.y


def with_crs(frame: Any, name: str) -> Any:
    """Refuse features whose CRS is absent, or cannot be theirs."""
    if frame.crs is None:
        raise InputError(f"{name} has no CRS: assign one, with ogr2ogr -a_srs or set_crs.")
    if frame.crs.is_geographic and np.abs(frame.total_bounds[1::2]).max() > 90.001:
        raise InputError(f"{name} has latitudes beyond 90 degrees: correct its CRS or axis order.")
    return frame


def _geoseries(source: Any) -> Any:
    frame = as_features(source)
    if not hasattr(frame, "total_bounds"):
        raise InputError("A lone row of a table has lost its CRS: give frame.iloc[[row]] instead.")
    if np.isnan(frame.total_bounds).any():
        raise InputError("The geometry is empty: give one with coordinates, or plain numbers.")
    return with_crs(frame, "The GeoDataFrame").geometry


def _is_shapely(source: Any) -> bool:
    """Whether this is one shapely geometry, or a sequence of them."""
    shapely = sys.modules.get("shapely")  # no geometry can exist before its library is imported
    several = isinstance(source, list | tuple | np.ndarray) and getattr(source, "ndim", 1) == 1
    items = list(source) if several else [source]
    return bool(shapely and items and all(isinstance(item, shapely.Geometry) for item in items))
