"""Train, fit and report. Everything finished is kept, so the same command goes on from there."""

import json
import math
import time
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

import click

from pm25map.errors import Pm25mapError
from pm25map.estimator.estimator import load_estimator
from pm25map.files import atomic
from pm25map.training.train import train
from workflows.study import plots, tables
from workflows.study.design import COMPARISONS, Neural
from workflows.study.fits import fit_sets, table_path

_COMMITTED = Path(__file__).parents[1] / "estimators"


def trained(neural: Neural, work: Path, retrain: bool) -> Path:
    """The estimator's file: the committed one, an earlier run's, or one trained now."""
    path = work / "estimators" / f"{neural.file}.safetensors"
    if neural.kept and not retrain:
        return _COMMITTED / path.name
    if not path.exists():
        process, start = neural.task.model(work), time.process_time()
        train(process, neural.recipe, path, progress=True)
        seconds = {"spent": time.process_time() - start}
        seconds["shared_fields"] = getattr(process, "seconds_saved", 0.0)
        with atomic(path.with_suffix(".cpu-seconds.json"), overwrite=True) as temporary:
            temporary.write_text(json.dumps(seconds))
    return path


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
    help="Test sets for all pairs, for ranks, and for the scatter around one truth.",
)
@click.option(
    "--minutes",
    type=click.FloatRange(min=0, min_open=True),
    default=60.0,
    show_default=True,
    help="CPU time for each likelihood estimator on each task.",
)
@click.option("--retrain", is_flag=True, help="Train the five committed estimators too.")
def main(
    work: Path, only: tuple[str, ...], sets: int, few_sets: int, minutes: float, retrain: bool
) -> None:
    """Repeat the simulation study of Richards et al. (2024)."""
    paths = [table_path(work, task, method.label) for task, method in COMPARISONS]
    for pattern in only:
        if not any(fnmatch(path.stem, pattern) for path in paths):
            names = ", ".join(path.stem for path in paths)
            raise click.ClickException(f"Nothing is named {pattern}: choose from {names}.")
    try:
        for path, (task, method) in zip(paths, COMPARISONS, strict=True):
            if only and not any(fnmatch(path.stem, pattern) for pattern in only):
                continue
            click.echo(path.stem)
            process, count = task.model(work), min(sets, few_sets) if task.truth else sets
            if isinstance(method, Neural):
                estimator = load_estimator(trained(method, work, retrain))
                fit = partial(estimator.estimate, tau=task.tau)
                fit_sets(path, task, process, fit, estimator.checksum, count, math.inf)
            else:
                fit = partial(method.fit, process=process, tau=task.tau)
                count = min(count, few_sets) if method.few else count
                fit_sets(path, task, process, fit, method.label, count, 60 * minutes)
        report(work)
    except Pm25mapError as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
