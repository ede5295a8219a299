"""Turn chunks of steps into whole records: ranks need all of a cell's steps at once.

Each chunk of the raster is read once and becomes a piece, shaped (rows, columns, steps). Pieces
stay in memory for a small selection, and go to disk for a large one.
"""

import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path

import numpy as np

from pm25map.errors import OutputError
from pm25map.files import atomic

IN_MEMORY_BYTES = 128 << 20

Piece = np.ndarray | Path


def piece_path(folder: Path, index: tuple[int, ...]) -> Path:
    return folder / f"{'-'.join(map(str, index))}.npy"


def put(index: tuple[int, ...], folder: Path, chunk: np.ndarray) -> Path:
    path = piece_path(folder, index)
    if not path.exists():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if np.isnan(chunk).all():  # open sea: one cell stands for all
            chunk = chunk[:, :1, :1]
        with atomic(path, overwrite=True) as temporary:
            np.save(temporary, np.ascontiguousarray(hold(chunk)))
    return path


def hold(chunk: np.ndarray) -> np.ndarray:
    return chunk.transpose(1, 2, 0)


@dataclass(frozen=True)
class Cut:
    """The part of one spatial chunk that a tile needs, and its place in the tile."""

    source: tuple[slice, slice]
    target: tuple[slice, slice]


def cuts_of(
    rows: slice, columns: slice, chunks: Sequence[tuple[int, ...]]
) -> tuple[list[tuple[int, int]], list[Cut], tuple[int, int]]:
    """The spatial chunks that these cells touch, the cut of each, and the cells' shape."""
    parts = list(product(_overlaps(rows, chunks[0]), _overlaps(columns, chunks[1])))
    cuts = [Cut((y[1], x[1]), (y[2], x[2])) for y, x in parts]
    shape = rows.stop - rows.start, columns.stop - columns.start
    return [(y[0], x[0]) for y, x in parts], cuts, shape


def _overlaps(cells: slice, chunks: tuple[int, ...]) -> list[tuple[int, slice, slice]]:
    """Along one axis: each chunk that the cells touch, the part of it, and its place among them."""
    result, start = [], 0
    for number, size in enumerate(chunks):
        low, high = max(cells.start, start), min(cells.stop, start + size)
        if low < high:
            place = slice(low - cells.start, high - cells.start)
            result.append((number, slice(low - start, high - start), place))
        start += size
    return result


def gather(
    cuts: list[Cut], records: list[list[Piece]], shape: tuple[int, int, int], dtype: np.dtype
) -> np.ndarray:
    """A tile's values, from the pieces (in order of time) of each spatial chunk that it touches."""
    values = np.empty(shape, dtype)
    for cut, pieces in zip(cuts, records, strict=True):
        start = 0
        for piece in pieces:
            whole = _open(piece)
            part = whole if whole.shape[:2] == (1, 1) else whole[cut.source]
            values[*cut.target, start : start + part.shape[-1]] = part
            start += part.shape[-1]
    return values


@lru_cache(maxsize=4096)
def _layout(path: Path, _changed: int) -> tuple[tuple[int, ...], np.dtype, int]:
    """Each block of cells opens its pieces again, and `np.load` would add 3% to Asia's map."""
    stored = np.load(path, mmap_mode="r")
    return stored.shape, stored.dtype, stored.offset


def _open(piece: Piece) -> np.ndarray:
    if not isinstance(piece, Path):
        return piece
    try:
        shape, dtype, offset = _layout(piece, piece.stat().st_mtime_ns)
        with piece.open("rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.frombuffer(mapped, dtype, offset=offset).reshape(shape)
    except (OSError, ValueError, EOFError) as error:
        raise OutputError(
            f"Cannot read the staged file {piece}: every worker must see that folder. "
            "If they do, delete the folder and run again."
        ) from error
