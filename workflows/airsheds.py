"""Evidence for `airsheds`: python workflows/airsheds.py [ASIA]

Three planted winding regions in a smooth field, the field alone, and India's gain by count.
"""

import sys

import numpy as np
import pandas as pd
from accuracy import header, row
from episodes import as_raster
from scipy import ndimage

import pm25map

SIDE, SEEDS = 48, 5


def trial(seed, share, smoothing):
    """Each region's own series has `share` of the variance."""
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[:SIDE, :SIDE] / SIDE
    truth = np.digitize(x + 0.13 * np.sin(3 * np.pi * y), [1 / 3, 2 / 3])
    noise = rng.normal(size=(240, 2 * SIDE, 2 * SIDE))
    field = ndimage.gaussian_filter(noise, (0, smoothing, smoothing), mode="wrap")[:, :SIDE, :SIDE]
    scores = share**0.5 * rng.normal(size=(240, 3))[:, truth]
    raster = as_raster(30 * np.exp(0.4 * (scores + (1 - share) ** 0.5 * field / field.std())))
    given, chosen = pm25map.airsheds(raster, 3), pm25map.airsheds(raster, resamples=2).attrs
    right = pd.crosstab(given["airshed"].values.ravel(), truth.ravel()).max(axis=1).sum() / SIDE**2
    three = chosen["distinct"] and chosen["count"] == 3
    gains = given.attrs["gain"], chosen["gain"]
    return right, given["stability"].mean(), *gains, chosen["distinct"], three


if __name__ == "__main__":
    header(
        "Share, smoothing", "right", "stability", "gain", "if chosen", "distinct", "three chosen"
    )
    for case in (0.5, 4), (0.25, 4), (0.25, 0), (0, 4), (0, 10):
        row(case, *np.mean([trial(seed, *case) for seed in range(SEEDS)], axis=0).round(3))
    for path in sys.argv[1:]:
        raster = pm25map.open_raster(path, bbox=(68, 8, 90, 30)).compute()
        print(pm25map.describe_map(pm25map.airsheds(raster)))
        gains = (pm25map.airsheds(raster, n, resamples=2).attrs["gain"] for n in range(2, 13))
        print("Gains of 2 to 12:", *(f"{gain:+.1%}" for gain in gains))
