"""pm25map export"""

from typing import Any

import click


@click.command("export")
@click.argument("path", metavar="MAP")
@click.option("-o", "--output", required=True, metavar="DIR", help="Folder to write into.")
@click.option("--multiband", is_flag=True, help="Also write all_layers.tif, a band per variable.")
@click.option("--polygons", metavar="FILE", help="Also write a table with a row per polygon.")
@click.option(
    "--table-format",
    type=click.Choice(["gpkg", "csv"]),
    default="gpkg",
    show_default=True,
    help="Format of the table for --polygons.",
)
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
def command(path: str, output: str, **options: Any) -> None:
    """Write a map as Cloud Optimized GeoTIFFs with QGIS styles.

    MAP is an output of `pm25map map`. Each of its variables becomes DIR/<variable>.tif.
    """
    from pm25map.outputs.export import export_map

    written = export_map(path, output, **options)
    tiffs = sum(file.suffix == ".tif" for file in written)
    table = "".join(f", and {file.name}," for file in written[tiffs:])
    click.echo(f"Wrote {tiffs} GeoTIFFs with QGIS styles{table} to {output}")
