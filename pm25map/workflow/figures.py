"""From a workflow's [[plot]] tables to the files that they make."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from pm25map.engine.plan import Plan
from pm25map.errors import InputError
from pm25map.models.mapping import MapJob
from pm25map.record.land import is_land_enough
from pm25map.record.places import nearest_window, records_of, window_at
from pm25map.record.preparation import prepare
from pm25map.report.field import find_step
from pm25map.report.request import Request


@dataclass(frozen=True)
class PlannedFigure:
    request: Request
    windows: tuple[int, ...]
    name: str


def plan_figures(
    table: Mapping[str, Any], plans: Mapping[int, Plan[MapJob]], raster: xr.DataArray
) -> list[PlannedFigure]:
    """A figure of one map is made for each window size, with the size at the end of its name."""
    options = dict(table)
    name, windows = options.pop("output", None), options.pop("window", tuple(plans))
    request = Request(**options)
    file = Path(name or f"{request.kind}.png")
    if unknown := [window for window in windows if window not in plans]:
        sizes = ", ".join(map(str, plans))
        raise InputError(f"no map has the window {unknown[0]}: choose from {sizes}.")
    figures = [PlannedFigure(request, windows, file.name)]
    if request.kind not in ("windows", "field"):
        figures = [PlannedFigure(request, (g,), f"{file.stem}-{g}{file.suffix}") for g in windows]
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
