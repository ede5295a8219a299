"""Check a workflow against its data, then make its results, exports, figures and page."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import xarray as xr

from pm25map.analyses import analysis_named
from pm25map.analyses.common.running import Task, results
from pm25map.argument_types import PathLike
from pm25map.engine.plan import Plan
from pm25map.errors import InputError, keeping_notices
from pm25map.io.files import files_behind
from pm25map.io.results.export import export_map, export_paths
from pm25map.io.work_folders import fingerprint
from pm25map.models.mapping import MapJob
from pm25map.models.windows.model import choose_estimator
from pm25map.monitors.arrays import has_sites
from pm25map.monitors.inputs import open_inputs
from pm25map.monitors.options import MonitorOptions
from pm25map.options import declared, naming_flags
from pm25map.raster.dates import keep_season
from pm25map.raster.grid import Grid
from pm25map.raster.location import stamps
from pm25map.raster.selection import Selection
from pm25map.record.land import is_land_enough
from pm25map.record.places import nearest_window, records_of, window_at
from pm25map.record.preparation import prepare
from pm25map.record.record import Record
from pm25map.report.field import find_step
from pm25map.report.geography import is_built_in
from pm25map.report.request import Request
from pm25map.version import __version__
from pm25map.workflow.page import WorkflowPage
from pm25map.workflow.unfinished import Unfinished
from pm25map.workflow.workflow_file import Workflow, blaming, read_workflow


@dataclass(frozen=True)
class _PlannedFigure:
    request: Request
    windows: tuple[int, ...]
    name: str


@naming_flags()
def run_workflow(
    path: PathLike,
    *,
    inputs: Sequence[str] = (),
    output: PathLike | None = None,
    overwrite: bool = False,
    figures_only: bool = False,
    progress: bool = False,
    say: Callable[[str], object] = print,
) -> None:
    """Do what `pm25map run` does: write a workflow's maps and answers, exports, figures and page.

    Its messages name flags, as the file's keys do. A stopped call goes on where it was.

    Parameters
    ----------
    path
        The workflow file.
    inputs, output
        Data to read and a folder to write, in place of the file's own.
    overwrite
        Replace files that exist. An input is never replaced.
    figures_only
        Draw the figures, and any page, from an earlier run's results.
    progress
        Show progress bars.
    say
        Is called with the report of each output.

    Examples
    --------
    >>> from pathlib import Path
    >>> raster.to_netcdf("input.nc")
    >>> lines = ["format = 2", "inputs = 'input.nc'", "output = 'out'", "[map]", "stride = 8"]
    >>> _ = Path("study.toml").write_text("\\n".join(lines))
    >>> pm25map.run_workflow("study.toml")
    Wrote out/map-16.nc and out/map-16.png
    Estimated 4 of 4 windows...
    """
    workflow = read_workflow(path, [inputs] if isinstance(inputs, str) else inputs, output)
    with keeping_notices() as notes:
        _run(workflow, overwrite, figures_only, progress, say, notes)


def _run(
    workflow: Workflow,
    overwrite: bool,
    figures_only: bool,
    progress: bool,
    say: Callable[[str], object],
    notes: list[str],
) -> None:
    record = Record(open_inputs(workflow.inputs, workflow.map))
    run, folder = {"overwrite": overwrite, "progress": progress}, workflow.output
    reading = vars(Selection()) | vars(MonitorOptions())
    options = {key: value for key, value in workflow.map.items() if key not in reading}
    questions = _plan_questions(workflow, record, run)
    with blaming(f"{workflow.name}, [map]"):
        only_sites = record.has_sites and questions and not workflow.plots
        with_map = workflow.asks_for_map and not only_sites
        maps = _plan_maps(workflow, record, options | run) if with_map else {}
    figures = _plan_figures(workflow, {g: task.plan for g, task in maps.items()}, record.data)
    tasks, export = [*maps.values(), *questions], workflow.export or {}
    names = {task: str(window) for window, task in maps.items()}
    names |= {task: task.outputs[0].stem for task in questions if task.layers}
    kind = "table" if record.has_sites else "geotiff"
    exports = {} if workflow.export is None else {t: folder / f"{kind}-{names[t]}" for t in names}
    outputs = [folder / figure.name for figure in figures]
    reads = [workflow.name, *map(export.get, ("polygons", "points")), *(t.reads for t in tasks)]
    reads += [figure.request for figure in figures]
    exported: list[list[Path]] = []
    if figures_only:
        if missing := [task.outputs[0] for task in names if not task.outputs[0].exists()]:
            raise InputError(f"{missing[0]} does not exist: run without --figures-only first.")
        reads += [task.outputs for task in names]
        outputs += filter(None, (task.picture for task in names))
    else:
        with blaming(f"{workflow.name}, [export]"):
            exported = [_exported(export, t.layers, to, record.data) for t, to in exports.items()]
        outputs += chain(*(task.files for task in tasks), *exported)
    page = None
    if workflow.page is not None:
        with blaming(f"{workflow.name}, [page]"):
            (page := WorkflowPage.of(workflow, maps, questions)).check(figures_only)
        outputs += [page.path]
        reads += [None if is_built_in(page.outlines) else page.outlines]
    _refuse_repeats(outputs)
    facts = __version__, workflow, figures_only, stamps(filter(Path.exists, files_behind(reads)))
    stopped = Unfinished(folder, fingerprint(facts), outputs)
    done = stopped.check(overwrite, reads)
    if done:
        say(f"Keeping {len(done):,} of {len(outputs):,} files from a run that was stopped.")

    with stopped.running():
        first_notes = list(notes)
        if figures_only:
            for task in (task for task in names if task.picture and task.picture not in done):
                task.draw(task.outputs[0])
                say(f"Wrote {task.picture}")
        else:
            # A user may have deleted one of the files of a result that the stopped run finished.
            left = [
                replace(task, given={**task.given, "overwrite": True})
                if not done.isdisjoint(task.files)
                else task
                for task in tasks
                if not done.issuperset(task.files)
            ]
            for task, result in results(left):
                say(task.report(result))
        for (task, place), paths in zip(exports.items(), exported, strict=False):
            if not done.issuperset(paths):
                export_map(task.outputs[0], place, **export, overwrite=overwrite or bool(done))
                say(f"Wrote {place}")
        for figure in (figure for figure in figures if folder / figure.name not in done):
            sources, file = [maps[g].outputs[0] for g in figure.windows], folder / figure.name
            remedy = "mend it, then add --figures-only --overwrite"
            with blaming(f"Cannot draw {figure.name} ({remedy})"):
                say(f"Wrote {figure.request.write(sources, record.data, file, overwrite)}")
        if page and page.path not in done:
            say(f"Wrote {page.write(first_notes, overwrite)}")


def _refuse_repeats(outputs: Iterable[PathLike]) -> None:
    """Some file systems do not tell capitals apart."""
    for name, times in Counter(str(output).lower() for output in outputs).items():
        if times > 1:
            raise InputError(f"{name} would be written twice: give each table its own output.")


def _plan_maps(workflow: Workflow, record: Record, options: dict[str, Any]) -> dict[int, Task]:
    """The map of each window size."""
    windows, estimators = options.pop("window", ()), options.pop("estimator", ())
    if windows and estimators and len(windows) != len(estimators):
        raise InputError("window and estimator differ in length: give one estimator per window.")
    count, tasks = len(windows or estimators) or 1, {}
    for window, estimator in zip(
        windows or [None] * count, estimators or [None] * count, strict=True
    ):
        size = choose_estimator(estimator, window, options.get("prior")).metadata.window
        if size in tasks:
            raise InputError(f"the window {size} comes twice: give each size once.")
        output = workflow.output / f"map-{size}.nc"
        given = options | {"window": window, "estimator": estimator, "output": output}
        for plot in workflow.plots:  # one that has the name of the map's figure takes its place
            name = plot.get("output", f"{plot.get('kind', 'map')}.png")
            if name == "map.png" and size in plot.get("window", [size]):
                given["figure"] = False
        tasks[size] = _checked(
            Task(analysis_named("map"), record, given, workflow.page is not None)
        )
    return tasks


def _checked(task: Task) -> Task:
    _ = task.files, task.layers
    return task


def _plan_figures(
    workflow: Workflow, plans: Mapping[int, Plan[Any]], raster: xr.DataArray
) -> list[_PlannedFigure]:
    figures = []
    for number, table in enumerate(workflow.plots, start=1):
        with blaming(f"{workflow.name}, [[plot]] {number}"):
            figures += _figures_of_table(table, plans, raster)
            _refuse_repeats(figure.name for figure in figures)
    return figures


def _plan_questions(workflow: Workflow, record: Record, run: dict[str, Any]) -> list[Task]:
    """A key that a table lacks is taken from [map]. Tables of one season share a record."""
    shared, records = dict(workflow.map), {None: record}
    for key in ("window", "estimator"):
        if len(several := shared.pop(key, ())) == 1:
            shared[key] = several[0]
    tasks = []
    for name, tables in workflow.questions.items():
        analysis, many = analysis_named(name), len(tables) > 1
        keys = {
            field.name for field, about in declared(*analysis.question.classes) if about.inherited
        }
        inherited = {key: value for key, value in shared.items() if key in keys}
        for number, table in enumerate(tables, start=1):
            file = (f"{name}-{number}" if many else name) + Path(
                analysis.question.output.example
            ).suffix
            given = (
                inherited | table | run | {"output": workflow.output / table.get("output", file)}
            )
            with blaming(f"{workflow.name}, [{name}]" + (f" {number}" if many else "")):
                if (season := table.get("season")) not in records:
                    records[season] = Record(keep_season(record.data, season))
                task = Task(analysis, records[season], given, workflow.page is not None)
                tasks.append(_checked(task))
    return tasks


def _exported(
    export: Mapping[str, Any], layers: Sequence[str], folder: Path, raster: xr.DataArray
) -> list[Path]:
    """Check an export's options, and name the files that it will write."""
    if has_sites(raster):
        return export_paths(None, folder, **export)
    paths = export_paths(layers, folder, **export)
    if "polygons" in export:
        from pm25map.raster.polygons import read_polygons

        read_polygons(export["polygons"])
    if "points" in export:
        from pm25map.monitors.stations import read_stations

        read_stations(export["points"], Grid.of(raster).wkt)
    return paths


def _figures_of_table(
    table: Mapping[str, Any], plans: Mapping[int, Plan[MapJob]], raster: xr.DataArray
) -> list[_PlannedFigure]:
    """A figure of one map is made for each window size, with the size at the end of its name."""
    options = dict(table)
    name, windows = options.pop("output", None), options.pop("window", tuple(plans))
    request = Request(**options)
    file = Path(name or f"{request.kind}.png")
    if unknown := [window for window in windows if window not in plans]:
        sizes = ", ".join(map(str, plans))
        raise InputError(f"no map has the window {unknown[0]}: choose from {sizes}.")
    figures = [_PlannedFigure(request, windows, file.name)]
    if request.kind not in ("windows", "field"):
        figures = [_PlannedFigure(request, (g,), f"{file.stem}-{g}{file.suffix}") for g in windows]
    find_step(raster, request.date)
    for figure in figures:
        request.check(file, [plans[window].job.layers for window in figure.windows])
        if request.at is not None:
            _check_place(request.at, plans[figure.windows[0]], raster)
    return figures


def _check_place(at: Any, plan: Plan[MapJob], raster: xr.DataArray) -> None:
    """Read the one window there, to see that it will have an estimate."""
    job, size = plan.job.model, plan.job.model.window
    row, column = nearest_window(plan.centres, at)
    cells = records_of(window_at(raster, plan.centres, row, column, size))
    land = prepare(cells, job.settings, job.timeline, job.estimator.metadata.support).land.mean()
    outside = plan.inside is not None and not plan.inside[row, column].compute()
    if outside or not is_land_enough(land, job.settings.min_land):
        cause = "is outside the region" if outside else f"is only {land:.0%} land"
        raise InputError(
            f"the window of {size} cells at {at[0]:g} {at[1]:g} {cause}, so will have no "
            "estimate: choose another place."
        )
