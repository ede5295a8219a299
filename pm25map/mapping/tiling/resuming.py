"""Run jobs into files, keeping each finished tile on disk so that a stopped run can go on."""

import json
import math
import zipfile
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain, combinations
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from tqdm import tqdm

from pm25map.errors import InputError, OutputError
from pm25map.files import atomic, check_output
from pm25map.mapping.options import Cluster
from pm25map.mapping.tiling import forks, graph, staging
from pm25map.mapping.tiling.cluster import check_device, connect, run_tasks
from pm25map.mapping.tiling.plan import Index, Plan, TileJob, TileResult
from pm25map.outputs import streaming
from pm25map.outputs.maps import check_map_name, write_map
from pm25map.work_folders import discard_others, fingerprint, run_folder, workspace


def run_to_files(
    raster: xr.DataArray,
    plans: Mapping[Path, Plan[TileJob]],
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
        check_map_name(path)
        check_output(path, overwrite, reads)
    values = graph.lazy_values(raster, hashed=True)
    with ExitStack() as stack:
        works = {path: stack.enter_context(workspace(path, reads)) for path in plans}
        staged = run_folder(next(iter(works.values())), fingerprint(values.name, values.chunks))
        stage = staged if raster.nbytes > staging.IN_MEMORY_BYTES else None
        client = stack.enter_context(connect(cluster.workers, cluster.scheduler))
        for plan in plans.values():
            check_device(plan.job, client)
        forked = not (stage or client) and forks.can_run(plan.job for plan in plans.values())
        if forked:
            values = staging.read_now(values)
            plans = {path: _with_region(plan) for path, plan in plans.items()}
        folders = {}
        for path, plan in plans.items():
            folders[path] = run_folder(works[path], fingerprint(values.name, plan.facts))
            discard_others(works[path], folders[path], staged)
        whole, groups = _unfinished(values, {folders[p]: plan for p, plan in plans.items()}, stage)
        keys = list(chain(*groups))
        total = sum(len(plan.rows) * len(plan.columns) for plan in plans.values())
        if progress and len(keys) < total:
            tqdm.write(f"Reusing {total - len(keys):,} of {total:,} tiles from an earlier run.")
        with tqdm(
            desc="Mapping",
            unit="tile",
            total=total,
            initial=total - len(keys),
            disable=not progress,
        ) as bar:
            if forked:
                forks.run(whole, groups, bar)
            else:
                run_tasks(whole, keys, client, bar)

        made = {path: _assemble(plan, folders[path], path) for path, plan in plans.items()}
        for path, finished in made.items():
            with atomic(path, overwrite) as temporary:
                finished.replace(temporary)


def _unfinished(
    values: Any, plans: Mapping[Path, Plan[TileJob]], stage: Path | None
) -> tuple[HighLevelGraph, list[list[Any]]]:
    """The tasks that save the tiles which each plan's folder lacks, and their keys by tile."""
    graphs = []
    by_tile: dict[Index, list[Any]] = defaultdict(list)
    for folder, plan in plans.items():
        left = [i for i in plan.tiles if not _is_whole(_tile_file(folder, i))]
        name, tasks = graph.tile_graph(values, plan, left, stage, _sharing(plan, plans.values()))
        saved = f"save-{fingerprint(name, folder)}"
        saves = {(saved, *i): (partial(_save, _tile_file(folder, i)), (name, *i)) for i in left}
        graphs.append(graph.on_top(tasks, name, saved, saves))
        for index in left:
            by_tile[index].append((saved, *index))
    return HighLevelGraph.merge(*graphs), list(by_tile.values())


def _with_region(plan: Plan[TileJob]) -> Plan[TileJob]:
    return plan if plan.inside is None else replace(plan, inside=staging.read_now(plan.inside))


def _sharing(plan: Plan[TileJob], plans: Collection[Plan[TileJob]]) -> list[Plan[TileJob]]:
    """The plans that do their work on cells together, if this is one: for five window sizes, that
    is a third of the ranking."""
    together = [other for other in plans if other.shares_with(plan)]
    return together if all(a.shares_with(b) for a, b in combinations(together, 2)) else []


def _tile_file(folder: Path, index: Index) -> Path:
    return folder / f"tile-{index[0]}-{index[1]}.npz"


def _save(path: Path, tile: TileResult) -> None:
    save = np.savez_compressed if np.isnan(tile.stack[0]).all() else np.savez
    # Its checksum is tested before any reuse, and waiting for the disk would add 3% to a map.
    with atomic(path, overwrite=True, durable=False) as temporary:
        save(temporary, stack=tile.stack, counts=json.dumps(tile.counts))


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as file:
            return file.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


def _load(path: Path, name: str) -> np.ndarray:
    if not path.exists():
        raise OutputError(
            f"A worker's tile {path} is not here: write the map to a folder that every worker sees."
        )
    with np.load(path) as file:
        return file[name]


def _assemble(plan: Plan[TileJob], folder: Path, output: Path) -> Path:
    """Join the tiles into a map inside the work folder, so that a kill leaves nothing outside."""
    files = {index: _tile_file(folder, index) for index in plan.tiles}
    counts: Counter[str] = Counter()
    for file in files.values():
        counts.update(json.loads(_load(file, "counts").item()))
    stacks = {index: partial(_load, file, "stack") for index, file in files.items()}
    if 4 * len(plan.job.layers) * math.prod(plan.centres.shape) <= streaming.PIECE_BYTES:
        joined = plan.label(plan.join((index, load()) for index, load in stacks.items()))
    else:  # costs a task per layer and tile
        name = f"load-{folder.name}"
        joined = graph.as_map(plan, name, {(name, 0, *i): (load,) for i, load in stacks.items()})
    try:
        result = plan.job.conclude(joined, counts)
    except InputError:
        discard_others(folder.parent)
        raise
    with dask.config.set(scheduler="synchronous"):
        return write_map(result, folder / output.name, overwrite=True)
