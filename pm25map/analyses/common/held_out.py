"""What the analyses share to score themselves on years that their fits have not seen."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pm25map.errors import InputError, notice
from pm25map.record.land import has_enough
from pm25map.record.options import Preparation
from pm25map.record.record import Record

Figures = dict[str, Any]
"""Entries of the scorecard, as its JSON file holds them."""

APART_KM = (100, 800)
"""The distances between which footprints are scored."""
_MOST_VALUES_IN_MEMORY = 150_000_000
_MOST_THINNED_VALUES = 20_000_000


def pinball(error: np.ndarray, level: float) -> np.ndarray:
    """The quantile loss of values minus a forecast. The true quantile minimizes its mean."""
    return np.maximum(level * error, (level - 1) * error)


def rms(values: np.ndarray) -> float | None:
    """The root mean square of the finite values."""
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.square(values).mean())) if values.size else None


def beyond(tau: float) -> float:
    """The rarer level at which predictions are tested too: 0.97 for a tau of 0.9."""
    return round(1 - 0.3 * (1 - tau), 6)


def thinned(record: Record) -> Record:
    """Every nth row and column of a large raster."""
    every = _thinning(record)
    return record if every == 1 else record[:, ::every, ::every]


def _thinning(record: Record) -> int:
    return 1 if record.has_sites else math.ceil(math.sqrt(record.data.size / _MOST_THINNED_VALUES))


def comparison(
    record: Record, measure: str, value: float, plain: float, method: str, best: float | None
) -> Figures:
    """A score on the `thinned` record, beside a simple method's. Nearer to `best` is better."""
    return {
        "measure": measure,
        "plain_method": method,
        "value": float(value),
        "plain": float(plain),
        "best": best,
        "every_nth_cell": _thinning(record),
    }


def split_by_year(record: Record) -> list[Record]:
    """The even years and the odd years, without reading them. An empty half is left out."""
    return [record[record.years % 2 == half] for half in np.unique(record.years % 2)]


def halves_in_memory(record: Record) -> list[Record]:
    """Both halves, loaded, since their scores read cells from all over the raster many times.

    To bound the memory, a very large record is first cut to a square amid its cells with values.
    """
    if record.data.size > _MOST_VALUES_IN_MEMORY:
        side = math.isqrt(_MOST_VALUES_IN_MEMORY // len(record))
        cells = np.argwhere(record.counts)
        middle = cells[np.hypot(*(cells - np.median(cells, axis=0)).T).argmin()]
        first = np.clip(middle - side // 2, 0, np.subtract(record.shape, side).clip(0))
        record = record[:, *(slice(start, start + side) for start in first)]
        notice(f"Footprints and exposure are scored on a part of this large record: {record.grid}.")
    return [Record(half.data.compute(), record.engine) for half in split_by_year(record)]


def site_halves(record: Record, preparation: Preparation) -> list[np.ndarray]:
    """The ranks of monitors in the even and in the odd years."""
    fewest = np.bincount(record.years % 2, minlength=2).min()
    if fewest * (1 - preparation.tau) < 2:
        raise InputError(f"A half has only {fewest} steps: give a longer record, or a lower tau.")
    record.timeline.check(preparation)
    kept = has_enough(record.counts, len(record), preparation.max_missing)
    halves = split_by_year(record)
    ranks = (half.ranks(replace(preparation, max_missing=half.max_missing)).u for half in halves)
    return [np.where(kept[:, None], u, np.nan) for u in ranks]
