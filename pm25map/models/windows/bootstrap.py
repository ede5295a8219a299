"""The bootstrap, to first order in the steps' weights.

A resample is a vector of counts over steps. Each step's influence on the head's outputs is its
terms times the head's slopes, so all resamples of all windows are one matrix product. The whole
head on each resample would take a hundred times the arithmetic.
"""

import numpy as np
import torch
from torch import Tensor

from pm25map.layers import BOOTSTRAP_SUFFIXES
from pm25map.models.windows.kernels import linear
from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.readout import from_point

_TAIL = 0.025
# Numpy sorts so many in vector registers. With AVX-512, two lines of 500 take a quarter of the
# time of one line of 1,000, or of selecting from it.
_SORTED_AT_ONCE = 512


def influence(slopes: Tensor, terms: list[Tensor], steps: Tensor, length: int) -> Tensor:
    """What one more draw of each step adds to `Network.point`: (windows, outputs, length).

    The terms are those of `Body.terms`, at the `steps` shaped (windows, steps) among `length`.
    """
    parts = slopes.split([len(piece) for piece in terms], dim=-1)
    first, *others = (s @ piece.transpose(0, 1) for s, piece in zip(parts, terms, strict=True))
    found = sum(others, first)
    whole = found.new_zeros((*found.shape[:2], length))
    return whole.scatter_(2, steps[:, None].expand(found.shape), found)


def spread(
    point: Tensor, influences: Tensor, counts: Tensor, metadata: Metadata, rows: int
) -> dict[str, Tensor]:
    """The resamples' percentiles and standard deviation, for every target.

    `counts` is shaped (resamples, steps). About `rows` resamples of windows are held at once.
    """
    extra, at_once = (counts - 1).T.contiguous().T, max(rows // len(counts), 1)
    found = []
    for centre, part in zip(point.split(at_once), influences.split(at_once), strict=True):
        logits = linear(part.transpose(0, 1).contiguous(), extra).add_(centre.T[..., None])
        values = from_point(logits.movedim(0, -1), metadata).values()
        found.append([_describe(resamples.cpu()) for resamples in values])
    joined = torch.from_numpy(np.concatenate(found, axis=-1))
    return {
        name + suffix: joined[i, j]
        for j, suffix in enumerate(BOOTSTRAP_SUFFIXES)
        for i, name in enumerate(metadata.targets)
    }


def _describe(resamples: Tensor) -> list[np.ndarray]:
    """The 2.5% and 97.5% points and the standard deviation of each line, which it destroys."""
    values, count = resamples.numpy(), resamples.shape[-1]
    pieces = np.array_split(values, -(-count // _SORTED_AT_ONCE), axis=-1)
    for piece in pieces:
        piece.sort()
    depth, share = divmod(_TAIL * (count - 1), 1)
    bounds = []
    for sign in (1, -1):
        ends = sign * np.hstack([piece[:, ::sign][:, : int(depth) + 2] for piece in pieces])
        outer, inner = np.sort(ends)[:, int(depth) : int(depth) + 2].T
        bounds.append(sign * (outer + share * (inner - outer)))
    values -= values.mean(axis=-1, keepdims=True)
    return [*bounds, np.sqrt(np.einsum("wr,wr->w", values, values) / (count - 1))]
