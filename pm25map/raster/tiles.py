"""Files that are tiles of one grid, as Earth Engine splits a large export."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pm25map.raster.grids import crs
from pm25map.raster.grids.axes import JITTER, Axis
from pm25map.raster.grids.grid import Grid

Place = tuple[range, range]


def join_grids(grids: Sequence[Grid]) -> tuple[Grid, list[Place]] | None:
    """The grid that these are tiles of, and the rows and columns of each in it.

    Tiles share one lattice, do not overlap, and hang together. Otherwise the answer is None.
    """
    first = grids[0]
    if not all(crs.same(grid.wkt, first.wkt) for grid in grids):
        return None
    rows = _join_axes([grid.rows for grid in grids], False)
    columns = _join_axes([grid.columns for grid in grids], first.geographic)
    if rows is None or columns is None:
        return None
    places = list(zip(rows[1], columns[1], strict=True))
    groups = list(range(len(places)))
    for (i, one), (j, other) in combinations(enumerate(places), 2):
        shared = [
            min(a.stop, b.stop) - max(a.start, b.start) for a, b in zip(one, other, strict=True)
        ]
        if min(shared) > 0:
            return None
        if min(shared) == 0:
            groups = [groups[i] if group == groups[j] else group for group in groups]
    return (Grid(rows[0], columns[0], first.wkt), places) if len({*groups}) == 1 else None


def _join_axes(axes: Sequence[Axis], wraps: bool) -> tuple[Axis, list[range]] | None:
    step = max(axes, key=lambda axis: axis.size).step
    starts, sizes = np.array([(axis.start, axis.size) for axis in axes]).T

    def offsets(origin: float) -> np.ndarray:
        apart = starts - origin + step / 2
        return (apart % 360 if wraps else apart) / step - 0.5

    # Around the globe, begin where the tiles span least.
    origins = np.unique(starts) if wraps else [starts.min()]
    origin = float(min(origins, key=lambda origin: round((offsets(origin) + sizes).max())))
    firsts = np.round(offsets(origin))
    drift = max(abs(axis.step / step - 1) * axis.size for axis in axes)
    size = int((firsts + sizes).max())
    if max(drift, np.abs(offsets(origin) - firsts).max()) > 2 * JITTER:
        return None
    if wraps and (size - 0.5) * step > 360:
        return None
    spans = [range(int(a), int(a + n)) for a, n in zip(firsts, sizes, strict=True)]
    return Axis(origin, step, size), spans
