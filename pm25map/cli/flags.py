"""Flags made from declared options, and the command of any analysis, made from its question."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import click

from pm25map.analyses import analysis_named
from pm25map.analyses.common.analysis import Question
from pm25map.monitors.options import MonitorOptions
from pm25map.options import declared, flag_of, take
from pm25map.raster.selection import Selection

Command = TypeVar("Command", bound=Callable[..., Any])

_TYPES = {"whole": int, "number": float}


def flags(
    *classes: type, only: Collection[str] = (), hidden: bool = False
) -> Callable[[Command], Command]:
    """Add a flag for each option that the dataclasses declare, or for the named ones."""

    def add(function: Command) -> Command:
        for field, about in reversed(declared(*classes)):
            if only and field.name not in only:
                continue
            settings: dict[str, Any] = {"is_flag": True, "default": field.default}
            if about.kind != "switch":
                settings = {
                    "type": click.Choice(about.choices)
                    if about.choices
                    else _TYPES.get(about.kind),
                    "nargs": about.count,
                    "multiple": about.repeat,
                    "default": field.default,
                    "show_default": bool(field.default) or field.default == 0,
                    "metavar": about.metavar,
                }
            if about.required:
                del settings["default"], settings["show_default"]
                settings["required"] = True
            flag = flag_of(field.name) + (f"/--{about.opposite}" if about.opposite else "")
            function = click.option(flag, help=about.help, hidden=hidden, **settings)(function)
        return function

    return add


def selection_options(function: Command) -> Command:
    """Add the arguments of `open_raster`."""
    inputs = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
    return inputs(flags(Selection)(function))


def command_of(question: Question) -> click.Command:
    output = question.output
    need = {"required": True} if output.required else {"default": output.default}
    # One that takes only rasters still knows --sites, so that it can say why it refuses monitors.
    declared_names = {field.name for field, _ in declared(*question.classes)}
    reading = [] if "sites" in declared_names else [MonitorOptions]

    @click.command(question.name, help=question.text, context_settings={"show_default": True})
    @click.option("-o", "--output", metavar=output.example, help=output.help, **need)
    @selection_options
    @flags(*reading, hidden=not question.takes_monitors)
    @flags(*question.classes)
    @click.option("--overwrite", is_flag=True, help="Replace the outputs if they exist.")
    @click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
    def command(inputs: tuple[str, ...], quiet: bool, **options: Any) -> None:
        from pm25map.analyses.common.running import Task, results
        from pm25map.monitors.inputs import are_monitors, open_inputs
        from pm25map.record.record import Record

        given = {k: v for one in (Selection, *reading) for k, v in take(options, one).items()}
        if are_monitors(inputs, given):
            question.check_takes_monitors()  # any refusal comes before the reading
        record = Record(open_inputs(inputs, given))
        task = Task(analysis_named(question.name), record, options | {"progress": not quiet})
        for _, result in results([task.check()]):
            click.echo(task.report(result))

    return command
