"""Run a network over every window of a field, doing the work that they share only once."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from pm25map.errors import InputError, Pm25mapError
from pm25map.models.windows.agreement import TOLERANCE, largest_difference
from pm25map.models.windows.bootstrap import influence, spread
from pm25map.models.windows.conditions import context
from pm25map.models.windows.devices import is_out_of_memory, turn_on
from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.network import Network
from pm25map.models.windows.quiet_steps import Group, groups_of
from pm25map.models.windows.readout import read_out
from pm25map.models.windows.windows import Windows
from pm25map.options import named
from pm25map.record.ranks import Exceedances


class _Sizes(NamedTuple):
    span: int
    """Cells across which a block's windows start; wider blocks can skip fewer steps."""
    window_steps: int
    """In a block. Each takes about half a kilobyte."""
    rows: int
    """Through a layer at once."""


# On a CPU more rows leave the cache, and fewer keep threads waiting for the interpreter's lock.
# The GPUs' sizes are not measured: a block costs them some hundreds of launches whatever its size.
# Metal's matrix products have been wrong beyond 2 ** 15 columns.
_SIZES = {
    "cpu": _Sizes(32, 600_000, 8192),
    "cuda": _Sizes(128, 5_000_000, 1 << 18),
    "mps": _Sizes(128, 2_500_000, 1 << 15),
}
_COPIES: WeakKeyDictionary[Network, dict[torch.device, Network]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Sweep:
    network: Network
    metadata: Metadata
    stride: int
    counts: Tensor | None = None
    """How often each resample draws each step, shaped (resamples, steps)."""
    device: str | None = None
    """Where to run a copy of the network. By default the network runs where it is."""

    @torch.inference_mode()
    def __call__(
        self, data: Exceedances, aspect: np.ndarray, wanted: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Outputs per window, NaN where not `wanted`. Work shrinks until it fits the device."""
        device = torch.device(self.device or self.network.device)
        sizes = _SIZES[device.type]
        while True:
            try:
                outputs, order = self._field(data, aspect, wanted, device, sizes)
                break
            except RuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                sizes = _Sizes(sizes.span, sizes.window_steps // 4, sizes.rows // 4)
                if not sizes.window_steps:
                    raise InputError(
                        f"Not even one window fits in the memory of {device}: "
                        f"use {named('device', 'cpu')}, or fewer resamples."
                    ) from None
        if device.type != "cpu":
            self._verify(outputs, data, aspect, order, device)
        return outputs

    def _verify(
        self,
        outputs: dict[str, np.ndarray],
        data: Exceedances,
        aspect: np.ndarray,
        order: np.ndarray,
        device: torch.device,
    ) -> None:
        """Do the first and the last window again on the CPU. A GPU's faults can be silent, and
        can depend on the arrays' sizes, so no test beforehand would find them all."""
        for place in np.unique(order[[0, -1]]):
            one = np.zeros(aspect.shape, bool)
            one.flat[place] = True
            again, _ = self._field(data, aspect, one, torch.device("cpu"), _SIZES["cpu"])
            difference, name = largest_difference(
                *({name: v[one] for name, v in layers.items()} for layers in (outputs, again))
            )
            if difference > TOLERANCE:
                raise Pm25mapError(
                    f"The GPU {device} and the CPU differ in a window's {name}, by "
                    f"{difference:.2g}: use {named('device', 'cpu')}, and report what `pm25map "
                    "doctor` prints."
                )

    def _field(
        self,
        data: Exceedances,
        aspect: np.ndarray,
        wanted: np.ndarray,
        device: torch.device,
        sizes: _Sizes,
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The outputs, and the windows' numbers in the order in which they were done."""
        numbers, order = np.arange(wanted.size).reshape(wanted.shape), []
        steps, size = data.score.shape[-1], self.metadata.window
        side = min(sizes.span // self.stride, math.isqrt(sizes.window_steps // steps))
        outputs: dict[str, np.ndarray] = defaultdict(lambda: np.full(wanted.shape, np.nan, "f4"))
        for block in _blocks(wanted, max(side, 1)):
            cells = [slice(s.start * self.stride, (s.stop - 1) * self.stride + size) for s in block]
            inputs = self._inputs(data.crop(*cells), aspect[block], wanted[block], sizes.rows)
            with turn_on(device):
                found = self._estimates(_placed(self.network, device), inputs, sizes.rows)
            order.append(numbers[block].ravel()[inputs.order])
            for name, values in found.items():
                outputs[name].put(order[-1], values)
        return dict(outputs), np.concatenate(order)

    def _inputs(
        self, data: Exceedances, aspect: np.ndarray, wanted: np.ndarray, rows: int
    ) -> "_Inputs":
        windows = Windows(data.land.shape, self.metadata.window, self.stride)
        active = np.flatnonzero(data.score.max(axis=(0, 1)))
        score = data.score.take(active, axis=-1)
        groups = groups_of(score, windows, wanted, rows)
        order = np.concatenate([group.windows for group in groups])
        conditions, uneven = (
            torch.from_numpy(values.reshape(wanted.size, -1)[order])
            for values in context(data, score, windows, aspect, self.network.realistic)
        )
        return _Inputs(
            windows,
            groups,
            order,
            data.parts,
            torch.from_numpy(score),
            _mask(data, active, windows, wanted),
            conditions,
            uneven,
            None if self.counts is None else self.counts[:, active],
        )

    def _estimates(self, network: Network, block: "_Inputs", rows: int) -> dict[str, np.ndarray]:
        """All that touches the device."""
        device, length = network.device, block.score.shape[-1]
        conditions = block.conditions.to(device)
        standardized = network.standardize_conditions(conditions)
        valid = None if block.valid is None else block.valid.to(device)
        places = np.concatenate([group.places(length) for group in block.groups])
        described = network.body.describe(
            block.score.to(device), valid, block.windows, torch.from_numpy(places).to(device)
        )
        shapes = [group.steps.shape for group in block.groups]
        members = [count for count, _ in shapes]
        pieces = described.split([math.prod(shape) for shape in shapes], dim=1)
        totals, kept = [], []
        for piece, shape, own in zip(pieces, shapes, standardized.split(members), strict=True):
            terms = network.body.terms(piece.unflatten(1, shape), own)
            totals.append(torch.cat([part.sum(dim=-1) for part in terms]).T)
            kept.append(terms if block.counts is not None else [])
        sums = torch.cat(totals)
        summary = network.summary(sums, conditions, block.parts)
        outputs, point = read_out(
            network, self.metadata, summary, standardized, block.uneven.to(device)
        )
        if block.counts is not None:
            slopes = network.slopes(sums, conditions, block.parts).split(members)
            influences = [
                influence(own, terms, torch.from_numpy(group.steps).to(device), length)
                for own, terms, group in zip(slopes, kept, block.groups, strict=True)
            ]
            counts = block.counts.to(device)
            outputs |= spread(point, torch.cat(influences), counts, self.metadata, 8 * rows)
        return {name: values.cpu().numpy() for name, values in outputs.items()}


class _Inputs(NamedTuple):
    """A block on the CPU, less the steps without an exceedance. Threads make these side by side
    while one of them has the GPU."""

    windows: Windows
    groups: list[Group]
    order: np.ndarray
    """The windows of all groups, to which the lines of `conditions` and `uneven` belong."""
    parts: int
    score: Tensor
    valid: Tensor | None
    conditions: Tensor
    uneven: Tensor
    counts: Tensor | None


def _placed(network: Network, device: torch.device) -> Network:
    """The network, or its one copy on that device."""
    if network.device == device:
        return network
    copies = _COPIES.setdefault(network, {})
    if device not in copies:
        with torch.inference_mode(False):  # the copy outlives this call
            copies[device] = copy.deepcopy(network).to(device)
    return copies[device]


def _blocks(wanted: np.ndarray, side: int) -> Iterator[tuple[slice, slice]]:
    """Squares of windows, each trimmed to those that are wanted."""
    for south in range(0, wanted.shape[0], side):
        for west in range(0, wanted.shape[1], side):
            rows, columns = np.nonzero(wanted[south : south + side, west : west + side])
            if rows.size:
                yield (
                    slice(south + rows.min(), south + rows.max() + 1),
                    slice(west + columns.min(), west + columns.max() + 1),
                )


def _mask(
    data: Exceedances, active: np.ndarray, windows: Windows, wanted: np.ndarray
) -> Tensor | None:
    """The smallest mask for the wanted windows: none, one for all steps, or one each."""
    complete = np.asarray(data.valid.all(axis=-1))
    if not windows.mean_of(~complete)[wanted].any():
        return None
    has_gaps = (complete != data.land).any()
    mask = data.valid.take(active, axis=-1) if has_gaps else data.land[..., None]
    return torch.from_numpy(mask.astype(np.uint8))
