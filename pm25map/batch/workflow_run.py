"""Check a workflow against its data, then make its maps, exports and figures."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import xarray as xr

from pm25map.batch.answers import Answer
from pm25map.batch.figures import PlannedFigure, plan_figures
from pm25map.batch.questions import QUESTIONS
from pm25map.batch.workflow_file import Workflow, as_command, blaming, read_workflow
from pm25map.errors import InputError
from pm25map.files import PathLike, check_outputs
from pm25map.mapping.job import MapJob, plan_map
from pm25map.mapping.options import Cluster, MapOptions
from pm25map.mapping.report import describe_map
from pm25map.mapping.tiling.plan import Plan
from pm25map.mapping.tiling.resuming import run_to_files
from pm25map.options import pick, take
from pm25map.outputs.export import export_map, export_paths
from pm25map.raster.grids.grid import Grid
from pm25map.raster.reading import open_raster
from pm25map.raster.selection import Selection


@as_command()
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
    """Do what `pm25map run` does: write a workflow's maps and answers, exports and figures.

    Its messages name flags, as the file's keys do.

    Parameters
    ----------
    path
        The workflow file.
    inputs, output
        Data to read and a folder to write, in place of the file's own.
    overwrite
        Replace files that exist. An input is never replaced.
    figures_only
        Draw the figures from an earlier run's maps.
    progress
        Show progress bars.
    say
        Is told of each output.

    Examples
    --------
    >>> from pathlib import Path
    >>> raster.to_netcdf("input.nc")
    >>> lines = ["format = 1", "inputs = 'input.nc'", "output = 'out'", "[map]", "stride = 8"]
    >>> _ = Path("study.toml").write_text("\\n".join(lines))
    >>> pm25map.run_workflow("study.toml")
    Wrote out/map-16.nc
    Estimated 4 of 4 windows...
    """
    workflow = read_workflow(path, [inputs] if isinstance(inputs, str) else inputs, output)
    raster = open_raster(workflow.inputs, **pick(workflow.map, Selection))
    carry_out(workflow, raster, overwrite, figures_only, progress, say)


def carry_out(
    workflow: Workflow,
    raster: xr.DataArray,
    overwrite: bool,
    figures_only: bool,
    progress: bool,
    say: Callable[[str], object],
) -> None:
    """Run a workflow on the raster that it selects."""
    options, folder = dict(workflow.map), workflow.output
    take(options, Selection)
    with blaming(f"{workflow.name}, [map]"):
        cluster = Cluster(**take(options, Cluster))
    answers = _plan_answers(workflow, raster)
    with blaming(f"{workflow.name}, [map]"):
        only_questions = answers and not (options or workflow.plots)
        plans = {} if only_questions else _plan_maps(raster, options)
    figures = _plan_figures(workflow, plans, raster)
    maps = {window: folder / f"map-{window}.nc" for window in plans}
    export = workflow.export or {}
    rasters = {maps[g]: (str(g), plan.job.layers) for g, plan in plans.items()}
    rasters |= {a.output: (a.output.stem, tuple(layers)) for a, layers in answers if layers}
    exports = {file: folder / f"geotiff-{name}" for file, (name, _) in rasters.items()}
    exports = {} if workflow.export is None else exports
    outputs = [folder / figure.name for figure in figures]
    reads = [workflow.name, raster, options.get("region"), *map(export.get, ("polygons", "points"))]
    reads += [plan.job.estimator for plan in plans.values()] + [f.request for f in figures]
    reads += [answer.reads for answer, _ in answers]
    if figures_only:
        if missing := [file for file in rasters if not file.exists()]:
            raise InputError(f"{missing[0]} does not exist: run without --figures-only first.")
        reads += rasters
        redrawn = [answer for answer, layers in answers if layers and answer.picture]
        outputs += filter(None, (answer.picture for answer in redrawn))
    else:
        with blaming(f"{workflow.name}, [export]"):
            exported = [
                _exported(export, rasters[file][1], to, raster) for file, to in exports.items()
            ]
        outputs += chain(maps.values(), *exported, *(answer.files for answer, _ in answers))
    _refuse_repeats(outputs)
    check_outputs(outputs, overwrite, reads)

    if figures_only:
        for answer in redrawn:
            answer.draw(answer.output, overwrite)
            say(f"Wrote {answer.picture}")
    else:
        if wanted := {maps[window]: plan for window, plan in plans.items()}:
            run_to_files(raster, wanted, cluster, overwrite=overwrite, progress=progress)
        for file in maps.values():
            say(f"Wrote {file}\n{describe_map(file)}")
        for answer, _ in answers:
            say(answer.write(raster, overwrite, progress))
        for file, place in exports.items():
            export_map(file, place, **export, overwrite=overwrite)
            say(f"Wrote {place}")
    for figure in figures:
        sources, file = [maps[window] for window in figure.windows], folder / figure.name
        with blaming(f"Cannot draw {figure.name} (mend it, then add --figures-only)"):
            say(f"Wrote {figure.request.write(sources, raster, file, overwrite)}")


def _refuse_repeats(outputs: Iterable[PathLike]) -> None:
    """Some file systems do not tell capitals apart."""
    for name, times in Counter(str(output).lower() for output in outputs).items():
        if times > 1:
            raise InputError(f"{name} would be written twice: give each table its own output.")


def _plan_maps(raster: xr.DataArray, options: dict[str, Any]) -> dict[int, Plan[MapJob]]:
    """The plan of each window size."""
    windows, estimators = options.pop("window", ()), options.pop("estimator", ())
    if windows and estimators and len(windows) != len(estimators):
        raise InputError("window and estimator differ in length: give one estimator per window.")
    count, plans = len(windows or estimators) or 1, {}
    for window, estimator in zip(
        windows or [None] * count, estimators or [None] * count, strict=True
    ):
        plan = plan_map(raster, MapOptions(window, estimator=estimator, **options))
        if plan.job.window in plans:
            raise InputError(f"the window {plan.job.window} comes twice: give each size once.")
        plans[plan.job.window] = plan
    return plans


def _plan_figures(
    workflow: Workflow, plans: Mapping[int, Plan[MapJob]], raster: xr.DataArray
) -> list[PlannedFigure]:
    figures = []
    for number, table in enumerate(workflow.plots, start=1):
        with blaming(f"{workflow.name}, [[plot]] {number}"):
            figures += plan_figures(table, plans, raster)
            _refuse_repeats(figure.name for figure in figures)
    return figures


def _plan_answers(workflow: Workflow, raster: xr.DataArray) -> list[tuple[Answer, Sequence[str]]]:
    """Each question's answer, and its layers. A key that a table lacks is taken from [map]."""
    shared = dict(workflow.map)
    for key in ("window", "estimator"):
        if len(several := shared.pop(key, ())) == 1:
            shared[key] = several[0]
    answers = []
    for question, tables in workflow.questions.items():
        inherited = {k: v for own in QUESTIONS[question] for k, v in pick(shared, own).items()}
        for number, table in enumerate(tables, start=1):
            options, several = inherited | table, len(tables) > 1
            name = question + f"-{number}" * several + (".csv" if question == "exposure" else ".nc")
            answer = Answer(question, workflow.output / options.pop("output", name), options)
            with blaming(f"{workflow.name}, [{question}]" + f" {number}" * several):
                answers.append((answer, answer.check(raster)))
    return answers


def _exported(
    export: Mapping[str, Any], layers: Sequence[str], folder: Path, raster: xr.DataArray
) -> list[Path]:
    """Check an export's options, and name the files that it will write."""
    paths = export_paths(layers, folder, **export)
    if "polygons" in export:
        from pm25map.raster.polygons import read_polygons

        read_polygons(export["polygons"])
    if "points" in export:
        from pm25map.outputs.stations.reading import read_stations

        read_stations(export["points"], Grid.of(raster).wkt)
    return paths
