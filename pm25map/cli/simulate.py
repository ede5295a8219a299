"""pm25map simulate"""

import click
from click.core import ParameterSource

from pm25map.cli.flags import flags
from pm25map.errors import InputError
from pm25map.io.files import check_name, check_output
from pm25map.processes.catalogue import ProcessOptions, get_process


@click.command("simulate", short_help="Write a simulated process to NetCDF.")
@click.option("-o", "--output", required=True, metavar="FILE.nc", help="The file to write.")
@click.option(
    "--fitted",
    metavar="FILE",
    help="Simulate this fitted model, on its own cells: the JSON file of `pm25map fit`, or a map "
    "with --at.",
)
@flags(ProcessOptions)
@click.option("--range", type=float, metavar="KM", help="Range, in km.")
@click.option("--smoothness", type=float, help="Smoothness; at most 2 except for hw and gp.")
@click.option("--delta", type=float, help="Tail dependence of hw, from 0 to 1.")
@click.option("--stretch", type=float, help="Stretch of the ellipse; 1 is a circle.")
@click.option("--rotation", type=float, metavar="RADIANS", help="Rotation of the ellipse.")
@click.option(
    "--size",
    type=int,
    nargs=2,
    metavar="ROWS COLUMNS",
    help="Numbers of cells; at most 4,096 in all.  [default: 16 16, or the fit's]",
)
@click.option(
    "--steps", type=int, help="Number of independent time steps.  [default: 276, or the fit's]"
)
@click.option(
    "--at",
    type=float,
    nargs=2,
    metavar="LON LAT",
    help="Centre of the grid, or the place in a map. Cells are square at the equator.  "
    "[default: 0 0]",
)
@click.option("--resolution", type=float, help="Size of a cell, in degrees.  [default: 0.1]")
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Random seed."
)
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
def command(
    output: str,
    fitted: str | None,
    process: str,
    prior: str,
    anisotropic: bool | None,
    size: tuple[int, int] | None,
    steps: int | None,
    at: tuple[float, float] | None,
    resolution: float | None,
    seed: int,
    overwrite: bool,
    **parameters: float | None,
) -> None:
    """Simulate a process on uniform margins, as a raster that `map` and `fit` read.

    Parameters that are not given are the fitted ones, or else are drawn from the prior. The file
    records them all.
    """
    from pm25map.io.raster.grid import Grid
    from pm25map.io.results.simulations import write_simulation
    from pm25map.synthetic.process_raster import simulate_raster

    given = {name: value for name, value in parameters.items() if value is not None}
    source_of = click.get_current_context().get_parameter_source
    for name in ("process", "prior", "anisotropic"):
        if fitted and source_of(name) != ParameterSource.DEFAULT:
            raise InputError(f"A fitted model has its own process: drop --{name}, or --fitted.")
    if anisotropic is None and given.keys() & {"stretch", "rotation"}:
        anisotropic = True
    model = fitted or get_process(process, prior, anisotropic=anisotropic)
    check_name(output, "NetCDF")
    check_output(output, overwrite, [fitted] if fitted else [])
    simulated = simulate_raster(
        model, given, size=size, steps=steps, at=at, resolution=resolution, seed=seed
    )
    write_simulation(simulated, output, overwrite)
    click.echo(
        f"Wrote {output}: {simulated.sizes['time']:,} simulated steps of "
        f"{simulated.attrs['process']} on {Grid.of(simulated)}."
    )
    for key, value in simulated.attrs.items():
        if (name := key.removeprefix("true_")) != key:
            amount = f"{value:.4g} km" if name == "range" else f"{value:.4g}"
            origin = "given" if name in given else "fitted" if fitted else "drawn from the prior"
            click.echo(f"  {name:<12}{amount:<12}{origin}")
