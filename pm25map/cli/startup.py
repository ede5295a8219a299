"""Start and end quickly, by settings of the whole process that a library may not make."""

import atexit
import gc
import importlib
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from pm25map.errors import Pm25mapError
from pm25map.memory import reuse_freed_memory
from pm25map.options import take
from pm25map.raster.selection import Selection


@contextmanager
def importing() -> Iterator[None]:
    """Libraries make a million lasting objects as they load, which the garbage collector would
    otherwise search again and again, and once more at exit."""
    reuse_freed_memory()
    fresh = "torch" not in sys.modules
    gc.disable()
    try:
        yield
    finally:
        if fresh:
            gc.freeze()
        gc.enable()


def run_and_leave(command: Callable[[], object]) -> None:
    """Run a command. If it succeeds, end the process once all exit handlers have run: taking
    torch and the other libraries apart, object by object, would add 4% to India's map."""
    atexit.register(_leave)  # the first to be registered is the last to run
    succeeded = False
    try:
        command()
    except SystemExit as end:
        succeeded = not end.code
        raise
    finally:
        if not succeeded:
            atexit.unregister(_leave)


def _leave() -> None:
    with suppress(OSError, AttributeError, ValueError):  # Python's own exit reports those
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)


def open_while_loading(inputs: Sequence[str], options: dict[str, Any], module: str) -> Any:
    """Open the raster that these options select, and take them out. Meanwhile import the module and
    torch, which keeps only one core busy.

    On two cores, opening the files in a forked process takes a tenth off India's map, and
    reading them there 5% more.
    """
    with importing():
        import_dask_arrays()
        from pm25map.mapping.tiling import forks
        from pm25map.mapping.tiling.staging import read_if_quick
        from pm25map.raster.reading import open_raster

    opened = partial(open_raster, inputs, **take(options, Selection))
    # A fork has none of its parent's other threads, and would wait for ever on a pool of them.
    fresh = "torch" not in sys.modules and threading.active_count() == 1
    if sys.platform != "linux" or not fresh or len(os.sched_getaffinity(0)) < 2:
        raster = opened()
        _load(module)
        return raster
    forks.allow()
    on_cluster = options.get("workers") or options.get("scheduler")
    return _forked(opened if on_cluster else lambda: read_if_quick(opened()), module)


def import_dask_arrays() -> None:
    """Where Dask finds scipy, it loads its sparse arrays and Fourier transforms. No command gives
    Dask either, and they take a twentieth of a map's time, so scipy is hidden for a moment."""
    if "scipy" in sys.modules:
        return
    sys.modules["scipy"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("dask.array")
    finally:
        del sys.modules["scipy"]


def _forked(work: Callable[[], object], module: str) -> object:
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.close(reader)
            with open(writer, "wb") as pipe:
                pipe.write(_outcome(work))
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        _load(module)
        answer = pipe.read()
    with suppress(ChildProcessError):
        os.waitpid(child, 0)
    # After anything but a result or a refusal, the work is done again here, to fail in the open.
    outcome = pickle.loads(answer) if answer else work()
    if isinstance(outcome, Pm25mapError):
        raise outcome
    return outcome


def _outcome(work: Callable[[], object]) -> bytes:
    try:
        return pickle.dumps(work(), pickle.HIGHEST_PROTOCOL)
    except Pm25mapError as error:
        return pickle.dumps(error)


def _load(module: str) -> None:
    with importing():
        for name in (module, "pm25map.mapping.window_estimates"):
            importlib.import_module(name)
