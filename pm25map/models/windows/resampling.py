"""The bootstrap's resamples, which are the same for every window and tile."""

import math

import numpy as np


def resample_counts(steps: int, resamples: int, block: int, seed: int) -> np.ndarray:
    """How often each resample draws each step, shaped (resamples, steps).

    Blocks of consecutive steps start anywhere and wrap round the record's end, so that every step
    is equally likely.
    """
    rng = np.random.default_rng(seed)
    counts = np.empty((resamples, steps), np.float32)
    for row in counts:
        starts = rng.integers(steps, size=math.ceil(steps / block))
        drawn = (starts[:, None] + np.arange(block)).ravel()[:steps] % steps
        row[:] = np.bincount(drawn, minlength=steps)
    return counts
