"""The Dask graph: read each chunk once, gather each tile with its halo, map it."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product, zip_longest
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
from pm25map.mapping.tiling.plan import Index, Plan, SharingJob, TileJob, TileResult
from pm25map.mapping.tiling.scratch import Scratch
from pm25map.mapping.tiling.staging import Cut, Piece
from pm25map.mapping.tiling.tiles import Span
from pm25map.work_folders import fingerprint

Gather = Callable[..., np.ndarray]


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
    sharing: Sequence[Plan[Any]] = (),
) -> tuple[str, HighLevelGraph]:
    """A graph in which (name, row, column) is that tile's `TileResult`, and the name.

    Graphs of one raster and stage share their reading. Without a stage it is held in memory.
    The graphs of several plans that are `sharing`, this one included, also share work on cells.
    """
    source = fingerprint(values.name, stage.folder if isinstance(stage, Scratch) else stage)
    name = f"tile-{fingerprint(source, plan.facts)}"
    job, below = f"job-{name}", f"record-{source}"
    arrays: list[Any] = [values] if plan.inside is None else [values, plan.inside]
    graph = HighLevelGraph.from_collections(below, _records(values, source, stage), arrays[:1])
    cutter = _Cutter(values, source, sharing or [plan])
    if len(sharing) > 1:
        cells = f"cells-{fingerprint(source, [other.facts for other in sharing])}"
        shared: dict[Any, Any] = {f"job-{cells}": (partial(_same, sharing[0].job),)}
        for index in {index for other in sharing for index in other.tiles}:
            cut, needs = cutter.tile(*index)
            shared[cells, *index] = (partial(_cell_work, cut), f"job-{cells}", *needs)
        graph, below = on_top(graph, below, cells, shared), cells

    tasks: dict[Any, Any] = {job: (partial(_same, plan.job),)}
    for i, j in tiles:
        spans = plan.rows[i], plan.columns[j]
        inside = None if plan.inside is None else (plan.inside.name, i, j)
        if len(sharing) > 1:
            tasks[name, i, j] = (partial(_window_work, *spans), job, inside, (below, i, j))
        else:
            cut, needs = cutter.tile(i, j)
            tasks[name, i, j] = (partial(_tile, *spans, cut), job, inside, *needs)
    top = HighLevelGraph.from_collections(name, tasks, arrays[1:])
    needed = {**graph.dependencies, **top.dependencies, name: top.dependencies[name] | {below}}
    return name, HighLevelGraph({**graph.layers, **top.layers}, needed)


def _records(values: dask.array.Array, source: str, stage: Scratch | Path | None) -> dict[Any, Any]:
    """Tasks that list the pieces of each spatial chunk."""
    folder = f"folder-{source}"
    records: dict[Any, Any] = {
        folder: (stage if isinstance(stage, Scratch) else partial(_same, stage),)
    }
    for i, j in product(*map(range, values.numblocks[1:])):
        pieces = [(f"piece-{source}", t, i, j) for t in range(values.numblocks[0])]
        records[f"record-{source}", i, j] = (_as_list, *pieces)
        for key in pieces:
            index, chunk = key[1:], (values.name, *key[1:])
            if stage is None:
                records[key] = (staging.hold, chunk)
            elif isinstance(stage, Path) and staging.piece_path(stage, index).exists():
                records[key] = (partial(staging.piece_path, stage, index),)
            else:
                records[key] = (partial(staging.put, index), folder, chunk)
    return records


class _Cutter:
    """Finds among the records all the cells that a tile has in any of these plans."""

    def __init__(self, values: dask.array.Array, source: str, plans: Sequence[Plan[Any]]) -> None:
        self.values, self.source = values, source
        self.touched = []
        axes = [plan.rows for plan in plans], [plan.columns for plan in plans]
        for axis, chunks in zip(axes, values.chunks[1:], strict=True):
            alike = ([span.cells for span in spans if span] for spans in zip_longest(*axis))
            widest = (max(cells, key=attrgetter("stop")) for cells in alike)
            self.touched.append([staging.overlaps(cells, chunks) for cells in widest])

    def tile(self, i: int, j: int) -> tuple[Gather, list[Any]]:
        """A function that gives the tile's values, and the keys of its folder and its records."""
        down, across = self.touched[0][i], self.touched[1][j]
        parts = list(product(down, across))
        cuts = [Cut((y[1], x[1]), (y[2], x[2])) for y, x in parts]
        shape = down[-1][2].stop, across[-1][2].stop, len(self.values)
        records = [(f"record-{self.source}", y[0], x[0]) for y, x in parts]
        cut = partial(_gather, cuts, shape, self.values.dtype)
        return cut, [f"folder-{self.source}", *records]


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


def _gather(
    cuts: list[Cut],
    shape: tuple[int, int, int],
    dtype: np.dtype,
    _folder: Path | None,  # keeps a temporary one alive
    *records: list[Piece],
) -> np.ndarray:
    return staging.gather(cuts, list(records), shape, dtype)


def _tile(
    rows: Span, columns: Span, cut: Gather, job: TileJob, inside: np.ndarray | None, *needs: Any
) -> TileResult:
    return job.run(cut(*needs), rows, columns, inside)


def _cell_work(cut: Gather, job: SharingJob, *needs: Any) -> Any:
    return job.cell_work(cut(*needs))


def _window_work(
    rows: Span, columns: Span, job: SharingJob, inside: np.ndarray | None, done: Any
) -> TileResult:
    return job.window_work(done, rows, columns, inside)
