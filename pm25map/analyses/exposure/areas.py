"""The areas of an exposure table, and how much each land cell counts in each."""

from dataclasses import dataclass
from typing import Any

import geopandas
import numpy as np
import shapely
from scipy import ndimage

from pm25map.errors import InputError
from pm25map.notices import listing, notice
from pm25map.options import named
from pm25map.raster.coverage import coverage, on_grid
from pm25map.raster.grids.grid import Grid
from pm25map.raster.polygons import read_polygons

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
    number, covers, union = np.cumsum(land) - 1, [], np.zeros(land.shape)
    shapes = [on_grid(shape, frame.crs.to_wkt(), grid) for shape in frame.geometry]
    for cells, shares in (coverage(shape, grid) for shape in shapes):
        covers.append((number[cells[land.flat[cells]]], shares[land.flat[cells]]))

    sizes = weights = whole_selection(grid, land, None).weights
    if people is not None:  # on a coast they all live in the part of a cell that is in some polygon
        np.put(union, *coverage(shapely.union_all(shapes), grid))
        coast = ndimage.binary_dilation(~land, np.ones((3, 3))) & (union > 0)
        weights = (people / np.where(coast, union, 1))[land]
    areas = []
    for feature, (name, (cells, cover)) in enumerate(zip(_names(frame), covers, strict=True)):
        if weights[cells] @ cover > 0:
            whole = frame.geometry.iloc[[feature]].to_crs(_EQUAL_AREA).area.item() / 1e6
            covered = min(sizes[cells] @ cover / whole, 1)
            areas.append(Area(name, feature, cells, weights[cells] * cover, covered))
    if not areas:
        what = (
            "land with data"
            if people is None
            else f"anyone of {named('population')} on land with data"
        )
        raise InputError(f"No polygon holds {what} ({grid}): check their CRS, and {named('bbox')}.")
    if partial := [area.name for area in areas if area.covered < WELL_COVERED]:
        notice(
            f"Only part of {listing(partial)} has data, and the figures are for that part: see "
            "the column `covered`."
        )
    return areas


def _names(frame: geopandas.GeoDataFrame) -> list[str]:
    """From the column of text that best tells the polygons apart; one called a name first."""
    texts = [c for c in frame.columns if frame[c].map(lambda v: isinstance(v, str)).any()]
    titled = [c for c in texts if str(c).lower() == "name"] or [
        c for c in texts if "name" in str(c).lower()
    ]
    column = max(titled or texts, key=lambda c: frame[c].nunique(), default=None)
    given = [None] * len(frame) if column is None else frame[column]
    names = [" ".join(v.split()) if isinstance(v, str) else "" for v in given]
    repeated = {
        name for name, times in zip(*np.unique(names, return_counts=True), strict=True) if times > 1
    }
    return [
        name if name and name not in repeated else f"{name or 'Polygon'} {row}"
        for row, name in enumerate(names, start=1)
    ]
