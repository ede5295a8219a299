"""Check a workflow against its data, then make its maps, exports and figures."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import xarray as xr

from pm25map.batch.figures import PlannedFigure, plan_figures
from pm25map.batch.workflow_file import Workflow, blaming, read_workflow
from pm25map.errors import InputError
from pm25map.files import PathLike, check_outputs
from pm25map.mapping.job import MapJob, plan_map
from pm25map.mapping.options import Cluster, MapOptions
from pm25map.mapping.report import describe_map
from pm25map.mapping.tiling.plan import Plan
from pm25map.mapping.tiling.resuming import run_to_files
from pm25map.options import take
from pm25map.outputs.export import export_map, export_paths
from pm25map.raster.reading import open_raster
from pm25map.raster.selection import Selection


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
    """Do what `pm25map run` does: write a workflow's maps, their exports and its figures.

    `inputs` and `output` replace the file's own. `say` is told of each output.
    """
    workflow = read_workflow(path, [inputs] if isinstance(inputs, str) else inputs, output)
    options, folder = dict(workflow.map), workflow.output
    with blaming(f"{workflow.name}, [map]"):
        cluster = Cluster(**take(options, Cluster))
    raster = open_raster(workflow.inputs, **take(options, Selection))
    with blaming(f"{workflow.name}, [map]"):
        plans = _plan_maps(raster, options)
    figures = _plan_figures(workflow, plans, raster)
    maps = {window: folder / f"map-{window}.nc" for window in plans}
    export = workflow.export or {}
    exports = {} if workflow.export is None else {g: folder / f"geotiff-{g}" for g in plans}
    outputs = [folder / figure.name for figure in figures]
    reads = [path, raster, options.get("region"), *map(export.get, ("polygons", "points"))]
    reads += [plan.job.estimator for plan in plans.values()] + [f.request for f in figures]
    if figures_only:
        if missing := [file for file in maps.values() if not file.exists()]:
            raise InputError(f"{missing[0]} does not exist: run without --figures-only first.")
        reads += maps.values()
    else:
        with blaming(f"{workflow.name}, [export]"):
            exported = [_exported(export, plans[g], exports[g]) for g in exports]
        outputs = [*maps.values(), *chain(*exported), *outputs]
    check_outputs(outputs, overwrite, reads)

    if not figures_only:
        wanted = {maps[window]: plan for window, plan in plans.items()}
        run_to_files(raster, wanted, cluster, overwrite=overwrite, progress=progress)
        for file in maps.values():
            say(f"Wrote {file}\n{describe_map(file)}")
        for window, place in exports.items():
            export_map(maps[window], place, **export, overwrite=overwrite)
            say(f"Wrote {place}")
    for figure in figures:
        sources, file = [maps[window] for window in figure.windows], folder / figure.name
        with blaming(f"Cannot draw {figure.name} (mend it, then add --figures-only)"):
            say(f"Wrote {figure.request.write(sources, raster, file, overwrite)}")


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
            name, times = Counter(figure.name.lower() for figure in figures).most_common(1)[0]
            if times > 1:
                raise InputError(f"{name} would be written twice: give this figure its own output.")
    return figures


def _exported(export: Mapping[str, Any], plan: Plan[MapJob], folder: Path) -> list[Path]:
    """Check an export's options, and name the files that it will write."""
    paths = export_paths(plan.job.layers, folder, **export)
    if "polygons" in export:
        from pm25map.raster.polygons import read_polygons

        read_polygons(export["polygons"])
    return paths
