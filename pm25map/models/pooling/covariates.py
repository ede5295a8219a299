"""How far apart two cells' uncensored normal scores are, on average.

Unlike the variogram, the madogram is not ruled by a few rough steps, and 1 - chi is nearly in
proportion to it.

Counted chi, and how far the pooled answers follow it.

A short record has too few exceedances to count chi well, so its answers lean on the ordinary
steps. A long one has enough, and whatever a model added would only be its own bias.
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
    """In cells, up to half a window."""
    return sorted(lag for lag in {1, 2, 4, window // 4, window // 2} if lag <= window // 2)


def share_seen(normal: np.ndarray, gaps: bool) -> np.ndarray:
    """Per cell, the share of a madogram that is left when its lowest values tie, as zeros do.

    The madogram is the integral, over levels, of the chance that just one cell is above the level.
    That chance is nearly in proportion to the normal density. Between the tied score and the next,
    it is that at the top of the tie.
    """
    score = (np.arange(256) - NORMAL_ZERO) / NORMAL_SCALE
    tied = (2 * special.ndtr(score)).clip(max=0.99)  # the score is that of the tie's middle rank
    top = special.ndtri(tied)
    shares = 1 - tied + (top - score) * np.exp(-np.square(top) / 2) / np.sqrt(2 * np.pi)
    # A missing value is 0, which the subtraction turns into the highest byte.
    return shares[(normal - 1).min(axis=-1) + 1 if gaps else normal.min(axis=-1)]


def differences(first: np.ndarray, second: np.ndarray, gaps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Of pairs of `Exceedances.normal`: the sum of absolute differences, and how many there are."""
    low, apart = np.minimum(first, second), np.maximum(first, second)
    apart -= low
    if gaps:
        apart *= (known := low > 0).view(np.uint8)
        count = count_steps(known)
    else:
        count = (low[..., 0] > 0) * low.shape[-1]
    return _sum_bytes(apart) * (count > 0) / NORMAL_SCALE, count


def _sum_bytes(values: np.ndarray) -> np.ndarray:
    """Along the last axis. Sums of 16 bits, which hold 257 bytes, take half the time of wider."""
    pieces = (values[..., start : start + 257] for start in range(0, values.shape[-1], 257))
    sums = [np.einsum("...t->...", piece, dtype=np.uint16) for piece in pieces]
    return np.add.reduce(sums, dtype=np.int32)


def madograms(data: Exceedances, windows: Windows) -> np.ndarray:
    """Per lag and window, the mean of east and north; NaN where either has no pair of cells."""
    assert data.normal is not None
    normal, steps = data.normal, data.normal.shape[-1]
    gaps, totals = has_gaps(data), _sum_bytes(normal)
    seen = share_seen(normal, gaps)

    def sums(lag: Lag) -> tuple[np.ndarray, np.ndarray]:
        (first, second), share = along(normal, lag), np.add(*along(seen, lag)) / 2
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
    """Per lag and window, the ratio of two sums over pairs of cells, averaged east and north."""
    ratios = np.zeros((len(lags), *windows.shape), np.float32)
    for ratio, lag in zip(ratios, lags, strict=True):
        for direction in ((0, lag), (lag, 0)):
            totals = windows.total(np.stack(sums(direction), axis=-1, dtype=np.float32))
            ratio += totals[..., 0] / np.where(totals[..., 1] > 0, 2 * totals[..., 1], np.nan)
    return ratios


def weight_of_counts(exceedances: float) -> float:
    """From 0 for a few exceedances per cell to 1 for many, linearly in their logarithm."""
    ratio = max(exceedances / _FEW_EXCEEDANCES, 1)
    return min(math.log(ratio, _MANY_EXCEEDANCES / _FEW_EXCEEDANCES), 1)


def chi_of_madogram(madogram: np.ndarray, tau: float) -> np.ndarray:
    """Chi of the Gaussian copula whose normal scores are so far apart on average."""
    table = np.linspace(0, 1.5, 50)  # chi is nearly linear in it, and Owen's T is slow
    angles = np.arccos(1 - np.pi * np.square(table) / 4)
    return np.interp(madogram, table, chi_of_angle(angles, tau))


def as_words(marks: np.ndarray) -> np.ndarray:
    """Marks (..., steps) as the bits of 64-bit words, along the last axis."""
    bits = np.packbits(marks, axis=-1)
    padded = np.zeros((*bits.shape[:-1], 8 * math.ceil(bits.shape[-1] / 8)), np.uint8)
    padded[..., : bits.shape[-1]] = bits
    return padded.view(np.uint64)


def count_bits(words: np.ndarray) -> np.ndarray:
    return np.einsum("...w->...", np.bitwise_count(words), dtype=np.int32)


def counted_within(data: Exceedances, windows: Windows) -> np.ndarray:
    """Chi as `chi_empirical` counts it, at each of the madogram's lags below half a window."""
    above, valid = as_words(data.above), as_words(data.valid) if has_gaps(data) else None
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
