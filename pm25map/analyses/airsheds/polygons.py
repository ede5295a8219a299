"""Airsheds as polygons."""

import geopandas
import numpy as np
import xarray as xr

from pm25map.analyses.common.attributes import check_kind
from pm25map.analyses.common.outlines import outline
from pm25map.io.raster.grid import Grid
from pm25map.io.results.maps import MapLike, using_map
from pm25map.io.results.tables import with_columns


def airshed_polygons(source: MapLike) -> geopandas.GeoDataFrame:
    """Outline the airsheds, so that `exposure` and `standard` can take them as `polygons`.

    Parameters
    ----------
    source
        A result of `airsheds`, or its file.

    Returns
    -------
    GeoDataFrame
        A row for each airshed, with its `name`, its number, its `km2` and its mean `stability`.

    Examples
    --------
    >>> pm25map.airshed_polygons(pm25map.airsheds(raster[:, :4, :4], 2))["name"].tolist()
    ['Airshed 1', 'Airshed 2']
    """
    with using_map(source) as result:
        check_kind(result, "airsheds")
        grid, columns, plane = Grid.of(result), airshed_columns(result), result["airshed"].values
    shapes = [outline(np.flatnonzero(plane == number), grid) for number in columns["airshed"]]
    places = geopandas.GeoDataFrame(geometry=shapes, crs=grid.wkt)
    return with_columns(places, columns, source)


def airshed_columns(result: xr.Dataset) -> dict[str, np.ndarray]:
    grid, known = Grid.of(result), result["airshed"].notnull().values
    numbers, own = np.unique(result["airshed"].values[known].astype(int), return_inverse=True)
    km2 = np.bincount(own, cells := grid.cell_areas_km2(grid.y, grid.x)[known])
    return {
        "name": np.array([f"Airshed {number}" for number in numbers], object),
        "airshed": numbers,
        "km2": km2.round(2),
        "stability": (np.bincount(own, cells * result["stability"].values[known]) / km2).round(4),
    }
