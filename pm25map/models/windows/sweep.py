"""Run a network over every window of a tile, doing the work that they share only once.

The host works out the windows' conditions and cuts the tile into blocks. The device then holds the
tile from its scores to its layers, so threads can prepare other tiles while one has the GPU.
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
from pm25map.models.windows.agreement import TOLERANCE, largest_difference
from pm25map.models.windows.blocks import SIZES, Block, Sizes, blocks_of
from pm25map.models.windows.bodies import ThinBody
from pm25map.models.windows.bootstrap import influence, spread
from pm25map.models.windows.conditions import context
from pm25map.models.windows.devices import is_out_of_memory, turn_on
from pm25map.models.windows.kernels import take_steps
from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.network import Network
from pm25map.models.windows.readout import read_out
from pm25map.models.windows.statistics import step_inputs
from pm25map.models.windows.window_means import window_means
from pm25map.models.windows.windows import Windows
from pm25map.options import named
from pm25map.record.ranks import Exceedances

Layers = dict[str, np.ndarray]

_COPIES: WeakKeyDictionary[Network, dict[torch.device, Network]] = WeakKeyDictionary()


class _Tile(NamedTuple):
    """A tile on the device. The last three have a line for each wanted window."""

    score: Tensor
    """Negative where a value is missing."""
    counts: Tensor | None
    conditions: Tensor
    standardized: Tensor
    unevenness: Tensor


@dataclass(frozen=True)
class Sweep:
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
        """Outputs per window, NaN where not `wanted`. Work shrinks until it fits the device."""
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
        """Do the first and the last window again on the CPU. A GPU's faults can be silent, and
        can depend on the arrays' sizes, so no test beforehand would find them all."""
        size, cpu, wanted = self.metadata.window, torch.device("cpu"), np.ones((1, 1), bool)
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
        given = context(data, data.score, windows, aspect, self.network.realistic)
        blocks = blocks_of(data, windows, wanted, sizes, whole_records=self.counts is not None)

        def there(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(device)

        with turn_on(device):
            network, conditions = _placed(self.network, device), there(given.conditions[wanted])
            tile = _Tile(
                there(data.score - ~data.valid),
                None if self.counts is None else self.counts.to(device),
                conditions,
                network.standardize_conditions(conditions),
                there(given.unevenness[wanted]),
            )
            outputs = self._outputs(network, tile, blocks, data.parts, sizes)
            stacked = torch.stack(list(outputs.values())).cpu().numpy()
        layers = np.full((len(outputs), *wanted.shape), np.nan, np.float32)
        layers[:, wanted] = stacked
        return dict(zip(outputs, layers, strict=True)), blocks

    def _outputs(
        self, network: Network, tile: _Tile, blocks: list[Block], parts: int, sizes: Sizes
    ) -> dict[str, Tensor]:
        count, device = len(tile.conditions), network.device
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
        return {
            name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]
        } | resampled

    def _block(
        self, network: Network, tile: _Tile, block: Block, lines: Tensor, parts: int, sizes: Sizes
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The sums of a block's windows, and any layers of their resamples."""
        sums, terms = _sum_terms(network, tile, block, lines)
        if tile.counts is None:
            return sums, {}
        device, length = network.device, len(block.steps)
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
    """The sums of the terms of a block's windows and, for resamples, each group's terms."""
    body, device = network.body, network.device
    score = take_steps(tile.score[block.cells], block.steps)
    places = np.concatenate([group.places(len(block.steps)) for group in block.groups])
    given = score, block.windows, torch.from_numpy(places).to(device)
    shapes = [group.steps.shape for group in block.groups]
    conditions = tile.standardized[lines].split([members for members, _ in shapes])

    def by_group(described: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        pieces = described.split([math.prod(shape) for shape in shapes], dim=1)
        shaped = (piece.unflatten(1, shape) for piece, shape in zip(pieces, shapes, strict=True))
        return zip(shaped, conditions, strict=True)

    # Only resamples need every statistic at every step.
    if isinstance(body, ThinBody) and tile.counts is None:
        fixed, inputs = window_means(*given, step_inputs(block.windows.size))
        learned = [body.learned_sums(*group) for group in by_group(inputs)]
        fixed = fixed.index_select(0, torch.from_numpy(block.numbers).to(device))
        return torch.cat([fixed, torch.cat(learned)], dim=1), []
    sums, kept = [], []
    for group in by_group(body.describe(*given)):
        terms = body.terms(*group)
        sums.append(torch.cat([part.sum(dim=-1) for part in terms]).T)
        kept.append([] if tile.counts is None else terms)
    return torch.cat(sums), kept


def _placed(network: Network, device: torch.device) -> Network:
    """The network, or its one copy on that device."""
    if network.device == device:
        return network
    copies = _COPIES.setdefault(network, {})
    if device not in copies:
        with torch.inference_mode(False):  # the copy outlives this call
            copies[device] = copy.deepcopy(network).to(device)
    return copies[device]
