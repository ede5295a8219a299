"""Negative numbers that stand for a missing value, such as -99, among concentrations."""

import numpy as np

_MOST_CODES = 3


def without_codes(records: np.ndarray) -> np.ndarray:
    """Replace negative codes for missing values, such as -99, by NaN in (..., steps) records.

    If there are none, the same array is returned. Negative values that trail off from the others,
    as those of anomalies or of a noisy instrument do, are data.
    """
    suspect = np.fmin.reduce(records, axis=-1) < 0
    if not suspect.any():
        return records
    ordered = np.sort(records[suspect], axis=1)
    count = np.isfinite(ordered).sum(axis=1, keepdims=True)
    negative = (ordered < 0).sum(axis=1, keepdims=True)

    def value_at(place: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, np.minimum(place.astype(int), count - 1), axis=1)

    gaps = np.diff(ordered, axis=1, append=np.nan)
    below = ordered < 0
    among_lowest = np.cumsum(below & (gaps > 0), axis=1) <= _MOST_CODES
    rounding = np.where((gaps > 0) & ~below, gaps, np.inf).min(axis=1, keepdims=True)
    low, high = (value_at(negative + share * (count - negative)) for share in (0.1, 0.9))
    # A code lies far below all the rest, or is a whole number just below values that stop at zero.
    far = gaps > 2 * np.maximum(high - ordered - gaps, rounding)
    last = np.arange(ordered.shape[1]) == negative - 1
    stands_apart = gaps > np.maximum(low - value_at(negative), 1.5 * rounding)
    whole = (ordered == np.round(ordered)) & stands_apart
    codes = below & among_lowest & (negative < count) & (far | (last & whole))
    highest = np.where(codes, ordered, -np.inf).max(axis=1, keepdims=True)
    if not codes.any():
        return records
    records = records.copy()
    records[suspect] = np.where(records[suspect] <= highest, np.nan, records[suspect])
    return records
