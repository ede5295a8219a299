"""pm25map export"""

from typing import Any

import click


@click.command("export")
@click.argument("path", metavar="MAP")
@click.option("-o", "--output", required=True, metavar="DIR", help="Folder to write into.")
@click.option("--multiband", is_flag=True, help="Also write all_layers.tif, a band per variable.")
@click.option("--polygons", metavar="FILE", help="Also write a table with a row per polygon.")
@click.option(
    "--points",
    metavar="FILE",
    help="Also write a table with a row per station: CSV, Excel or a vector file.",
)
@click.option(
    "--table-format",
    type=click.Choice(["gpkg", "csv"]),
    default="gpkg",
    show_default=True,
    help="Format of the tables for --polygons and --points.",
)
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
def command(path: str, output: str, **options: Any) -> None:
    """Write a map as Cloud Optimized GeoTIFFs with QGIS styles.

    MAP is an output of `pm25map map`. Each of its variables becomes DIR/<variable>.tif.
    """
    from pm25map.outputs.export import export_map

    written = export_map(path, output, **options)
    tiffs = sum(file.suffix == ".tif" for file in written)
    names = " and ".join(file.name for file in written[tiffs:])
    table = f", and {names}," if names else ""
    click.echo(f"Wrote {tiffs} GeoTIFFs with QGIS styles{table} to {output}")
