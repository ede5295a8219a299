"""Keep a wild year, such as one of great fires, from swaying all other years of its period.

The test shuffles years as if each stood alone. But one that bends the period's curves, or takes all
its exceedances, changes what is extreme in every other.
"""

from dataclasses import replace

import numpy as np

from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.ranks import Exceedances, row_quantiles
from pm25map.record.timeline import Timeline

_WILD = 2.4  # times the median year's size


def find_wild(cells: np.ndarray, timeline: Timeline, starts: np.ndarray) -> np.ndarray:
    """Which steps of records (cells, steps) are in a wild year. Years run from each of `starts` to
    the next, and their size is the root mean square of their departures from each month's median.
    """
    roots = np.cbrt(cells)
    months = np.zeros(cells.shape[1]) if timeline.phase is None else (12 * timeline.phase) // 1
    for own in months == np.unique(months)[:, None]:
        roots[:, own] -= _median(roots[:, own])
    squares, counts = (
        np.add.reduceat(own[:, : starts[-1]], starts[:-1], axis=1, dtype=float)
        for own in (np.nan_to_num(roots) ** 2, np.isfinite(roots))
    )
    sizes = np.sqrt(squares / np.where(counts > 0, counts, np.nan))
    usual, wild = _median(sizes), np.zeros(cells.shape, bool)
    wild[:, : starts[-1]] = np.repeat(
        (sizes > _WILD * usual) & (usual > 0), np.diff(starts), axis=1
    )
    return wild


def _median(values: np.ndarray) -> np.ndarray:
    return row_quantiles(values, 0.5)[:, None].astype(values.dtype)


def without_wild(
    data: Exceedances,
    values: np.ndarray,
    preparation: Preparation,
    timeline: Timeline,
    starts: np.ndarray,
) -> tuple[Exceedances, np.ndarray]:
    """A period's exceedances as if its wild years were missing, and how many values that takes."""
    cells, counts = values[data.land], np.zeros(data.land.shape, int)
    wild = find_wild(cells, timeline, starts) & np.isfinite(cells)
    counts[data.land] = wild.sum(axis=1)
    if not wild.any():
        return data, counts
    calm = np.where(wild, np.nan, cells)[wild.any(axis=1)]
    again = prepare(calm[None], replace(preparation.preparation, max_missing=1), timeline)
    score, valid = data.score.copy(), data.valid.copy()
    score[counts > 0], valid[counts > 0] = again.score[0], again.valid[0]
    return replace(data, score=score, valid=valid), counts
