"""Child processes, forked from a server that has loaded the libraries once for them all."""

import gc
import multiprocessing
import os
import runpy
import signal
import sys
from contextlib import contextmanager
from multiprocessing import forkserver

import dask

_CONTEXT = multiprocessing.get_context("forkserver")
_LOADED = ["distributed", "pm25map.models.mapping", "pm25map.models.windows.estimates"]


@contextmanager
def fork_server():
    """Serves `start`, and the workers of Dask's local clusters."""
    _CONTEXT.set_forkserver_preload(_LOADED)
    forkserver.ensure_running()
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield
    forkserver._forkserver._stop()  # waits for it, so that `time` counts its children's work


def start(module, *arguments):
    """Like `python -m module arguments`, without what it writes to stderr."""
    process = _CONTEXT.Process(target=_run, args=(module, *map(str, arguments)))
    process.start()
    return process


def _run(module, *arguments):
    gc.freeze()
    # A job in a shell's background inherits an ignored Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__", alter_sys=True)
