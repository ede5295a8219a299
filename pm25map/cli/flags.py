"""Flags made from declared options, and those that many commands share."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import click

from pm25map.io.raster.selection import Selection
from pm25map.options import declared, flag_of

Command = TypeVar("Command", bound=Callable[..., Any])

_TYPES = {"whole": int, "number": float}


def flags(
    *classes: type, only: Collection[str] = (), hidden: bool = False
) -> Callable[[Command], Command]:
    """Add a flag for each option that the dataclasses declare, or for the named ones."""

    def add(function: Command) -> Command:
        for own, about in reversed(declared(*classes)):
            if only and own.name not in only:
                continue
            settings: dict[str, Any] = {"is_flag": True, "default": own.default}
            if about.kind != "switch":
                settings = {
                    "type": click.Choice(about.choices)
                    if about.choices
                    else _TYPES.get(about.kind),
                    "nargs": about.count,
                    "multiple": about.repeat,
                    "default": own.default,
                    "show_default": bool(own.default) or own.default == 0,
                    "metavar": about.metavar,
                }
            if about.required:
                del settings["default"], settings["show_default"]
                settings["required"] = True
            flag = flag_of(own.name) + (f"/--{about.opposite}" if about.opposite else "")
            function = click.option(flag, help=about.help, hidden=hidden, **settings)(function)
        return function

    return add


def selection_options(function: Command) -> Command:
    """Add the arguments of `open_raster`."""
    inputs = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
    return inputs(flags(Selection)(function))
