"""pm25map train"""

from typing import Any

import click

from pm25map.cli.flags import flags
from pm25map.processes.catalogue import ProcessOptions, get_process
from pm25map.training.options import Recipe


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
    from pm25map.training.assessment import score_table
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
