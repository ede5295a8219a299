"""Count land, gaps, ties and complete windows in one pass, a band of rows at a time."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_SAMPLE_VALUES = 4_000_000


class Cell(IntEnum):
    NO_DATA = 0
    TOO_MANY_GAPS = 1
    NEVER_EXCEEDS = 2
    LAND_WITH_GAPS = 3
    LAND = 4


@dataclass(frozen=True)
class Census:
    """`tied` is the share of exceedances that equal another value of their cell."""

    cells: dict[Cell, int]
    windows: int
    tied: float | None
    sampled: int


class _Tally(NamedTuple):
    """Per cell: how many values, the highest, and how often that one comes."""

    valid: np.ndarray
    top: np.ndarray
    at_top: np.ndarray


def take_census(values: dask.array.Array, window: int, tau: float, max_missing: float) -> Census:
    steps, _, width = values.shape
    finish = partial(_classify, steps=steps, tau=tau, max_missing=max_missing)
    every = math.ceil(math.sqrt(values.size / _SAMPLE_VALUES))
    counts, windows = np.zeros(len(Cell), dtype=int), 0
    tied = exceeding = sampled = first_row = 0
    carried = np.zeros((0, width), dtype=bool)
    for number in range(values.numblocks[1]):
        band = values.blocks[:, number]
        kinds = dask.array.reduction(
            band,
            _tally,
            finish,
            axis=0,
            combine=_merge,
            dtype=np.int8,
            concatenate=False,
            meta=np.empty((0, 0), np.int8),
        )
        some = np.s_[..., -first_row % every :: every, ::every]
        # Copied, or each sample would keep its whole block alive.
        kinds, sample = dask.compute(kinds, band[some].map_blocks(np.copy))
        first_row += len(kinds)
        counts += [np.count_nonzero(kinds == kind) for kind in Cell]
        land = kinds >= Cell.LAND_WITH_GAPS
        records = sample[:, land[some]].T
        ties = count_ties(records, tau)
        tied, exceeding, sampled = tied + ties[0], exceeding + ties[1], sampled + len(records)
        land = np.concatenate([carried, land])
        windows += _complete_windows(land, window)
        carried = land[max(len(land) - window + 1, 0) :]
    cells = dict(zip(Cell, counts.tolist(), strict=True))
    return Census(cells, windows, tied / exceeding if exceeding else None, sampled)


def count_ties(records: np.ndarray, tau: float) -> tuple[int, int]:
    """How many exceedances of the (cells, steps) records are tied, and how many there are."""
    ordered = np.sort(records, axis=1)
    new = np.ones(ordered.shape, dtype=bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(new)
    lengths = np.diff(starts, append=ordered.size)
    cell, place = np.divmod(starts, ordered.shape[1])
    valid = np.count_nonzero(~np.isnan(ordered), axis=1)[cell]
    exceeds = (place < valid) & ((place + (lengths + 1) / 2) / (valid + 1) > tau)
    return int(lengths[exceeds & (lengths > 1)].sum()), int(lengths[exceeds].sum())


def _complete_windows(land: np.ndarray, size: int) -> int:
    if size > min(land.shape):
        return 0
    for axis in (0, 1):
        land = np.asarray(sliding_window_view(land, size, axis=axis).all(axis=-1))
    return int(np.count_nonzero(land))


def _tally(block: np.ndarray, **_: Any) -> _Tally:
    top = np.fmax.reduce(block, axis=0, initial=-np.inf)
    valid, at_top = (hits.sum(axis=0, dtype=np.int32) for hits in (~np.isnan(block), block == top))
    return _Tally(valid, top, at_top)


def _merge(tallies: list[_Tally] | _Tally, **_: Any) -> _Tally:
    if isinstance(tallies, _Tally):
        return tallies
    valid, top, at_top = map(np.stack, zip(*tallies, strict=True))
    highest = top.max(axis=0)
    return _Tally(valid.sum(axis=0), highest, at_top.sum(axis=0, where=top == highest))


def _classify(
    tallies: list[_Tally] | _Tally, steps: int, tau: float, max_missing: float, **_: Any
) -> np.ndarray:
    valid, _top, at_top = _merge(tallies)
    top_rank = valid - (at_top - 1) / 2
    tests = [
        valid == 0,
        steps - valid > max_missing * steps + 1e-9,
        top_rank / (valid + 1) <= tau,
        valid < steps,
    ]
    return np.select(tests, list(Cell)[:-1], Cell.LAND).astype(np.int8)
