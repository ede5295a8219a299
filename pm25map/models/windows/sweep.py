"""Run a network over every window of a tile, doing the work that windows share only once.

The CPU computes the windows' conditions, and cuts the tile into blocks that fit the device. The
device then turns the scores into layers. Meanwhile other threads can prepare other tiles.

A step without an exceedance in a window, a quiet step, adds nothing to its sums and is left out. In
monthly records of PM2.5, a window of 16 cells is quiet at over half of the steps.
"""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from pm25map.errors import InputError, Pm25mapError
from pm25map.models.windows.bodies import ThinBody
from pm25map.models.windows.bootstrap import influence, spread
from pm25map.models.windows.conditions import context
from pm25map.models.windows.devices import (
    TOLERANCE,
    exclusive_use,
    is_out_of_memory,
    largest_difference,
)
from pm25map.models.windows.kernels import ROUND, take_steps
from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.network import Network, read_out
from pm25map.models.windows.window_means import signed_scores, step_inputs, window_means
from pm25map.models.windows.windows import Windows
from pm25map.options import named
from pm25map.record.land import count_steps
from pm25map.record.ranks import Exceedances

Layers = dict[str, np.ndarray]

_COPIES: WeakKeyDictionary[Network, dict[torch.device, Network]] = WeakKeyDictionary()


class Sizes(NamedTuple):
    """How much work is done at once."""

    span: int
    """The width of a block, in cells at which windows start. Wider blocks skip fewer steps."""
    window_steps: int
    """The windows times the steps of a block. Each takes up to half a kilobyte."""
    steps: int
    """The most steps in a block, unless resamples need the whole record at once."""
    rows: int
    """The pairs of a window and a step that go through the body's network at once."""
    heads: int
    """The windows that go through the head at once."""
    resamples: int
    """The pairs of a window and a resample that are held at once."""

    def smaller(self) -> "Sizes":
        """Return the sizes to try after running out of memory. None is left once `rows` is zero."""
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
    """Flat indices into the block's (window rows, window columns)."""
    steps: np.ndarray
    """Shaped (windows, steps): each window's steps with an exceedance, padded with quiet ones."""

    def places(self, length: int) -> np.ndarray:
        """Return flat indices into (window rows, window columns, steps), for `length` steps."""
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
    """The indices of the same windows among the tile's wanted windows."""


def blocks_of(
    data: Exceedances, windows: Windows, wanted: np.ndarray, sizes: Sizes, whole_records: bool
) -> list[Block]:
    """Cut a tile into blocks that hold each step with an exceedance of each wanted window once."""
    busy = windows.total(data.above.view(np.uint8)) > 0
    length = busy.shape[-1]
    stride = windows.stride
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
    """Sort the windows with these numbers into groups of about `size` steps in all.

    `busy` is shaped (windows, steps), and marks the steps with an exceedance.
    """
    counts = count_steps(busy)
    steps, left = (~busy).argsort(axis=1, kind="stable"), np.argsort(-counts, kind="stable")
    groups = []
    while left.size:
        longest = max(counts[left[0]], 1)
        count = max(size // longest, 1)
        if count > ROUND // 4:  # make count * longest a multiple of ROUND
            longest = min(math.ceil(longest / 4) * 4, busy.shape[1])
            count -= count % (ROUND // 4)
        members, left = np.split(left, [count])
        groups.append(Group(numbers[members], steps[members, :longest]))
    return groups


def _rectangles(wanted: np.ndarray, side: int) -> Iterator[tuple[slice, slice]]:
    """Yield equal rectangles of up to about `side` windows across, trimmed to the wanted windows.

    They are equal because a thin strip at a tile's edge would cost nearly as much as a whole block.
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


class _Tile(NamedTuple):
    """A tile on the device. The last three tensors have one line for each wanted window."""

    score: Tensor
    """Negative where a value is missing."""
    counts: Tensor | None
    conditions: Tensor
    standardized: Tensor
    unevenness: Tensor


@dataclass(frozen=True)
class Sweep:
    """Applies a network to the windows of tiles, with or without the bootstrap."""

    network: Network
    metadata: Metadata
    stride: int
    counts: Tensor | None = None
    """How often each resample draws each step, shaped (resamples, steps)."""
    device: str | None = None
    """Where to run a copy of the network. By default the network runs where it is."""
    rarities: Mapping[str, float] = field(default_factory=dict)
    """See `read_out`."""

    @torch.inference_mode()
    def __call__(self, data: Exceedances, aspect: np.ndarray, wanted: np.ndarray) -> Layers:
        """Return each output for each window, with NaN where a window is not `wanted`.

        If the device runs out of memory, the tile is tried again in smaller blocks.
        """
        device = torch.device(self.device or self.network.device)
        sizes = SIZES[device.type]
        while True:
            try:
                layers, blocks = self._layers(data, aspect, wanted, device, sizes)
                break
            except RuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                sizes = sizes.smaller()
                if not sizes.rows:
                    raise InputError(
                        f"Not even one window fits in the memory of {device}: "
                        f"use {named('device', 'cpu')}, or fewer resamples."
                    ) from None
        if device.type != "cpu":
            ends = np.argwhere(wanted)[[blocks[0].lines[0], blocks[-1].lines[-1]]]
            self._verify(layers, data, aspect, np.unique(ends, axis=0), device)
        return layers

    def _verify(
        self,
        layers: Layers,
        data: Exceedances,
        aspect: np.ndarray,
        places: np.ndarray,
        device: torch.device,
    ) -> None:
        """Compute the first and the last window again on the CPU, and refuse any disagreement.

        A GPU's faults can be silent and can depend on the arrays' sizes, so no test beforehand
        would find them all.
        """
        size = self.metadata.window
        cpu = torch.device("cpu")
        wanted = np.ones((1, 1), bool)
        for row, column in places:
            one = np.s_[row : row + 1, column : column + 1]
            cells = (slice(k * self.stride, k * self.stride + size) for k in (row, column))
            again, _ = self._layers(data.crop(*cells), aspect[one], wanted, cpu, SIZES["cpu"])
            first = {name: values[one] for name, values in layers.items()}
            difference, name = largest_difference(first, again)
            if difference > TOLERANCE:
                raise Pm25mapError(
                    f"The GPU {device} and the CPU differ in a window's {name}, by "
                    f"{difference:.2g}: use {named('device', 'cpu')}, and report what `pm25map "
                    "doctor` prints."
                )

    def _layers(
        self,
        data: Exceedances,
        aspect: np.ndarray,
        wanted: np.ndarray,
        device: torch.device,
        sizes: Sizes,
    ) -> tuple[Layers, list[Block]]:
        windows = Windows(data.land.shape, self.metadata.window, self.stride)
        window_context = context(data, data.score, windows, aspect, self.network.realistic)
        blocks = blocks_of(data, windows, wanted, sizes, whole_records=self.counts is not None)

        def on_device(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(device)

        with exclusive_use(device):
            network = _placed(self.network, device)
            conditions = on_device(window_context.conditions[wanted])
            tile = _Tile(
                on_device(signed_scores(data.score, data.valid)),
                None if self.counts is None else self.counts.to(device),
                conditions,
                network.standardize_conditions(conditions),
                on_device(window_context.unevenness[wanted]),
            )
            outputs = self._outputs(network, tile, blocks, data.parts, sizes)
            stacked = torch.stack(list(outputs.values())).cpu().numpy()
        layers = np.full((len(outputs), *wanted.shape), np.nan, np.float32)
        layers[:, wanted] = stacked
        return dict(zip(outputs, layers, strict=True)), blocks

    def _outputs(
        self, network: Network, tile: _Tile, blocks: list[Block], parts: int, sizes: Sizes
    ) -> dict[str, Tensor]:
        count = len(tile.conditions)
        device = network.device
        sums = tile.score.new_zeros((count, network.body.fixed_size + network.body.learned_size))
        resampled: dict[str, Tensor] = {}
        for block in blocks:
            lines = torch.from_numpy(block.lines).to(device)
            block_sums, spreads = self._block(network, tile, block, lines, parts, sizes)
            sums.index_add_(0, lines, block_sums)
            for name, values in spreads.items():
                resampled.setdefault(name, sums.new_empty(count))[lines] = values
        pieces = []
        for start in range(0, count, sizes.heads):
            some = slice(start, start + sizes.heads)
            summary = network.summary(sums[some], tile.conditions[some], parts)
            inputs = summary, tile.standardized[some], tile.unevenness[some]
            pieces.append(read_out(network, self.metadata, *inputs, self.rarities))
        outputs = {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}
        return outputs | resampled

    def _block(
        self, network: Network, tile: _Tile, block: Block, lines: Tensor, parts: int, sizes: Sizes
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the sums of a block's windows, and any layers of the bootstrap."""
        sums, terms = _sum_terms(network, tile, block, lines)
        if tile.counts is None:
            return sums, {}
        device = network.device
        length = len(block.steps)
        point, slopes, _ = network.linearize(sums, tile.conditions[lines], parts)
        by_group = slopes.split([len(group.windows) for group in block.groups])
        influences = torch.cat(
            [
                influence(slope, piece, torch.from_numpy(group.steps).to(device), length)
                for slope, piece, group in zip(by_group, terms, block.groups, strict=True)
            ]
        )
        del terms  # they are most of a block's memory
        counts = take_steps(tile.counts, block.steps)
        return sums, spread(point, influences, counts, self.metadata, sizes.resamples)


def _sum_terms(
    network: Network, tile: _Tile, block: Block, lines: Tensor
) -> tuple[Tensor, list[list[Tensor]]]:
    """Sum the terms of a block's windows. For the bootstrap, also return each group's terms."""
    body = network.body
    device = network.device
    score = take_steps(tile.score[block.cells], block.steps)
    places = np.concatenate([group.places(len(block.steps)) for group in block.groups])
    block_inputs = score, block.windows, torch.from_numpy(places).to(device)
    shapes = [group.steps.shape for group in block.groups]
    conditions = tile.standardized[lines].split([members for members, _ in shapes])

    def by_group(described: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        pieces = described.split([math.prod(shape) for shape in shapes], dim=1)
        shaped = (piece.unflatten(1, shape) for piece, shape in zip(pieces, shapes, strict=True))
        return zip(shaped, conditions, strict=True)

    # Only resamples need every statistic at every step.
    if isinstance(body, ThinBody) and tile.counts is None:
        fixed, inputs = window_means(*block_inputs, step_inputs(block.windows.size))
        learned = [body.learned_sums(*group) for group in by_group(inputs)]
        fixed = fixed.index_select(0, torch.from_numpy(block.numbers).to(device))
        return torch.cat([fixed, torch.cat(learned)], dim=1), []
    sums, kept = [], []
    for group in by_group(body.describe(*block_inputs)):
        terms = body.terms(*group)
        sums.append(torch.cat([part.sum(dim=-1) for part in terms]).T)
        kept.append([] if tile.counts is None else terms)
    return torch.cat(sums), kept


def _placed(network: Network, device: torch.device) -> Network:
    """Return the network on this device. It is copied there only once."""
    if network.device == device:
        return network
    copies = _COPIES.setdefault(network, {})
    if device not in copies:
        with torch.inference_mode(False):  # the copy outlives this call
            copies[device] = copy.deepcopy(network).to(device)
    return copies[device]
