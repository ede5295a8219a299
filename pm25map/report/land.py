"""Which places are land, by the coasts that `outlines` draws."""

from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine

from pm25map.io.raster.grids import crs
from pm25map.report.outlines import (
    Bounds,
    detail_for,
    is_bare,
    is_built_in,
    read_shapes,
    shipped_lines,
)

SEA = "#e3eef7"


def land_within(source: Any, wkt: str, bounds: Bounds, shape: tuple[int, int]) -> np.ndarray:
    """An image of the bounds, with rows from south to north, that is false on seas and lakes.

    What a user's own polygons enclose counts as land, and so does everything without outlines.
    """
    if is_bare(source):
        return np.ones(shape, bool)
    land = _shipped_land(wkt, bounds, shape)
    if is_built_in(source):
        return land
    parts, own = read_shapes(source)
    areas = parts[shapely.get_dimensions(parts) == 2]
    return land | _painted(areas, np.ones(len(areas)), own, *_places(wkt, bounds, shape, own))


@lru_cache(maxsize=4)
def _shipped_land(wkt: str, bounds: Bounds, shape: tuple[int, int]) -> np.ndarray:
    places = _places(wkt, bounds, shape, crs.WGS84)
    return _painted(*_shores(detail_for(wkt, bounds)), crs.WGS84, *places)


@lru_cache
def _shores(detail: str) -> tuple[np.ndarray, np.ndarray]:
    """Polygons of land, then of its lakes, then of their islands; and which of them are land."""
    lines, level = shipped_lines("coasts", detail)
    order = np.argsort(level, kind="stable")
    order = order[shapely.get_num_coordinates(lines[order]) > 3]
    points, ring = shapely.get_coordinates(lines[order], return_index=True)
    return shapely.polygons(shapely.linearrings(points, indices=ring)), level[order] % 2


def _places(
    wkt: str, bounds: Bounds, shape: tuple[int, int], target: str
) -> tuple[np.ndarray, np.ndarray]:
    """The image's pixels in the shapes' CRS, since a polygon may not survive the opposite way."""
    west, south, east, north = bounds
    x, y = np.meshgrid(
        *(
            low + (high - low) * (np.arange(n) + 0.5) / n
            for low, high, n in ((west, east, shape[1]), (south, north, shape[0]))
        )
    )
    return (x, y) if crs.same(wkt, target) else crs.transformer(wkt, target).transform(x, y)


def _painted(
    areas: np.ndarray, is_land: np.ndarray, wkt: str, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Paint the areas in turn on a canvas in their own CRS, and look the places up on it."""
    land, real = np.zeros(x.shape, bool), np.isfinite(x + y)
    if not len(areas):
        return land
    low, high = np.hsplit(shapely.bounds(areas), 2)
    (west, south), (east, north) = np.nanmin(low, axis=0), np.nanmax(high, axis=0)
    for turn in (-360, 0, 360) if crs.is_geographic(wkt) else (0,):
        here = real & (x + turn >= west) & (x + turn <= east) & (y >= south) & (y <= north)
        if not here.any():
            continue
        across, up, side = x[here] + turn, y[here], 2 * max(x.shape)
        box = across.min() - 1e-9, up.min() - 1e-9, across.max() + 1e-6, up.max() + 1e-6
        near = ((low <= box[2:]) & (high >= box[:2])).all(axis=1)
        if near.any():
            wide, tall = (box[2] - box[0]) / side, (box[3] - box[1]) / side
            to_place = Affine(wide, 0, box[0], 0, -tall, box[3])
            shapes = zip(areas[near], is_land[near], strict=True)
            canvas = rasterize(shapes, (side, side), transform=to_place, dtype="uint8")
            column, row = (across - box[0]) / wide, (box[3] - up) / tall
            land[here] |= canvas[row.astype(int).clip(max=side - 1), column.astype(int)] > 0
    return land
