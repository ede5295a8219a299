"""Which windows and cells belong to each tile: slice arithmetic, with no data."""

import math
from dataclasses import dataclass, replace
from functools import partial

from pm25map.errors import InputError
from pm25map.options import named

MAX_TILE_BYTES = 2 << 30
_AUTOMATIC_TILE_BYTES = 256 << 20
_BYTES_PER_VALUE = 32  # the copies made while ranking
_SPAN = 32  # cells
_FEW_TILES = 2000
_SHORT_RECORD = 500  # steps


@dataclass(frozen=True)
class Span:
    """A tile along one axis."""

    windows: slice
    cells: slice
    """All that its windows cover, halo included."""
    own: int
    """How many of those cells, from the first, no later tile has."""

    @property
    def size(self) -> int:
        return self.windows.stop - self.windows.start

    @property
    def inner(self) -> slice:
        """For a job on single cells: the tile's own, among those of it and its halo."""
        return slice(self.windows.start - self.cells.start, self.windows.stop - self.cells.start)

    def with_halo(self, halo: int, cells: int) -> "Span":
        """Also so many cells on each side, as far as an axis of `cells` has them."""
        wider = slice(max(self.cells.start - halo, 0), min(self.cells.stop + halo, cells))
        return replace(self, cells=wider)


def spans(cells: int, window: int, stride: int, tile: int) -> list[Span]:
    """Cut an axis into tiles of at most `tile` windows."""
    count, result = (cells - window) // stride + 1, []
    for first in range(0, count, tile):
        stop = min(first + tile, count)
        covered = slice(first * stride, (stop - 1) * stride + window)
        end = covered.stop if stop == count else min(covered.stop, stop * stride)
        result.append(Span(slice(first, stop), covered, end - covered.start))
    return result


def tile_bytes(shape: tuple[int, ...], window: int, stride: int, tile: int) -> int:
    steps, rows, columns = shape
    side = (tile - 1) * stride + window
    return min(side, rows) * min(side, columns) * steps * _BYTES_PER_VALUE


def block_size(shape: tuple[int, ...], halo: int = 0) -> int:
    """Cells along the side of a block, for work on single cells.

    Over Asia, blocks of 32 x 32 spend 0.5 s more on Python's calls than blocks of 64 x 64, but for
    a long record they save much memory.
    """
    return tile_size(shape, 1 + 2 * halo, 1, None, 64 if shape[0] <= _SHORT_RECORD else 32)


def tile_size(
    shape: tuple[int, ...], window: int, stride: int, tile: int | None, span: int = _SPAN
) -> int:
    """Windows along a tile's side: the user's choice, checked, or one that suits the raster.

    That is about `span` cells or a multiple, where memory allows.
    """
    steps, rows, columns = shape
    memory = partial(tile_bytes, shape, window, stride)
    if tile is None:
        # Small tiles balance the work; huge rasters get larger ones to keep the graph small.
        blocks = math.ceil(math.sqrt(rows * columns / _FEW_TILES) / span)
        tile = max(blocks * span // stride, 1)
        while tile > 1 and memory(tile) > max(_AUTOMATIC_TILE_BYTES, min(2 * memory(1), 1 << 30)):
            tile = tile * 3 // 4
    if memory(tile) > MAX_TILE_BYTES:
        remedy = (
            f"use a smaller {named('tile')}"
            if tile > 1
            else f"use a smaller {named('window')}, or {named('time')}"
        )
        raise InputError(
            f"A tile of {tile} x {tile} windows and {steps:,} steps needs "
            f"{memory(tile) / 2**30:.1f} GiB; the limit is {MAX_TILE_BYTES >> 30} GiB: {remedy}."
        )
    return tile
