"""Find the files that the user named, tell their formats from their first bytes, and open them."""

import glob
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pm25map.argument_types import PathLike
from pm25map.errors import InputError
from pm25map.io.files import is_zarr_store
from pm25map.raster.names import with_stack
from pm25map.raster.netcdf import SUFFIXES, open_netcdf, read_deflated, zipped_members
from pm25map.raster.variables import STACK, Header, Variable, check_axes, naming

_GRIB_START = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)  # it may follow a bulletin's heading
_DAMAGE = (OSError, RuntimeError, ValueError, KeyError, zipfile.BadZipFile, zlib.error)
_SIGNATURES = {
    "NetCDF": (b"CDF", b"\x89HDF"),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "ZIP": (b"PK\3\4",),
}
_RAW_ZARR: dict[str, Any] = {"consolidated": False, "decode_cf": False}

Inputs = PathLike | Iterable[PathLike]
_SUFFIXES = (*SUFFIXES, ".tif", ".tiff", ".zarr", ".grib", ".grib2", ".grb", ".grb2")
_SIDECARS = (".aux.xml", ".aux.json", ".ovr", ".msk", ".tfw", ".tifw", ".wld", ".prj", ".idx")


@dataclass(frozen=True)
class Location:
    """A file, a Zarr store or a member of a ZIP file. The path is absolute.

    `sidecars` are other files that are read with it.
    """

    path: Path
    format: str
    member: str | None = None
    sidecars: tuple[Path, ...] = ()

    def __str__(self) -> str:
        return f"{self.path.name}/{self.member}" if self.member else self.path.name

    @property
    def full_path(self) -> Path:
        """The path in which to look for a date."""
        return self.path / (self.member or "")

    @contextmanager
    def open(self, values_only: bool = False) -> Iterator[Header]:
        """The raw variables. Every failure in the block is reported with the file's name."""
        with _reading(str(self), self.format):
            if self.format == "NetCDF":
                with open_netcdf(self.path, self.member) as header:
                    yield with_stack(header)
            elif self.format == "GeoTIFF":
                from pm25map.raster.tiff import open_tiff

                with open_tiff(self.path, values_only) as header:
                    yield header
            elif self.format == "GRIB":
                from pm25map.raster.grib import open_grib

                yield open_grib(self.path)
            else:
                yield with_stack(_zarr_header(self.path))

    def read(
        self, name: str, shape: tuple[int, ...], boxes: list[tuple[slice, ...]]
    ) -> list[np.ndarray]:
        """The raw values in boxes of a variable that had this shape when it was scanned."""
        arrays = []
        for box in boxes if self.format == "NetCDF" and not self.member else ():
            if (values := read_deflated(self.path, name, shape, box)) is None:
                break
            arrays.append(values)
        if len(arrays) == len(boxes):
            return arrays
        with self.open(values_only=True) as header:
            variable = header.variables.get(name)
            if variable is None or variable.shape != shape:
                raise InputError("it has changed since it was opened: run again.")
            return arrays + [variable.read(box) for box in boxes[len(arrays) :]]


@dataclass(frozen=True, eq=False)
class InMemory:
    """An array or a Dataset that is read in the same way as a file. Messages call it `name`."""

    data: xr.DataArray | xr.Dataset
    name: str
    full_path = None

    def __str__(self) -> str:
        return self.name

    @contextmanager
    def open(self) -> Iterator[Header]:
        data = self.data
        is_array = isinstance(data, xr.DataArray)
        given = {STACK: data.variable, **data.coords.variables} if is_array else data.variables
        variables = {str(name): Variable.of(variable) for name, variable in given.items()}
        with naming(self.name):
            yield Header(variables, data.attrs, is_array)

    def read(
        self, name: str, shape: tuple[int, ...], boxes: list[tuple[slice, ...]]
    ) -> list[np.ndarray]:
        with self.open() as header:
            return [header.variables[name].read(box) for box in boxes]


def locate(path: Path) -> list[Location]:
    """What there is to read at an absolute path."""
    kind = format_of(path)
    with _reading(path.name, kind or "a file"):
        if kind is None and not path.stat().st_size:
            raise InputError("it is empty: download it again, or leave it out.")
        if kind is None:
            raise InputError("it is not NetCDF, GeoTIFF, GRIB or Zarr: convert it or leave it out.")
        if kind == "ZIP":
            return [Location(path, "NetCDF", member) for member in zipped_members(path)]
        if kind == "GeoTIFF":
            from pm25map.raster.tiff import check_tiff

            return [Location(path, kind, sidecars=check_tiff(path))]
        return [Location(path, kind)]


def format_of(path: Path) -> str | None:
    """The name of a file's format, from its first bytes, or None if it is not one that is read."""
    if path.is_dir():
        return "Zarr" if is_zarr_store(path) else None
    with _reading(path.name, "a file"), path.open("rb") as file:
        start = file.read(128)
    kinds = (kind for kind, marks in _SIGNATURES.items() if start.startswith(marks))
    return next(kinds, "GRIB" if _GRIB_START.search(start) else None)


def open_zarr(path: Path, decode_cf: bool = True) -> xr.Dataset:
    return xr.open_dataset(path, engine="zarr", consolidated=False, decode_cf=decode_cf)


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """Turn the errors of the format's library into an InputError that names the file."""
    with naming(name):
        try:
            yield
        except InputError:
            raise
        except (PermissionError, FileNotFoundError) as error:
            raise InputError(f"it cannot be opened ({error.strerror}): check the path.") from error
        except _DAMAGE as error:
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:100]
            raise InputError(
                f"it is truncated or damaged, and cannot be read as {kind} ({cause}): "
                "download it again, or leave it out."
            ) from error


def _zarr_header(path: Path) -> Header:
    import zarr

    root = zarr.open_group(path, mode="r", use_consolidated=False)
    # xarray reads the coordinates of a group as it opens it, so their sizes are checked first.
    for name, member in root.members(max_depth=None):
        if isinstance(member, zarr.Array) and member.ndim == 1:
            check_axes({name: member.shape[0]})
    variables = {}
    for group, data in xr.open_groups(path, engine="zarr", **_RAW_ZARR).items():
        for key, variable in data.variables.items():
            variables[f"{group}/{key}".lstrip("/")] = Variable.of(variable)
    return Header(variables, root.attrs.asdict())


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
