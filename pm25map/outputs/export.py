"""Everything that a GIS user gets from a map."""

from pathlib import Path
from typing import Any

from pm25map.errors import InputError
from pm25map.files import PathLike, check_output
from pm25map.outputs.geotiff import write_geotiffs
from pm25map.outputs.maps import MapLike, using_map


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
    if table_format not in ("gpkg", "csv"):
        raise InputError(f"--table-format {table_format} is unknown: choose gpkg or csv.")
    with using_map(map_or_path) as ds:
        if polygons is None:
            return write_geotiffs(ds, folder, multiband=multiband, overwrite=overwrite)
        from pm25map.outputs.polygon_tables import polygon_table, write_table

        path = Path(folder, f"polygons.{table_format}")
        if isinstance(polygons, str | Path) and Path(polygons).resolve() == path.resolve():
            raise InputError(f"The table would replace {polygons}: choose another folder.")
        table = polygon_table(ds, polygons)
        check_output(path, overwrite)
        written = write_geotiffs(ds, folder, multiband=multiband, overwrite=overwrite)
        return [*written, write_table(table, path, overwrite=overwrite)]
