"""pm25map inspect"""

from typing import Any

import click

from pm25map.cli.flags import flags, selection_options
from pm25map.models.windows.options import MapOptions
from pm25map.options import take
from pm25map.raster.selection import Selection


@click.command("inspect")
@selection_options
@flags(MapOptions, only=("window", "tau", "max_missing", "min_land"))
def command(inputs: tuple[str, ...], **options: Any) -> None:
    """Show what is understood of the input, without mapping it.

    INPUT is a NetCDF, GeoTIFF or GRIB file, several, a folder, a glob or a Zarr store.
    """
    from pm25map.analyses.dependence.inspection import describe_raster
    from pm25map.raster.reading import open_raster

    raster = open_raster(inputs, **take(options, Selection))
    for heading, text in describe_raster(raster, **options).items():
        click.echo(f"{heading:<11}{text}")
