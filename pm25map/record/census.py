"""Count land, gaps, ties and complete windows in one pass, a band of rows at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pm25map.record.land import can_exceed, has_enough, is_land_enough
from pm25map.record.ranks import rank_and_censor

_SAMPLE_VALUES = 4_000_000


class Cell(IntEnum):
    NO_DATA = 0
    TOO_MANY_GAPS = 1
    NEVER_EXCEEDS = 2
    LAND_WITH_GAPS = 3
    LAND = 4


@dataclass(frozen=True)
class Census:
    """`tied` is the mean of `Exceedances.ties` over `sampled` land cells."""

    cells: dict[Cell, int]
    windows: int
    unsupported: int
    """Further windows that have enough land, but cells of another shape."""
    tied: float | None
    sampled: int


class _Tally(NamedTuple):
    """Per cell: how many values, the highest, and how often that one comes."""

    valid: np.ndarray
    top: np.ndarray
    at_top: np.ndarray


def take_census(
    values: dask.array.Array,
    window: int,
    tau: float,
    max_missing: float,
    min_land: float = 1.0,
    supported: Callable[[slice], np.ndarray] = lambda _: np.ones(1, bool),
) -> Census:
    """`supported` says, for some rows of windows, which have cells of a shape that can be used."""
    steps, _, width = values.shape
    finish = partial(_classify, steps=steps, tau=tau, max_missing=max_missing)
    every = math.ceil(math.sqrt(values.size / _SAMPLE_VALUES))
    counts, windows = np.zeros(len(Cell), dtype=int), 0
    unsupported = first_row = 0
    ties = []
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
        ties.append(rank_and_censor(sample[:, land[some]].T[None], tau).ties[0])
        land = np.concatenate([carried, land])
        complete = _land_windows(land, window, min_land)
        if complete.any():
            windows += int(complete.sum())
            rows = slice(first_row - len(land), first_row - window + 1)
            unsupported += int((complete & ~supported(rows)).sum())
        carried = land[max(len(land) - window + 1, 0) :]
    cells, sampled = dict(zip(Cell, counts.tolist(), strict=True)), np.concatenate(ties)
    tied = float(sampled.mean()) if sampled.size else None
    return Census(cells, windows - unsupported, unsupported, tied, sampled.size)


def _land_windows(land: np.ndarray, size: int, min_land: float) -> np.ndarray:
    if size > min(land.shape):
        return np.zeros((0, 0), bool)
    for axis in (0, 1):
        land = sliding_window_view(land, size, axis=axis).sum(axis=-1, dtype=np.int32)
    return is_land_enough(land / size**2, min_land)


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
    tests = [
        valid == 0,
        ~has_enough(valid, steps, max_missing),
        ~can_exceed(valid, at_top, tau),
        valid < steps,
    ]
    return np.select(tests, list(Cell)[:-1], Cell.LAND).astype(np.int8)
