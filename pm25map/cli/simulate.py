"""pm25map simulate"""

import click

from pm25map.cli.process_options import process_options
from pm25map.files import check_name, check_output


@click.command("simulate", short_help="Write a simulated process to NetCDF.")
@click.option("-o", "--output", required=True, metavar="FILE.nc", help="The file to write.")
@process_options
@click.option("--range", type=float, metavar="KM", help="Range, in km.")
@click.option("--smoothness", type=float, help="Smoothness; at most 2 except for hw and gp.")
@click.option("--delta", type=float, help="Tail dependence of hw, from 0 to 1.")
@click.option("--stretch", type=float, help="Stretch of the ellipse; 1 is a circle.")
@click.option("--rotation", type=float, metavar="RADIANS", help="Rotation of the ellipse.")
@click.option(
    "--size",
    type=int,
    nargs=2,
    default=(16, 16),
    show_default=True,
    metavar="ROWS COLUMNS",
    help="Numbers of cells; at most 4,096 in all.",
)
@click.option("--steps", default=276, show_default=True, help="Number of independent time steps.")
@click.option(
    "--at",
    type=float,
    nargs=2,
    default=(0, 0),
    show_default=True,
    metavar="LON LAT",
    help="Centre of the grid. Cells are square at the equator.",
)
@click.option("--resolution", default=0.1, show_default=True, help="Size of a cell, in degrees.")
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Random seed."
)
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
def command(
    output: str,
    process: str,
    prior: str,
    anisotropic: bool | None,
    size: tuple[int, int],
    steps: int,
    at: tuple[float, float],
    resolution: float,
    seed: int,
    overwrite: bool,
    **parameters: float | None,
) -> None:
    """Simulate a process on uniform margins, as a raster that `map` and `fit` read.

    Parameters that are not given are drawn from the prior. The file records them all.
    """
    from pm25map.processes.catalogue import get_process
    from pm25map.raster.grids.grid import Grid
    from pm25map.synthetic.process_raster import simulate_raster, write_simulation

    given = {name: value for name, value in parameters.items() if value is not None}
    if anisotropic is None and given.keys() & {"stretch", "rotation"}:
        anisotropic = True
    chosen = get_process(process, prior, anisotropic=anisotropic)
    check_name(output, "NetCDF")
    check_output(output, overwrite)
    simulated = simulate_raster(
        chosen, given, size=size, steps=steps, at=at, resolution=resolution, seed=seed
    )
    write_simulation(simulated, output, overwrite)
    click.echo(f"Wrote {output}: {steps:,} simulated steps of {process} on {Grid.of(simulated)}.")
    for name in chosen.prior:
        value = f"{simulated.attrs[f'true_{name}']:.4g}" + " km" * (name == "range")
        click.echo(f"  {name:<12}{value:<12}{'given' if name in given else 'drawn from the prior'}")
