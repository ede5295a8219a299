"""Run jobs now, into memory."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr
from tqdm import tqdm

from pm25map.argument_types import PathLike
from pm25map.engine.cluster import check_machines, connect, in_threads, run_tasks
from pm25map.engine.graph import Graph, lazy_values, stage_for
from pm25map.engine.options import Cluster
from pm25map.engine.plan import Plan, TileJob


def gather(
    raster: xr.DataArray,
    plans: Sequence[Plan[TileJob]],
    cluster: Cluster | None = None,
    label: str = "",
    scratch: PathLike | None = None,
) -> list[tuple[np.ndarray, Counter[str]]]:
    """Each job's layers as one stack, and its summed counts, from one reading of a clean raster.

    A `label` brings a progress bar.
    """
    total, task_bytes = sum(len(p.tiles) for p in plans), max(p.task_bytes for p in plans)
    with (
        connect(cluster or Cluster(), task_bytes) as client,
        tqdm(desc=label, unit="tile", total=total, disable=not label) as bar,
    ):
        graph, keys = Graph(lazy_values(raster), stage_for(raster, scratch, client)), []
        for plan in plans:
            check_machines(plan.job, client)
            name = graph.add(plan, plan.tiles)
            keys += [(name, *index) for index in plan.tiles]
        tiles = run_tasks(graph.whole(name), keys, client, bar, task_bytes)[::-1]
    found = []
    for plan in plans:
        counts: Counter[str] = Counter()
        for tile in tiles[-len(plan.tiles) :]:
            counts.update(tile.counts)
        fitted = plan.job.fit([tile.sample for tile in tiles[-len(plan.tiles) :]])
        stacks = {index: tiles.pop().stack for index in plan.tiles}
        layers, fills = plan.finishing(fitted, stacks.pop, plan.tiles)
        in_threads(fills)
        found.append((layers, counts))
    return found
