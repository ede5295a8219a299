"""pm25map validate"""

from pathlib import Path
from typing import Any

import click

from pm25map.cli.flags import flags, selection_options
from pm25map.files import check_name, check_outputs, write_json
from pm25map.mapping.options import Cluster, MapOptions
from pm25map.memory import reuse_freed_memory
from pm25map.options import take
from pm25map.raster.selection import Selection


@click.command("validate")
@click.option(
    "-o",
    "--output",
    default="scorecard.json",
    show_default=True,
    metavar="FILE.json",
    help="The figures. Their picture goes beside them, as FILE.png.",
)
@selection_options
@flags(MapOptions, Cluster)
@click.option("--overwrite", is_flag=True, help="Replace the outputs if they exist.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
def command(
    inputs: tuple[str, ...], output: str, overwrite: bool, quiet: bool, **options: Any
) -> None:
    """Say which layers and which window your data support.

    Odd and even years are mapped apart, with the options of `map`, and each half is scored
    against the other. No truth is needed.
    """
    from pm25map.plotting.saving import save_figure
    from pm25map.plotting.scorecard import plot_scorecard
    from pm25map.raster.reading import open_raster
    from pm25map.validation.scorecard import validate

    reuse_freed_memory()
    check_name(output, "JSON")
    stem = output[: -len(".json")] if output.lower().endswith(".json") else output
    figures, picture = Path(output if stem != output else f"{stem}.json"), Path(f"{stem}.png")
    raster = open_raster(inputs, **take(options, Selection))
    check_outputs([figures, picture], overwrite, [raster, options["region"], options["estimator"]])
    card = validate(raster, progress=not quiet, **options)
    write_json(card, figures, overwrite)
    save_figure(plot_scorecard(card), picture, dpi=200, overwrite=overwrite)
    click.echo(f"Wrote {figures} and {picture}\n{card}")
