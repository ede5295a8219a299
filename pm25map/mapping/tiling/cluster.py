"""Run tasks on this machine's threads or on a dask.distributed cluster, with a progress bar."""

import logging
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.threaded
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from tqdm import tqdm

from pm25map.errors import InputError, Pm25mapError
from pm25map.estimator.device_names import device_kind
from pm25map.memory import reuse_freed_memory

_CONNECT_SECONDS = 10


def active_client() -> Any:
    """The current dask.distributed client, or None. Does not import that library for nothing."""
    try:
        return sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None


def local_cores() -> int:
    """How many tiles this process runs at once."""
    return dask.config.get("num_workers", CPU_COUNT)


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of a new local cluster, of a running scheduler, the active one, or None."""
    if workers is None and scheduler is None:
        yield active_client()
        return
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one: give only one.")
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if workers is not None:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.ERROR,
                memory_limit=0,
            )
            client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
            client.register_worker_callbacks(_set_up_worker)
        else:
            try:
                client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {scheduler}: start one with `dask scheduler`, "
                    "and give the address that it prints."
                ) from error
            stack.enter_context(client)
        yield client


def _set_up_worker(dask_worker: Any) -> None:
    """For each process of a local cluster, which are named 0, 1, ..., and any that replaces one."""
    from pm25map.estimator.devices import become_worker

    reuse_freed_memory()
    become_worker(int(dask_worker.name))


def check_device(job: object, client: Any) -> None:
    """Refuse a job's named GPU before any value is read, if it is of no use where tiles run."""
    name = getattr(job, "device", None)
    if device_kind(name) in ("auto", "cpu"):
        return
    if client is None and (refusal := _refusal(name)):
        raise InputError(refusal)
    for worker, refusal in ({} if client is None else client.run(_refusal, name)).items():
        if refusal:
            raise InputError(f"On the worker {worker}: {refusal}")


def _refusal(device: str | None) -> str | None:
    """As text, since a worker would log an error with its traceback."""
    from pm25map.estimator.devices import choose_device

    try:
        choose_device(device)
    except InputError as error:
        return str(error)
    return None


def run_tasks(graph: HighLevelGraph, keys: list[Any], client: Any, bar: tqdm) -> list[Any]:
    """Compute the keys, moving the bar on for each."""
    graph = graph.cull(set(keys))
    if client is None:
        wanted = set(keys)
        # A pool of our own is waited for after a failure, so no task outlives the folder's lock.
        with (
            ThreadPoolExecutor(local_cores()) as pool,
            Callback(posttask=lambda key, *_: bar.update() if key in wanted else None),
        ):
            return list(dask.threaded.get(graph, keys, pool=pool))
    from distributed import KilledWorker, as_completed
    from distributed.client import FutureCancelledError

    if not client.nthreads():
        bar.write("Waiting for a worker to join the scheduler.")
    futures = client.get(graph, keys, sync=False)
    try:
        for future in as_completed(futures, loop=client.loop):
            future.result()
            bar.update()
        return list(client.gather(futures))
    except (KilledWorker, FutureCancelledError) as error:
        raise Pm25mapError(
            "The cluster lost its scheduler, or several workers on one tile: see their logs, try "
            "a smaller --tile, and run again. Finished tiles are kept."
        ) from error
