"""Run jobs into files, keeping each finished tile on disk so that a stopped run can go on."""

import json
import math
import shutil
import zipfile
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from tqdm import tqdm

from pm25map.engine import staging
from pm25map.engine.allocator import release_freed_memory
from pm25map.engine.cluster import check_machines, connect, in_threads, run_tasks
from pm25map.engine.graph import Graph, lazy_values
from pm25map.engine.lazy import as_stack
from pm25map.engine.options import Cluster
from pm25map.engine.plan import Index, Plan, TileJob, TileResult
from pm25map.errors import InputError, OutputError
from pm25map.io.files import atomic, check_output
from pm25map.io.work_folders import discard_others, fingerprint, run_folder, workspace

Write = Callable[[Plan[TileJob], Any, Mapping[str, float], Path], object]
"""Writes a plan's file, from its stack of layers, which may be lazy, and its summed counts."""

_SAMPLE = "sample "
_PART = 256  # windows along the side of a part of a large result


def run_to_files(
    raster: xr.DataArray,
    plans: Mapping[Path, Plan[TileJob]],
    write: Write,
    cluster: Cluster,
    *,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Write each plan's result, from one reading of a clean raster.

    Unfinished work is kept in OUTPUT.work, and is reused as long as the values and the job's
    facts are the same.
    """
    reads = [raster, *(xr.Dataset(attrs=plan.attrs) for plan in plans.values())]
    for path in plans:
        check_output(path, overwrite, reads)
    values = lazy_values(raster, hashed=True)
    task_bytes = max(plan.task_bytes for plan in plans.values())
    with ExitStack() as stack:
        works = {path: stack.enter_context(workspace(path, reads)) for path in plans}
        staged = run_folder(next(iter(works.values())), fingerprint(values.name, values.chunks))
        client = stack.enter_context(connect(cluster, task_bytes))
        large = raster.nbytes > staging.IN_MEMORY_BYTES and (raster.chunks or client)
        graph, folders, keys = Graph(values, staged if large else None), {}, []
        for path, plan in plans.items():
            check_machines(plan.job, client)
            folder = folders[path] = run_folder(works[path], fingerprint(values.name, plan.facts))
            discard_others(works[path], folder, staged)
            left = [index for index in plan.tiles if not _is_whole(_tile_file(folder, index))]
            name = graph.add(plan, left)
            saved = f"save-{fingerprint(name, folder)}"
            for i in left:
                graph.tasks[saved, *i] = (partial(_save, _tile_file(folder, i)), (name, *i))
                keys.append((saved, *i))
        total = sum(len(plan.tiles) for plan in plans.values())
        done = total - len(keys)
        if progress and done:
            tqdm.write(f"Reusing {done:,} of {total:,} tiles from an earlier run.")
        with tqdm(None, "Mapping", total, unit="tile", initial=done, disable=not progress) as bar:
            run_tasks(graph.whole(saved), keys, client, bar, task_bytes)

        # Deleting Asia's staged values waits 0.3 s for the disk, so it goes on beside the writing.
        stack.enter_context(ThreadPoolExecutor(1)).submit(shutil.rmtree, staged, ignore_errors=True)
        release_freed_memory()
        for path, plan in plans.items():
            _assemble(plan, folders[path], path.name, write)
        for path, folder in folders.items():
            with atomic(path, overwrite) as temporary:
                (folder / path.name).replace(temporary)


def _tile_file(folder: Path, index: Index) -> Path:
    return folder / f"tile-{index[0]}-{index[1]}.npz"


def _save(path: Path, tile: TileResult) -> None:
    """Only the windows that differ from the tile's emptiest one are stored, which leaves out the
    sea. Compressing the whole stack would take longer."""
    columns = tile.stack.reshape(len(tile.stack), -1)
    blank = columns[:, np.isnan(columns).sum(axis=0).argmax(), None]
    kept = (columns.view(np.uint32) != blank.view(np.uint32)).any(axis=0)
    arrays: dict[str, Any] = {_SAMPLE + name: values for name, values in tile.sample.items()}
    arrays |= {"kept": kept.reshape(tile.stack.shape[1:]), "blank": blank}
    # Its checksum is tested before any reuse, and waiting for the disk would add 3% to a map.
    with atomic(path, overwrite=True, durable=False) as temporary:
        np.savez(
            temporary, stack=columns.compress(kept, 1), counts=json.dumps(tile.counts), **arrays
        )


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as file:
            return file.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


def _open(path: Path) -> Any:
    if not path.exists():
        raise OutputError(
            f"A worker's tile {path} is not here: write the map to a folder that every worker sees."
        )
    return np.load(path)


def _stack(path: Path) -> np.ndarray:
    with _open(path) as file:
        kept, columns = file["kept"], np.hstack([file["blank"], file["stack"]])
    return columns.take(kept.cumsum().reshape(kept.shape) * kept, axis=1)


def _assemble(plan: Plan[TileJob], folder: Path, name: str, write: Write) -> None:
    """Join the tiles into a map inside the work folder, so that a kill leaves nothing outside."""
    files, job, samples = {index: _tile_file(folder, index) for index in plan.tiles}, plan.job, []
    counts: Counter[str] = Counter()
    for path in files.values():
        with _open(path) as file:
            counts.update(json.loads(file["counts"].item()))
            keys = (key for key in file if key.startswith(_SAMPLE))
            samples.append({key.removeprefix(_SAMPLE): file[key] for key in keys})
    fitted = job.fit(samples)
    del samples

    def finished(rows: range, columns: range) -> np.ndarray:
        tiles = list(product(rows, columns))
        layers, fills = plan.finishing(fitted, lambda index: _stack(files[index]), tiles)
        in_threads(fills)
        return layers

    joined: Any
    if 4 * len(job.layers) * math.prod(plan.centres.shape) <= staging.IN_MEMORY_BYTES:
        joined = finished(range(len(plan.rows)), range(len(plan.columns)))
    else:  # each layer of each part costs Dask some tasks, so a part is several tiles
        side, key = max(_PART // max(map(max, plan.chunks)), 1), f"load-{folder.name}"
        parts = [
            [range(len(axis))[i : i + side] for i in range(0, len(axis), side)]
            for axis in plan.chunks
        ]
        tasks = {
            (key, 0, i, j): (partial(finished, rows, columns),)
            for (i, rows), (j, columns) in product(*map(enumerate, parts))
        }
        chunks = [
            tuple(sum(sizes[tile] for tile in part) for part in axis)
            for sizes, axis in zip(plan.chunks, parts, strict=True)
        ]
        joined = as_stack(chunks, len(job.layers), key, tasks)
    try:
        with dask.config.set(scheduler="synchronous"):
            write(plan, joined, counts, folder / name)
    except InputError:
        discard_others(folder.parent)
        raise
