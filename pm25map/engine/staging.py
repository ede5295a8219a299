"""Turn chunks of steps into whole records: ranks need all of a cell's steps at once.

Each chunk of the raster is read once and becomes a piece. For a small selection, a piece is the
chunk itself, in memory. For a large one it is a file, which holds a header and then square patches
of cells. A patch leaves out the cells that have no value, and is read with one call.

Temporary folders for the staged values of a lazy map, and when they are deleted.
"""

import atexit
import shutil
import sys
import tempfile
import uuid
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dask.array.core import normalize_chunks, slices_from_chunks
from isal.isal_zlib import crc32

from pm25map.errors import OutputError
from pm25map.io.files import atomic

IN_MEMORY_BYTES = 128 << 20
_PATCH = 32  # cells along a side

Piece = np.ndarray | Path


class _Header(NamedTuple):
    """A staged file starts with these three arrays, in numpy's format."""

    shape: np.ndarray
    """The steps, rows and columns of the chunk."""
    ends: np.ndarray
    """Where each patch ends, in bytes from the first one's start. A patch is a byte for each cell,
    which says whether it is kept, and then the kept cells' values, shaped (cells, steps)."""
    checksum: np.ndarray


def piece_path(folder: Path, index: tuple[int, ...]) -> Path:
    return folder / f"{'-'.join(map(str, index))}.piece"


def put(index: tuple[int, ...], folder: Path, chunk: np.ndarray) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    has_value = ~np.isnan(np.fmax.reduce(chunk, axis=0))
    patches, checksum = [], 0
    for cells in slices_from_chunks(_patch_sizes(*has_value.shape)):
        kept = has_value[cells]
        values = chunk[:, *cells][:, kept].T.tobytes() if kept.any() else b""
        patches.append(kept.tobytes() + values)
        checksum = crc32(patches[-1], checksum)
    header = _Header(np.array(chunk.shape), np.cumsum([*map(len, patches)]), np.array(checksum))
    # The checksum is tested before a later run uses the file, so nothing waits for the disk.
    path = piece_path(folder, index)
    with atomic(path, overwrite=True, durable=False) as temporary, temporary.open("wb") as file:
        for part in header:
            np.save(file, part)
        file.writelines(patches)
    return path


def is_whole(path: Path) -> bool:
    """Whether an earlier run has staged this piece, and it is undamaged."""
    try:
        header, start = _header(path, path.stat().st_mtime_ns)
        return crc32(memoryview(path.read_bytes())[start:]) == header.checksum
    except (OSError, ValueError, EOFError):
        return False


def _patch_sizes(rows: int, columns: int) -> tuple[tuple[int, ...], ...]:
    return normalize_chunks(_PATCH, (int(rows), int(columns)))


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
    values = np.full(shape, np.nan, dtype)
    for cut, pieces in zip(cuts, records, strict=True):
        unfilled = values[cut.target]
        for piece in pieces:
            if isinstance(piece, Path):
                steps = _read_into(unfilled, piece, *cut.source)
            else:
                steps = len(piece)
                unfilled[..., :steps] = piece[:, *cut.source].transpose(1, 2, 0)
            unfilled = unfilled[..., steps:]
    return values


@lru_cache(maxsize=4096)
def _header(path: Path, _modified: int) -> tuple[_Header, int]:
    """A file's header, and its size in bytes. Each block of cells opens its pieces again."""
    with path.open("rb") as file:
        return _Header(*(np.load(file) for _ in range(3))), file.tell()


@lru_cache(maxsize=64)
def _patches_in(
    rows: range, columns: range, shape: tuple[int, int]
) -> list[tuple[int, tuple[int, int], Cut]]:
    """The number, the shape and the cut of each patch that holds some of these cells."""
    heights, widths = sizes = _patch_sizes(*shape)
    indices, cuts, _ = cuts_of(
        slice(rows.start, rows.stop), slice(columns.start, columns.stop), sizes
    )
    return [
        (i * len(widths) + j, (heights[i], widths[j]), cut)
        for (i, j), cut in zip(indices, cuts, strict=True)
    ]


def _read_into(values: np.ndarray, path: Path, rows: slice, columns: slice) -> int:
    """Copy some cells of a staged piece to the first steps of `values`, which is shaped (rows,
    columns, steps), and give the number of those steps. Cells that it left out stay as they are."""
    spans = range(rows.start, rows.stop), range(columns.start, columns.stop)
    try:
        header, first = _header(path, path.stat().st_mtime_ns)
        steps, *shape = header.shape.tolist()
        with path.open("rb", buffering=0) as file:
            for number, (height, width), cut in _patches_in(*spans, tuple(shape)):
                start = header.ends[number - 1] if number else 0
                if (size := header.ends[number] - start) == height * width:
                    continue
                file.seek(first + start)
                stored = file.read(size)
                kept = np.frombuffer(stored, bool, height * width).reshape(height, width)
                records = np.frombuffer(stored, values.dtype, offset=kept.size).reshape(-1, steps)
                if (wanted := kept[cut.source]).size < kept.size:
                    records = records[kept.cumsum().reshape(kept.shape)[cut.source][wanted] - 1]
                values[*cut.target, :steps][wanted] = records
    except (OSError, ValueError, EOFError) as error:
        raise OutputError(
            f"Cannot read the staged file {path}: every worker must see that folder. "
            "If they do, delete the folder and run again."
        ) from error
    return steps


class Scratch:
    """A temporary folder that is deleted when no task needs it any more.

    It is called as a task, on which all tasks that use the folder depend. In this process the
    folder lasts as long as the graph does. A cluster may go on after the caller has dropped the
    graph, so it gets a second folder, which lasts until its scheduler releases that task.
    """

    def __init__(self, parent: Path | None) -> None:
        base = Path(parent or tempfile.gettempdir()).absolute()
        self.folder = base / f"pm25map-{uuid.uuid4().hex}"
        self._cluster_folder = self.folder.with_suffix(".cluster")
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        # In case the scheduler is killed, or cannot see this disk.
        atexit.register(shutil.rmtree, self._cluster_folder, ignore_errors=True)

    def __call__(self) -> Path:
        try:
            distributed = sys.modules["distributed"]
            task = distributed.get_worker().get_current_task()
        except (KeyError, ValueError):
            return self.folder
        distributed.get_client().run_on_scheduler(_delete_on_release, task, self._cluster_folder)
        return self._cluster_folder


def _delete_on_release(task: str, folder: Path, dask_scheduler: Any) -> None:
    from distributed import SchedulerPlugin

    class DeleteFolder(SchedulerPlugin):
        def transition(self, key: Any, *_: Any, **__: Any) -> None:
            state = dask_scheduler.tasks.get(task)
            # A task whose worker died is released too, but others then still wait for it.
            if key == task and (state is None or not state.waiters):
                dask_scheduler.remove_plugin(task)
                shutil.rmtree(folder, ignore_errors=True)

    dask_scheduler.add_plugin(DeleteFolder(), name=task, idempotent=True)
