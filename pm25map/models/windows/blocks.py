"""Cut a tile's windows and steps into blocks that fit a device, and leave out the quiet steps.

A step without an exceedance in a window adds nothing to its sums. In monthly records of PM2.5, a
window of 16 cells has an exceedance at under half of the steps.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pm25map.models.windows.kernels import ROUND
from pm25map.models.windows.windows import Windows
from pm25map.record.land import count_steps
from pm25map.record.ranks import Exceedances


class Sizes(NamedTuple):
    """How much work is done at once."""

    span: int
    """The cells across which a block's windows start. Wider blocks can skip fewer steps."""
    window_steps: int
    """The windows times the steps of a block. Each takes up to half a kilobyte."""
    steps: int
    """The most steps in a block, unless resamples need the whole record at once."""
    rows: int
    """The steps of windows that go through the body's network at once."""
    heads: int
    """The windows that go through the head at once."""
    resamples: int
    """The resamples of windows that are held at once."""

    def smaller(self) -> "Sizes":
        """After a device has run out of memory. Once `rows` is zero, nothing is left to try."""
        quarter = Sizes(*(max(size // 4, 1) for size in self))
        return quarter._replace(span=self.span, steps=self.steps, rows=self.rows // 4)


# On a CPU, larger pieces leave the cache, and smaller ones keep threads waiting for Python's lock.
# A block costs a GPU some hundreds of launches whatever its size. Its sizes are not yet measured:
# workflows/benchmark/gpu.py times the alternatives.
SIZES = {
    "cpu": Sizes(32, 400_000, 512, 8192, 1024, 64_000),
    "cuda": Sizes(256, 12_000_000, 100_000, 1 << 21, 1 << 16, 1 << 24),
}


class Group(NamedTuple):
    """Windows of a block that have about equally many steps with an exceedance."""

    windows: np.ndarray
    """Their numbers, along the block's (window rows, window columns)."""
    steps: np.ndarray
    """Shaped (windows, steps): each window's busy steps, and then quiet ones to fill the line."""

    def places(self, length: int) -> np.ndarray:
        """The same along (window rows, window columns, steps), for a block of this length."""
        return (self.windows[:, None] * length + self.steps).ravel()


class Block(NamedTuple):
    """A rectangle of windows, at some of the record's steps."""

    cells: tuple[slice, slice]
    steps: np.ndarray
    windows: Windows
    groups: list[Group]
    numbers: np.ndarray
    """The windows of all groups in turn."""
    lines: np.ndarray
    """The places of the same windows among the tile's wanted ones."""


def blocks_of(
    data: Exceedances, windows: Windows, wanted: np.ndarray, sizes: Sizes, whole_records: bool
) -> list[Block]:
    """Blocks that hold each wanted window's steps with an exceedance exactly once."""
    busy = windows.total(data.above.view(np.uint8)) > 0
    length, stride = busy.shape[-1], windows.stride
    lines = wanted.cumsum().reshape(wanted.shape) - 1
    longest = length if whole_records else min(length, sizes.steps, sizes.window_steps)
    held = sizes.window_steps // (3 if whole_records else 1)  # resamples keep thrice the terms
    side = min(sizes.span // stride, math.isqrt(held // longest))
    blocks = []
    for box in _rectangles(wanted, max(side, 1)):
        rows, columns = (slice(s.start * stride, (s.stop - 1) * stride + windows.size) for s in box)
        inner = Windows(data.land[rows, columns].shape, windows.size, stride)
        chosen, busy_here = wanted[box], busy[box][wanted[box]]
        active = np.flatnonzero(busy_here.any(axis=0))
        for steps in np.array_split(active, math.ceil(len(active) / longest)):
            groups = groups_of(np.flatnonzero(chosen), busy_here.take(steps, axis=1), sizes.rows)
            numbers = np.concatenate([group.windows for group in groups])
            places = lines[box].ravel()[numbers]
            blocks.append(Block((rows, columns), steps, inner, groups, numbers, places))
    return blocks


def groups_of(numbers: np.ndarray, busy: np.ndarray, size: int) -> list[Group]:
    """The windows with these numbers, in groups of about `size` steps in all.

    `busy` is shaped (windows, steps), and marks the steps with an exceedance.
    """
    counts = count_steps(busy)
    steps, left = (~busy).argsort(axis=1, kind="stable"), np.argsort(-counts, kind="stable")
    groups = []
    while left.size:
        longest = max(counts[left[0]], 1)
        count = max(size // longest, 1)
        if count > ROUND // 4:  # both are rounded, so that their product is round
            longest = min(math.ceil(longest / 4) * 4, busy.shape[1])
            count -= count % (ROUND // 4)
        members, left = np.split(left, [count])
        groups.append(Group(numbers[members], steps[members, :longest]))
    return groups


def _rectangles(wanted: np.ndarray, side: int) -> Iterator[tuple[slice, slice]]:
    """Equal rectangles of windows, up to about `side` across, each trimmed to the wanted ones.

    A thin strip at a tile's edge would cost nearly as much as a whole block.
    """
    height, width = (math.ceil(size / math.ceil(size / (1.15 * side))) for size in wanted.shape)
    for south in range(0, wanted.shape[0], height):
        for west in range(0, wanted.shape[1], width):
            rows, columns = np.nonzero(wanted[south : south + height, west : west + width])
            if rows.size:
                yield (
                    slice(south + rows.min(), south + rows.max() + 1),
                    slice(west + columns.min(), west + columns.max() + 1),
                )
