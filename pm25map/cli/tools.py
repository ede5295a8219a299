"""The commands that are not analyses. Each imports its heavy libraries only when it runs."""

from typing import Any

import click
from click.core import ParameterSource

from pm25map.cli.flags import flags, selection_options
from pm25map.errors import InputError, Pm25mapError
from pm25map.io.results.options import ExportOptions
from pm25map.models.windows.options import MapOptions
from pm25map.monitors.options import MonitorOptions
from pm25map.options import take
from pm25map.raster.selection import Selection
from pm25map.report.options import NEED_DATA, FigureOptions


@click.command("demo")
@click.option(
    "-o", "--output", default="demo", show_default=True, metavar="DIR", help="Folder to write into."
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    metavar="S",
    help="Seed of the simulation.",
)
@click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
def demo(output: str, seed: int, overwrite: bool) -> None:
    """Map simulated data, and compare with the truth.

    Simulates two islands with four regions of known parameters, then maps, exports and plots them
    as real data would be. Needs no data and no network.
    """
    click.echo("Mapping two islands with four regions. The data are simulated, not observed.")
    from pm25map.workflow.demo import run_demo

    click.echo(run_demo(output, seed=seed, overwrite=overwrite))


@click.command("inspect")
@selection_options
@flags(MonitorOptions)
@flags(MapOptions, only=("window", "tau", "max_missing", "min_land"))
def inspect(inputs: tuple[str, ...], **options: Any) -> None:
    """Show what is understood of the input, without mapping it.

    INPUT is a NetCDF, GeoTIFF or GRIB file, several, a folder, a glob or a Zarr store.
    Of monitors it shows the layout, each column's role, and each site's coverage by year.
    """
    from pm25map.monitors.arrays import describe_monitors
    from pm25map.monitors.inputs import open_inputs

    data = open_inputs(
        inputs, take(options, Selection) | take(options, MonitorOptions), need_places=False
    )
    if "site" in data.dims:
        click.echo(describe_monitors(data))
        return
    from pm25map.report.inspection import describe_raster

    for heading, text in describe_raster(data, **options).items():
        click.echo(f"{heading:<11}{text}")


@click.command("export")
@click.argument("path", metavar="MAP")
@click.option("-o", "--output", required=True, metavar="DIR", help="Folder to write into.")
@flags(ExportOptions)
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
def export(path: str, output: str, **options: Any) -> None:
    """Write a map as Cloud Optimized GeoTIFFs with QGIS styles.

    MAP is an output of `pm25map map`. Each of its variables becomes DIR/<variable>.tif.
    A result of monitors becomes the table DIR/sites.gpkg or DIR/sites.csv.
    """
    from pm25map.io.results.export import export_map

    written = export_map(path, output, **options)
    tiffs = sum(file.suffix == ".tif" for file in written)
    names = " and ".join(file.name for file in written[tiffs:])
    table = f", and {names}," if names else ""
    what = f"{tiffs} GeoTIFFs with QGIS styles{table}" if tiffs else names
    click.echo(f"Wrote {what} to {output}")


@click.command("plot", context_settings={"show_default": True})
@click.argument("maps", nargs=-1, required=True, metavar="MAP...")
@click.option("-o", "--output", required=True, metavar="FIGURE.png", help="A PNG, PDF or SVG file.")
@flags(FigureOptions)
@click.option(
    "--data",
    multiple=True,
    metavar="INPUT",
    help="For field and chi: the file, folder or quoted glob that the map was made from.",
)
@click.option("--mask", metavar="FILE", help="With --data: the mask that the map was made with.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def plot(
    maps: tuple[str, ...],
    output: str,
    kind: str,
    data: tuple[str, ...],
    mask: str | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Draw a map as a figure for publication.

    MAP is an output of `pm25map map`. The kinds of figure are:

    \b
      map        a panel per layer
      parameters the range, smoothness, delta, stretch and rotation
      intervals  each parameter between the ends of its 95% interval
      windows    several maps side by side, on shared colour scales
      ellipses   the shape and direction of dependence, over the range
      field      an observed field beside its ranks (needs --data)
      chi        observed against fitted chi at a place, by distance and by level
                 (needs --data, --at)
    """
    from pm25map.report.request import Request, raster_of

    given = click.get_current_context().get_parameter_source("kind") != ParameterSource.DEFAULT
    request = Request(kind=kind if given or len(maps) == 1 else "windows", **options)
    if len(maps) > 1 and request.kind != "windows":
        raise InputError(f"The kind {kind} draws one map: give one, or choose --kind windows.")
    if request.kind in NEED_DATA and not data:
        raise InputError(f"The kind {kind} needs the map's inputs: name them with --data.")
    if request.kind not in NEED_DATA and (data or mask):
        raise InputError(
            "--data and --mask are for the kinds field and chi: choose one, or drop them."
        )
    request.write(maps, raster_of(maps[0], data, mask) if data else None, output, overwrite)
    click.echo(f"Wrote {output}")


@click.command("explore")
@click.argument("maps", nargs=-1, required=True, metavar="MAP...")
@click.option("-o", "--output", required=True, metavar="PAGE.html", help="The page to write.")
@click.option(
    "--layer",
    "layers",
    multiple=True,
    metavar="NAME",
    help="A variable to include, with its intervals; repeat for more.  [default: all]",
)
@flags(FigureOptions, only=("outlines", "title", "credit"))
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def explore(maps: tuple[str, ...], output: str, overwrite: bool, **options: Any) -> None:
    """Write maps as one page to pan, zoom and click.

    MAP is an output of `pm25map map`, or another map of pm25map's. The page is one file, which
    opens in a browser and needs no network.
    """
    from pm25map.report.page import page

    page.check_page(output, overwrite, [maps, options["outlines"]])
    written = page.explore(maps, **options).save(output, overwrite=overwrite)
    click.echo(f"Wrote {output} ({written.stat().st_size / 1e6:.1f} MB)")


@click.command("run")
@click.argument("path", metavar="WORKFLOW.toml")
@click.option(
    "-i",
    "--input",
    "inputs",
    multiple=True,
    metavar="INPUT",
    help="A file, folder or quoted glob to read in place of the workflow's; repeat for more.",
)
@click.option("-o", "--output", metavar="DIR", help="Folder to write, in place of the workflow's.")
@click.option("--figures-only", is_flag=True, help="Draw the figures from an earlier run's maps.")
@click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
def run(
    path: str, inputs: tuple[str, ...], output: str | None, quiet: bool, **options: Any
) -> None:
    """Map, export and plot as a workflow file says.

    The file's keys are named as the options of `map`, `export` and `plot`, and its paths start
    from its own folder. Several window sizes are mapped from one reading of the data.
    """
    from pm25map.workflow.workflow_run import run_workflow

    run_workflow(path, inputs=inputs, output=output, progress=not quiet, say=click.echo, **options)


@click.command("doctor")
def doctor() -> None:
    """Show versions, and check each GPU against the CPU.

    The same simulated rasters are mapped and timed on every device. The exit status is 1 if a
    GPU fails, or if its maps differ from the CPU's by more than rounding.
    """
    from pm25map.workflow.diagnosis import examine_devices, versions

    for name, text in versions().items():
        click.echo(f"{name:<10}{text}")
    findings = examine_devices()
    for finding in findings:
        click.echo(f"{finding.device:<10}{finding.text}")
    if len(findings) == 1:
        click.echo("Torch finds no GPU, so maps run on the CPU.")
    if unsound := [finding.device for finding in findings if not finding.sound]:
        raise Pm25mapError(
            f"Do not map on {' or '.join(unsound)}: use --device cpu, and report the lines above."
        )
