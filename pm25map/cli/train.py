"""pm25map train"""

from collections.abc import Callable
from typing import Any

import click

from pm25map.cli.process_options import process_options
from pm25map.models.windows.metadata import ARCHITECTURES


def _bounds(name: str, default: tuple[float, float], about: str) -> Callable[[Any], Any]:
    kind = type(default[0])
    return click.option(name, type=kind, nargs=2, default=default, metavar="LOW HIGH", help=about)


def _choice(name: str, choices: list[str], about: str) -> Callable[[Any], Any]:
    return click.option(name, type=click.Choice(choices), default=choices[0], help=about)


@click.command(context_settings={"show_default": True})
@click.option("-o", "--output", required=True, metavar="FILE", help="The .safetensors to write.")
@process_options
@click.option(
    "--bound",
    "bounds",
    type=(str, float, float),
    multiple=True,
    metavar="NAME LOW HIGH",
    help="Replace one parameter's prior; the range is in cell heights. May be repeated.",
)
@click.option("--window", default=16, metavar="G", help="Cells along a window's side, 4 to 64.")
@_choice(
    "--architecture", [*ARCHITECTURES], "The default, the paper's CNN, or one for exact margins."
)
@_choice("--margins", ["ranks", "exact"], "Maps need ranks; the paper trains on exact margins.")
@_choice("--loss", ["absolute", "squared"], "Estimate the posterior median, or the mean.")
@_bounds("--steps", (60, 1200), "Record lengths to support.")
@_bounds("--tau", (0.8, 0.95), "Censoring levels to support; equal bounds fix it.")
@_bounds("--aspect", (0.25, 1.5), "Cell widths over heights to support.")
@click.option(
    "--imperfections/--no-imperfections",
    default=True,
    help="Train on rounded values, coasts and gaps too.",
)
@click.option("--sets", default=100_000, help="Simulated data sets to train on.")
@click.option("--validation-sets", default=5_000, help="Sets for stopping and calibration.")
@click.option("--test-sets", default=1_000, help="Sets for the risk recorded in the file.")
@click.option("--epochs", default=8, help="Passes over the sets.")
@click.option("--patience", default=5, help="Stop after so many epochs without improvement.")
@click.option("--minutes", type=float, help="Limit on the CPU time of fitting.")
@click.option("--batch-size", default=256, help="Sets per step of the optimizer.")
@click.option("--learning-rate", type=float, help="Peak rate.  [default: 0.015; 0.006 for cnn]")
@click.option(
    "--pretrain",
    type=int,
    multiple=True,
    metavar="STEPS",
    help="First train an epoch on records of this length. Repeat for growing lengths.",
)
@click.option("--refresh-data", default=0, metavar="N", help="New data every N epochs; 0 is never.")
@click.option("--refresh-parameters", default=0, metavar="N", help="New parameters every N epochs.")
@click.option("--seed", default=0, help="Seed of the simulations and the first weights.")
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
def command(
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

    The defaults make one for maps. A stopped run goes on from its last epoch when the same
    command is given again.
    """
    from pm25map.engine.cluster import count_threads
    from pm25map.processes.catalogue import get_process
    from pm25map.training.assessment import score_table
    from pm25map.training.recipe import Recipe
    from pm25map.training.train import train

    priors = {name: (low, high) for name, low, high in bounds}
    estimator = train(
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
