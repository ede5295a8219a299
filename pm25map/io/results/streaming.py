"""Write a lazy dataset piece by piece.

Pieces are computed by whichever scheduler is active and written by this process alone, so that
workers need neither a lock nor a shared disk. All variables of a piece are computed together,
because they come from the same tasks.
"""

import errno
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import dask.array
import h5py
import netCDF4
import numpy as np
import xarray as xr
from isal import isal_zlib

from pm25map.engine.cluster import in_threads
from pm25map.engine.lazy import with_fits_computed
from pm25map.raster.assembly import group_chunks
from pm25map.raster.grid import Grid
from pm25map.raster.netcdf import LOCK

PIECE_BYTES = 128 * 2**20
STORED_CHUNK = 256

Dims = tuple[str, str]


def pieces(ds: xr.Dataset, dims: Dims) -> Iterator[tuple[dict[str, slice], xr.Dataset]]:
    """Computed boxes of the gridded variables. No dask chunk is cut, so none is computed twice."""
    ds = ds[_gridded(ds, dims)]
    # A map that fits in one piece has its tiles computed once. Otherwise, small pieces save memory.
    limit = PIECE_BYTES if ds.nbytes <= PIECE_BYTES else PIECE_BYTES // 4
    cells = max(limit * math.prod(ds.sizes[dim] for dim in dims) // max(ds.nbytes, 1), 1)
    lazy = [variable for variable in ds.data_vars.values() if variable.chunks]
    y, x = (
        np.repeat(np.arange(len(lazy[0].chunksizes[dim])), lazy[0].chunksizes[dim])
        if lazy
        else np.arange(ds.sizes[dim]) // STORED_CHUNK
        for dim in dims
    )
    columns = group_chunks(x, cells // np.bincount(y).max())
    rows = group_chunks(y, cells // max(span.stop - span.start for span in columns))
    if len(rows) * len(columns) > 1:
        ds = with_fits_computed(ds)
    for spans in product(rows, columns):
        box = dict(zip(dims, spans, strict=True))
        yield box, ds.isel(box).compute()


def stream_netcdf(ds: xr.Dataset, dims: Dims, path: Path) -> None:
    names = _gridded(ds, dims)
    frame = ds.drop_vars(names).reset_coords().compute()
    with disk_errors(), _closing(netCDF4.Dataset, path, "w") as file:
        # to_netcdf does the same, but first spends 0.2 s on importing dask.distributed.
        encoding = {dim: {"_FillValue": None} for dim in dims}
        frame.dump_to_store(xr.backends.NetCDF4DataStore(file), encoding=encoding)
        with LOCK:
            for name in names:
                _create(file, name, ds[name])
    for box, piece in pieces(ds, dims):
        corners = {
            name: [box.get(str(d), slice(0)).start or 0 for d in ds[name].dims] for name in names
        }
        parts = in_threads(
            partial(_deflate, piece[name].values, corners[name], ds[name]) for name in names
        )
        with disk_errors(), _closing(h5py.File, path, "r+") as file, LOCK:
            for name, chunks in zip(names, parts, strict=True):
                stored = file[name]
                for place, content in chunks:
                    if isinstance(content, bytes):
                        stored.id.write_direct_chunk(tuple(s.start for s in place), content)
                    else:
                        stored[place] = content


@contextmanager
def _closing(opener: Callable[..., Any], path: Path, mode: str) -> Iterator[Any]:
    """An open file. If the block fails, its error is not hidden by another one from closing."""
    with LOCK:
        file = opener(path, mode)
    try:
        yield file
    except BaseException:
        with suppress(RuntimeError, OSError), LOCK:
            file.close()
        raise
    with LOCK:
        file.close()


def _deflate(
    values: np.ndarray, corner: list[int], variable: xr.DataArray
) -> list[tuple[tuple[slice, ...], bytes | np.ndarray]]:
    """Cut a box of a variable at the edges of its stored chunks, and compress the whole chunks.

    HDF5 would compress them in one thread, at a sixth of ISA-L's speed. Chunks that the box covers
    only in part are returned as arrays, for HDF5 to compress.
    """
    sizes, parts = _chunks(variable), []
    edges = [
        [start, *range((start // size + 1) * size, start + length, size), start + length]
        for start, length, size in zip(corner, values.shape, sizes, strict=True)
    ]
    for spans in product(*map(pairwise, edges)):
        low, high = np.transpose(spans)
        content: Any = values[*map(slice, low - corner, high - corner)]
        if not (low % sizes).any() and (high == np.minimum(low + sizes, variable.shape)).all():
            chunk = np.zeros(sizes, variable.dtype)
            chunk[*map(slice, content.shape)] = content
            shuffled = chunk.reshape(-1, 1).view(np.uint8).T.tobytes()
            content = isal_zlib.compress(shuffled, 1)
        parts.append((tuple(slice(*span) for span in spans), content))
    return parts


def stream_zarr(ds: xr.Dataset, dims: Dims, path: Path) -> None:
    template = ds.copy()
    # Older GDALs, such as QGIS 3.22's, ignore a Zarr store's CF grid mapping and read this alone.
    for_gdal = {"_CRS": {"wkt": Grid.of(ds).wkt}}
    for name in _gridded(ds, dims):
        empty = dask.array.empty(ds[name].shape, dtype=ds[name].dtype, chunks=_chunks(ds[name]))
        template[name] = ds[name].copy(data=empty).assign_attrs(for_gdal)
    options: dict[str, Any] = {"zarr_format": 2, "consolidated": True}
    template.to_zarr(path, compute=False, **options)
    for box, piece in pieces(ds, dims):
        piece.drop_vars(list(piece.coords)).to_zarr(path, region=box, **options)


def _gridded(ds: xr.Dataset, dims: Dims) -> list[str]:
    return [str(name) for name, variable in ds.data_vars.items() if {*dims} <= {*variable.dims}]


def _chunks(variable: xr.DataArray) -> list[int]:
    return [1] * (variable.ndim - 2) + [min(size, STORED_CHUNK) for size in variable.shape[-2:]]


def _create(file: netCDF4.Dataset, name: str, variable: xr.DataArray) -> None:
    for dim, size in variable.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(str(dim), size)
    stored = file.createVariable(
        name,
        variable.dtype,
        tuple(map(str, variable.dims)),
        compression="zlib",
        complevel=1,
        shuffle=True,
        chunksizes=_chunks(variable),
        fill_value=np.nan if variable.dtype.kind == "f" else False,
    )
    attrs = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
    stored.setncatts(attrs | {"coordinates": "spatial_ref"})


@contextmanager
def disk_errors() -> Iterator[None]:
    """The netCDF library reports a full disk as a RuntimeError of its own."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(errno.EIO, f"{error}; the disk may be full") from error
