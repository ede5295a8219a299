"""The command of any analysis, from its declaration."""

from typing import Any

import click

from pm25map.analyses import analysis_named
from pm25map.analyses.common.analysis import Question
from pm25map.cli.flags import flags, selection_options
from pm25map.io.monitors.options import MonitorOptions
from pm25map.io.raster.selection import Selection
from pm25map.options import declared, take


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
        from pm25map.io.monitors.inputs import are_monitors, open_inputs
        from pm25map.record.record import Record

        given = {k: v for one in (Selection, *reading) for k, v in take(options, one).items()}
        if are_monitors(inputs, given):
            question.check_takes_monitors()  # any refusal comes before the reading
        record = Record(open_inputs(inputs, given))
        task = Task(analysis_named(question.name), record, options | {"progress": not quiet})
        for _, result in results([task.check()]):
            click.echo(task.report(result))

    return command
