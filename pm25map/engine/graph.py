"""The Dask graph: read each chunk once, work on each cell once, and run each tile with its halo."""

import uuid
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from pm25map.argument_types import PathLike
from pm25map.engine import staging
from pm25map.engine.cluster import one_blas_thread
from pm25map.engine.plan import CellWork, Index, Plan, Span, Tile, TileJob, TileResult, block_size
from pm25map.engine.staging import Cut, Piece, Scratch
from pm25map.io.work_folders import fingerprint

Source = tuple[Callable[..., Any], list[Any]]
"""A function, and the keys of the tasks whose results it takes."""


def stage_for(raster: xr.DataArray, scratch: PathLike | None, client: Any) -> Scratch | None:
    """A large selection is staged on disk. On a cluster, that takes a folder that all can see."""
    large = raster.chunks is not None and raster.nbytes > staging.IN_MEMORY_BYTES
    if large and (scratch is not None or client is None):
        return Scratch(None if scratch is None else Path(scratch))
    return None


def lazy_values(raster: xr.DataArray, *, hashed: bool = False) -> dask.array.Array:
    """Values in memory get a name of their own or, if `hashed`, one that follows from them.

    Their chunks are views. `dask.array.from_array` would copy them all, on every pass.
    """
    if raster.chunks is not None:
        return raster.data
    values = raster.values
    name = f"values-{tokenize(values) if hashed else uuid.uuid4().hex}"
    chunks = normalize_chunks((-1, 256, 256), values.shape)
    views = {(name, *index): values[cells] for index, cells in _blocks_of(chunks)}
    return dask.array.Array(views, name, chunks, meta=values)


def _blocks_of(chunks: tuple[tuple[int, ...], ...]) -> Iterable[tuple[tuple[int, ...], Any]]:
    """The index and the slices of each block."""
    indices = product(*(range(len(sizes)) for sizes in chunks))
    return zip(indices, slices_from_chunks(chunks), strict=True)


class Graph:
    """The tasks of any number of plans over one raster, which share its reading and their work on
    cells. Without a stage, what is read is held in memory."""

    def __init__(self, values: dask.array.Array, stage: Scratch | Path | None) -> None:
        self._values = values
        self._arrays: list[Any] = [values]
        self._source = fingerprint(values.name, getattr(stage, "folder", stage))
        self.tasks = _records(values, self._source, stage)
        side = block_size(values.shape)
        self._blocks = normalize_chunks(side, values.shape[1:])

    def add(self, plan: Plan[TileJob], tiles: Iterable[Index]) -> str:
        """Give a name such that (name, row, column) is that tile's `TileResult`."""
        name, job = f"tile-{fingerprint(self._source, plan.facts)}", plan.job
        self.tasks[f"job-{name}"] = (job.loaded,)
        self._arrays += [] if plan.inside is None else [plan.inside]
        works = [work and self._add_work(work) for work in job.inputs]
        for i, j in tiles:
            rows, columns = plan.rows[i], plan.columns[j]
            cells = rows.cells, columns.cells
            sources = [self._worked(w, *cells) if w else self._raw(*cells) for w in works]
            gathers, needs = zip(*sources, strict=True)
            inside = None if plan.inside is None else (plan.inside.name, i, j)
            run = partial(_tile, rows, columns, gathers)
            self.tasks[name, i, j] = (run, f"job-{name}", inside, *needs)
        return name

    def whole(self, name: str) -> HighLevelGraph:
        return HighLevelGraph.from_collections(name, self.tasks, self._arrays)

    def _raw(self, rows: slice, columns: slice) -> Source:
        """These cells' values, from the records of the chunks that they touch."""
        chunks, cuts, shape = staging.cuts_of(rows, columns, self._values.chunks[1:])
        gather = partial(_gather, cuts, (*shape, len(self._values)), self._values.dtype)
        return gather, [f"folder-{self._source}", *((f"record-{self._source}", *i) for i in chunks)]

    def _add_work(self, work: CellWork) -> str:
        name = f"cells-{fingerprint(self._source, work.facts)}"
        self.tasks[f"work-{name}"] = (partial(_same, work),)
        for index, cells in _blocks_of(self._blocks):
            gather, needs = self._raw(*cells)
            self.tasks[name, *index] = (partial(_block, gather), f"work-{name}", needs)
        return name

    def _worked(self, name: str, rows: slice, columns: slice) -> Source:
        blocks, cuts, shape = staging.cuts_of(rows, columns, self._blocks)
        return partial(_join, cuts, shape), [f"work-{name}", *((name, *i) for i in blocks)]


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
                records[key] = (_same, chunk)
            elif isinstance(stage, Path) and staging.is_whole(staging.piece_path(stage, index)):
                records[key] = (partial(staging.piece_path, stage, index),)
            else:
                records[key] = (partial(staging.put, index), folder, chunk)
    return records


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


def _join(cuts: list[Cut], shape: tuple[int, int], work: CellWork, *blocks: Any) -> Any:
    return work.join(list(zip(cuts, blocks, strict=True)), shape)


def _block(gather: Callable[..., np.ndarray], work: CellWork, needs: list[Any]) -> Any:
    with one_blas_thread():
        return work(gather(*needs))


def _tile(
    rows: Span,
    columns: Span,
    gathers: Iterable[Callable[..., Any]],
    job: TileJob,
    inside: np.ndarray | None,
    *needs: list[Any],
) -> TileResult:
    inputs = [gather(*results) for gather, results in zip(gathers, needs, strict=True)]
    with one_blas_thread():
        return job.run(Tile(rows, columns, inside), *inputs)
