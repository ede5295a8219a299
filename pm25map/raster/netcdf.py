"""NetCDF 3 and 4, also from inside ZIP files."""

import math
import os
import zipfile
from collections import UserDict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numpy as np
import xarray as xr
from isal import isal_zlib
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from pm25map.errors import InputError
from pm25map.raster.variables import Header, Variable

LOCK: Any = NETCDF4_PYTHON_LOCK
"""The library is not thread-safe. This is the lock that xarray's own calls take."""

SUFFIXES = (".nc", ".nc4", ".nc3", ".cdf", ".netcdf", ".h5", ".hdf5", ".he5", ".ncf")
LARGEST_ZIPPED = 256 * 2**20

SMALLEST_CHUNK = 2**16
"""Bytes. With smaller chunks, a loop in Python costs more than it saves."""

_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE
_DAMAGED: Any = isal_zlib.error


@contextmanager
def open_netcdf(path: Path, member: str | None) -> Iterator[Header]:
    memory = _unzip(path, member, path.stat().st_mtime_ns) if member else None
    with LOCK, netCDF4.Dataset(os.fspath(path), memory=memory) as dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        if dataset.data_model.startswith("NETCDF3"):
            size = len(memory) if memory else path.stat().st_size
            if size < _least_size(dataset):  # the library would read the lost part as zeros
                raise InputError("it is truncated: download it again.")
        variables = {name: _describe(v) for name, v in _walk(dataset, "")}
        yield Header(variables, _Attributes(dataset))


def has_text_variables(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, locking=False) as file:
        return any(getattr(variable, "dtype", None) == np.object_ for variable in file.values())


def load_copy(path: Path, **decoding: Any) -> xr.Dataset:
    """Read a whole file by way of a copy in memory.

    HDF5 shares its state among all that have one file open. Reading a text variable through a
    second handle, and closing that, leaves a dangling pointer on which Python later crashes.
    """
    with LOCK:
        file = netCDF4.Dataset(path.name, memory=path.read_bytes())
    with xr.open_dataset(xr.backends.NetCDF4DataStore(file), **decoding) as dataset:
        return dataset.load()


def zipped_members(path: Path) -> list[str]:
    """The NetCDF files in a ZIP file. Each is unpacked in memory, so it must be small."""
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.infolist()
            if member.filename.lower().endswith(SUFFIXES) and Path(member.filename).name[0] != "."
        ]
    if not members or max(member.file_size for member in members) > LARGEST_ZIPPED:
        raise InputError(
            f"it is a ZIP file, and not one of NetCDF files under {LARGEST_ZIPPED >> 20} MB each: "
            "unzip it and give the files inside."
        )
    return [member.filename for member in members]


@lru_cache(maxsize=1)
def _unzip(path: Path, member: str, changed: int) -> bytes:
    """The bytes of a member. The time when the archive `changed` is only a key of the cache."""
    with zipfile.ZipFile(path) as archive:
        return archive.read(member)


class _Attributes(UserDict[str, Any]):
    """A file's global attributes, read on first use. This saves 5% of opening ACAG's files."""

    def __init__(self, dataset: netCDF4.Dataset) -> None:
        self._dataset = dataset

    @cached_property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        return self._dataset.__dict__


def _walk(group: netCDF4.Dataset, prefix: str) -> Iterator[tuple[str, netCDF4.Variable]]:
    for name, variable in group.variables.items():
        yield prefix + name, variable
    for name, inner in group.groups.items():
        yield from _walk(inner, f"{prefix}{name}/")


def _describe(variable: netCDF4.Variable) -> Variable:
    def read(key: Any) -> np.ndarray:
        try:
            return np.asarray(variable[key])
        except RuntimeError as error:
            if "filter" not in str(error).lower():
                raise
            raise InputError(
                "it is compressed with an HDF5 filter that the netCDF library lacks, such as LZF: "
                "write it again with zlib, which h5py calls gzip."
            ) from error

    chunks = variable.chunking()
    return Variable(
        variable.dimensions,
        variable.shape,
        variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object),
        variable.__dict__,
        read,
        tuple(chunks) if isinstance(chunks, list) else None,
    )


def _least_size(dataset: netCDF4.Dataset) -> int:
    """The bytes that the header and the values of a classic file take at least."""

    def padded(size: int) -> int:
        return 4 * math.ceil(size / 4)

    def attributes(owner: Any) -> int:
        return sum(
            12 + padded(len(name)) + padded(len(v) if isinstance(v, str) else np.asarray(v).nbytes)
            for name, v in owner.__dict__.items()
        )

    size = 32 + attributes(dataset) + sum(8 + padded(len(name)) for name in dataset.dimensions)
    for name, variable in dataset.variables.items():
        size += 28 + padded(len(name)) + 4 * variable.ndim + attributes(variable)
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size


def read_deflated(
    path: Path, name: str, shape: tuple[int, ...], box: tuple[slice, ...]
) -> np.ndarray | None:
    """The raw values in a box of a deflated NetCDF 4 variable, or None for anything unusual, damage
    included.

    The netCDF library inflates chunks slowly and under its lock. Here only fetching the compressed
    bytes is locked, and ISA-L inflates them, in as many threads as there are tasks. Measured on the
    300 ACAG files for Asia, in one thread: 1.0 s of CPU time, against 2.1 s through the library.
    """
    with LOCK:
        fetched = _fetch(path, name, shape, box)
    if fetched is None:
        return None
    dtype, chunks, shuffled, stored = fetched
    size = math.prod(chunks) * dtype.itemsize
    try:
        values = np.empty([s.stop - s.start for s in box], dtype)
        for corner, (skipped_filters, packed) in stored.items():
            if skipped_filters:
                return None
            inside, place = _overlap(corner, chunks, box)
            plain = isal_zlib.decompress(packed, bufsize=size)
            if shuffled:  # all first bytes, then all second bytes, and so on
                planes = np.frombuffer(plain, np.uint8).reshape(dtype.itemsize, *chunks)
                target = values[..., None].view(np.uint8)
                for byte, plane in enumerate(planes):
                    target[..., byte][place] = plane[inside]
            elif len(stored) == 1:  # decoding makes a copy anyway
                return np.frombuffer(plain, dtype).reshape(chunks)[inside]
            else:
                values[place] = np.frombuffer(plain, dtype).reshape(chunks)[inside]
    except (ValueError, _DAMAGED):
        return None
    return values


def _fetch(
    path: Path, name: str, shape: tuple[int, ...], box: tuple[slice, ...]
) -> tuple[np.dtype, tuple[int, ...], bool, dict[tuple[int, ...], tuple[int, bytes]]] | None:
    """The type, the chunks' shape, whether they are shuffled, and those that the box touches.

    h5py's low-level calls spare much of its time per file. The file closes as this returns.
    """
    try:
        file = h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY)
        data = h5py.h5d.open(file, name.encode())
        settings = data.get_create_plist()
        filters = [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]
        if filters not in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) or data.shape != shape:
            return None
        chunks = settings.get_chunk()
        dtype = data.dtype
        if math.prod(chunks) * dtype.itemsize < SMALLEST_CHUNK:
            return None
        starts = [range(s.start // n * n, s.stop, n) for s, n in zip(box, chunks, strict=True)]
        stored = {corner: data.read_direct_chunk(corner) for corner in product(*starts)}
    except (OSError, RuntimeError, KeyError, ValueError):
        return None
    return dtype, chunks, _SHUFFLE in filters, stored


def _overlap(
    corner: tuple[int, ...], chunks: tuple[int, ...], box: tuple[slice, ...]
) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """What a chunk and the box share, counted from the chunk's corner and from the box's."""
    inside, place = [], []
    for start, size, span in zip(corner, chunks, box, strict=True):
        low, high = max(start, span.start), min(start + size, span.stop)
        inside.append(slice(low - start, high - start))
        place.append(slice(low - span.start, high - span.start))
    return tuple(inside), tuple(place)


def holds_time_series(path: Path) -> bool:
    """Whether a file holds series at stations, and not a grid."""
    try:
        with LOCK, netCDF4.Dataset(path) as file:
            if file.get_variables_by_attributes(cf_role="timeseries_id"):
                return True
            feature = str(getattr(file, "featureType", "")).lower()
            return feature == "timeseries" or bool({"site", "station"} & {*file.dimensions})
    except OSError:
        return False
