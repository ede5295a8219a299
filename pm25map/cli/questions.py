"""What the commands levels, footprint, exposure and compare share."""

from pathlib import Path
from typing import Any

import click

from pm25map.batch.questions import QUESTIONS
from pm25map.cli.flags import flags, selection_options
from pm25map.cli.startup import open_while_loading

_MAP = ("MAP.nc", "NetCDF file, or NAME.zarr.")


def question_command(name: str, text: str, output: tuple[str, str] = _MAP) -> click.Command:
    """`text` is the command's help, and `output` that of its output, after a sample name."""

    @click.command(name, help=text)
    @click.option("-o", "--output", required=True, metavar=output[0], help=output[1])
    @selection_options
    @flags(*QUESTIONS[name])
    @click.option("--overwrite", is_flag=True, help="Replace the outputs if they exist.")
    @click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
    def command(
        inputs: tuple[str, ...], output: str, overwrite: bool, quiet: bool, **options: Any
    ) -> None:
        raster = open_while_loading(inputs, options, "pm25map.batch.answers")
        from pm25map.batch.answers import Answer

        click.echo(Answer(name, Path(output), options).write(raster, overwrite, not quiet))

    return command
