"""The areas of an exposure table, and how much each land cell counts in each."""

import math
from dataclasses import dataclass
from typing import Any

import geopandas
import numpy as np
import shapely
from scipy import ndimage

from pm25map.errors import InputError
from pm25map.notices import listing, notice
from pm25map.raster.grids.grid import Grid
from pm25map.raster.polygons import points_inside, read_polygons

_POINTS, _MOST_SPLIT = 6_000_000, 10  # in all, and along a cell, to find how much of it is covered
_EQUAL_AREA = "EPSG:6933"
WELL_COVERED = 0.9


@dataclass(frozen=True)
class Area:
    name: str
    feature: int
    """Its row among the polygons."""
    cells: np.ndarray
    """Places among the land cells, in row order."""
    weights: np.ndarray
    """Of those cells, in people or km2."""
    covered: float = 1.0
    """The share of the polygon that has data."""


def features_of(polygons: Any, grid: Grid) -> geopandas.GeoDataFrame:
    """The polygons, or one for the whole selection."""
    if polygons is not None:
        return read_polygons(polygons)
    return geopandas.GeoDataFrame(geometry=[shapely.box(*grid.bounds)], crs=grid.wkt)


def whole_selection(grid: Grid, land: np.ndarray, people: np.ndarray | None) -> Area:
    weights = (grid.cell_areas_km2(grid.y, grid.x) if people is None else people)[land]
    return Area("The selection", 0, np.arange(len(weights)), weights)


def areas_in(
    frame: geopandas.GeoDataFrame, grid: Grid, land: np.ndarray, people: np.ndarray | None
) -> list[Area]:
    """An area for each polygon that holds land, or people."""
    split = int(np.clip(math.sqrt(_POINTS / land.size), 1, _MOST_SPLIT))
    points = Grid(grid.rows.split(split), grid.columns.split(split), grid.wkt)
    number, covers = np.cumsum(land) - 1, []
    in_any = np.zeros(points.shape, bool)
    shapes = frame.geometry.to_wkb().to_numpy(na_value=None)
    for found in points_inside(shapes, frame.crs.to_wkt(), points):
        in_any.flat[found] = True
        row, column = np.divmod(found, points.shape[1])
        cells, hits = np.unique(row // split * land.shape[1] + column // split, return_counts=True)
        covers.append((number[cells[land.flat[cells]]], hits[land.flat[cells]] / split**2))

    sizes = weights = whole_selection(grid, land, None).weights
    if people is not None:  # on a coast they all live in the part of a cell that is in some polygon
        union = in_any.reshape(land.shape[0], split, -1, split).mean(axis=(1, 3))
        coast = ndimage.binary_dilation(~land, np.ones((3, 3))) & (union > 0)
        weights = (people / np.where(coast, union, 1))[land]
    areas = []
    for feature, (name, (cells, cover)) in enumerate(zip(_names(frame), covers, strict=True)):
        if weights[cells] @ cover > 0:
            whole = frame.geometry.iloc[[feature]].to_crs(_EQUAL_AREA).area.item() / 1e6
            covered = min(sizes[cells] @ cover / whole, 1)
            areas.append(Area(name, feature, cells, weights[cells] * cover, covered))
    if not areas:
        what = "land with data" if people is None else "anyone of --population on land with data"
        raise InputError(f"No polygon holds {what} ({grid}): check their CRS, and --bbox.")
    if partial := [area.name for area in areas if area.covered < WELL_COVERED]:
        notice(
            f"Only part of {listing(partial)} has data, and the figures are for that part: see "
            "the column `covered`."
        )
    return areas


def _names(frame: geopandas.GeoDataFrame) -> list[str]:
    """From the column of text that best tells the polygons apart; one called a name first."""
    texts = [c for c in frame.columns if frame[c].map(lambda v: isinstance(v, str)).any()]
    named = [c for c in texts if str(c).lower() == "name"] or [
        c for c in texts if "name" in str(c).lower()
    ]
    column = max(named or texts, key=lambda c: frame[c].nunique(), default=None)
    given = [None] * len(frame) if column is None else frame[column]
    names = [" ".join(v.split()) if isinstance(v, str) else "" for v in given]
    repeated = {
        name for name, times in zip(*np.unique(names, return_counts=True), strict=True) if times > 1
    }
    return [
        name if name and name not in repeated else f"{name or 'Polygon'} {row}"
        for row, name in enumerate(names, start=1)
    ]
