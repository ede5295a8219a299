"""Temporary folders for the staged values of a lazy result, and when they are removed.

A graph gets its folder from one task, the lease, on which all that use the folder depend. In
this process the folder lasts as long as the graph does. A cluster runs on after the caller has
dropped the graph, so there it lasts as long as the scheduler needs the lease.
"""

import atexit
import shutil
import sys
import tempfile
import threading
import time
import uuid
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

_POLL_SECONDS = 0.1
_NOT_NEEDED = (None, "released", "forgotten", "erred")


class Scratch:
    """Calling it is the lease."""

    def __init__(self, parent: Path | None) -> None:
        base = Path(parent or tempfile.gettempdir()).absolute()
        self.folder = base / f"pm25map-{uuid.uuid4().hex}"
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        atexit.register(_remove_clusters, self.folder)  # a killed worker cannot

    def __call__(self) -> Path:
        try:
            worker = sys.modules["distributed"].get_worker()
        except (KeyError, ValueError):
            return self.folder
        own = self.folder.with_name(f"{self.folder.name}-{uuid.uuid4().hex[:8]}")
        own.mkdir(mode=0o700, parents=True)
        watched = worker, worker.get_current_task(), self.folder
        threading.Thread(target=_watch, args=watched, daemon=True).start()
        return own


def _of_clusters(folder: Path) -> list[Path]:
    return list(folder.parent.glob(f"{folder.name}-*"))


def _remove_clusters(folder: Path, folders: list[Path] | None = None) -> None:
    for own in _of_clusters(folder) if folders is None else folders:
        shutil.rmtree(own, ignore_errors=True)


def _watch(worker: Any, lease: str, folder: Path) -> None:
    from distributed.utils import sync

    async def state() -> str | None:
        return (await worker.scheduler.get_task_status(keys=[lease]))[lease]

    with suppress(OSError, RuntimeError):  # this worker is leaving, and the others may go on
        while True:
            made = _of_clusters(folder)  # first, so that none is of a later computation
            if sync(worker.loop, state) in _NOT_NEEDED:
                return _remove_clusters(folder, made)
            time.sleep(_POLL_SECONDS)
