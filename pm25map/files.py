"""Write outputs so that nothing partial ever stands under their names."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pm25map.errors import OutputError
from pm25map.provenance import refuse_inputs

PathLike = str | os.PathLike[str]


def is_zarr_store(path: Path) -> bool:
    return any((path / mark).exists() for mark in ("zarr.json", ".zgroup"))


def check_output(path: PathLike, overwrite: bool, reads: Iterable[object] = ()) -> Path:
    """Refuse, before any long work, an output that exists or has no place to go.

    `reads` holds all that the run reads, as paths or as objects read from files. No output may
    replace those, whatever `overwrite` says.
    """
    path = Path(path)
    refuse_inputs(path, reads)
    if os.path.lexists(path) and not overwrite:
        raise OutputError(f"{path} exists: choose another name, or replace it with --overwrite.")
    if path.is_dir() and not is_zarr_store(path):
        raise OutputError(f"{path} is a folder: give the name of a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(
            f"Cannot create the folder {path.parent} ({error.strerror}): choose another place."
        ) from error
    return path


@contextmanager
def atomic(path: PathLike, overwrite: bool, reads: Iterable[object] = ()) -> Iterator[Path]:
    """Give a temporary path beside `path`, and move it (a file or a Zarr store) there at last."""
    path = check_output(path, overwrite, reads)
    folder = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.part")
    try:
        # Not mkdtemp: on Windows, files keep its owner-only rights when they are moved out.
        folder.mkdir()
        temporary = folder / path.name
        yield temporary
        if temporary.is_file():
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        check_output(path, overwrite)
        if path.is_dir() or (temporary.is_dir() and path.exists()):
            _swap(temporary, path, folder / f"{path.name}.earlier")
        else:
            temporary.replace(path)
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(
            f"Cannot write {path} ({error.strerror or error}): "
            "free some space or choose another place, then run again."
        ) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _swap(new: Path, path: Path, aside: Path) -> None:
    """Folders cannot be replaced in one step: move the earlier one aside, and back on failure."""
    try:
        path.replace(aside)
        new.replace(path)
    finally:
        if not path.exists():
            aside.replace(path)
