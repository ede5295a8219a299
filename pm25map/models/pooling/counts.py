"""Counted chi, and how far the pooled answers follow it.

A short record has too few exceedances to count chi well, so its answers lean on the ordinary
steps. A long one has enough, and whatever a model added would only be its own bias.
"""

import math

import numpy as np

from pm25map.models.pooling.madogram import has_gaps, lags_of, window_ratios
from pm25map.models.windows.windows import Lag, Windows, along
from pm25map.processes.gaussian import only_first_exceeds
from pm25map.record.ranks import Exceedances

_FEW_EXCEEDANCES, _MANY_EXCEEDANCES = 25, 75


def weight_of_counts(exceedances: float) -> float:
    """From 0 for a few exceedances per cell to 1 for many, linearly in their logarithm."""
    ratio = max(exceedances / _FEW_EXCEEDANCES, 1)
    return min(math.log(ratio, _MANY_EXCEEDANCES / _FEW_EXCEEDANCES), 1)


def chi_of_madogram(madogram: np.ndarray, tau: float) -> np.ndarray:
    """Chi of the Gaussian copula whose normal scores are so far apart on average."""
    table = np.linspace(0, 1.5, 50)  # chi is nearly linear in it, and Owen's T is slow
    angles = np.arccos(1 - np.pi * np.square(table) / 4)
    return np.interp(madogram, table, 1 - only_first_exceeds(1 - tau, angles) / (1 - tau))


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
