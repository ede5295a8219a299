"""pm25map assess"""

from typing import Any

import click
from click.core import ParameterSource

from pm25map.cli.flags import flags
from pm25map.models.windows.options import MapOptions
from pm25map.training.options import ScenarioOptions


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
def command(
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
    from pm25map.training.assessment import Scenario, assess, score, score_table

    if window is not None and estimator is not None:
        raise click.UsageError("Give --window or --estimator, not both.")
    if output:
        check_format(output, 300)
        check_output(output, overwrite, [estimator])
    chosen = choose_estimator(estimator, window, prior)
    source_of = click.get_current_context().get_parameter_source
    given = {k: value for k, value in conditions.items() if source_of(k) != ParameterSource.DEFAULT}
    scenario = Scenario.usual(chosen.metadata.support, **given)
    estimates, truth = assess(chosen, sets, seed=seed, progress=not quiet, **given)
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
