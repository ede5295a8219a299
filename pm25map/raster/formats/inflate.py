"""A faster way to read deflated NetCDF 4 variables.

The netCDF library inflates chunks slowly and under its lock. Here only fetching the compressed
bytes is locked, and ISA-L inflates them, in as many threads as there are tasks.

Measured on the 300 ACAG files for Asia, in one thread: 1.0 s of CPU time to read them, against
2.1 s through the library.
"""

import math
import os
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib

from pm25map.raster.formats.netcdf import LOCK

SMALLEST_CHUNK = 2**16
"""Bytes. With smaller chunks, a loop in Python costs more than it saves."""

_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE
_DAMAGED: Any = isal_zlib.error


def read_deflated(
    path: Path, name: str, shape: tuple[int, ...], box: tuple[slice, ...]
) -> np.ndarray | None:
    """The raw values in a box, or None for anything unusual, damage included."""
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
        chunks, dtype = settings.get_chunk(), data.dtype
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
