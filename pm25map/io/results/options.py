"""The options of an export."""

from dataclasses import dataclass

from pm25map.options import option


@dataclass(frozen=True, kw_only=True)
class ExportOptions:
    multiband: bool = option(False, "switch", "Also write all_layers.tif, a band per variable.")
    polygons: str | None = option(
        None, "path", "Also write a table with a row per polygon.", "FILE"
    )
    points: str | None = option(
        None,
        "path",
        "Also write a table with a row per station: CSV, Excel or a vector file.",
        "FILE",
    )
    table_format: str = option("gpkg", "name", "Format of those tables.", choices=("gpkg", "csv"))
