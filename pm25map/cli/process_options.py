"""The options that choose a built-in process and its prior, for `simulate` and `train`."""

import click

from pm25map.cli.flags import Command
from pm25map.processes.catalogue import PROCESSES

_OPTIONS = (
    click.option(
        "--process",
        default="hw",
        show_default=True,
        type=click.Choice(list(PROCESSES)),
        help="The spatial process; hw is Huser-Wadsworth and gp Gaussian.",
    ),
    click.option(
        "--prior",
        default="map",
        show_default=True,
        type=click.Choice(["map", "wide", "study"]),
        help="That of the paper's maps, of the default estimators (hw only), or of its study.",
    ),
    click.option(
        "--anisotropic/--isotropic",
        default=None,
        help="With or without stretch and rotation.  [default: without only under the study prior]",
    ),
)


def process_options(function: Command) -> Command:
    """Add process, prior and anisotropic: the arguments of `get_process`."""
    for option in reversed(_OPTIONS):
        function = option(function)
    return function
