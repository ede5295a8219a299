"""Keep each finished tile on disk, so that a stopped run can go on, and join tiles into files."""

import json
import math
import shutil
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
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
from pm25map.engine.plan import Plan, Sample, TileJob, TileResult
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
        folders = {}
        for path, plan in plans.items():
            folders[path] = run_folder(works[path], fingerprint(values.name, plan.facts))
            discard_others(works[path], folders[path], staged)
        graph, label = Graph(values, staged if large else None), "Mapping" if progress else ""
        saved = save_tiles(graph, [*plans.values()], [*folders.values()], client, label)

        # Deleting Asia's staged values waits 0.3 s for the disk, so it goes on beside the writing.
        stack.enter_context(ThreadPoolExecutor(1)).submit(shutil.rmtree, staged, ignore_errors=True)
        release_freed_memory()
        for (path, plan), tiles in zip(plans.items(), saved, strict=True):
            _assemble(plan, tiles, folders[path] / path.name, write)
        for path, folder in folders.items():
            with atomic(path, overwrite) as temporary:
                (folder / path.name).replace(temporary)


def save_tiles(
    graph: Graph, plans: Sequence[Plan[TileJob]], folders: Sequence[Path], client: Any, label: str
) -> list[list["SavedTile"]]:
    """Run the tiles that each plan's folder lacks. A `label` brings a progress bar."""
    saved_tiles, keys = [], []
    for plan, folder in zip(plans, folders, strict=True):
        check_machines(plan.job, client)
        files = {(i, j): folder / f"tile-{i}-{j}.npz" for i, j in plan.tiles}
        missing = [index for index, path in files.items() if not _is_whole(path)]
        name = graph.add(plan, missing)
        saving = f"save-{fingerprint(name, folder)}"
        for index in missing:
            graph.tasks[saving, *index] = (partial(_save, files[index]), (name, *index))
            keys.append((saving, *index))
        saved_tiles.append([SavedTile(path) for path in files.values()])
    total = sum(map(len, saved_tiles))
    done = total - len(keys)
    if label and done:
        tqdm.write(f"Reusing {done:,} of {total:,} tiles from an earlier run.")
    with tqdm(None, label, total, unit="tile", initial=done, disable=not label) as bar:
        run_tasks(graph.whole(saving), keys, client, bar, max(plan.task_bytes for plan in plans))
    return saved_tiles


def _save(path: Path, tile: TileResult) -> None:
    """Only the windows that differ from the tile's emptiest one are stored, which leaves out the
    sea. Compressing the whole stack would take longer."""
    columns = tile.stack.reshape(len(tile.stack), math.prod(tile.stack.shape[1:]))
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


class SavedTile:
    """A `TileResult` on disk. Each part is read whenever it is asked for, and is not kept."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self, name: str) -> np.ndarray:
        """One array of the `sample`."""
        with self._open() as file:
            return file[_SAMPLE + name]

    @property
    def sample(self) -> Sample:
        with self._open() as file:
            return {key.removeprefix(_SAMPLE): file[key] for key in file if key.startswith(_SAMPLE)}

    @property
    def counts(self) -> Mapping[str, float]:
        with self._open() as file:
            return json.loads(file["counts"].item())

    @property
    def stack(self) -> np.ndarray:
        with self._open() as file:
            kept, columns = file["kept"], np.hstack([file["blank"], file["stack"]])
        return columns.take(kept.cumsum().reshape(kept.shape) * kept, axis=1)

    def _open(self) -> Any:
        if not self._path.exists():
            raise OutputError(
                f"A worker's tile {self._path} is not here: write the output to a folder that "
                "every worker sees."
            )
        return np.load(self._path)


def summed_counts(tiles: Iterable[TileResult | SavedTile]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for tile in tiles:
        counts.update(tile.counts)
    return counts


def _assemble(plan: Plan[TileJob], tiles: list[SavedTile], path: Path, write: Write) -> None:
    """Join the tiles into a map inside the work folder, so that a kill leaves nothing outside."""
    job, folder, by_index = plan.job, path.parent, dict(zip(plan.tiles, tiles, strict=True))
    fitted = job.fit([tile.sample for tile in tiles])

    def finished(rows: range, columns: range) -> np.ndarray:
        indices = list(product(rows, columns))
        layers, fills = plan.finishing(fitted, lambda index: by_index[index].stack, indices)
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
            write(plan, joined, summed_counts(tiles), path)
    except InputError:
        discard_others(folder.parent)
        raise
