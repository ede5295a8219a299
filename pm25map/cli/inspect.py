"""pm25map inspect"""

from typing import Any

import click

from pm25map.cli.flags import flags, selection_options
from pm25map.io.monitors.options import MonitorOptions
from pm25map.io.raster.selection import Selection
from pm25map.models.windows.options import MapOptions
from pm25map.options import take


@click.command("inspect")
@selection_options
@flags(MonitorOptions)
@flags(MapOptions, only=("window", "tau", "max_missing", "min_land"))
def command(inputs: tuple[str, ...], **options: Any) -> None:
    """Show what is understood of the input, without mapping it.

    INPUT is a NetCDF, GeoTIFF or GRIB file, several, a folder, a glob or a Zarr store.
    Of monitors it shows the layout, each column's role, and each site's coverage by year.
    """
    from pm25map.io.monitors.inputs import open_inputs
    from pm25map.io.monitors.inspection import describe_monitors

    data = open_inputs(
        inputs, take(options, Selection) | take(options, MonitorOptions), need_places=False
    )
    if "site" in data.dims:
        click.echo(describe_monitors(data))
        return
    from pm25map.report.inspection import describe_raster

    for heading, text in describe_raster(data, **options).items():
        click.echo(f"{heading:<11}{text}")
