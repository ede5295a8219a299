"""The options that choose a built-in process and its prior, for `simulate` and `fit`."""

import click

from pm25map.cli.flags import Command

NAMES = ("hw", "gp", "brown-resnick", "inverted-brown-resnick", "r-pareto")
_OPTIONS = (
    click.option(
        "--process",
        default="hw",
        show_default=True,
        type=click.Choice(NAMES),
        help="The spatial process; hw is Huser-Wadsworth and gp Gaussian.",
    ),
    click.option(
        "--prior",
        default="map",
        show_default=True,
        type=click.Choice(["map", "study"]),
        help="Bounds of the parameters: those of maps, or of the paper's simulation study.",
    ),
    click.option(
        "--anisotropic/--isotropic",
        default=None,
        help="With or without stretch and rotation.  [default: with, under the map prior]",
    ),
)


def process_options(function: Command) -> Command:
    """Add process, prior and anisotropic: the arguments of `get_process`."""
    for option in reversed(_OPTIONS):
        function = option(function)
    return function
