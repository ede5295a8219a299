"""What the commands levels, footprint, exposure and compare share."""

from pathlib import Path
from typing import Any

import click

from pm25map.batch.questions import QUESTIONS
from pm25map.cli.flags import flags, selection_options
from pm25map.cli.startup import importing
from pm25map.options import take
from pm25map.raster.selection import Selection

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
        with importing():
            from pm25map.batch.answers import Answer
            from pm25map.raster.reading import open_raster

        raster = open_raster(inputs, **take(options, Selection))
        click.echo(Answer(name, Path(output), options).write(raster, overwrite, not quiet))

    return command
