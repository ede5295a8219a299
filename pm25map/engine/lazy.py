"""A job's layers as Dask arrays that are still to be computed."""

from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.base import get_scheduler
from dask.core import literal

from pm25map.argument_types import PathLike
from pm25map.engine.cluster import active_client, check_machines
from pm25map.engine.graph import Graph, lazy_values, stage_for
from pm25map.engine.plan import Plan, Sample, Span, TileJob

_FIT = "fit-of-all-"


def lazy_stack(raster: xr.DataArray, plan: Plan[TileJob], scratch: PathLike | None) -> list[Any]:
    """The job's layers over a clean raster. Only those of a second pass need all of it."""
    job = plan.job
    check_machines(job, active_client())
    raster = raster if raster.chunks else raster.copy()  # the caller may change its array later
    graph = Graph(lazy_values(raster), stage_for(raster, scratch, active_client()))
    name = graph.add(plan, plan.tiles)
    first, second, sample = (f"{word}-{name}" for word in ("map", "finish", "sample"))
    job_key = f"job-{name}"
    for i, j in plan.tiles:
        graph.tasks[first, 0, i, j] = (attrgetter("stack"), (name, i, j))
    planes = _planes(plan, job.stacked, first, graph.whole(first))
    if job.second_pass is not None:
        graph.tasks = dict(graph.tasks)
        graph.tasks[_FIT + name] = (_fit, job_key, [(sample, *index) for index in plan.tiles])
        for i, j in plan.tiles:
            finish = partial(_finish, plan.rows[i], plan.columns[j])
            graph.tasks[sample, i, j] = (attrgetter("sample"), (name, i, j))
            graph.tasks[second, 0, i, j] = (finish, job_key, _FIT + name, (first, 0, i, j))
        planes = _planes(plan, job.layers, second, graph.whole(second)) | planes
    return [planes[layer] for layer in job.layers]


def as_stack(
    chunks: Sequence[tuple[int, ...]], count: int, name: str, graph: Any
) -> dask.array.Array:
    """From a graph in which (name, 0, row, column) is a chunk's stack of so many layers."""
    return dask.array.Array(graph, name, ((count,), *chunks), meta=np.empty((0, 0, 0), np.float32))


def with_fits_computed(ds: xr.Dataset) -> xr.Dataset:
    """The same lazy dataset with its second passes fitted, so that a part needs only its tiles.

    That takes one run over all of them now, which keeps only their samples.
    """
    graph = dict(ds.__dask_graph__() or {})
    keys = [key for key in graph if isinstance(key, str) and key.startswith(_FIT)]
    if not keys:
        return ds
    compute = get_scheduler(collections=[ds])
    assert compute is not None
    for key, fitted in zip(keys, compute(graph, keys), strict=True):
        graph[key] = (literal(fitted),)
    ds = ds.copy()
    for variable in ds.variables.values():
        if isinstance(data := variable.data if variable.chunks else None, dask.array.Array):
            variable.data = dask.array.Array(graph, data.name, data.chunks, meta=data)
    return ds


def _planes(plan: Plan[TileJob], layers: Sequence[str], name: str, graph: Any) -> dict[str, Any]:
    return dict(zip(layers, as_stack(plan.chunks, len(layers), name, graph), strict=True))


def _fit(job: TileJob, samples: list[Sample]) -> Any:
    return job.fit(samples)


def _finish(rows: Span, columns: Span, job: TileJob, fitted: Any, stack: np.ndarray) -> np.ndarray:
    return job.finish(fitted, rows, columns, stack)
