"""The Dask graph: read each chunk once, gather each tile with its halo, map it."""

from collections.abc import Iterable
from functools import partial
from itertools import product
from operator import attrgetter
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from pm25map.files import PathLike
from pm25map.mapping.tiling import staging
from pm25map.mapping.tiling.cluster import active_client, check_device
from pm25map.mapping.tiling.plan import Index, Plan, TileJob, TileResult
from pm25map.mapping.tiling.scratch import Scratch
from pm25map.mapping.tiling.staging import Cut, Piece
from pm25map.mapping.tiling.tiles import Span
from pm25map.work_folders import fingerprint


def lazy_result(raster: xr.DataArray, plan: Plan[TileJob], scratch: PathLike | None) -> xr.Dataset:
    """The job's layers over a clean raster, still to be computed."""
    check_device(plan.job, active_client())
    stage = stage_for(raster, scratch, active_client())
    name, tasks = tile_graph(lazy_values(raster), plan, plan.tiles, stage)
    stacks = {(f"map-{name}", 0, *i): (attrgetter("stack"), (name, *i)) for i in plan.tiles}
    return as_map(plan, f"map-{name}", on_top(tasks, name, f"map-{name}", stacks))


def stage_for(raster: xr.DataArray, scratch: PathLike | None, client: Any) -> Scratch | None:
    """A large selection is staged on disk. On a cluster, that takes a folder that all can see."""
    large = raster.chunks is not None and raster.nbytes > staging.IN_MEMORY_BYTES
    if large and (scratch is not None or client is None):
        return Scratch(None if scratch is None else Path(scratch))
    return None


def lazy_values(raster: xr.DataArray, *, hashed: bool = False) -> dask.array.Array:
    """Values in memory get a name of their own or, if `hashed`, one that follows from them."""
    if raster.chunks is not None:
        return raster.data
    return dask.array.from_array(
        raster.values, chunks=(-1, 256, 256), name=None if hashed else False
    )


def tile_graph(
    values: dask.array.Array,
    plan: Plan[TileJob],
    tiles: Iterable[Index],
    stage: Scratch | Path | None,
) -> tuple[str, HighLevelGraph]:
    """A graph in which (name, row, column) is that tile's `TileResult`, and the name.

    Graphs of one raster and stage share their reading. Without a stage it is held in memory.
    """
    source = fingerprint(values.name, stage.folder if isinstance(stage, Scratch) else stage)
    name = f"tile-{fingerprint(source, plan.facts)}"
    job, record, folder = f"job-{name}", f"record-{source}", f"folder-{source}"
    records: dict[Any, Any] = {
        folder: (stage if isinstance(stage, Scratch) else partial(_same, stage),)
    }
    for i, j in product(*map(range, values.numblocks[1:])):
        pieces = [(f"piece-{source}", t, i, j) for t in range(values.numblocks[0])]
        records[record, i, j] = (_as_list, *pieces)
        for key in pieces:
            index, chunk = key[1:], (values.name, *key[1:])
            if stage is None:
                records[key] = (staging.hold, chunk)
            elif isinstance(stage, Path) and staging.piece_path(stage, index).exists():
                records[key] = (partial(staging.piece_path, stage, index),)
            else:
                records[key] = (partial(staging.put, index), folder, chunk)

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
        tasks[name, i, j] = (run, job, inside, folder, *((record, y[0], x[0]) for y, x in parts))

    arrays: list[Any] = [values] if plan.inside is None else [values, plan.inside]
    below = HighLevelGraph.from_collections(record, records, arrays[:1])
    graph = HighLevelGraph.from_collections(name, tasks, arrays)
    needs = {**graph.dependencies, **below.dependencies, name: graph.dependencies[name] | {record}}
    return name, HighLevelGraph({**graph.layers, **below.layers}, needs)


def on_top(graph: HighLevelGraph, below: str, name: str, tasks: dict[Any, Any]) -> HighLevelGraph:
    """The graph with one more layer, whose tasks use the layer `below`."""
    return HighLevelGraph({**graph.layers, name: tasks}, {**graph.dependencies, name: {below}})


def as_map(plan: Plan[TileJob], name: str, graph: Any) -> xr.Dataset:
    """Label a graph in which (name, 0, row, column) is a tile's stack of layers."""
    chunks = ((len(plan.job.layers),), *plan.chunks)
    return plan.label(dask.array.Array(graph, name, chunks, meta=np.empty((0, 0, 0), np.float32)))


def _as_list(*pieces: Piece) -> list[Piece]:
    return list(pieces)


def _same(value: object) -> object:
    return value


def _tile(
    rows: Span,
    columns: Span,
    cuts: list[Cut],
    steps: int,
    dtype: np.dtype,
    job: TileJob,
    inside: np.ndarray | None,
    _folder: Path | None,  # keeps a temporary one alive
    *records: list[Piece],
) -> TileResult:
    height, width = (span.cells.stop - span.cells.start for span in (rows, columns))
    values = staging.gather(cuts, list(records), (height, width, steps), dtype)
    return job.run(values, rows, columns, inside)
