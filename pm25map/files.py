"""Write outputs so that nothing partial ever stands under their names."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pm25map.errors import OutputError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse, before any long work, an output that exists or has no place to go."""
    path = Path(path)
    if os.path.lexists(path) and not overwrite:
        raise OutputError(f"{path} exists: choose another name, or replace it with --overwrite.")
    if path.is_dir() and not any((path / mark).exists() for mark in ("zarr.json", ".zgroup")):
        raise OutputError(f"{path} is a folder: give the name of a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(
            f"Cannot create the folder {path.parent} ({error.strerror}): choose another place."
        ) from error
    return path


@contextmanager
def atomic(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Give a temporary path beside `path`, and move it (a file or a Zarr store) there at last."""
    path = check_output(path, overwrite)
    folder = None
    try:
        folder = Path(tempfile.mkdtemp(prefix=f".{path.name}.", suffix=".part", dir=path.parent))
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
        if folder:
            shutil.rmtree(folder, ignore_errors=True)


def _swap(new: Path, path: Path, aside: Path) -> None:
    """Folders cannot be replaced in one step: move the earlier one aside, and back on failure."""
    try:
        path.replace(aside)
        new.replace(path)
    finally:
        if not path.exists():
            aside.replace(path)
