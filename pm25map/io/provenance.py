"""Which files an object was read from, so that no output can replace one of them."""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pm25map.errors import OutputError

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
    holders = {_identity(up): path for own, path in folders.items() for up in (own, *own.parents)}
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
