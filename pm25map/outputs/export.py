"""Everything that a GIS user gets from a map."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pm25map.errors import InputError
from pm25map.files import PathLike, check_outputs
from pm25map.outputs.geotiff import geotiff_paths, write_geotiffs
from pm25map.outputs.maps import MapLike, layer_names, using_map
from pm25map.provenance import files_behind


def export_map(
    map_or_path: MapLike,
    folder: PathLike,
    *,
    multiband: bool = False,
    polygons: Any = None,
    table_format: str = "gpkg",
    overwrite: bool = False,
) -> list[Path]:
    """Write the GeoTIFFs and, given polygons, `polygons.gpkg` or `polygons.csv`; return the paths.

    Every refusal comes before the first file is written.
    """
    reads = files_behind(map_or_path, polygons)
    with using_map(map_or_path) as ds:
        paths = export_paths(layer_names(ds), folder, multiband, polygons, table_format)
        table = None
        if polygons is not None:
            from pm25map.outputs.polygon_tables import polygon_table, write_table

            table = polygon_table(ds, polygons)
        check_outputs(paths, overwrite, reads)
        written = write_geotiffs(ds, folder, multiband=multiband, overwrite=overwrite)
    if table is None:
        return written
    return [*written, write_table(table, paths[-1], overwrite=overwrite)]


def export_paths(
    layers: Sequence[str],
    folder: PathLike,
    multiband: bool = False,
    polygons: Any = None,
    table_format: str = "gpkg",
) -> list[Path]:
    """Every file that `export_map` may write for a map with these layers; any table comes last."""
    if table_format not in ("gpkg", "csv"):
        raise InputError(f"--table-format is {table_format!r}: choose gpkg or csv.")
    table = [] if polygons is None else [Path(folder, f"polygons.{table_format}")]
    return [*geotiff_paths(layers, folder, multiband), *table]
