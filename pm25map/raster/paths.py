"""From what the user typed to a list of files, and a fingerprint of them."""

import glob
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from pm25map.errors import InputError
from pm25map.files import PathLike
from pm25map.raster.formats.location import format_of
from pm25map.raster.formats.netcdf import SUFFIXES

Inputs = PathLike | Iterable[PathLike]
_SUFFIXES = (*SUFFIXES, ".tif", ".tiff", ".zarr", ".grib", ".grib2", ".grb", ".grb2")
_SIDECARS = (".aux.xml", ".aux.json", ".ovr", ".msk", ".tfw", ".tifw", ".wld", ".prj", ".idx")


def expand(inputs: Inputs, in_folder: Callable[[Path], list[Path]] | None = None) -> list[Path]:
    """Absolute paths of the files and Zarr stores, each once, in the natural order of names."""
    paths: list[Path] = []
    for given in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        text = os.path.expanduser(given)
        matches = [text] if os.path.exists(text) else glob.glob(text, recursive=True)
        if not matches:
            raise InputError(f"{text} does not exist or matches no file: check the path.")
        for path in (Path(match).absolute() for match in matches):
            is_folder = path.is_dir() and not format_of(path)
            paths += (in_folder or _in_folder)(path) if is_folder else [path]
    paths = [path for path in paths if not path.name.lower().endswith(_SIDECARS)] or paths
    if not paths:
        raise InputError("No input was given: name a file, a folder or a glob.")
    return sorted({os.path.realpath(path): path for path in paths}.values(), key=_natural)


def describe(paths: list[Path]) -> str:
    """A short text that names the files."""
    if len(paths) <= 2:
        return ", ".join(path.name for path in paths)
    return f"{len(paths)} files, {paths[0].name} to {paths[-1].name}"


def stamps(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    """Path, size and time of change of each file, and of every file inside a store."""
    files = [f for path in paths for f in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    return [(os.path.realpath(f), (stat := f.stat()).st_size, stat.st_mtime_ns) for f in files]


def _in_folder(folder: Path) -> list[Path]:
    """The rasters in a folder or, if it has none, in the folders just below (one a year, say)."""
    for pattern in ("[!.]*", "[!.]*/[!.]*"):
        if rasters := [path for path in folder.glob(pattern) if _is_raster(path)]:
            return rasters
    raise InputError(
        f"{folder} holds no .nc, .tif, .grib or .zarr files: check the path, or name the files."
    )


def _is_raster(path: Path) -> bool:
    """Whether a file has a raster's suffix, or is named like WRF's output, which has none."""
    wrf = re.fullmatch(r"wrfout_d\d\d_[\d_:-]+", path.name)
    return path.suffix.lower() in _SUFFIXES or bool(wrf)


def _natural(path: Path) -> list[str | int]:
    """A sort key that puts step2 before step10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]
