"""pm25map fit"""

from pathlib import Path
from typing import Any

import click

from pm25map.cli.flags import flags, selection_options
from pm25map.files import check_name, check_output, write_json
from pm25map.layers import layer, split_name
from pm25map.mapping.fit_options import FitOptions
from pm25map.margins.options import Preparation
from pm25map.options import take
from pm25map.provenance import refuse_inputs
from pm25map.raster.selection import Selection


@click.command("fit", short_help="Fit one window by a neural or a likelihood estimator.")
@selection_options
@flags(FitOptions)
@click.option("-o", "--output", metavar="FILE.json", help="Also write the result here.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def command(inputs: tuple[str, ...], output: str | None, overwrite: bool, **options: Any) -> None:
    """Fit one process to all of INPUT, or to one window of it.

    A neural fit gives what a map has for that window. For a likelihood, choose the process with
    --process; the estimate stays within the bounds of --prior.
    """
    from pm25map.mapping.window_fit import fit_window
    from pm25map.raster.reading import open_raster

    raster = open_raster(inputs, **take(options, Selection))
    if output:
        refuse_inputs([Path(output)], [raster, options["estimator"]])
        check_name(output, "JSON")
        check_output(output, overwrite)
    report = fit_window(raster, **options)
    _show(report)
    if output:
        write_json(report, output, overwrite)


def _show(report: dict[str, Any]) -> None:
    shows = Preparation.of(report).shows
    heading = "{process} by the {method} estimator, from {steps:,} steps of {grid}"
    click.echo(f"{heading.format(**report)}; {shows}")
    estimates = report["estimates"]
    for name, value in estimates.items():
        if split_name(name)[1] or isinstance(value, bool):
            continue
        digits = ".2f" if name == "log_likelihood" else ".4g"
        line = f"  {name:<16}{value:{digits}} {layer(name).units.removesuffix('1')}"
        if f"{name}_lower" in estimates:
            low, high = estimates[f"{name}_lower"], estimates[f"{name}_upper"]
            line = f"{line:<36}95% interval {low:.4g} to {high:.4g}"
        click.echo(line.rstrip())
    click.echo(f"  {'flag':<16}{', '.join(report['flag_meanings']) or 'none'}")
