"""pm25map demo"""

import click


@click.command("demo")
@click.option(
    "-o", "--output", default="demo", show_default=True, metavar="DIR", help="Folder to write into."
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    metavar="S",
    help="Seed of the simulation.",
)
@click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
def command(output: str, seed: int, overwrite: bool) -> None:
    """Map simulated data, and compare with the truth.

    Simulates two islands with four regions of known parameters, then maps, exports and plots them
    as real data would be. Needs no data and no network.
    """
    click.echo("Mapping two islands with four regions. The data are simulated, not observed.")
    from pm25map.workflow.demo import run_demo

    click.echo(run_demo(output, seed=seed, overwrite=overwrite))
