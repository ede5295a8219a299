"""The Dask graph: read each chunk once, gather each tile with its halo, map it."""

from collections.abc import Iterable
from functools import partial
from itertools import product
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from pm25map.mapping import staging
from pm25map.mapping.job import Job, Plan, TileResult
from pm25map.mapping.staging import Cut, Piece, Stage
from pm25map.mapping.tiles import Span
from pm25map.outputs.maps import label_map
from pm25map.work_folders import fingerprint

Index = tuple[int, int]


def lazy_values(raster: xr.DataArray) -> dask.array.Array:
    if raster.chunks is not None:
        return raster.data
    return dask.array.from_array(raster.values, chunks=(-1, 256, 256), name=False)


def every_tile(plan: Plan) -> list[Index]:
    return list(product(range(len(plan.rows)), range(len(plan.columns))))


def tile_graph(
    values: dask.array.Array, plan: Plan, tiles: Iterable[Index], stage: Stage | None
) -> tuple[str, HighLevelGraph]:
    """A graph in which (name, row, column) is that tile's `TileResult`, and the name.

    Graphs of one raster and stage share their reading.
    """
    source = fingerprint(values.name, stage and stage.folder)
    name = f"tile-{fingerprint(source, plan.facts, plan.job.device)}"
    job, record = f"job-{name}", f"record-{source}"
    records: dict[Any, Any] = {}
    for i, j in product(*map(range, values.numblocks[1:])):
        pieces = [(f"piece-{source}", t, i, j) for t in range(values.numblocks[0])]
        records[record, i, j] = (_as_list, *pieces)
        for key in pieces:
            index, chunk = key[1:], (values.name, *key[1:])
            if stage is None:
                records[key] = (staging.hold, chunk)
            elif stage.path(index).exists():
                records[key] = (partial(stage.path, index),)
            else:
                records[key] = (partial(stage.put, index), chunk)

    tasks: dict[Any, Any] = {job: (partial(_same, plan.job),)}
    touched = [
        [staging.overlaps(span.cells, chunks) for span in axis]
        for axis, chunks in zip((plan.rows, plan.columns), values.chunks[1:], strict=True)
    ]
    for i, j in tiles:
        parts = list(product(touched[0][i], touched[1][j]))
        cuts = [Cut((y[1], x[1]), (y[2], x[2])) for y, x in parts]
        run = partial(_tile, plan.rows[i], plan.columns[j], cuts, len(values), values.dtype)
        inside = None if plan.inside is None else (plan.inside.name, i, j)
        tasks[name, i, j] = (run, job, inside, *((record, y[0], x[0]) for y, x in parts))

    arrays: list[Any] = [values] if plan.inside is None else [values, plan.inside]
    below = HighLevelGraph.from_collections(record, records, arrays[:1])
    graph = HighLevelGraph.from_collections(name, tasks, arrays)
    needs = {**graph.dependencies, **below.dependencies, name: graph.dependencies[name] | {record}}
    return name, HighLevelGraph({**graph.layers, **below.layers}, needs)


def on_top(graph: HighLevelGraph, below: str, name: str, tasks: dict[Any, Any]) -> HighLevelGraph:
    """The graph with one more layer, whose tasks use the layer `below`."""
    return HighLevelGraph({**graph.layers, name: tasks}, {**graph.dependencies, name: {below}})


def as_map(plan: Plan, name: str, graph: Any) -> xr.Dataset:
    """Label a graph in which (name, 0, row, column) is a tile's stack of layers."""
    layers = plan.job.layers
    chunks = ((len(layers),), *plan.chunks)
    stack = dask.array.Array(graph, name, chunks, meta=np.empty((0, 0, 0), np.float32))
    return label_map(dict(zip(layers, stack, strict=True)), plan.job.centres, plan.attrs)


def _as_list(*pieces: Piece) -> list[Piece]:
    return list(pieces)


def _same(job: Job) -> Job:
    return job


def _tile(
    rows: Span,
    columns: Span,
    cuts: list[Cut],
    steps: int,
    dtype: np.dtype,
    job: Job,
    inside: np.ndarray | None,
    *records: list[Piece],
) -> TileResult:
    from pm25map.mapping.map_tile import map_tile  # only where tiles run is torch needed

    height, width = (span.cells.stop - span.cells.start for span in (rows, columns))
    values = staging.gather(cuts, list(records), (height, width, steps), dtype)
    return map_tile(job, values, rows, columns, inside)
