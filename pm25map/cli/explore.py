"""pm25map explore"""

from typing import Any

import click

from pm25map.cli.flags import flags
from pm25map.report.options import FigureOptions


@click.command("explore")
@click.argument("maps", nargs=-1, required=True, metavar="MAP...")
@click.option("-o", "--output", required=True, metavar="PAGE.html", help="The page to write.")
@click.option(
    "--layer",
    "layers",
    multiple=True,
    metavar="NAME",
    help="A variable to include, with its intervals; repeat for more.  [default: all]",
)
@flags(FigureOptions, only=("outlines", "title", "credit"))
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def command(maps: tuple[str, ...], output: str, overwrite: bool, **options: Any) -> None:
    """Write maps as one page to pan, zoom and click.

    MAP is an output of `pm25map map`, or another map of pm25map's. The page is one file, which
    opens in a browser and needs no network.
    """
    from pm25map.report.page.page import check_page, explore

    check_page(output, overwrite, [maps, options["outlines"]])
    written = explore(maps, **options).save(output, overwrite=overwrite)
    click.echo(f"Wrote {output} ({written.stat().st_size / 1e6:.1f} MB)")
