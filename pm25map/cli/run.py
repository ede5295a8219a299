"""pm25map run"""

from typing import Any

import click

from pm25map.cli.startup import importing, open_while_loading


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
    with importing():
        from pm25map.batch.workflow_file import read_workflow

    workflow = read_workflow(path, inputs, output)
    raster = open_while_loading(workflow.inputs, dict(workflow.map), "pm25map.batch.workflow_run")
    from pm25map.batch.workflow_run import carry_out

    carry_out(workflow, raster, progress=not quiet, say=click.echo, **options)
