"""pm25map export"""

from typing import Any

import click

from pm25map.cli.flags import flags
from pm25map.io.results.options import ExportOptions


@click.command("export")
@click.argument("path", metavar="MAP")
@click.option("-o", "--output", required=True, metavar="DIR", help="Folder to write into.")
@flags(ExportOptions)
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
def command(path: str, output: str, **options: Any) -> None:
    """Write a map as Cloud Optimized GeoTIFFs with QGIS styles.

    MAP is an output of `pm25map map`. Each of its variables becomes DIR/<variable>.tif.
    A result of monitors becomes the table DIR/sites.gpkg or DIR/sites.csv.
    """
    from pm25map.io.results.export import export_map

    written = export_map(path, output, **options)
    tiffs = sum(file.suffix == ".tif" for file in written)
    names = " and ".join(file.name for file in written[tiffs:])
    table = f", and {names}," if names else ""
    what = f"{tiffs} GeoTIFFs with QGIS styles{table}" if tiffs else names
    click.echo(f"Wrote {what} to {output}")
