"""pm25map inspect"""

from typing import Any

import click

from pm25map.cli.flags import selection_options


@click.command("inspect")
@selection_options
@click.option(
    "--window",
    type=click.IntRange(min=2),
    default=16,
    show_default=True,
    metavar="G",
    help="Count windows of G x G cells.",
)
@click.option(
    "--tau",
    type=click.FloatRange(0.5, 1, max_open=True),
    default=0.9,
    show_default=True,
    help="Quantile above which a cell's values count as exceedances.",
)
@click.option(
    "--max-missing",
    type=click.FloatRange(0, 1),
    default=0.1,
    show_default=True,
    help="A cell that misses a larger share of the steps is not land.",
)
def command(
    inputs: tuple[str, ...], window: int, tau: float, max_missing: float, **selection: Any
) -> None:
    """Show what is understood of the input, without mapping it.

    INPUT is a NetCDF or GeoTIFF file, several, a folder, a glob or a Zarr store.
    """
    from pm25map.mapping.inspection import describe_raster
    from pm25map.raster.reading import open_raster

    lines = describe_raster(open_raster(inputs, **selection), window, tau, max_missing)
    for heading, text in lines.items():
        click.echo(f"{heading:<11}{text}")
