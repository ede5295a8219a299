"""Measure how rough each year's fields are, which reveals changes in a product's method."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np

from pm25map.models.windows.windows import Windows, along
from pm25map.record.anomalies import anomalies, curves_to_remove
from pm25map.record.land import find_land
from pm25map.record.timeline import Timeline

ERA = 1.5
"""A year stands out if it is this many times rougher, or smoother, than the usual one."""


def roughness(
    values: np.ndarray, windows: Windows, timeline: Timeline, years: np.ndarray
) -> dict[int, np.ndarray]:
    """For each year and window, average the squared difference between neighbours' anomalies."""
    removed = timeline.anomalies
    _, land = find_land(values, removed.tau, removed.max_missing)
    field = np.full(values.shape, np.nan, np.float32)
    field[land] = anomalies(values[land], *curves_to_remove(removed, timeline) or ())[0]
    numbers, starts = np.unique(years, return_index=True)
    sums = np.zeros((2, len(numbers), *windows.shape))
    for lag in ((0, 1), (1, 0)):
        squares = np.square(np.subtract(*along(field, lag)))
        for total, terms in zip(sums, (np.nan_to_num(squares), np.isfinite(squares)), strict=True):
            yearly = np.add.reduceat(terms, starts, axis=-1, dtype=float)
            total += [windows.mean_of(plane) for plane in yearly.transpose(2, 0, 1)]
    means = sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
    return dict(zip(numbers.tolist(), means, strict=True))


def over_the_usual(means: Mapping[int, float], years: np.ndarray) -> dict[str, float]:
    """Divide each year's roughness by the median year's. Years with few steps are left out."""
    numbers, steps = np.unique(years, return_counts=True)
    kept = {str(y): means[y] for y in numbers[2 * steps > np.median(steps)] if y in means}
    usual = float(np.median(list(kept.values()))) if kept else 0
    return {year: mean / usual for year, mean in kept.items()} if usual > 0 else {}


def describe_eras(relative: Mapping[str, float], dated: bool = True) -> list[str]:
    """Name the years that stand out or, in a record without dates, the blocks of steps."""

    def kind(year: str) -> str:
        if relative[year] > ERA:
            return "rougher"
        return "smoother" if relative[year] < 1 / ERA else ""

    eras = []
    for word, run in groupby(relative, kind):
        years = list(run)
        mean = sum(relative[year] for year in years) / len(years)
        if word:
            span = " to ".join(dict.fromkeys((years[0], years[-1])))
            eras.append(f"{span} ({word}, {mean:.1f} times the usual)")
    if not eras:
        unit = "year" if dated else "block"
        return [f"No {unit} is much rougher or smoother than the rest."] if relative else []
    return [
        f"Neighbouring cells differ unusually in {'' if dated else 'block '}{', '.join(eras)}. "
        "The product's method may have changed then: see if the map holds without those steps."
    ]
