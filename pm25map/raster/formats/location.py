"""Tell a file's format from its first bytes, and open it."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from pm25map.errors import InputError
from pm25map.files import is_zarr_store
from pm25map.raster.bands import with_stack
from pm25map.raster.formats.grib_messages import GRIB_START
from pm25map.raster.formats.inflate import read_deflated
from pm25map.raster.formats.netcdf import open_netcdf, zipped_members
from pm25map.raster.formats.zarr_store import zarr_header
from pm25map.raster.variables import Header, naming

_SIGNATURES = {
    "NetCDF": (b"CDF", b"\x89HDF"),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "ZIP": (b"PK\3\4",),
}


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

    @contextmanager
    def open(self, values_only: bool = False) -> Iterator[Header]:
        """The raw variables. Every failure in the block is reported with the file's name."""
        with _reading(str(self), self.format):
            if self.format == "NetCDF":
                with open_netcdf(self.path, self.member) as header:
                    yield with_stack(header)
            elif self.format == "GeoTIFF":
                from pm25map.raster.formats.tiff import open_tiff

                with open_tiff(self.path, values_only) as header:
                    yield header
            elif self.format == "GRIB":
                from pm25map.raster.formats.grib import open_grib

                yield open_grib(self.path)
            else:
                yield with_stack(zarr_header(self.path))

    def read(
        self, name: str, shape: tuple[int, ...], boxes: list[tuple[slice, ...]]
    ) -> list[np.ndarray]:
        """The raw values in boxes of a variable that had this shape when it was scanned."""
        found = []
        for box in boxes if self.format == "NetCDF" and not self.member else ():
            if (values := read_deflated(self.path, name, shape, box)) is None:
                break
            found.append(values)
        if len(found) == len(boxes):
            return found
        with self.open(values_only=True) as header:
            variable = header.variables.get(name)
            if variable is None or variable.shape != shape:
                raise InputError("it has changed since it was opened: run again.")
            return found + [variable.read(box) for box in boxes[len(found) :]]


def locate(path: Path) -> list[Location]:
    """What there is to read at an absolute path."""
    kind = format_of(path)
    with _reading(path.name, kind or "a file"):
        if kind is None:
            if not path.stat().st_size:
                raise InputError("it is empty: download it again, or leave it out.")
            raise InputError(
                "it is not NetCDF, GeoTIFF, GRIB or Zarr: convert it, or leave it out."
            )
        if kind == "ZIP":
            return [Location(path, "NetCDF", member) for member in zipped_members(path)]
        if kind == "GeoTIFF":
            from pm25map.raster.formats.tiff import check_tiff

            return [Location(path, kind, sidecars=check_tiff(path))]
        return [Location(path, kind)]


def format_of(path: Path) -> str | None:
    if path.is_dir():
        return "Zarr" if is_zarr_store(path) else None
    with _reading(path.name, "a file"), path.open("rb") as file:
        start = file.read(128)
    kinds = (kind for kind, marks in _SIGNATURES.items() if start.startswith(marks))
    return next(kinds, "GRIB" if GRIB_START.search(start) else None)


def open_zarr(path: Path, decode_cf: bool = True) -> xr.Dataset:
    return xr.open_dataset(path, engine="zarr", consolidated=False, decode_cf=decode_cf)


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    with naming(name):
        try:
            yield
        except InputError:
            raise
        except (PermissionError, FileNotFoundError) as error:
            raise InputError(f"it cannot be opened ({error.strerror}): check the path.") from error
        except (
            OSError,
            RuntimeError,
            ValueError,
            KeyError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:100]
            raise InputError(
                f"it is truncated or damaged, and cannot be read as {kind} ({cause}): "
                "download it again, or leave it out."
            ) from error
