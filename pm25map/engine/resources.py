"""How many threads and workers this machine's cores and memory allow."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import dask
import psutil
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from pm25map.errors import notice

THREAD_BYTES, WORKER_BYTES = 250_000_000, 600_000_000
"""What each needs at least. A worker also holds its own copy of the libraries."""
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
            for folder in (own := Path(group.lstrip("/")), *own.parents):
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
