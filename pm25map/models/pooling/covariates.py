"""The covariates of pooling: each window's madogram, and its counted chi at short lags.

The madogram is the mean absolute difference between two cells' uncensored normal scores. Unlike the
variogram it is not dominated by a few rough steps, and 1 - chi is nearly proportional to it.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from pm25map.models.windows.windows import Lag, Windows, along
from pm25map.processes.gaussian import chi_of_angle
from pm25map.record.land import count_steps
from pm25map.record.ranks import NORMAL_SCALE, NORMAL_ZERO, Exceedances

_FEW_EXCEEDANCES, _MANY_EXCEEDANCES = 25, 75


def lags_of(window: int) -> list[int]:
    """Return the lags of the covariates, in cells, up to half a window."""
    return sorted(lag for lag in {1, 2, 4, window // 4, window // 2} if lag <= window // 2)


def share_seen(normal: np.ndarray, gaps: bool) -> np.ndarray:
    """For each cell, return the share of a madogram that remains when its lowest values are tied.

    Such ties are usually zeros. The madogram is the integral, over all levels, of the probability
    that exactly one of two cells is above the level. That probability is nearly proportional to the
    normal density. Between the tied score and the next one, it keeps its value at the top of the
    tie.
    """
    score = (np.arange(256) - NORMAL_ZERO) / NORMAL_SCALE
    tied = (2 * special.ndtr(score)).clip(max=0.99)  # the score is that of the tie's middle rank
    top = special.ndtri(tied)
    shares = 1 - tied + (top - score) * np.exp(-np.square(top) / 2) / np.sqrt(2 * np.pi)
    # A missing value is 0, which the subtraction turns into the highest byte.
    return shares[(normal - 1).min(axis=-1) + 1 if gaps else normal.min(axis=-1)]


def differences(first: np.ndarray, second: np.ndarray, gaps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Sum the absolute differences between pairs of `Exceedances.normal` over the steps.

    Also returns the number of steps that both cells have.
    """
    low, apart = np.minimum(first, second), np.maximum(first, second)
    apart -= low
    if gaps:
        apart *= (known := low > 0).view(np.uint8)
        count = count_steps(known)
    else:
        count = (low[..., 0] > 0) * low.shape[-1]
    return _sum_bytes(apart) * (count > 0) / NORMAL_SCALE, count


def _sum_bytes(values: np.ndarray) -> np.ndarray:
    """Sum along the last axis, 257 bytes at a time: 16-bit sums are twice as fast."""
    pieces = (values[..., start : start + 257] for start in range(0, values.shape[-1], 257))
    sums = [np.einsum("...t->...", piece, dtype=np.uint16) for piece in pieces]
    return np.add.reduce(sums, dtype=np.int32)


def madograms(data: Exceedances, windows: Windows) -> np.ndarray:
    """Return each window's madogram at each lag, averaged over the east and north directions.

    It is NaN where either direction has no pair of cells.
    """
    assert data.normal is not None
    normal = data.normal
    steps = data.normal.shape[-1]
    gaps = has_gaps(data)
    totals = _sum_bytes(normal)
    seen = share_seen(normal, gaps)

    def sums(lag: Lag) -> tuple[np.ndarray, np.ndarray]:
        first, second = along(normal, lag)
        share = np.add(*along(seen, lag)) / 2
        if gaps:
            apart, count = differences(first, second, gaps)
            return apart, count * share
        # |a - b| = a + b - 2 min(a, b), which takes two passes over the steps in place of four.
        apart = np.add(*along(totals, lag)) - 2 * _sum_bytes(np.minimum(first, second))
        land = np.logical_and(*along(data.land, lag))
        return apart * land / NORMAL_SCALE, land * steps * share

    return window_ratios(sums, lags_of(windows.size), windows)


def has_gaps(data: Exceedances) -> bool:
    return np.count_nonzero(data.valid) < data.land.sum() * data.valid.shape[-1]


def window_ratios(
    sums: Callable[[Lag], tuple[np.ndarray, np.ndarray]], lags: Sequence[int], windows: Windows
) -> np.ndarray:
    """For each lag and window, divide two sums over pairs of cells, and average east and north."""
    ratios = np.zeros((len(lags), *windows.shape), np.float32)
    for ratio, lag in zip(ratios, lags, strict=True):
        for direction in ((0, lag), (lag, 0)):
            totals = windows.total(np.stack(sums(direction), axis=-1, dtype=np.float32))
            ratio += totals[..., 0] / np.where(totals[..., 1] > 0, 2 * totals[..., 1], np.nan)
    return ratios


def weight_of_counts(exceedances: float) -> float:
    """Return the weight of counted chi in the pooled answers, from the exceedances per cell.

    A short record has too few exceedances to count chi well, so its answers lean on the madogram. A
    long one has enough, and a model would only add bias. The weight rises from 0 to 1, linearly in
    the logarithm of the number.
    """
    ratio = max(exceedances / _FEW_EXCEEDANCES, 1)
    return min(math.log(ratio, _MANY_EXCEEDANCES / _FEW_EXCEEDANCES), 1)


def chi_of_madogram(madogram: np.ndarray, tau: float) -> np.ndarray:
    """Return chi(tau) of the Gaussian copula that has this madogram."""
    table = np.linspace(0, 1.5, 50)  # chi is nearly linear in it, and Owen's T is slow
    angles = np.arccos(1 - np.pi * np.square(table) / 4)
    return np.interp(madogram, table, chi_of_angle(angles, tau))


def as_words(marks: np.ndarray) -> np.ndarray:
    """Pack a mask (..., steps) into the bits of 64-bit words, along the last axis."""
    bits = np.packbits(marks, axis=-1)
    padded = np.zeros((*bits.shape[:-1], 8 * math.ceil(bits.shape[-1] / 8)), np.uint8)
    padded[..., : bits.shape[-1]] = bits
    return padded.view(np.uint64)


def count_bits(words: np.ndarray) -> np.ndarray:
    return np.einsum("...w->...", np.bitwise_count(words), dtype=np.int32)


def counted_within(data: Exceedances, windows: Windows) -> np.ndarray:
    """Count chi as `chi_empirical` does, at each of the madogram's lags below half a window."""
    above = as_words(data.above)
    valid = as_words(data.valid) if has_gaps(data) else None
    totals = count_bits(above)

    def sums(lag: Lag) -> tuple[np.ndarray, np.ndarray]:
        first, second = along(above, lag)
        if valid is None:
            either = np.add(*along(totals, lag)) * np.logical_and(*along(data.land, lag))
        else:
            first_valid, second_valid = along(valid, lag)
            either = count_bits(first & second_valid) + count_bits(second & first_valid)
        return 2 * count_bits(first & second), either

    return window_ratios(sums, lags_of(windows.size)[:-1], windows)
