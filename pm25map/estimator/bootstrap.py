"""The bootstrap on per-step terms: a resample is a vector of counts over steps, so the sums of
all resamples are one matrix product, and only the narrow head runs per resample."""

import numpy as np
import torch
from torch import Tensor

from pm25map.estimator.kernels import linear
from pm25map.estimator.metadata import Metadata
from pm25map.estimator.network import Network
from pm25map.estimator.readout import from_point
from pm25map.layers import BOOTSTRAP_SUFFIXES

_STEP_MULTIPLE = 8  # fewer distinct shapes, so that matrix kernels are reused


class Bootstrap:
    def __init__(
        self, network: Network, metadata: Metadata, counts: Tensor, parts: int, rows: int
    ) -> None:
        """`counts` is shaped (resamples, steps); about `rows` go through the head at once."""
        self.network, self.metadata, self.parts = network, metadata, parts
        # The record itself goes first: resamples are measured from the narrow head's answer to it.
        self.counts = torch.cat([torch.ones_like(counts[:1]), counts]).T.contiguous()
        self.windows_at_once = max(rows // self.counts.shape[1], 1)

    def moves(self, terms: list[Tensor], plain: Tensor, told: Tensor) -> Tensor:
        """How far each resample moves the logits, shaped (windows, parameters, resamples)."""
        joined = torch.cat([piece.permute(1, 2, 0) for piece in terms], dim=-1)
        pieces = (values.split(self.windows_at_once) for values in (joined, plain, told))
        logits = torch.cat([self._logits(*piece) for piece in zip(*pieces, strict=True)], dim=1)
        return (logits[1:] - logits[:1]).permute(1, 2, 0)

    def _logits(self, terms: Tensor, plain: Tensor, told: Tensor) -> Tensor:
        """(resamples, windows, parameters), from terms shaped (windows, steps, terms)."""
        counts = self.counts
        if self.network.body.fixed_size:  # the first term tells the steps that can be skipped
            exceeding = terms[..., 0].amax(dim=0)
            used = -(-int(exceeding.count_nonzero()) // _STEP_MULTIPLE) * _STEP_MULTIPLE
            quiet = (exceeding == 0).byte()  # CUDA cannot sort booleans in torch 2.5
            steps = quiet.argsort(stable=True)[:used]
            terms, counts = terms.transpose(0, 1)[steps], counts[steps]
        else:
            terms = terms.transpose(0, 1)
        sums = linear(counts.T, terms.flatten(1).T).unflatten(1, terms.shape[1:])
        return self.network.resample(self.network.summary(sums, plain, self.parts), told)

    def spread(self, centre: Tensor, moves: list[Tensor]) -> dict[str, Tensor]:
        """Percentiles and standard deviations of the resamples around the head's own estimates."""
        found = []
        for middle, move in zip(centre.split([len(move) for move in moves]), moves, strict=True):
            logits = (middle[..., None] + move).transpose(1, 2)
            values = from_point(logits, self.metadata).transpose(1, 2).contiguous().cpu().numpy()
            values.sort()  # several times faster than torch's sort, or numpy's selection
            bounds = [_quantile(values, level) for level in (0.025, 0.975)]
            found.append(np.stack([*bounds, values.std(axis=-1, ddof=1)]))
        return {
            name + suffix: torch.from_numpy(values[:, i])
            for suffix, values in zip(BOOTSTRAP_SUFFIXES, np.concatenate(found, 1), strict=True)
            for i, name in enumerate(self.metadata.targets)
        }


def _quantile(ordered: np.ndarray, level: float) -> np.ndarray:
    below, share = divmod(level * (ordered.shape[-1] - 1), 1)
    low, high = ordered[..., int(below)], ordered[..., int(below) + 1]
    return low + share * (high - low)
