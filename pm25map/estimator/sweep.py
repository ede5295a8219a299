"""Run a network over every window of a field, doing the work that they share only once."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pm25map.errors import InputError
from pm25map.estimator.bootstrap import Bootstrap
from pm25map.estimator.conditions import context
from pm25map.estimator.metadata import Metadata
from pm25map.estimator.network import Network
from pm25map.estimator.readout import read_out
from pm25map.estimator.windows import Windows
from pm25map.margins.ranks import Exceedances

_SPAN = 32  # cells across which a block's windows start; wider blocks can skip fewer steps
_BLOCK_WINDOW_STEPS = 600_000  # each takes about half a kilobyte
# Rows through a layer at once. On a CPU more leave the cache, and fewer keep threads waiting for
# the interpreter's lock.
_ROWS = {"cpu": 8192, "cuda": 1 << 18}


@dataclass(frozen=True)
class Sweep:
    network: Network
    metadata: Metadata
    stride: int
    counts: Tensor | None = None
    """How often each resample draws each step, shaped (resamples, steps)."""

    @torch.inference_mode()
    def __call__(
        self, data: Exceedances, aspect: np.ndarray, wanted: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Outputs per window, NaN where not `wanted`. Work shrinks until it fits the device."""
        shrink = 1
        while True:
            try:
                return self._field(data, aspect, wanted, shrink)
            except torch.OutOfMemoryError:
                shrink *= 4
                if shrink > _BLOCK_WINDOW_STEPS:
                    raise InputError(
                        f"Not even one window fits in the memory of {self.network.device}: "
                        "use --device cpu, or fewer resamples."
                    ) from None

    def _field(
        self, data: Exceedances, aspect: np.ndarray, wanted: np.ndarray, shrink: int
    ) -> dict[str, np.ndarray]:
        steps, size = data.score.shape[-1], self.metadata.window
        side = min(_SPAN // self.stride, math.isqrt(_BLOCK_WINDOW_STEPS // (steps * shrink)))
        rows = _ROWS.get(self.network.device.type, _ROWS["cpu"]) // shrink
        outputs: dict[str, np.ndarray] = defaultdict(lambda: np.full(wanted.shape, np.nan, "f4"))
        for block in _blocks(wanted, max(side, 1)):
            cells = [slice(s.start * self.stride, (s.stop - 1) * self.stride + size) for s in block]
            found = self._block(data.crop(*cells), aspect[block], wanted[block], rows)
            for name, values in found.items():
                outputs[name][block][wanted[block]] = values.cpu().numpy()
        return dict(outputs)

    def _block(
        self, data: Exceedances, aspect: np.ndarray, wanted: np.ndarray, rows: int
    ) -> dict[str, Tensor]:
        network, device = self.network, self.network.device
        windows = Windows(data.land.shape, self.metadata.window, self.stride)
        active = np.flatnonzero(data.score.max(axis=(0, 1)))
        score = data.score.take(active, axis=-1)
        plain, uneven = (
            torch.from_numpy(values[wanted]).to(device)
            for values in context(data, score, windows, aspect, network.realistic)
        )
        told = network.standardize_conditions(plain)
        valid = _mask(data, active, windows, wanted)
        described = network.body.describe(
            torch.from_numpy(score).to(device), None if valid is None else valid.to(device), windows
        ).flatten(1, 2)
        bootstrap = None
        if self.counts is not None:
            counts = self.counts[:, active].to(device)
            bootstrap = Bootstrap(network, self.metadata, counts, data.parts, rows)

        places, at_once = np.flatnonzero(wanted), max(rows // len(active), 1)
        pieces = [slice(start, start + at_once) for start in range(0, len(places), at_once)]
        sums, moves = [], []
        for part in pieces:
            terms = network.body.terms(_columns(described, places[part]), told[part])
            sums.append(torch.cat([piece.sum(dim=-1) for piece in terms]).T)
            if bootstrap:
                moves.append(bootstrap.moves(terms, plain[part], told[part]))
        summary = network.summary(torch.cat(sums), plain, data.parts)
        outputs, centre = read_out(network, self.metadata, summary, told, uneven)
        if bootstrap:
            outputs |= bootstrap.spread(centre, moves)
        return outputs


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
    """The smallest mask that serves the wanted windows: none, one for all steps, or one each."""
    complete = np.asarray(data.valid.all(axis=-1))
    if not windows.mean_of(~complete)[wanted].any():
        return None
    has_gaps = (complete != data.land).any()
    mask = data.valid.take(active, axis=-1) if has_gaps else data.land[..., None]
    return torch.from_numpy(mask.astype(np.float32))


def _columns(described: Tensor, places: np.ndarray) -> Tensor:
    """The given windows, without a copy where they are consecutive."""
    if places[-1] - places[0] == len(places) - 1:
        return described[:, places[0] : places[-1] + 1]
    return described.index_select(1, torch.from_numpy(places).to(described.device))
