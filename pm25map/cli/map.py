"""pm25map map"""

from typing import Any

import click

from pm25map.cli.flags import selection_options
from pm25map.cli.startup import importing, while_torch_loads
from pm25map.files import check_output
from pm25map.options import take
from pm25map.raster.selection import Selection


@click.command(context_settings={"show_default": True})
@click.option("-o", "--output", required=True, metavar="MAP.nc", help="NetCDF file, or NAME.zarr.")
@selection_options
@click.option("--region", metavar="FILE", help="Keep the windows centred in these polygons.")
@click.option("--deseasonalize", is_flag=True, help="Remove each cell's seasonal cycle first.")
@click.option(
    "--window",
    type=int,
    metavar="G",
    help="Cells along a window's side: 4, 8, 16, 24 or 32.  [default: 16, or the estimator's]",
)
@click.option("--stride", default=1, metavar="N", help="Cells between neighbouring windows.")
@click.option("--tau", default=0.9, metavar="T", help="Censor each cell at this quantile.")
@click.option("--min-land", default=1.0, metavar="F", help="Least share of land in a window.")
@click.option(
    "--max-missing", default=0.1, metavar="F", help="A cell missing more of its steps is not land."
)
@click.option("--bootstrap", default=0, metavar="B", help="Number of resamples of the steps.")
@click.option("--block", default=1, metavar="N", help="Resample blocks of N consecutive steps.")
@click.option("--seed", default=0, metavar="S", help="Seed of the resamples.")
@click.option("--estimator", metavar="FILE", help="Estimator file, in place of the shipped one.")
@click.option("--device", metavar="NAME", help="cpu or cuda.  [default: a GPU if there is one]")
@click.option("--workers", type=int, metavar="N", help="Start a local cluster of N processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Join a running Dask scheduler.")
@click.option("--tile", type=int, metavar="N", help="Windows along a tile's side.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
def command(
    inputs: tuple[str, ...],
    output: str,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Map the dependence of extremes in a raster time series.

    INPUT is a file, several, a folder, a glob or a Zarr store. A stopped run goes on where it
    was when the same command is given again.
    """
    check_output(output, overwrite)
    with importing():
        from pm25map.mapping.map_files import map_to_files
        from pm25map.mapping.report import describe_map
        from pm25map.raster.reading import open_raster

    selection = take(options, Selection)
    raster = while_torch_loads(lambda: open_raster(list(inputs), **selection))
    map_to_files(
        raster,
        {output: options},
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        progress=not quiet,
    )
    click.echo(f"Wrote {output}\n{describe_map(output)}")
