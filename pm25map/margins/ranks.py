"""From values to censored scores: the one path that training, fitting and maps all take.

Arrays here are shaped (rows, columns, steps), so that each cell's record is contiguous.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

_SMALLEST_SCORE = 1e-6  # keeps an exceedance positive in float32


@dataclass(frozen=True)
class Exceedances:
    """What the networks see of a field."""

    score: np.ndarray
    """max(Gaussian score of u - that of tau, 0); zero where a value is missing."""
    valid: np.ndarray
    """True where a land cell has a value."""
    land: np.ndarray
    """Per cell: has enough values, and at least one exceeds."""
    ties: np.ndarray
    """Per cell: one minus the number of distinct exceedances over their number."""
    tau: float
    parts: int = 1
    """How many separately ranked parts the record was dealt into."""

    def crop(self, rows: slice, columns: slice) -> "Exceedances":
        at = rows, columns
        return Exceedances(
            self.score[at], self.valid[at], self.land[at], self.ties[at], self.tau, self.parts
        )


def deal(steps: int, parts: int) -> list[np.ndarray]:
    """Deal steps into equal parts, by a fixed shuffle.

    Every part then samples the whole record, whatever its trend or cycles.
    """
    order = np.random.RandomState(0).permutation(steps)  # this generator's stream is frozen
    return [np.sort(part) for part in np.array_split(order, parts)]


def rank_and_censor(
    values: np.ndarray, tau: float, *, max_missing: float = 1.0, longest: int | None = None
) -> Exceedances:
    """Censor u = rank / (n + 1), with average ranks for ties, at tau."""
    steps = values.shape[-1]
    valid = np.isfinite(values)
    enough = enough_values(valid, max_missing)
    cells = values[enough]
    parts = deal(steps, math.ceil(steps / longest)) if longest and steps > longest else []
    if parts:
        scores, repeats = np.empty(cells.shape, np.float32), np.zeros(len(cells))
        for part in parts:
            scores[:, part], part_repeats = _top_scores(cells[:, part], tau)
            repeats += part_repeats
    else:
        scores, repeats = _top_scores(cells, tau)
    score, ties = np.zeros(values.shape, np.float32), np.zeros(enough.shape)
    exceeding = count_steps(scores > 0)
    score[enough], ties[enough] = scores, repeats / np.maximum(exceeding, 1)
    land = enough.copy()
    land[enough] = exceeding > 0
    valid[~land] = False
    return Exceedances(score, valid, land, ties, tau, len(parts) or 1)


def censor_exact(u: np.ndarray, tau: float) -> Exceedances:
    """Censor values whose margins are known to be uniform, without ranking them."""
    valid = np.isfinite(u)
    score = np.zeros(u.shape, np.float32)
    above = u > tau
    score[above] = _score(np.minimum(u[above].astype(float), 1 - 1e-7), tau)
    land = valid.any(axis=-1)
    return Exceedances(score, valid, land, np.zeros(land.shape), tau)


def count_steps(marks: np.ndarray) -> np.ndarray:
    """How many steps of each record are true."""
    narrow = np.uint16 if marks.shape[-1] < 2**16 else np.uint32  # much faster than int64
    return marks.view(np.uint8).sum(axis=-1, dtype=narrow).astype(int)


def enough_values(valid: np.ndarray, max_missing: float) -> np.ndarray:
    """The cells that have a value, and miss at most the share `max_missing` of their steps."""
    count, steps = count_steps(valid), valid.shape[-1]
    return (count > 0) & (steps - count <= max_missing * steps + 1e-9)


def _score(u: np.ndarray, tau: float) -> np.ndarray:
    gaussian = torch.special.ndtri(torch.from_numpy(np.append(u, tau))).numpy()
    return np.maximum(gaussian[:-1] - gaussian[-1], _SMALLEST_SCORE)


def _top_scores(cells: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Scores for records shaped (cells, steps), and how many exceedances repeat another."""
    steps = cells.shape[1]
    finite = np.isfinite(cells)
    counts, kind = np.array([steps]), np.zeros(1, int)
    if not finite.all():
        counts, kind = np.unique(count_steps(finite), return_inverse=True)
        cells = np.where(finite, cells, -np.inf)
    # A run of ties that reaches below twice the expected exceedances has a censored average rank.
    depth = min(steps, 2 * math.ceil((1 - tau) * (steps + 1)) + 1)
    top, when = _largest(cells, depth)
    u = (counts[:, None] - np.arange(2 * depth) / 2) / (counts[:, None] + 1)
    table = np.zeros(u.shape, np.float32)  # scores by count and by twice the places from the top
    table[u > tau + 1e-12] = _score(u[u > tau + 1e-12], tau)

    first = np.ones(top.shape, bool)
    np.not_equal(top[:, 1:], top[:, :-1], out=first[:, 1:])
    twice: np.ndarray = 2 * np.arange(depth)
    if not first.all():
        starts = np.flatnonzero(first)
        lengths = np.diff(starts, append=first.size)
        twice = np.repeat(2 * (starts % depth) + lengths - 1, lengths).reshape(top.shape)
    top_scores = table.take(kind[:, None] * 2 * depth + twice)
    scores = np.zeros(cells.shape, np.float32)
    scores.ravel()[when + np.arange(len(cells))[:, None] * steps] = top_scores
    return scores, count_steps((top_scores > 0) & ~first)


def _largest(cells: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Keys that order each record's `depth` largest values, descending, and their steps."""
    if cells.dtype != np.float32:
        when = np.argsort(cells, axis=1)[:, : -depth - 1 : -1]
        return np.take_along_axis(cells, when, axis=1), when
    # A float32 widened to float64 has 29 zero bits at the end. With the step written into them,
    # a plain sort does the work of argsort several times faster.
    largest = np.finfo(np.float32).max
    keys = np.add(cells, 0.0, dtype=np.float64, order="C")  # adding zero turns -0 into 0
    np.maximum(keys, -2.0 * float(largest), out=keys)
    bits = keys.view(np.int64)
    bits |= np.arange(cells.shape[1])
    keys.sort(axis=1)
    top = bits[:, : -depth - 1 : -1]
    return top >> 29, top & (2**29 - 1)
