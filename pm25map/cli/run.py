"""pm25map run"""

from typing import Any

import click


@click.command("run")
@click.argument("path", metavar="WORKFLOW.toml")
@click.option(
    "-i",
    "--input",
    "inputs",
    multiple=True,
    metavar="INPUT",
    help="A file, folder or quoted glob to read in place of the workflow's; repeat for more.",
)
@click.option("-o", "--output", metavar="DIR", help="Folder to write, in place of the workflow's.")
@click.option("--figures-only", is_flag=True, help="Draw the figures from an earlier run's maps.")
@click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
def command(
    path: str, inputs: tuple[str, ...], output: str | None, quiet: bool, **options: Any
) -> None:
    """Map, export and plot as a workflow file says.

    The file's keys are named as the options of `map`, `export` and `plot`, and its paths start
    from its own folder. Several window sizes are mapped from one reading of the data.
    """
    from pm25map.workflow.workflow_run import run_workflow

    run_workflow(path, inputs=inputs, output=output, progress=not quiet, say=click.echo, **options)
