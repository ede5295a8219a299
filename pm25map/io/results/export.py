"""Everything that a GIS user gets from a map."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pm25map.argument_types import PathLike, Shapes
from pm25map.errors import InputError
from pm25map.io.files import check_outputs, files_behind, together
from pm25map.io.monitors.arrays import has_sites
from pm25map.io.results.geotiff import geotiff_paths, write_geotiffs
from pm25map.io.results.maps import MapLike, layer_names, using_map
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

    A result of monitors becomes one table, `sites`. Every refusal comes before the first file is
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
        if has_sites(ds):
            from pm25map.io.results.tables import site_table, write_table

            (path,) = site_paths(folder, multiband, polygons, table_format, points)
            return [write_table(site_table(ds, reads), path, overwrite=overwrite)]
        paths = export_paths(layer_names(ds), folder, multiband, polygons, table_format, points)
        tables = []
        if polygons is not None:
            from pm25map.io.results.map_tables import polygon_table

            tables.append(polygon_table(ds, polygons))
        if points is not None:
            from pm25map.io.results.map_tables import point_table

            tables.append(point_table(ds, points))
        check_outputs(paths, overwrite, reads)
        with together(paths, overwrite):
            written = write_geotiffs(ds, folder, multiband=multiband, overwrite=overwrite)
            for table, path in zip(tables, paths[len(paths) - len(tables) :], strict=True):
                from pm25map.io.results.tables import write_table

                written.append(write_table(table, path, overwrite=overwrite))
    return written


def export_paths(
    layers: Sequence[str],
    folder: PathLike,
    multiband: bool = False,
    polygons: Any = None,
    table_format: str = "gpkg",
    points: Any = None,
) -> list[Path]:
    """Every file that `export_map` may write for a map with these layers; tables come last."""
    _check_format(table_format)
    given = {"polygons": polygons, "points": points}
    tables = [Path(folder, f"{name}.{table_format}") for name in given if given[name] is not None]
    return [*geotiff_paths(layers, folder, multiband), *tables]


def site_paths(
    folder: PathLike,
    multiband: bool = False,
    polygons: Any = None,
    table_format: str = "gpkg",
    points: Any = None,
) -> list[Path]:
    """What `export_map` writes for a result of monitors."""
    _check_format(table_format)
    for name, given in (
        ("multiband", multiband or None),
        ("polygons", polygons),
        ("points", points),
    ):
        if given is not None:
            raise InputError(f"{named(name)} is for maps on a grid, not for monitors: drop it.")
    return [Path(folder, f"sites.{table_format}")]


def _check_format(table_format: str) -> None:
    if table_format not in ("gpkg", "csv"):
        raise InputError(f"{named('table_format')} is {table_format!r}: choose gpkg or csv.")
