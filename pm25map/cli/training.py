"""The commands that work on simulations: `simulate`, `train` and `assess`."""

from typing import Any

import click
from click.core import ParameterSource

from pm25map.cli.flags import flags
from pm25map.errors import InputError
from pm25map.io.files import check_name, check_output
from pm25map.models.windows.options import MapOptions
from pm25map.processes.catalogue import ProcessOptions, get_process
from pm25map.training.options import Recipe, ScenarioOptions


@click.command(short_help="Write a simulated process to NetCDF.")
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
def simulate(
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
    from pm25map.io.results.simulations import write_simulation
    from pm25map.raster.grid import Grid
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


@click.command(context_settings={"show_default": True})
@click.option("-o", "--output", required=True, metavar="FILE", help="The .safetensors to write.")
@flags(ProcessOptions)
@click.option(
    "--bound",
    "bounds",
    type=(str, float, float),
    multiple=True,
    metavar="NAME LOW HIGH",
    help="Replace one parameter's prior; the range is in cell heights. May be repeated.",
)
@flags(Recipe)
@click.option("--start-from", metavar="FILE", help="Begin with this estimator's weights.")
@click.option("--teacher", metavar="FILE", help="Learn this estimator's answers beside the truth.")
@click.option("--device", metavar="NAME", help="cpu or cuda.  [default: cuda if it works]")
@click.option(
    "--workers",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Processes that simulate.  [default: one for each core]",
)
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
def train(
    output: str,
    process: str,
    prior: str,
    anisotropic: bool | None,
    bounds: tuple[tuple[str, float, float], ...],
    start_from: str | None,
    teacher: str | None,
    device: str | None,
    workers: int | None,
    overwrite: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Train an estimator on simulations.

    The defaults make one for maps. To resume a stopped run from its last epoch, give the same
    command again.
    """
    from pm25map.engine.cluster import count_threads
    from pm25map.training.assessment import score_table
    from pm25map.training.train import train as train_estimator

    priors = {name: (low, high) for name, low, high in bounds}
    estimator = train_estimator(
        get_process(process, prior, anisotropic=anisotropic, bounds=priors),
        Recipe(**settings),
        output,
        start_from=start_from,
        teacher=teacher,
        device=device,
        workers=workers or count_threads(),
        overwrite=overwrite,
        progress=not quiet,
    )
    test = estimator.metadata.test
    click.echo(f"Wrote {output}. On {test['sets']:,} test sets, with the range in cell heights:")
    click.echo(score_table(test["parameters"]))


@click.command(context_settings={"show_default": True})
@click.option("--window", type=int, metavar="G", help="The shipped estimator for this size.")
@flags(MapOptions, only=["prior"])
@click.option("--estimator", metavar="FILE", help="An estimator file, in place of a shipped one.")
@click.option("-o", "--output", metavar="FIGURE.png", help="Draw recovery and calibration plots.")
@click.option(
    "--sets", type=click.IntRange(2, 1_000_000), default=1000, help="Simulated data sets."
)
@flags(ScenarioOptions)
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Seed of the simulations.")
@click.option("--overwrite", is_flag=True, help="Replace the figure if it exists.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
def assess(
    window: int | None,
    estimator: str | None,
    prior: str | None,
    output: str | None,
    sets: int,
    seed: int,
    overwrite: bool,
    quiet: bool,
    **conditions: Any,
) -> None:
    """Measure an estimator's error and coverage on fresh simulations."""
    from pm25map.io.files import check_output
    from pm25map.io.results.figures import check_format, save_figure
    from pm25map.models.windows.model import choose_estimator
    from pm25map.training.assessment import Scenario, score, score_table
    from pm25map.training.assessment import assess as assess_estimator

    if window is not None and estimator is not None:
        raise click.UsageError("Give --window or --estimator, not both.")
    if output:
        check_format(output, 300)
        check_output(output, overwrite, [estimator])
    chosen = choose_estimator(estimator, window, prior)
    source_of = click.get_current_context().get_parameter_source
    given = {k: value for k, value in conditions.items() if source_of(k) != ParameterSource.DEFAULT}
    scenario = Scenario.usual(chosen.metadata.support, **given)
    estimates, truth = assess_estimator(chosen, sets, seed=seed, progress=not quiet, **given)
    units = "km" if chosen.metadata.margins == "ranks" else "cells"
    click.echo(
        f"{sets:,} data sets of {scenario.steps:,} steps, tau {scenario.tau:g}, "
        f"latitude {scenario.latitude:.3g}; range in {units}:"
    )
    estimated = estimates.iloc[:, 0].notna()
    if lost := int((~estimated).sum()):
        click.echo(f"{lost:,} are left out: rounding left them too few cells with an exceedance.")
        truth = truth[estimated].reset_index(drop=True)
        estimates = estimates[estimated].reset_index(drop=True)
    if truth.empty:
        raise click.ClickException("No data set has an estimate: use a smaller --rounding.")
    click.echo(score_table(score(estimates, truth)))
    if "misfit" in estimates:
        click.echo(f"The misfit flag fires on {(estimates['misfit'] > 1).mean():.1%}.")
    if output:
        from pm25map.training.figure import plot_assessment

        save_figure(plot_assessment(estimates, truth, units), output, overwrite=overwrite)
        click.echo(f"Wrote {output}")
