"""Rank each cell's record, and censor it.

Arrays here are shaped (rows, columns, steps), so that each cell's record is contiguous.

Quantiles of many records with gaps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy import special

from pm25map.record.land import ROUNDING, count_steps, has_enough

_SMALLEST_SCORE = 1e-6  # keeps an exceedance positive in float32
_VALUES_IN_CACHE = 100_000
NORMAL_ZERO, NORMAL_SCALE = 128, 32
"""Uncensored normal scores are kept in bytes: zero + scale * score, and 0 for a missing value."""

OverCells = TypeVar("OverCells", bound=Callable[..., tuple[np.ndarray, ...]])


@dataclass(frozen=True)
class Exceedances:
    """What the networks see of a field."""

    score: np.ndarray
    """max(Gaussian score of u - that of tau, 0); zero where a value is missing."""
    valid: np.ndarray
    """True where a land cell has a value."""
    enough: np.ndarray
    """Per cell: has enough values."""
    land: np.ndarray
    """Per cell: has enough values, and at least one exceeds."""
    ties: np.ndarray
    """Per cell: one minus the number of distinct exceedances over their number."""
    rounding: np.ndarray
    """Per cell: the rounding step that anomalies hide, over their spread; or else zero."""
    tau: float
    parts: int = 1
    """How many separately ranked parts the record was split into."""
    removed: tuple[bool, bool] = (False, False)
    """Whether the season, and whether the trend, was removed before ranking."""
    normal: np.ndarray | None = None
    """The uncensored scores as bytes, if they were asked for. No network sees them."""

    @cached_property
    def above(self) -> np.ndarray:
        """True where a value exceeds."""
        return self.score > 0

    def crop(self, rows: slice, columns: slice) -> "Exceedances":
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        planes: dict[str, Any] = {
            name: value[rows, columns] for name, value in given.items() if np.ndim(value) >= 2
        }
        return replace(self, **planes)

    def uniform(self) -> np.ndarray:
        """The ranks over n + 1, with zero for those that are censored and NaN for the missing."""
        u = special.ndtr(self.score.astype(float) + special.ndtri(self.tau))
        return np.where(self.valid, u * self.above, np.nan)


def in_cache(function: OverCells) -> OverCells:
    """Apply a function of records (cells, steps) to a few cells at a time, and join its results."""

    @wraps(function)
    def by_pieces(cells: np.ndarray, *arguments: object) -> tuple[np.ndarray, ...]:
        size = max(_VALUES_IN_CACHE // cells.shape[1], 16)
        starts = range(0, max(len(cells), 1), size)
        pieces = [function(cells[start : start + size], *arguments) for start in starts]
        return tuple(map(np.concatenate, zip(*pieces, strict=True)))

    return cast(OverCells, by_pieces)


def split_steps(steps: int, parts: int) -> list[np.ndarray]:
    """Split steps into equal parts, by a fixed shuffle.

    Every part then samples the whole record, whatever its trend or cycles.
    """
    order = np.random.RandomState(0).permutation(steps)  # this generator's stream is frozen
    return [np.sort(part) for part in np.array_split(order, parts)]


def rank_and_censor(
    values: np.ndarray,
    tau: float,
    *,
    max_missing: float = 1.0,
    longest: int | None = None,
    uncensored: bool = False,
) -> Exceedances:
    """Censor u = rank / (n + 1), with average ranks for ties, at tau."""
    steps = values.shape[-1]
    valid = np.isfinite(values)
    enough = has_enough(count_steps(valid), steps, max_missing)
    cells = values[enough]
    parts = split_steps(steps, math.ceil(steps / longest)) if longest and steps > longest else []
    if parts:
        scores, repeats = np.empty(cells.shape, np.float32), np.zeros(len(cells))
        normals = np.empty((len(cells), steps * uncensored), np.uint8)
        for part in parts:
            scores[:, part], part_repeats, normal = _top_scores(cells[:, part], tau, uncensored)
            normals[:, part[: normal.shape[1]]] = normal
            repeats += part_repeats
    else:
        scores, repeats, normals = _top_scores(cells, tau, uncensored)
    score, ties = np.zeros(values.shape, np.float32), np.zeros(enough.shape)
    exceeding = count_steps(scores > 0)
    score[enough], ties[enough] = scores, repeats / np.maximum(exceeding, 1)
    land = enough.copy()
    land[enough] = exceeding > 0
    valid[~land] = False
    data = Exceedances(score, valid, enough, land, ties, np.zeros(land.shape), tau, len(parts) or 1)
    if not uncensored:
        return data
    normal = np.zeros(values.shape, np.uint8)
    normal[enough] = normals
    return replace(data, normal=normal * valid.view(np.uint8))


@in_cache
def all_ranks(cells: np.ndarray) -> tuple[np.ndarray]:
    """Uncensored u of records (cells, steps), with average ranks for ties and NaN for gaps."""
    finite, steps = np.isfinite(cells), cells.shape[1]
    keys, when = _largest(np.where(finite, cells, -np.inf), steps)
    count, u = count_steps(finite)[:, None], np.empty(cells.shape, np.float32)
    np.put_along_axis(u, when, (count - _places(keys)[0] / 2) / (count + 1), axis=1)
    u[~finite] = np.nan
    return (u,)


def censor_exact(u: np.ndarray, tau: float) -> Exceedances:
    """Censor values whose margins are known to be uniform, without ranking them."""
    valid = np.isfinite(u)
    score = np.zeros(u.shape, np.float32)
    above = u > tau
    score[above] = _score(np.minimum(u[above].astype(float), 1 - 1e-7), tau)
    land = valid.any(axis=-1)
    return Exceedances(score, valid, land, land, np.zeros(land.shape), np.zeros(land.shape), tau)


def _score(u: np.ndarray, tau: float) -> np.ndarray:
    gaussian = special.ndtri(np.append(u, tau))
    return np.maximum(gaussian[:-1] - gaussian[-1], _SMALLEST_SCORE)


@lru_cache(maxsize=128)
def _score_table(count: int, depth: int, tau: float) -> np.ndarray:
    """The score of each rank among `count` values, indexed by twice its place from the top.

    Doubling makes the average place of tied values a whole number.
    """
    u = (count - np.arange(2 * depth) / 2) / (count + 1)
    table = np.zeros(u.shape, np.float32)
    table[u > tau + ROUNDING] = _score(u[u > tau + ROUNDING], tau)
    return table


@lru_cache(maxsize=128)
def _normal_table(count: int, steps: int) -> np.ndarray:
    """Like `_score_table`, for the bytes of `Exceedances.normal`."""
    u = (count - np.arange(2 * steps) / 2).clip(1) / (count + 2 - (count > 0))
    return np.rint(NORMAL_ZERO + NORMAL_SCALE * special.ndtri(u)).clip(1, 255).astype(np.uint8)


@in_cache
def _top_scores(cells: np.ndarray, tau: float, uncensored: bool) -> tuple[np.ndarray, ...]:
    """Scores for records shaped (cells, steps), how many exceedances repeat another, and the
    `Exceedances.normal` of all steps or of none."""
    steps = cells.shape[1]
    finite = np.isfinite(cells)
    counts, kind = np.array([steps]), np.zeros(1, int)
    if not finite.all():
        counts, kind = np.unique(count_steps(finite), return_inverse=True)
        cells = np.where(finite, cells, -np.inf)
    # A run of ties that reaches below twice the expected exceedances has a censored average rank.
    depth = min(steps, 2 * math.ceil((1 - tau) * (steps + 1)) + 1)
    ranked = steps if uncensored else depth
    top, when = _largest(cells, ranked)
    table = np.concatenate([_score_table(count, ranked, tau) for count in counts.tolist()])

    twice, first = _places(top)
    entries = kind[:, None] * 2 * ranked + twice
    when = when + np.arange(len(cells))[:, None] * steps
    top_scores = table.take(entries[:, :depth])
    scores = np.zeros(cells.shape, np.float32)
    scores.ravel()[when[:, :depth]] = top_scores
    normal = np.empty((len(cells), steps * uncensored), np.uint8)
    if uncensored:
        table = np.concatenate([_normal_table(count, steps) for count in counts.tolist()])
        normal.ravel()[when] = table.take(entries)
    return scores, count_steps((top_scores > 0) & ~first[:, :depth]), normal


def _places(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twice each sorted key's place from the top, averaged over ties; and which start a run."""
    first, depth = np.ones(keys.shape, bool), keys.shape[1]
    np.not_equal(keys[:, 1:], keys[:, :-1], out=first[:, 1:])
    twice, tied = np.tile(2 * np.arange(depth), (len(keys), 1)), ~first.all(axis=1)
    if tied.any():  # anomalies are seldom tied
        starts = np.flatnonzero(first[tied])
        lengths = np.diff(starts, append=tied.sum() * depth)
        twice[tied] = np.repeat(2 * (starts % depth) + lengths - 1, lengths).reshape(-1, depth)
    return twice, first


def _largest(cells: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Keys that order each record's `depth` largest values, descending, and their steps."""
    if cells.dtype != np.float32:
        when = np.argsort(cells, axis=1)[:, : -depth - 1 : -1]
        return np.take_along_axis(cells, when, axis=1), when
    # A float32 widened to float64 has 29 zero bits at the end. With the step written into them,
    # a plain sort does the work of argsort: 1.4 times as fast, on rounded records of 300 steps.
    largest = np.finfo(np.float32).max
    keys = np.add(cells, 0.0, dtype=np.float64, order="C")  # adding zero turns -0 into 0
    np.maximum(keys, -2.0 * float(largest), out=keys)
    bits = keys.view(np.int64)
    bits |= np.arange(cells.shape[1])
    keys.sort(axis=1)
    top = bits[:, : -depth - 1 : -1]
    return top >> 29, top & (2**29 - 1)


def row_quantiles(rows: np.ndarray, levels: Sequence[float] | float) -> np.ndarray:
    """numpy's nanquantile along the rows, which itself would loop over them."""
    ordered, count = np.sort(rows, axis=1), np.isfinite(rows).sum(axis=1)
    place = np.multiply.outer(levels, (count - 1).clip(0))
    low, high = (ordered[np.arange(len(rows)), f(place).astype(int)] for f in (np.floor, np.ceil))
    return low + place % 1 * (high - low)
