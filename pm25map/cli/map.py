"""pm25map map"""

from typing import Any

import click

from pm25map.cli.flags import flags, selection_options
from pm25map.cli.startup import open_while_loading
from pm25map.mapping.options import Cluster, MapOptions


@click.command()
@click.option("-o", "--output", required=True, metavar="MAP.nc", help="NetCDF file, or NAME.zarr.")
@selection_options
@flags(MapOptions, Cluster)
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
def command(inputs: tuple[str, ...], output: str, quiet: bool, **options: Any) -> None:
    """Map the dependence of extremes in a raster time series.

    INPUT is a file, several, a folder, a glob or a Zarr store. A stopped run goes on where it
    was when the same command is given again.
    """
    raster = open_while_loading(inputs, options, "pm25map.mapping.dependence")
    from pm25map.mapping.dependence import map_to_file
    from pm25map.mapping.report import describe_map

    map_to_file(raster, output, progress=not quiet, **options)
    click.echo(f"Wrote {output}\n{describe_map(output)}")
