"""The options that say which data to read, shared by every command that reads rasters."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

_OPTIONS = (
    click.argument("inputs", nargs=-1, required=True, metavar="INPUT..."),
    click.option("--var", metavar="NAME", help="Variable to read, if the files hold several."),
    click.option(
        "--bbox",
        type=float,
        nargs=4,
        metavar="W S E N",
        help="Keep the cells whose centres lie in this box, in the grid's own units.",
    ),
    click.option(
        "--time",
        nargs=2,
        metavar="START END",
        help="Keep these dates, inclusive; 2020-12 stands for that whole month.",
    ),
    click.option(
        "--mask",
        metavar="FILE",
        help="Land, as a raster or polygons, for products that have values over the sea.",
    ),
    click.option(
        "--coarsen",
        type=click.IntRange(min=1),
        default=1,
        show_default=True,
        metavar="N",
        help="Average N x N cells first.",
    ),
)


def selection_options(function: Command) -> Command:
    """Add inputs, var, bbox, time, mask and coarsen: the arguments of `open_raster`."""
    for option in reversed(_OPTIONS):
        function = option(function)
    return function
