"""Where a run's passes over a raster are done, and where their results wait."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import dask.base
import numpy as np
import xarray as xr
from tqdm import tqdm

from pm25map.argument_types import PathLike
from pm25map.engine import staging
from pm25map.engine.cluster import active_client, check_machines, connect, in_threads, run_tasks
from pm25map.engine.graph import Graph, lazy_values
from pm25map.engine.options import Cluster
from pm25map.engine.plan import Plan, Sample, Tile, TileJob, TileResult, block_size
from pm25map.engine.resuming import save_tiles, summed_counts
from pm25map.errors import InputError
from pm25map.io.work_folders import discard_others, fingerprint, run_folder, workspace
from pm25map.raster.grid import Grid

BlockFunction = Callable[[Tile, np.ndarray], Sample]
"""From a block of cells and their values, shaped (rows, columns, steps), to named arrays."""


class CellBlock(NamedTuple):
    """What a pass has made of one block of cells."""

    cells: tuple[slice, slice]
    """Its rows and columns in the grid."""
    read: Callable[[str], np.ndarray]
    """Gives one of its arrays by name. Those of a large raster are read from disk each time."""


@dataclass(frozen=True)
class _BlockJob(TileJob):
    function: BlockFunction
    layers = ()

    @cached_property
    def facts(self) -> object:
        return dask.base.tokenize(self.function)

    def run(self, tile: Tile, values: np.ndarray) -> TileResult:
        no_layers = np.empty((0, tile.rows.size, tile.columns.size), np.float32)
        return TileResult(no_layers, sample=self.function(tile, values))


def is_large(raster: xr.DataArray) -> bool:
    """Whether its values, and the results of its tiles, are kept on disk."""
    return raster.nbytes > staging.IN_MEMORY_BYTES


class Engine(ExitStack):
    """Runs any number of passes over rasters, on this machine's threads or on one cluster.

    A large raster is read once and staged on disk, and each finished tile is saved there too. With
    an `output`, that is in OUTPUT.work, so a stopped run can go on. Without one it is in a
    temporary folder within `scratch`, or in memory for a cluster that may not see this disk.
    """

    def __init__(
        self,
        cluster: Cluster | None = None,
        progress: bool = False,
        output: Path | None = None,
        reads: Iterable[object] = (),
        scratch: PathLike | None = None,
    ) -> None:
        super().__init__()
        self.progress, self._cluster = progress, cluster or Cluster()
        self._output, self._reads, self._scratch = output, reads, scratch
        self._client: Any = None

    @property
    def has_cluster(self) -> bool:
        return bool(self._cluster.workers or self._cluster.scheduler or active_client())

    def label(self, text: str) -> str:
        """For a progress bar, which an empty label turns off."""
        return text if self.progress else ""

    def over_cells(
        self, raster: xr.DataArray, function: BlockFunction, label: str
    ) -> list[CellBlock]:
        """Call a function on each block of cells.

        The function is pickled, for workers and to recognize a stopped run's results. Make it a
        `partial` of a module's function, with small arguments.
        """
        job, side = _BlockJob(function), block_size(raster.shape)
        plan: Plan[TileJob] = Plan.over(job, Grid.of(raster), len(raster), {}, tile=side)
        (tiles,) = self._tiles(raster, [plan], label)
        return [
            CellBlock((plan.rows[i].windows, plan.columns[j].windows), tile.read)
            for (i, j), tile in zip(plan.tiles, tiles, strict=True)
        ]

    def gather(
        self, raster: xr.DataArray, plans: Sequence[Plan[TileJob]], label: str
    ) -> list[tuple[np.ndarray, Counter[str]]]:
        """Each job's layers as one stack, and its summed counts, from one pass over the raster."""
        results = []
        for plan, tiles in zip(plans, self._tiles(raster, plans, label), strict=True):
            counts, fitted = summed_counts(tiles), plan.job.fit([tile.sample for tile in tiles])
            stacks = {index: tiles.pop().stack for index in reversed(plan.tiles)}
            layers, fills = plan.finishing(fitted, stacks.pop, plan.tiles)
            in_threads(fills)
            results.append((layers, counts))
        return results

    def _tiles(
        self, raster: xr.DataArray, plans: Sequence[Plan[TileJob]], label: str
    ) -> list[list[Any]]:
        """For each plan, its tiles' `TileResult`s or `SavedTile`s."""
        label, task_bytes = self.label(label), max(plan.task_bytes for plan in plans)
        if self._client is None:
            self._client = self.enter_context(connect(self._cluster, task_bytes))
        client = self._client
        sees_disk = client is None or self._cluster.workers or self._output or self._scratch
        if is_large(raster) and sees_disk:
            values = lazy_values(raster, hashed=self._output is not None)
            staged = run_folder(self._work, fingerprint(values.name, values.chunks))
            graph = Graph(values, staged if raster.chunks or client else None)
            folders = [run_folder(self._work, fingerprint(values.name, p.facts)) for p in plans]
            return save_tiles(graph, plans, folders, client, label)
        graph, keys = Graph(lazy_values(raster), None), []
        for plan in plans:
            check_machines(plan.job, client)
            name = graph.add(plan, plan.tiles)
            keys += [(name, *index) for index in plan.tiles]
        with tqdm(desc=label, unit="tile", total=len(keys), disable=not label) as bar:
            tiles = iter(run_tasks(graph.whole(name), keys, client, bar, task_bytes))
        return [[next(tiles) for _ in plan.tiles] for plan in plans]

    @cached_property
    def _work(self) -> Path:
        if self._output is None:
            if self._scratch is not None:
                Path(self._scratch).mkdir(parents=True, exist_ok=True)
            folder = TemporaryDirectory(prefix="pm25map-", dir=self._scratch)
            return Path(self.enter_context(folder)).absolute()
        work = self.enter_context(workspace(self._output, self._reads))

        def discard_if_refused(_kind: object, error: BaseException | None, _trace: object) -> None:
            if isinstance(error, InputError):  # the same run would be refused again
                discard_others(work)

        self.push(discard_if_refused)
        return work
