"""pm25map fit"""

from typing import Any

import click
from click.core import ParameterSource

from pm25map.cli.flags import selection_options
from pm25map.cli.process_options import process_options
from pm25map.errors import InputError
from pm25map.files import atomic, check_output
from pm25map.layers import layer, split_name

_ONLY = {
    "neural": ("estimator",),
    "likelihood": ("process", "prior", "anisotropic", "cutoff", "points", "seed"),
}
_WINDOW = 16


@click.command("fit", short_help="Fit one window by a neural or a likelihood estimator.")
@selection_options
@click.option(
    "--at",
    type=float,
    nargs=2,
    metavar="LON LAT",
    help="Fit the window centred here (X Y if projected), not the whole selection.",
)
@click.option(
    "--window",
    type=click.IntRange(min=2),
    metavar="G",
    help="Cells along the window's side.  [default: with --at, the estimator's or 16]",
)
@click.option("--tau", default=0.9, show_default=True, help="Censor values up to this level.")
@click.option(
    "--margins",
    type=click.Choice(["ranks", "uniform"]),
    default="ranks",
    show_default=True,
    help="Rank each cell's values, or take them as uniform already, as simulated ones are.",
)
@click.option(
    "--method",
    type=click.Choice(list(_ONLY)),
    default="neural",
    show_default=True,
    help="The likelihood is full for hw and r-pareto, and pairwise for the others.",
)
@click.option("--estimator", metavar="FILE", help="Neural: an estimator other than those shipped.")
@process_options
@click.option(
    "--cutoff",
    type=float,
    help="Pairwise: largest distance within a pair, in cell heights, or inf.  [default: 3]",
)
@click.option(
    "--points", type=int, help="Full: quasi-Monte Carlo points, a power of two.  [default: 128]"
)
@click.option("--seed", default=0, show_default=True, help="Full: seed of those points.")
@click.option("-o", "--output", metavar="FILE.json", help="Also write the result here.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def command(
    at: tuple[float, float] | None,
    window: int | None,
    tau: float,
    margins: str,
    method: str,
    output: str | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Fit one process to all of INPUT, or to one window of it.

    A neural estimator brings its own process and prior. For a likelihood, choose them with
    --process and --prior; the estimate stays within the prior's bounds.
    """
    _refuse_unused(method)
    if output:
        check_output(output, overwrite)

    from pm25map.estimator.estimator import Estimator
    from pm25map.mapping import window_fit as fitting
    from pm25map.mapping.window_cut import cut, read_window
    from pm25map.processes.catalogue import get_process
    from pm25map.raster.reading import open_raster

    file = options.pop("estimator")
    own = {name: options.pop(name) for name in _ONLY["likelihood"]}
    estimator = Estimator(file) if file else None
    raster = open_raster(options.pop("inputs"), **options)
    if at or window:
        raster = cut(raster, window or (estimator.metadata.window if estimator else _WINDOW), at)
    if method == "neural":
        _, rows, columns = raster.shape
        if rows != columns or (estimator and estimator.metadata.window != rows):
            takes = f"{estimator.metadata.window} cells a side" if estimator else "a square"
            raise InputError(
                f"The data have {rows} x {columns} cells and the estimator takes {takes}: "
                "pick such a window with --at and --window."
            )
        estimator = estimator or Estimator(rows)
        report = fitting.fit_neural(read_window(raster, margins, tau), estimator, tau)
    else:
        process = get_process(
            own.pop("process"), own.pop("prior"), anisotropic=own.pop("anisotropic")
        )
        report = fitting.fit_classical(read_window(raster, margins, tau), process, tau, **own)
    _show(report)
    if output:
        with atomic(output, overwrite) as temporary:
            temporary.write_text(fitting.as_json(report))


def _refuse_unused(method: str) -> None:
    context = click.get_current_context()
    for other, names in _ONLY.items():
        for name in names:
            if other != method and context.get_parameter_source(name) != ParameterSource.DEFAULT:
                raise InputError(
                    f"--{name} does not apply to a {method} fit: "
                    f"leave it out, or use --method {other}."
                )


def _show(report: dict[str, Any]) -> None:
    click.echo(
        "{process} by the {method} estimator, from {steps:,} steps of {grid}".format(**report)
    )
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
