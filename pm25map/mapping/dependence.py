"""The main job as a lazy Python function."""

import sys
from operator import attrgetter
from pathlib import Path
from typing import Any

import xarray as xr

from pm25map.estimator.estimator import Estimator
from pm25map.files import PathLike
from pm25map.mapping import graph, staging
from pm25map.mapping.job import plan_map
from pm25map.raster.arrays import standardize


def map_dependence(
    raster: xr.DataArray,
    window: int | None = None,
    *,
    stride: int = 1,
    tau: float = 0.9,
    min_land: float = 1.0,
    max_missing: float = 0.1,
    deseasonalize: bool = False,
    bootstrap: int = 0,
    block: int = 1,
    seed: int = 0,
    region: Any = None,
    estimator: Estimator | PathLike | None = None,
    device: str | None = None,
    tile: int | None = None,
    scratch: PathLike | None = None,
) -> xr.Dataset:
    """Fit the dependence of extremes in every window of a raster.

    The map is lazy: call `.compute()` once, or pass it to `write_map`. An active Dask client is
    used. `describe_map` says what its flags and checks found.

    Parameters
    ----------
    raster
        Steps on a regular grid, from `open_raster` or of your own.
    window, stride
        Cells along a window's side (16, or the estimator's size), and between windows.
    tau
        Each cell's values at or below this quantile are censored.
    min_land
        The least share of land cells in a window.
    max_missing
        A cell that misses a larger share of its steps is not land.
    deseasonalize
        Remove each cell's seasonal cycle before ranking.
    bootstrap, block, seed
        The number of resamples, the length of their blocks of steps, and their seed.
    region
        Keep the windows centred in these polygons: a file or a GeoDataFrame.
    estimator
        An estimator or its file, in place of the shipped one.
    device, tile
        "cpu" or "cuda", and windows along a tile's side. They change only the rounding.
    scratch
        A folder, seen by every worker, in which to stage a selection of over 256 MiB. The default
        is the system's temporary folder or, with a Dask client, the workers' memory.
    """
    raster = standardize(raster)
    plan = plan_map(
        raster,
        window=window,
        estimator=estimator,
        region=region,
        device=device,
        tile=tile,
        stride=stride,
        tau=tau,
        min_land=min_land,
        max_missing=max_missing,
        deseasonalize=deseasonalize,
        bootstrap=bootstrap,
        block=block,
        seed=seed,
    )
    large = raster.chunks is not None and raster.nbytes > staging.IN_MEMORY_BYTES
    stage = None
    if large and (scratch is not None or active_client() is None):
        stage = staging.Stage.temporary(None if scratch is None else Path(scratch))
    tiles = graph.every_tile(plan)
    name, tasks = graph.tile_graph(graph.lazy_values(raster), plan, tiles, stage)
    stacks = {(f"map-{name}", 0, *index): (attrgetter("stack"), (name, *index)) for index in tiles}
    return graph.as_map(plan, f"map-{name}", graph.on_top(tasks, name, f"map-{name}", stacks))


def active_client() -> Any:
    """The current dask.distributed client, or None. Does not import that library for nothing."""
    try:
        return sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None
