"""pm25map plot"""

from typing import Any

import click

from pm25map.errors import InputError


@click.command("plot", context_settings={"show_default": True})
@click.argument("maps", nargs=-1, required=True, metavar="MAP...")
@click.option("-o", "--output", required=True, metavar="FIGURE.png", help="A PNG, PDF or SVG file.")
@click.option(
    "--kind",
    type=click.Choice(["map", "intervals", "windows", "ellipses", "field", "chi"]),
    help="The figure to draw.  [default: map, or windows for several maps]",
)
@click.option(
    "--layer",
    multiple=True,
    metavar="NAME",
    help="A variable of the map to draw; repeat for more.  [default: chi and the parameters]",
)
@click.option(
    "--interval",
    type=click.Choice(["posterior", "bootstrap"]),
    default="posterior",
    help="Which intervals to draw.",
)
@click.option(
    "--data",
    multiple=True,
    metavar="INPUT",
    help="For field and chi: the file, folder or quoted glob that the map was made from.",
)
@click.option("--mask", metavar="FILE", help="With --data: the mask that the map was made with.")
@click.option(
    "--date", metavar="DATE", help="For field: such as 2012-07.  [default: the highest mean's]"
)
@click.option("--at", type=float, nargs=2, metavar="LON LAT", help="For chi: the place, or X Y.")
@click.option("--hatch/--no-hatch", default=True, help="Hatch the doubtful windows.")
@click.option(
    "--outlines",
    default="borders",
    metavar="FILE",
    help="A vector file to draw, or one of: borders (with coasts), coasts, none.",
)
@click.option("--cities/--no-cities", default=True, help="Mark the largest cities.")
@click.option("--title", metavar="TEXT", help="A title above the panels.")
@click.option("--credit", metavar="TEXT", help="A line at the foot, such as the data's source.")
@click.option("--dpi", default=300, metavar="N", help="Dots per inch.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def command(
    maps: tuple[str, ...],
    output: str,
    kind: str | None,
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
      chi        observed against fitted chi at a place (needs --data, --at)
    """
    from pm25map.plotting.request import NEED_DATA, Request, raster_of

    request = Request(kind=kind or ("windows" if len(maps) > 1 else "map"), **options)
    if len(maps) > 1 and request.kind != "windows":
        raise InputError(f"The kind {kind} draws one map: give one, or choose --kind windows.")
    if request.kind in NEED_DATA and not data:
        raise InputError(f"The kind {kind} needs the map's inputs: name them with --data.")
    if request.kind not in NEED_DATA and (data or mask):
        raise InputError(
            "--data and --mask serve the kinds field and chi: choose one, or drop them."
        )
    request.write(maps, raster_of(maps[0], data, mask) if data else None, output, overwrite)
    click.echo(f"Wrote {output}")
