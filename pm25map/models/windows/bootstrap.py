"""The bootstrap, linearized in the number of times that each step is drawn.

A resample is a vector of counts over the steps. A step's influence on the head's outputs is its
terms times the head's derivatives, so all resamples of all windows take one matrix product. Running
the whole head on each resample would take a hundred times the arithmetic.
"""

import numpy as np
import torch
from torch import Tensor

from pm25map.layers import BOOTSTRAP_SUFFIXES
from pm25map.models.windows.kernels import compiled, linear
from pm25map.models.windows.metadata import Metadata
from pm25map.models.windows.network import from_point

_TAIL = 0.025


def influence(slopes: Tensor, terms: list[Tensor], steps: Tensor, length: int) -> Tensor:
    """Return what one more draw of each step adds to `Network.point`: (windows, outputs, length).

    `terms` come from `Body.terms`. `steps`, shaped (windows, steps), says which of the block's
    `length` steps they belong to.
    """
    parts = slopes.split([len(piece) for piece in terms], dim=-1)
    first, *others = (
        slope @ piece.transpose(0, 1) for slope, piece in zip(parts, terms, strict=True)
    )
    at_steps = sum(others, first)
    whole = at_steps.new_zeros((*at_steps.shape[:2], length))
    return whole.scatter_(2, steps[:, None].expand(at_steps.shape), at_steps)


def spread(
    point: Tensor, influences: Tensor, counts: Tensor, metadata: Metadata, rows: int
) -> dict[str, Tensor]:
    """Return the percentiles and standard deviation of every target over the resamples.

    `counts` is shaped (resamples, steps). About `rows` pairs of a window and a resample are held in
    memory at once.
    """
    extra_draws = counts - 1
    at_once = max(rows // len(counts), 1)
    pieces = []
    for centre, part in zip(point.split(at_once), influences.split(at_once), strict=True):
        logits = linear(part.transpose(0, 1), extra_draws).add_(centre.T[..., None])
        values = from_point(logits.movedim(0, -1), metadata).values()
        pieces.append(torch.stack([_describe(resamples) for resamples in values]))
    joined = torch.cat(pieces, dim=-1)
    return {
        name + suffix: joined[i, j]
        for j, suffix in enumerate(BOOTSTRAP_SUFFIXES)
        for i, name in enumerate(metadata.targets)
    }


def _describe(resamples: Tensor) -> Tensor:
    """Return each line's 2.5% and 97.5% quantiles and standard deviation, shaped (3, lines)."""
    depth, share = divmod(_TAIL * (resamples.shape[-1] - 1), 1)
    if resamples.device.type == "cpu":  # sorting the lines would take four times as long
        return torch.from_numpy(_describe_lines(resamples.contiguous().numpy(), int(depth), share))
    ends = (resamples.topk(int(depth) + 2, largest=is_upper).values for is_upper in (False, True))
    return torch.stack([*(end[:, -2].lerp(end[:, -1], share) for end in ends), resamples.std(-1)])


@compiled
def _describe_lines(lines: np.ndarray, depth: int, share: float) -> np.ndarray:
    result, count = np.empty((3, len(lines)), np.float32), lines.shape[1]
    bits = lines.view(np.int32)
    keys = np.empty(count, np.int32)
    ends = np.empty(4, np.int32)
    for line in range(len(lines)):
        total = squares = np.float32(0)
        for k in range(count):
            keys[k] = _sort_key(bits[line, k])
            total += lines[line, k]
        mean = np.float32(total / count)
        for k in range(count):
            squares += (lines[line, k] - mean) * (lines[line, k] - mean)
        ends[0], ends[1] = _order_statistics(keys, depth)
        ends[3], ends[2] = _order_statistics(keys, count - 2 - depth)
        for k in range(4):
            ends[k] = _sort_key(ends[k])
        values = ends.view(np.float32)
        result[0, line] = values[0] + share * (values[1] - values[0])
        result[1, line] = values[2] + share * (values[3] - values[2])
        result[2, line] = np.sqrt(squares / (count - 1))
    return result


@compiled
def _sort_key(bits: int) -> np.int32:
    """Map a float's bits to an integer that sorts as the float does. The map is its own inverse.

    Numba finds the extremes of integers 20 times as fast as those of floats.
    """
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@compiled
def _order_statistics(keys: np.ndarray, place: int) -> tuple[int, int]:
    """Return the values that sorting would put at index `place` and at the next index.

    Bisection looks for a value that separates the two. Among 1,000 keys that takes about nine
    rounds.
    """
    low = high = keys[0]
    for k in range(len(keys)):
        low, high = min(low, keys[k]), max(high, keys[k])
    while low < high:
        middle = np.int32((low + high) // 2)
        count = np.int32(0)
        below = low
        above = high
        for k in range(len(keys)):
            is_below = keys[k] <= middle
            count = np.int32(count + is_below)
            below = max(below, keys[k] if is_below else low)
            above = min(above, high if is_below else keys[k])
        if count == place + 1:
            return below, above
        low, high = (above, high) if count <= place else (low, below)
    return low, low
