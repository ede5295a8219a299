"""Run a job now: into memory, or into a file."""

from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr
from tqdm import tqdm

from pm25map.files import PathLike
from pm25map.mapping.options import Cluster, Run
from pm25map.mapping.tiling import graph
from pm25map.mapping.tiling.cluster import check_device, connect, run_tasks
from pm25map.mapping.tiling.plan import Plan, TileJob
from pm25map.mapping.tiling.resuming import run_to_files
from pm25map.outputs.maps import open_map


def gather(
    raster: xr.DataArray,
    plan: Plan[TileJob],
    cluster: Cluster | None = None,
    label: str = "",
    scratch: PathLike | None = None,
) -> tuple[np.ndarray, Counter[str]]:
    """The job's layers as one stack, and its summed counts. A `label` brings a progress bar."""
    cluster = cluster or Cluster()
    with (
        connect(cluster.workers, cluster.scheduler) as client,
        tqdm(desc=label, unit="tile", total=len(plan.tiles), disable=not label) as bar,
    ):
        check_device(plan.job, client)
        stage = graph.stage_for(raster, scratch, client)
        name, tasks = graph.tile_graph(graph.lazy_values(raster), plan, plan.tiles, stage)
        tiles = run_tasks(tasks, [(name, *index) for index in plan.tiles], client, bar)
    counts: Counter[str] = Counter()
    for tile in tiles:
        counts.update(tile.counts)
    return plan.join((index, tiles.pop().stack) for index in reversed(plan.tiles)), counts


def run_now(
    raster: xr.DataArray, plan: Plan[TileJob], run: Run, scratch: PathLike | None = None
) -> xr.Dataset:
    """The job's result. With an output, it is written resumably and then read as it is used."""
    if run.output is not None:
        path = Path(run.output)
        run_to_files(raster, {path: plan}, run, overwrite=run.overwrite, progress=run.progress)
        result = open_map(path).assign_attrs(source=plan.attrs["source"])
        result.close()  # it opens again when it is read, and meanwhile can be replaced
        return result
    stack, counts = gather(raster, plan, run, "Mapping" * run.progress, scratch)
    return plan.job.conclude(plan.label(stack), counts)
