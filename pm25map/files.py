"""Write outputs so that nothing partial ever stands under their names."""

import glob
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from pm25map.errors import OutputError
from pm25map.options import named
from pm25map.provenance import refuse_inputs

PathLike = str | os.PathLike[str]

_LOCK = ".lock"
_STARTING_SECONDS = 60  # in which a run has surely taken its lock
_FORMATS = {
    "NetCDF": (".nc", ".nc4", ".cdf", ".netcdf"),
    "Zarr": (".zarr",),
    "JSON": (".json",),
    "an estimator": (".safetensors",),
    "GeoTIFF": (".tif", ".tiff", ".gtiff", ".cog"),
    "a figure": (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".html"),
    "a table": (".csv", ".xlsx", ".gpkg", ".geojson", ".shp", ".parquet"),
    "GRIB": (".grib", ".grib2", ".grb", ".grb2"),
    "an archive": (".zip", ".gz"),
    "a workflow": (".toml",),
}


def check_name(path: PathLike, *written: str) -> None:
    """Refuse a name whose ending promises another format than those that can be written."""
    suffix = Path(path).suffix.lower()
    promised = next((name for name, ends in _FORMATS.items() if suffix in ends), written[0])
    if promised not in written:
        export = ", and make GeoTIFFs of a map with `pm25map export`" * (promised == "GeoTIFF")
        raise OutputError(
            f"{path} is named as {promised}, but would be {written[0]}: end the name in "
            f"{' or '.join(_FORMATS[name][0] for name in written)}{export}."
        )


def is_zarr_store(path: Path) -> bool:
    return any((path / mark).exists() for mark in ("zarr.json", ".zgroup"))


def check_output(path: PathLike, overwrite: bool, reads: Iterable[object] = ()) -> Path:
    """Refuse, before any long work, an output that exists or has no place to go.

    `reads` holds all that the run reads, as paths or as objects read from files. No output may
    replace those, whatever `overwrite` says.
    """
    path = Path(path)
    refuse_inputs([path], reads)
    if os.path.lexists(path) and not overwrite:
        raise OutputError(
            f"{path} exists: choose another name, or replace it with {named('overwrite', True)}."
        )
    if path.is_dir() and not is_zarr_store(path):
        raise OutputError(f"{path} is a folder: give the name of a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(
            f"Cannot create the folder {path.parent} ({error.strerror}): choose another place."
        ) from error
    if not os.access(path.parent, os.W_OK):
        raise OutputError(
            f"Cannot write in {path.parent} (Permission denied): choose another place."
        )
    return path


def check_outputs(paths: Sequence[Path], overwrite: bool, reads: Iterable[object] = ()) -> None:
    """`check_output` for all of a run's files, with every refusal before any folder is made."""
    refuse_inputs(paths, reads)
    # GDAL leaves sidecars of its own, which say nothing without their files.
    paths = [path for path in paths if not path.name.endswith(".aux.xml")]
    taken = [path for path in paths if os.path.lexists(path)]
    if len(taken) > 1 and not overwrite:
        raise OutputError(
            f"{taken[0]} exists, and so do {len(taken) - 1} more outputs: "
            f"choose another folder, or replace them with {named('overwrite', True)}."
        )
    for path in [*taken, *paths]:
        check_output(path, overwrite)
    for path in paths:
        _discard_partial(path)


def _discard_partial(path: Path) -> None:
    """Remove what killed runs left of this output, and of those beside it that are named after it.

    A run that is still writing holds a lock. One killed amid a swap has moved its earlier file.
    """
    for folder in path.parent.glob(f".{glob.escape(path.stem)}*.{'[0-9a-f]' * 12}.part"):
        with suppress(OSError):  # which a lock's timeout is too
            has_output = any(entry.name != _LOCK for entry in folder.iterdir())
            if has_output or time.time() - folder.stat().st_mtime > _STARTING_SECONDS:
                with FileLock(folder / _LOCK, timeout=0):
                    for earlier in folder.glob("*.earlier"):
                        if not os.path.lexists(place := folder.with_name(earlier.stem)):
                            earlier.replace(place)
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic(
    path: PathLike, overwrite: bool, reads: Iterable[object] = (), *, durable: bool = True
) -> Iterator[Path]:
    """Give a temporary path beside `path`, and move it (a file or a Zarr store) there at last.

    Only a `durable` file is sure to be whole after a power cut.
    """
    path = check_output(path, overwrite, reads)
    folder = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.part")
    lock = FileLock(folder / _LOCK)
    try:
        # Not mkdtemp: on Windows, files keep its owner-only rights when they are moved out.
        folder.mkdir()
        if durable:  # the others are many, and go with their work folder
            _discard_partial(path)
            with suppress(OSError, NotImplementedError):  # not every file system has locks
                lock.acquire(timeout=0)
        temporary = folder / path.name
        yield temporary
        if durable and temporary.is_file():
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
        lock.release()
        shutil.rmtree(folder, ignore_errors=True)


def write_json(content: object, path: PathLike, overwrite: bool) -> None:
    """With null for a number that could not be worked out, since JSON has no NaN."""
    plain = json.loads(json.dumps(content), parse_constant=lambda _: None)
    with atomic(path, overwrite) as temporary:
        temporary.write_text(json.dumps(plain, indent=2) + "\n")


def _swap(new: Path, path: Path, aside: Path) -> None:
    """Folders cannot be replaced in one step: move the earlier one aside, and back on failure."""
    try:
        path.replace(aside)
        new.replace(path)
    finally:
        if not path.exists():
            aside.replace(path)
