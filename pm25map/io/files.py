"""Write outputs safely: never over an input, and whole and together or not at all."""

import glob
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from typing import Any

from filelock import FileLock

from pm25map.argument_types import PathLike
from pm25map.errors import InputError, OutputError
from pm25map.options import named

_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")


class Traced(str):
    """Text that remembers files. As an attribute's value it follows an array through xarray's
    operations, copies and pickles, and is stored as the plain text alone."""

    files: tuple[Path, ...]

    def __new__(cls, text: str, *sources: object) -> "Traced":
        traced = super().__new__(cls, text)
        traced.files = files_behind(*sources)
        return traced


def files_behind(*sources: object) -> tuple[Path, ...]:
    """The files that paths, globs, arrays, maps, tables, estimators, figures or lists read."""
    return tuple(dict.fromkeys(path for source in sources for path in _files(source)))


def _files(source: Any) -> Iterator[Path]:
    if isinstance(source, Traced):
        yield from source.files
    elif isinstance(source, str | os.PathLike):
        name = os.path.expanduser(source)
        matches = [] if os.path.lexists(name) else glob.glob(name, recursive=True)
        yield from (Path(match).absolute() for match in sorted(matches) or [name])
    elif isinstance(source, list | tuple):
        yield from files_behind(*source)
    elif isinstance(getattr(source, "attrs", None), Mapping):
        yield from files_behind(*(v for v in source.attrs.values() if isinstance(v, Traced)))
        if hasattr(source, "data_vars"):
            # A map that is wholly in memory reads nothing, and may be written over its own file.
            lazy = [v for v in source.data_vars.values() if not v.variable._in_memory]
            yield from files_behind(*lazy, source.encoding.get("source") if lazy else None)
        elif hasattr(source, "encoding"):  # an array that xarray opened by itself
            yield from _files(source.encoding.get("source"))
    else:
        yield from getattr(source, "files_read", ())


def refuse_inputs(outputs: Iterable[Path], sources: Iterable[object]) -> None:
    """Refuse an output that is a file of the sources, under any name, or holds or lies in one."""
    files: dict[tuple[int, int] | None, Path] = {}
    folders = {}
    for path in files_behind(*sources):
        parts = [path.with_suffix(end) for end in _SHAPEFILE] if path.suffix == ".shp" else [path]
        files |= dict.fromkeys(map(_identity, parts), path)
        folders[Path(os.path.realpath(path)).parent] = path
    holders = {
        _identity(up): path for folder, path in folders.items() for up in (folder, *folder.parents)
    }
    for output in outputs:
        real = Path(os.path.realpath(output))
        cases = [("is", files, real), ("holds", holders, real)]
        for relation, known, place in [
            *cases,
            *(("lies inside", files, up) for up in real.parents),
        ]:
            if (identity := _identity(place)) and identity in known:
                raise OutputError(
                    f"{output} {relation} the input {known[identity].name}, which would be lost "
                    "or changed: write the output somewhere else."
                )


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for all names of a file: links, and other letter cases where those are equal."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


_LOCK, _MOVES, _EARLIER = ".lock", ".moves.json", ".earlier"
_STARTING_SECONDS = 60  # a run takes its lock within this time of making its folder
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
        export = (
            ", and make GeoTIFFs of a map with `pm25map export`" if promised == "GeoTIFF" else ""
        )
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
    recover(paths)
    paths = [path for path in paths if not _is_sidecar(path)]
    taken = [path for path in paths if os.path.lexists(path)]
    if len(taken) > 1 and not overwrite:
        raise OutputError(
            f"{taken[0]} exists, and so do {len(taken) - 1} more outputs: "
            f"choose another folder, or replace them with {named('overwrite', True)}."
        )
    for path in [*taken, *paths]:
        check_output(path, overwrite)


def _is_sidecar(path: Path) -> bool:
    """GDAL leaves such files beside GeoTIFFs. They hold no data, so they may be replaced."""
    return path.name.endswith(".aux.xml")


def recover(paths: Iterable[Path]) -> None:
    """Undo and remove what killed runs left of these outputs, and of those named after them.

    A run that is still writing holds a lock.
    """
    for parent, stem in {(path.parent, path.stem) for path in paths}:
        for folder in parent.glob(f".{glob.escape(stem)}*.{'[0-9a-f]' * 12}.part"):
            with suppress(OSError):  # also a lock's timeout, which means that the run is alive
                has_output = any(entry.name != _LOCK for entry in folder.iterdir())
                if has_output or time.time() - folder.stat().st_mtime > _STARTING_SECONDS:
                    with FileLock(folder / _LOCK, timeout=0):
                        _discard(folder)


def _discard(staging: Path) -> None:
    """Remove a staging folder. If its files were being moved out, first undo those moves."""
    if (moves := staging / _MOVES).exists():
        for name, modified in json.loads(moves.read_text()).items():
            moved = staging.with_name(name)
            is_ours = moved.exists() and moved.stat().st_mtime_ns == modified
            if is_ours and not (staging / name).exists():
                moved.replace(staging / name)
        for earlier in staging.glob(f"*{_EARLIER}"):
            if not os.path.lexists(place := staging.with_name(earlier.stem)):
                earlier.replace(place)
        moves.unlink()
    shutil.rmtree(staging, ignore_errors=True)


class _Staging:
    """A hidden folder in which outputs wait until all of them are written."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths
        self.folder = paths[0].with_name(f".{paths[0].name}.{uuid.uuid4().hex[:12]}.part")
        self.lock = FileLock(self.folder / _LOCK)

    @cached_property
    def opened(self) -> Path:
        """The folder, which is made only when the first file is written."""
        # Not mkdtemp: on Windows, files keep its owner-only rights when they are moved out.
        self.folder.mkdir()
        with suppress(OSError, NotImplementedError):  # not every file system has locks
            self.lock.acquire(timeout=0)
        return self.folder

    def publish(self, overwrite: bool) -> None:
        """Move the outputs into place. Earlier ones go first, so that the two are never mixed."""
        staged = {path: self.folder / path.name for path in self.paths}
        staged = {path: new for path, new in staged.items() if new.exists()}
        for path in staged:
            check_output(path, overwrite or _is_sidecar(path))
        if len(self.paths) == 1 and not any(map(Path.is_dir, [*staged, *staged.values()])):
            for path, new in staged.items():  # one file is replaced in one step
                new.replace(path)
            return
        moves = {path.name: new.stat().st_mtime_ns for path, new in staged.items()}
        (draft := self.folder / f"{_MOVES}.draft").write_text(json.dumps(moves))
        draft.replace(self.folder / _MOVES)
        for path in filter(os.path.lexists, self.paths):
            path.replace(self.folder / (path.name + _EARLIER))
        for path, new in reversed(staged.items()):  # the result's own file comes last
            new.replace(path)
        (self.folder / _MOVES).unlink()


_staging: ContextVar[_Staging | None] = ContextVar("staging", default=None)


@contextmanager
def together(paths: Sequence[Path], overwrite: bool) -> Iterator[None]:
    """Hold back what `atomic` writes to these paths, which share a folder, until the block ends.

    They then all take their places, and an earlier file that was not written again is removed.
    After an error nothing has changed; after a kill, `recover` sees to that.
    """
    enclosing = _staging.get()
    if not paths or (enclosing and set(paths) <= set(enclosing.paths)):
        yield
        return
    recover(paths)
    token = _staging.set(staging := _Staging(paths))
    try:
        yield
        with _explaining(paths[0]):
            staging.publish(overwrite)
    finally:
        _staging.reset(token)
        try:
            _discard(staging.folder)
        finally:
            staging.lock.release()
        shutil.rmtree(staging.folder, ignore_errors=True)  # Windows keeps a lock that is held


@contextmanager
def atomic(
    path: PathLike, overwrite: bool, reads: Iterable[object] = (), *, durable: bool = True
) -> Iterator[Path]:
    """Give a temporary path beside `path`, and move it (a file or a Zarr store) there at last.

    Only a `durable` file is sure to be whole after a power cut.
    """
    path = check_output(path, overwrite, reads)
    if not durable:  # a tile of unfinished work: what a kill leaves is deleted with its folder
        temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.{path.name}")
        try:
            with _explaining(path):
                yield temporary
                temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        return
    with together([path], overwrite), _explaining(path):
        staging = _staging.get()
        assert staging
        yield (temporary := staging.opened / path.name)
        if temporary.is_file():
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(
            f"Cannot write {path} ({error.strerror or error}): "
            "free some space or choose another place, then run again."
        ) from error


def write_json(content: object, path: PathLike, overwrite: bool) -> None:
    """NaN is written as null, since JSON has no NaN."""
    plain = json.loads(json.dumps(content), parse_constant=lambda _: None)
    with atomic(path, overwrite) as temporary:
        temporary.write_text(json.dumps(plain, indent=2) + "\n")


def read_json(path: PathLike) -> dict[str, Any]:
    """A result that `write_json` stored."""
    try:
        return dict(json.loads(Path(path).expanduser().read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is no result in JSON ({error}): check the path.") from error
