"""Run tasks on this machine's threads or on a Dask cluster, as far as cores and memory allow."""

import logging
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import dask
import dask.threaded
import psutil
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from pm25map.engine.allocator import reuse_freed_memory
from pm25map.engine.options import Cluster
from pm25map.engine.plan import TileJob
from pm25map.errors import InputError, Pm25mapError, notice
from pm25map.options import named, names_flags, naming_flags

THREAD_BYTES, WORKER_BYTES = 250_000_000, 600_000_000
"""The least memory of a thread, and of a worker, which has its own copy of the libraries."""
_GROUPS, _OWN_GROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_memory() -> int:
    """The bytes that this process may still take, within any limit of its container or job."""
    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(limit - used for limit in _group_limits())])


def _group_limits() -> Iterator[int]:
    """Those of Linux's control groups, of either version, from this process's own to the root."""
    for line in _OWN_GROUP.read_text().splitlines() if _OWN_GROUP.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers == "" or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (innermost := Path(group.lstrip("/")), *innermost.parents):
                with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    yield int((_GROUPS / controllers / folder / name).read_text())


def count_threads(task_bytes: int = 0) -> int:
    """Dask's `num_workers` if it is set; else one per core, as far as memory allows."""
    fitting = available_memory() // max(task_bytes, THREAD_BYTES)
    return dask.config.get("num_workers", None) or max(min(CPU_COUNT, fitting), 1)


def count_workers(asked: int, task_bytes: int = 0) -> tuple[int, int]:
    """How many of the local workers that were asked for fit, and the bytes that each may take."""
    memory, each = available_memory(), WORKER_BYTES + max(task_bytes - THREAD_BYTES, 0)
    count = max(min(asked, memory // each), 1)
    if count < asked:
        notice(
            f"Starting {count} of the {asked} workers: each needs {each / 1e9:.1f} GB, and "
            f"{memory / 1e9:.1f} GB are available."
        )
    return count, max(memory // count, each)


class SharedLimit:
    """Holds a setting of the whole process from the start of the first task to the end of the last.

    `apply` makes the setting, and returns the function that undoes it.
    """

    def __init__(self, apply: Callable[[], Callable[[], object]]) -> None:
        self._apply, self._lock, self._tasks, self._undo = apply, threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._tasks:
                self._undo.callback(self._apply())
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._undo.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


one_blas_thread = SharedLimit(lambda: _blas().limit(limits=1).restore_original_limits)
"""Tasks run side by side, and the threads of numpy's matrix products would multiply with them."""


Result = TypeVar("Result")

_CONNECT_SECONDS = 10
_worker: int | None = None


def active_client() -> Any:
    """The current dask.distributed client, or None. Does not import that library for nothing."""
    try:
        return sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None


def worker_number() -> int | None:
    """This process's place among the workers of a local cluster, if it is one."""
    return _worker


@contextmanager
def connect(where: Cluster, task_bytes: int = 0) -> Iterator[Any]:
    """A client of a new local cluster, of a running scheduler, the active one, or None."""
    workers, scheduler = where.workers, where.scheduler
    if workers is None and scheduler is None:
        yield active_client()
        return
    if workers is not None and scheduler is not None:
        raise InputError(
            f"{named('workers')} starts a cluster and {named('scheduler')} joins one: give only "
            "one."
        )
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if workers is not None:
            count, limit = count_workers(workers, task_bytes)
            # Most of a worker's memory is not Dask's to free, so a paused one would wait for ever.
            stack.enter_context(dask.config.set({"distributed.worker.memory.pause": False}))
            cluster = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.ERROR,
                memory_limit=limit,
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
    global _worker
    _worker = int(dask_worker.name)
    reuse_freed_memory()


def check_machines(job: TileJob, client: Any) -> None:
    """Try the job's `requirement` wherever its tiles will run, before any value is read."""
    if job.requirement is None:
        return
    if client is None:
        return job.requirement()
    for worker, refusal in client.run(_refusal, job.requirement, names_flags()).items():
        if refusal:
            raise InputError(f"On the worker {worker}: {refusal}")


def _refusal(requirement: Callable[[], None], flags: bool) -> str | None:
    """As text, since a worker would log an error with its traceback."""
    try:
        with naming_flags(flags):
            requirement()
    except InputError as error:
        return str(error)
    return None


def in_threads(calls: Iterable[Callable[[], Result]], label: str = "") -> list[Result]:
    """The results of calls that share this process's memory. A `label` brings a progress bar."""
    if len(calls := list(calls)) == 1:
        with one_blas_thread():
            return [calls[0]()]
    tasks: dict[Any, Any] = {("call", number): (call,) for number, call in enumerate(calls)}
    with tqdm(desc=label, total=len(tasks), disable=not label) as bar, one_blas_thread():
        return run_tasks(HighLevelGraph.from_collections("call", tasks), list(tasks), None, bar)


def run_tasks(
    graph: HighLevelGraph, keys: list[Any], client: Any, bar: tqdm, task_bytes: int = 0
) -> list[Any]:
    """Compute the keys, moving the bar on for each."""
    graph = graph.cull(set(keys))
    if client is None:
        wanted = set(keys)
        # A pool of our own is waited for after a failure, so no task outlives the folder's lock.
        # The limit on BLAS is set and lifted here: from the pool's threads it does not always hold.
        with (
            one_blas_thread(),
            ThreadPoolExecutor(count_threads(task_bytes)) as pool,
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
            f"a smaller {named('tile')}, and run again. Finished tiles are kept."
        ) from error
