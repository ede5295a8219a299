"""Check a workflow against its data, then make its maps, exports and figures."""

from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from pm25map.batch.figures import PlannedFigure, plan_figures
from pm25map.batch.workflow_file import Workflow, blaming
from pm25map.errors import InputError, OutputError
from pm25map.files import check_output
from pm25map.mapping.job import Plan, plan_map
from pm25map.mapping.map_files import map_to_files
from pm25map.mapping.report import describe_map
from pm25map.options import take
from pm25map.outputs.export import export_map
from pm25map.outputs.geotiff import MULTIBAND
from pm25map.raster.reading import open_raster
from pm25map.raster.selection import Selection

_CLUSTER = ("workers", "scheduler")


def run_workflow(
    workflow: Workflow,
    *,
    overwrite: bool = False,
    figures_only: bool = False,
    progress: bool = False,
    say: Callable[[str], object] = print,
) -> None:
    """Write OUTPUT/map-G.nc and OUTPUT/geotiff-G/ for each window size G, then the figures."""
    options, folder = dict(workflow.map), workflow.output
    selection = take(options, Selection)
    cluster = {name: options.pop(name) for name in _CLUSTER if name in options}
    raster = open_raster(workflow.inputs, **selection)
    with blaming(f"{workflow.name}, [map]"):
        jobs, plans = _plan_maps(raster, options)
    figures = _plan_figures(workflow, plans, raster)
    maps = {window: folder / f"map-{window}.nc" for window in plans}
    exports = {} if workflow.export is None else {g: folder / f"geotiff-{g}" for g in plans}
    outputs = [folder / figure.name for figure in figures]
    if figures_only:
        if missing := [path for path in maps.values() if not path.exists()]:
            raise InputError(f"{missing[0]} does not exist: run without --figures-only first.")
    else:
        with blaming(f"{workflow.name}, [export]"):
            names = {g: _exported(workflow.export or {}, plans[g], exports[g]) for g in exports}
        outputs = [*maps.values(), *(exports[g] / n for g in names for n in names[g]), *outputs]
    _check_outputs(outputs, overwrite)

    if not figures_only:
        wanted: dict[Any, Any] = {maps[window]: job for window, job in jobs.items()}
        map_to_files(raster, wanted, **cluster, overwrite=overwrite, progress=progress)
        for path in maps.values():
            say(f"Wrote {path}\n{describe_map(path)}")
        for window, path in exports.items():
            export_map(maps[window], path, **workflow.export or {}, overwrite=overwrite)
            say(f"Wrote {path}")
    for figure in figures:
        sources, path = [maps[window] for window in figure.windows], folder / figure.name
        with blaming(f"Cannot draw {figure.name} (mend it, then add --figures-only)"):
            say(f"Wrote {figure.request.write(sources, raster, path, overwrite)}")


def _plan_maps(
    raster: xr.DataArray, options: dict[str, Any]
) -> tuple[dict[int, dict[str, Any]], dict[int, Plan]]:
    """The options and the plan of each window size."""
    windows, estimators = options.pop("window", ()), options.pop("estimator", ())
    if windows and estimators and len(windows) != len(estimators):
        raise InputError("window and estimator differ in length: give one estimator per window.")
    count = len(windows or estimators) or 1
    jobs, plans = {}, {}
    for window, estimator in zip(
        windows or [None] * count, estimators or [None] * count, strict=True
    ):
        job = {**options, "window": window, "estimator": estimator}
        plan = plan_map(raster, **job)
        size = plan.job.options.window
        if size in plans:
            raise InputError(f"the window {size} comes twice: give each size once.")
        jobs[size], plans[size] = job, plan
    return jobs, plans


def _plan_figures(
    workflow: Workflow, plans: Mapping[int, Plan], raster: xr.DataArray
) -> list[PlannedFigure]:
    figures = []
    for number, table in enumerate(workflow.plots, start=1):
        with blaming(f"{workflow.name}, [[plot]] {number}"):
            figures += plan_figures(table, plans, raster)
            name, times = Counter(figure.name.lower() for figure in figures).most_common(1)[0]
            if times > 1:
                raise InputError(f"{name} would be written twice: give this figure its own output.")
    return figures


def _exported(export: Mapping[str, Any], plan: Plan, folder: Path) -> list[str]:
    """Check an export's options, and name the files that it will write."""
    stems = [*plan.job.layers, *([MULTIBAND] if export.get("multiband") else [])]
    names = [stem + suffix for stem in stems for suffix in (".tif", ".qml")]
    table_format = export.get("table_format", "gpkg")
    if table_format not in ("gpkg", "csv"):
        raise InputError(f"table-format is {table_format!r}: choose gpkg or csv.")
    if "polygons" in export:
        from pm25map.raster.polygons import read_polygons

        read_polygons(export["polygons"])
        names.append(f"polygons.{table_format}")
        if Path(export["polygons"]).resolve() == (folder / names[-1]).resolve():
            raise InputError(f"the table would replace {export['polygons']}: move that file.")
    return names


def _check_outputs(paths: list[Path], overwrite: bool) -> None:
    """Checking an output makes its folder, so those that exist are looked for first."""
    taken = [path for path in paths if path.exists()]
    if len(taken) > 1 and not overwrite:
        raise OutputError(
            f"{taken[0]} and {len(taken) - 1} more outputs exist: "
            "choose another folder with -o, or replace them with --overwrite."
        )
    for path in [*taken, *paths]:
        check_output(path, overwrite)
