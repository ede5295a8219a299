"""Train, fit and report. Everything finished is kept, so the same command goes on from there."""

from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatch
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import click

from pm25map.errors import Pm25mapError
from pm25map.io.files import atomic
from workflows.study import plots, tables
from workflows.study.design import COMPARISONS, Neural
from workflows.study.fits import table_path
from workflows.study.runs import Run, start_worker


def report(work: Path) -> None:
    """Write the tables and figures anew from the fits that there are."""
    fits, repeated = (tables.read_fits(work, repeated) for repeated in (False, True))
    outputs = {}
    if fits:
        risks = tables.risk_table(fits)
        outputs["risks.csv"] = partial(risks.to_csv, index=False, float_format="%.4g")
        outputs["risks.md"] = lambda path: path.write_text(tables.markdown(risks), "utf-8")
        outputs["recovery.png"] = partial(plots.recovery(fits).savefig, dpi=90)
    if repeated:
        outputs["joint.png"] = partial(plots.joint(repeated).savefig, dpi=110)
    for name, write in outputs.items():
        with atomic(work / name, overwrite=True) as temporary:
            write(temporary)
        click.echo(f"Wrote {work / name}")


@click.command()
@click.option(
    "--work",
    type=click.Path(file_okay=False, path_type=Path),
    default="results/study",
    show_default=True,
    help="Folder for simulations, fits, tables and figures.",
)
@click.option(
    "--only",
    multiple=True,
    metavar="PATTERN",
    help="Run just the comparisons whose names match, such as 'gp-*pairwise*'; may be repeated.",
)
@click.option(
    "--sets", type=click.IntRange(min=2), default=1000, show_default=True, help="Test sets."
)
@click.option(
    "--few-sets",
    type=click.IntRange(min=2),
    default=200,
    show_default=True,
    help="Test sets for the scatter around one truth.",
)
@click.option(
    "--minutes",
    type=click.FloatRange(min=0, min_open=True),
    default=120.0,
    show_default=True,
    help="CPU time for each likelihood estimator on each task.",
)
@click.option("--retrain", is_flag=True, help="Train the five committed estimators too.")
@click.option(
    "--workers", type=click.IntRange(min=1), default=1, help="Processes, each on one core."
)
def main(work: Path, only: tuple[str, ...], workers: int, **settings: Any) -> None:
    """Repeat the simulation study of Richards et al. (2024)."""
    paths = [table_path(work, task, method.label) for task, method in COMPARISONS]
    for pattern in only:
        if not any(fnmatch(path.stem, pattern) for path in paths):
            names = ", ".join(path.stem for path in paths)
            raise click.ClickException(f"Nothing is named {pattern}: choose from {names}.")
    # Networks of one process share files, so one worker takes them all, and starts first.
    queues = defaultdict(list)
    for path, (task, method) in zip(paths, COMPARISONS, strict=True):
        if not only or any(fnmatch(path.stem, pattern) for pattern in only):
            shared = task.process.removeprefix("inverted-"), task.size
            queues[shared if isinstance(method, Neural) else path].append((task, method))
    run = Run(work, **settings)
    try:
        if workers == 1:
            list(map(run.compare, queues.values()))
        else:
            with ProcessPoolExecutor(workers, get_context("spawn"), start_worker) as pool:
                list(pool.map(run.compare, queues.values()))
        report(work)
    except Pm25mapError as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
