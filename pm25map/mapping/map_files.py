"""Make map files, keeping each finished tile on disk so that a stopped run can go on."""

import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from tqdm import tqdm

from pm25map.errors import InputError, OutputError
from pm25map.files import PathLike, atomic, check_output
from pm25map.mapping import graph, staging
from pm25map.mapping.cluster import connect, run_tasks
from pm25map.mapping.job import Plan, TileResult, plan_map
from pm25map.mapping.report import why_empty
from pm25map.outputs.maps import write_map
from pm25map.raster.arrays import standardize
from pm25map.work_folders import discard_others, fingerprint, run_folder, workspace


def map_to_files(
    raster: xr.DataArray,
    outputs: Mapping[PathLike, Mapping[str, Any]],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Write one map per output, from one reading of the raster.

    Each output has its own options of `map_dependence`. Unfinished work is kept in OUTPUT.work,
    and is reused as long as the inputs, the options and the estimator are the same.
    """
    raster = standardize(raster)
    plans = {
        check_output(path, overwrite, [raster]): plan_map(raster, **own)
        for path, own in outputs.items()
    }
    values = graph.lazy_values(raster)
    with ExitStack() as stack:
        works = {path: stack.enter_context(workspace(path)) for path in plans}
        staged = run_folder(next(iter(works.values())), fingerprint(values.name, values.chunks))
        stage = staging.Stage(staged) if raster.nbytes > staging.IN_MEMORY_BYTES else None
        folders, graphs = {}, []
        keys: list[tuple[Any, ...]] = []
        for path, plan in plans.items():
            folder = folders[path] = run_folder(works[path], fingerprint(values.name, plan.facts))
            discard_others(works[path], folder, staged)
            left = [i for i in graph.every_tile(plan) if not _is_whole(_tile_file(folder, i))]
            name, tasks = graph.tile_graph(values, plan, left, stage)
            saved = f"save-{fingerprint(name, folder)}"
            saves = {(saved, *i): (partial(_save, _tile_file(folder, i)), (name, *i)) for i in left}
            graphs.append(graph.on_top(tasks, name, saved, saves))
            keys.extend(saves)

        total = sum(len(plan.rows) * len(plan.columns) for plan in plans.values())
        if progress and len(keys) < total:
            tqdm.write(f"Reusing {total - len(keys):,} of {total:,} tiles from an earlier run.")
        with (
            connect(workers, scheduler) as client,
            tqdm(
                desc="Mapping",
                unit="tile",
                total=total,
                initial=total - len(keys),
                disable=not progress,
            ) as bar,
        ):
            run_tasks(HighLevelGraph.merge(*graphs), keys, client, bar)

        made = {path: _assemble(plan, folders[path], path) for path, plan in plans.items()}
        for path, finished in made.items():
            with atomic(path, overwrite) as temporary:
                finished.replace(temporary)


def _tile_file(folder: Path, index: graph.Index) -> Path:
    return folder / f"tile-{index[0]}-{index[1]}.npz"


def _save(path: Path, tile: TileResult) -> None:
    flags = np.unique(tile.stack[-1].astype(int))
    save = np.savez_compressed if np.isnan(tile.stack[0]).all() else np.savez
    with atomic(path, overwrite=True) as temporary:
        save(temporary, stack=tile.stack, flat_cells=tile.flat_cells, flags=flags)


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as file:
            return file.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


def _load(path: Path, *names: str) -> list[np.ndarray]:
    if not path.exists():
        raise OutputError(
            f"A worker's tile {path} is not here: write the map to a folder that every worker sees."
        )
    with np.load(path) as file:
        return [file[name] for name in names]


def _load_stack(path: Path) -> np.ndarray:
    return _load(path, "stack")[0]


def _assemble(plan: Plan, folder: Path, output: Path) -> Path:
    """Join the tiles into a map inside the work folder, so that a kill leaves nothing outside."""
    files = {index: _tile_file(folder, index) for index in graph.every_tile(plan)}
    flat_cells, seen = 0, set()
    for file in files.values():
        flat, flags = _load(file, "flat_cells", "flags")
        flat_cells += int(flat)
        seen.update(flags.tolist())
    if cause := why_empty(seen, plan.job.options, flat_cells):
        discard_others(folder.parent)
        raise InputError(cause)
    name = f"load-{folder.name}"
    tasks = {(name, 0, *index): (partial(_load_stack, file),) for index, file in files.items()}
    result = graph.as_map(plan, name, tasks).assign_attrs(cells_without_exceedance=flat_cells)
    with dask.config.set(scheduler="synchronous"):
        return write_map(result, folder / output.name, overwrite=True)
