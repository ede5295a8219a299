"""Folders of unfinished work, which let a stopped run go on where it was."""

import hashlib
import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pm25map.errors import OutputError
from pm25map.io.files import refuse_inputs


def fingerprint(*facts: object) -> str:
    """A short name that changes whenever the `repr` of any of the facts does."""
    return hashlib.sha256(json.dumps(facts, default=repr).encode()).hexdigest()[:20]


@contextmanager
def workspace(output: Path, reads: Iterable[object] = (), *, keep: bool = False) -> Iterator[Path]:
    """Hold the folder OUTPUT.work for this run alone. It is deleted on success, or if empty."""
    folder = output.absolute().with_name(f"{output.name}.work")
    refuse_inputs([folder], reads)
    lock = FileLock(folder / "lock")
    if folder.exists() and not (folder.is_dir() and _is_ours(folder)):
        raise OutputError(f"{folder} is in the way of this run's work: move it, or rename OUTPUT.")
    try:
        folder.mkdir(exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout as error:
        raise OutputError(
            f"Another run is writing {output}: wait for it, or choose another name."
        ) from error
    except OSError as error:
        raise OutputError(
            f"Cannot write in {folder.parent} ({error.strerror}): choose another place."
        ) from error
    try:
        yield folder
        if not keep:
            discard_others(folder)
    finally:
        finished = not any(folder.glob("run-*"))
        if finished:
            with suppress(OSError):
                (folder / "lock").unlink()
        lock.release()
        if finished:
            with suppress(OSError):
                folder.rmdir()


def _is_ours(folder: Path) -> bool:
    return all(entry.name == "lock" or entry.name.startswith("run-") for entry in folder.iterdir())


def run_folder(work: Path, name: str) -> Path:
    """Where the work with this fingerprint is kept."""
    return work / f"run-{name}"


def discard_others(work: Path, *wanted: Path) -> None:
    """Remove what runs with other inputs or options left behind."""
    for folder in work.glob("run-*"):
        if folder not in wanted:
            shutil.rmtree(folder, ignore_errors=True)
