"""Read polygons, and find the points of a grid that lie in them."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import shapely

from pm25map.errors import InputError
from pm25map.notices import notice
from pm25map.raster.geometries import as_features, with_crs
from pm25map.raster.grids import crs
from pm25map.raster.grids.grid import Grid


def read_polygons(source: Any) -> geopandas.GeoDataFrame:
    """The features of a file, or geometries in memory, checked for polygons and a CRS."""
    name = "The GeoDataFrame" if hasattr(source, "geometry") else "The geometry"
    source = as_features(source)
    given = isinstance(source, geopandas.GeoDataFrame)
    if not given and not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A {type(source).__name__} cannot be read as polygons: give a vector file, a "
            "GeoDataFrame or shapely geometries."
        )
    name = name if given else str(source)
    frame = source if given else read_features(Path(source).expanduser())
    spatial = isinstance(frame, geopandas.GeoDataFrame) and frame.active_geometry_name
    if not spatial or not _are_areas(frame.geometry.to_numpy()).any():
        raise InputError(f"{name} holds no polygons: give areas, not points or lines.")
    return with_crs(frame, name)


def _are_areas(shapes: np.ndarray) -> np.ndarray:
    return (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)


def read_features(path: Path) -> Any:
    """The first layer of a vector file."""
    if not path.exists():
        raise InputError(f"{path} does not exist: check the path.")
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = geopandas.list_layers(path).dropna()["name"].tolist()
            frame = geopandas.read_file(path, layer=layers[0] if layers else None)
    except (RuntimeError, OSError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{path} cannot be read as polygons: give a GeoPackage, GeoJSON or shapefile."
        ) from error
    if len(layers) > 1:
        notice(f"{path.name} has {len(layers)} layers, and only the first, {layers[0]}, is used.")
    return frame


def points_inside(shapes: np.ndarray, wkt: str, grid: Grid) -> Iterator[np.ndarray]:
    """For each shape (as WKB), the flat positions of the grid's points in it or on its edge.

    The points move to the shapes' CRS, because edges would bend on the opposite way.
    """
    x, y = (values.ravel() for values in np.meshgrid(grid.x, grid.y))
    if not crs.same(wkt, grid.wkt):
        x, y = crs.transformer(grid.wkt, wkt).transform(x, y)
    order = np.argsort(y, kind="stable")
    x, y = x[order], y[order]
    turns = (-360, 0, 360) if crs.is_geographic(wkt) else (0,)
    for shape in shapely.from_wkb(shapes):
        found = [np.empty(0, dtype=int)]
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
                found.append(order[near[shapely.intersects_xy(part, x[near] + turn, y[near])]])
        yield np.unique(np.concatenate(found))
