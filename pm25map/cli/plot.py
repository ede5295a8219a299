"""pm25map plot"""

from typing import Any

import click
from click.core import ParameterSource

from pm25map.cli.flags import flags
from pm25map.errors import InputError
from pm25map.report.options import NEED_DATA, FigureOptions


@click.command("plot", context_settings={"show_default": True})
@click.argument("maps", nargs=-1, required=True, metavar="MAP...")
@click.option("-o", "--output", required=True, metavar="FIGURE.png", help="A PNG, PDF or SVG file.")
@flags(FigureOptions)
@click.option(
    "--data",
    multiple=True,
    metavar="INPUT",
    help="For field and chi: the file, folder or quoted glob that the map was made from.",
)
@click.option("--mask", metavar="FILE", help="With --data: the mask that the map was made with.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def command(
    maps: tuple[str, ...],
    output: str,
    kind: str,
    data: tuple[str, ...],
    mask: str | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Draw a map as a figure for publication.

    MAP is an output of `pm25map map`. The kinds of figure are:

    \b
      map        a panel per layer
      intervals  each parameter between the ends of its 95% interval
      windows    several maps side by side, on shared colour scales
      ellipses   the shape and direction of dependence, over the range
      field      an observed field beside its ranks (needs --data)
      chi        observed against fitted chi at a place, by distance and by level
                 (needs --data, --at)
    """
    from pm25map.report.request import Request, raster_of

    given = click.get_current_context().get_parameter_source("kind") != ParameterSource.DEFAULT
    request = Request(kind=kind if given or len(maps) == 1 else "windows", **options)
    if len(maps) > 1 and request.kind != "windows":
        raise InputError(f"The kind {kind} draws one map: give one, or choose --kind windows.")
    if request.kind in NEED_DATA and not data:
        raise InputError(f"The kind {kind} needs the map's inputs: name them with --data.")
    if request.kind not in NEED_DATA and (data or mask):
        raise InputError(
            "--data and --mask are for the kinds field and chi: choose one, or drop them."
        )
    request.write(maps, raster_of(maps[0], data, mask) if data else None, output, overwrite)
    click.echo(f"Wrote {output}")
