"""Run tiles in forks of the command's process, when all their values are in its memory.

A tile makes thousands of short calls to numpy, and threads wait for the interpreter's lock after
many of them. On two cores forks do the tiles of the paper-size map in 0.87 of the threads' time.
"""

import ctypes
import os
import signal
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import get_context
from typing import Any

import dask.local
from dask.highlevelgraph import HighLevelGraph
from tqdm import tqdm

from pm25map.errors import Pm25mapError
from pm25map.estimator.device_names import expects_gpu
from pm25map.mapping.tiling.cluster import local_cores

_PR_SET_PDEATHSIG = 1
_allowed = False
_graph: HighLevelGraph


def allow() -> None:
    """For a command's own process on Linux. A library cannot know that forking is safe."""
    global _allowed
    _allowed = True


def can_run(jobs: Iterable[object]) -> bool:
    """CUDA does not survive a fork."""
    devices = (getattr(job, "device", "cpu") for job in jobs)
    return _allowed and local_cores() > 1 and not any(map(expects_gpu, devices))


def run(graph: HighLevelGraph, groups: Sequence[list[Any]], bar: tqdm) -> None:
    """Compute each group of keys in one of the forks, for what its tasks write.

    The graph must read no file that is open already, since forks would share their place in it.
    """
    count = max(min(local_cores(), len(groups)), 1)
    pool = ProcessPoolExecutor(count, get_context("fork"), _start, (graph, os.getpid()))
    try:
        for done in as_completed([pool.submit(_compute, keys) for keys in groups]):
            bar.update(done.result())
    except BrokenProcessPool as error:
        raise Pm25mapError(
            "A process that ran tiles was killed, perhaps for lack of memory: run again with a "
            "smaller --tile, or with DASK_NUM_WORKERS=1. Finished tiles are kept."
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)


def _start(graph: HighLevelGraph, parent: int) -> None:
    global _graph
    _graph = graph
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops the work
    # A fork that outlived a killed run would hold its lock for ever.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)  # OpenMP would wait for threads that only the parent has


def _compute(keys: list[Any]) -> int:
    dask.local.get_sync(_graph.cull(set(keys)), keys)
    return len(keys)
