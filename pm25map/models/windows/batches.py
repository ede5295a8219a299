"""Batches of separate data sets, each of one window, for training and for `Estimator.estimate`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pm25map.models.windows.bodies import ThinBody
from pm25map.models.windows.conditions import DIAGONALS, context
from pm25map.models.windows.network import Network
from pm25map.models.windows.window_means import inputs_mirror_order, mirror_order, signed_scores
from pm25map.models.windows.windows import Windows
from pm25map.record.ranks import Exceedances

_CELL_STEPS = 100_000  # for each call: enough to hide its overhead, yet within the cache
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Batch:
    """Data sets of unequal length.

    `rows` has one line for each step with an exceedance, set after set. The other tensors have one
    line for each set.
    """

    rows: Tensor
    lengths: Tensor
    fixed: Tensor
    conditions: Tensor
    unevenness: Tensor

    def __len__(self) -> int:
        return len(self.lengths)

    def tensors(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _starts(self) -> Tensor:
        return self.lengths.cumsum(0) - self.lengths

    @cached_property
    def owner(self) -> Tensor:
        """The index of the set that each row belongs to."""
        return torch.repeat_interleave(self.lengths)

    def take(self, sets: Tensor, device: torch.device) -> "Batch":
        """Return the chosen sets, in single precision on the device."""
        lengths = self.lengths[sets]
        shift = torch.repeat_interleave(self._starts[sets] - lengths.cumsum(0) + lengths, lengths)
        rows = self.rows.index_select(0, shift + torch.arange(len(shift))).to(device).float()
        per_set = (self.lengths, self.fixed, self.conditions, self.unevenness)
        return Batch(rows, *(values[sets].to(device) for values in per_set))

    def mirrored(self, window: int) -> "Batch":
        """Return the same sets with east and west exchanged. Only for pooled networks."""
        order = mirror_order(window)
        conditions = self.conditions.clone()
        conditions[:, DIAGONALS] = self.conditions[:, DIAGONALS[::-1]]
        is_narrowed = self.rows.shape[1] < len(order)
        places = torch.tensor(inputs_mirror_order(window) if is_narrowed else order)
        rows = self.rows.gather(1, places.to(self.rows.device).expand(len(self.rows), -1))
        return Batch(rows, self.lengths, self.fixed[:, order], conditions, self.unevenness)

    @torch.no_grad()
    def narrowed(self, network: Network) -> "Batch":
        """Keep only what the network reads of each step, which makes training faster."""
        if not isinstance(network.body, ThinBody):
            return self
        pieces = (part.to(network.device).float() for part in self.rows.split(_ROWS_AT_ONCE))
        return replace(self, rows=torch.cat([network.body.inputs(p).half().cpu() for p in pieces]))

    def pieces(self, device: torch.device, most: int | None = None) -> Iterator["Batch"]:
        """Yield all sets, or the first `most`, in small batches on the device."""
        return (self.take(sets, device) for sets in torch.arange(len(self))[:most].split(128))

    def summarize(self, network: Network, parts: int = 1) -> tuple[Tensor, Tensor]:
        """Return the sets' summaries and standardized conditions."""
        standardized = network.standardize_conditions(self.conditions)
        learned = network.body.learned(self.rows, standardized, self.owner)
        sums = torch.cat([self.fixed, _sum(learned, self.owner, len(self))], dim=1)
        return network.summary(sums, self.conditions, parts), standardized


def _sum(terms: Tensor, owner: Tensor, sets: int) -> Tensor:
    return terms.new_zeros((sets, terms.shape[1])).index_add_(0, owner, terms)


def concatenate(batches: list[Batch]) -> Batch:
    """Join batches, emptying the list as it goes so that a large whole is never held twice."""
    joined = {
        name: torch.cat([getattr(batch, name) for batch in batches])
        for name in batches[0].tensors()
        if name != "rows"
    }
    rows = batches[0].rows.new_empty((int(joined["lengths"].sum()), *batches[0].rows.shape[1:]))
    for part in rows.split([len(batch.rows) for batch in batches]):
        part.copy_(batches.pop(0).rows)
    return Batch(rows, **joined)


@torch.no_grad()
def make_batch(network: Network, sets: Sequence[Exceedances], aspects: Sequence[float]) -> Batch:
    """Compute the sets' statistics and conditions, which need no weights. It runs on the CPU."""
    body = network.body
    size = sets[0].land.shape[0]
    window = Windows((size, size), size)
    active = [np.flatnonzero(data.score.reshape(size * size, -1).max(axis=0)) for data in sets]
    scores = [data.score.take(steps, axis=-1) for data, steps in zip(sets, active, strict=True)]
    valid = [data.valid.take(steps, axis=-1) for data, steps in zip(sets, active, strict=True)]
    score = torch.from_numpy(signed_scores(np.concatenate(scores, -1), np.concatenate(valid, -1)))
    at_once = max(_CELL_STEPS // size**2, 128)
    pieces = [body.rows(part.contiguous()) for part in score.split(at_once, dim=-1)]
    rows = torch.cat(pieces)
    lengths = torch.tensor([len(steps) for steps in active])
    contexts = [
        context(data, part, window, aspect, network.realistic)
        for data, part, aspect in zip(sets, scores, aspects, strict=True)
    ]
    conditions, uneven = zip(*contexts, strict=True)
    return Batch(
        rows,
        lengths,
        _sum(body.fixed(rows), torch.repeat_interleave(lengths), len(sets)),
        torch.from_numpy(np.concatenate(conditions)[:, 0]),
        torch.from_numpy(np.concatenate(uneven)[:, 0]),
    )
