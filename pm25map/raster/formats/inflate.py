"""A faster way to read deflated NetCDF 4 variables.

The netCDF library inflates chunks slowly and under its lock. Here only fetching the compressed
bytes is locked, and ISA-L inflates them, in as many threads as there are tasks.

Measured on the 300 ACAG files for Asia, in one thread: 2.1 s of CPU time to read them, against
3.5 s through the library.
"""

import math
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
    try:
        with LOCK, h5py.File(path, "r") as file:
            data = file[name]
            settings = data.id.get_create_plist()
            filters = [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]
            if filters not in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) or data.shape != shape:
                return None
            chunks, dtype = data.chunks, data.dtype
            size = math.prod(chunks) * dtype.itemsize
            if size < SMALLEST_CHUNK:
                return None
            starts = [range(s.start // n * n, s.stop, n) for s, n in zip(box, chunks, strict=True)]
            stored = {corner: data.id.read_direct_chunk(corner) for corner in product(*starts)}
        values = np.empty([s.stop - s.start for s in box], dtype)
        for corner, (skipped_filters, packed) in stored.items():
            if skipped_filters:
                return None
            inside, place = _overlap(corner, chunks, box)
            plain = isal_zlib.decompress(packed, bufsize=size)
            if _SHUFFLE in filters:  # all first bytes, then all second bytes, and so on
                planes = np.frombuffer(plain, np.uint8).reshape(dtype.itemsize, *chunks)
                target = values[..., None].view(np.uint8)
                for byte, plane in enumerate(planes):
                    target[..., byte][place] = plane[inside]
            else:
                values[place] = np.frombuffer(plain, dtype).reshape(chunks)[inside]
    except (OSError, RuntimeError, KeyError, ValueError, _DAMAGED):
        return None
    return values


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
