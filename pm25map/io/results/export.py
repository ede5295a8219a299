"""Export a map for a GIS: its GeoTIFFs and tables, together."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pm25map.argument_types import PathLike, Shapes
from pm25map.errors import InputError
from pm25map.io.files import check_outputs, files_behind, together
from pm25map.io.results.geotiff import geotiff_paths, write_geotiffs
from pm25map.io.results.maps import MapLike, layer_names, using_map
from pm25map.io.results.writer import store
from pm25map.monitors.arrays import has_sites
from pm25map.options import named


def export_map(
    map_or_path: MapLike,
    folder: PathLike,
    *,
    multiband: bool = False,
    polygons: Shapes | None = None,
    points: Shapes | pd.DataFrame | None = None,
    table_format: str = "gpkg",
    overwrite: bool = False,
) -> list[Path]:
    """Write what `pm25map export` writes: GeoTIFFs, and tables of polygons and of points.

    A result of monitors becomes one table, `sites`. All checks are made before the first file is
    written.

    Parameters
    ----------
    map_or_path
        A map, or its file.
    folder, multiband
        As for `write_geotiffs`.
    polygons
        Also write their `polygon_table`.
    points
        Also write their `point_table`.
    table_format
        "gpkg" or "csv".
    overwrite
        Replace files that exist. An input is never replaced.

    Returns
    -------
    list of Path
        The GeoTIFFs and the tables.

    Examples
    --------
    >>> from shapely import Point
    >>> station = Point(-131.8, 2.2)
    >>> paths = pm25map.export_map(result[["delta"]], "gis", points=station, table_format="csv")
    >>> [path.name for path in paths]
    ['delta.tif', 'points.csv']
    """
    reads = files_behind(map_or_path, polygons, points)
    with using_map(map_or_path, sites=True) as ds:
        layers = None if has_sites(ds) else layer_names(ds)
        paths = export_paths(layers, folder, multiband, polygons, table_format, points)
        needs_tables = has_sites(ds) or polygons is not None or points is not None
        tables = _tables(ds, polygons, points) if needs_tables else {}
        check_outputs(paths, overwrite, reads)
        written = []
        with together(paths, overwrite):
            if not has_sites(ds):
                written += write_geotiffs(ds, folder, multiband=multiband, overwrite=overwrite)
            for name, table in tables.items():
                written.append(Path(folder, f"{name}.{table_format}"))
                store(table, written[-1], overwrite)
    return written


def _tables(ds: xr.Dataset, polygons: Any, points: Any) -> dict[str, pd.DataFrame]:
    """By the names of their files. They import geopandas, which is slow to load."""
    from pm25map.io.results.map_tables import point_table, polygon_table
    from pm25map.io.results.tables import site_table

    if has_sites(ds):
        return {"sites": site_table(ds)}
    tables = {} if polygons is None else {"polygons": polygon_table(ds, polygons)}
    return tables if points is None else tables | {"points": point_table(ds, points)}


def export_paths(
    layers: Sequence[str] | None,
    folder: PathLike,
    multiband: bool = False,
    polygons: Any = None,
    table_format: str = "gpkg",
    points: Any = None,
) -> list[Path]:
    """Every file that `export_map` may write for a map with these layers, or else for monitors."""
    if table_format not in ("gpkg", "csv"):
        raise InputError(f"{named('table_format')} is {table_format!r}: choose gpkg or csv.")
    options = {"multiband": multiband or None, "polygons": polygons, "points": points}
    given = [name for name, value in options.items() if value is not None]
    if layers is not None:
        tables = [Path(folder, f"{name}.{table_format}") for name in given if name != "multiband"]
        return [*geotiff_paths(layers, folder, multiband), *tables]
    if given:
        raise InputError(f"{named(given[0])} is for maps on a grid, not for monitors: drop it.")
    return [Path(folder, f"sites.{table_format}")]
