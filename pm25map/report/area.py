"""The part of the world that a figure or a page shows."""

from collections.abc import Sequence

import numpy as np

from pm25map.errors import InputError
from pm25map.io.raster.grids import crs
from pm25map.io.raster.grids.grid import Grid
from pm25map.report.outlines import Bounds

_FLATTEST = 0.25  # the least height of a panel over its width, and the reverse


class Extent:
    """Covers all the grids, in their own CRS. Degrees are true to shape at the middle latitude."""

    def __init__(self, grids: Sequence[Grid]) -> None:
        self.geographic, self.wkt = grids[0].geographic, grids[0].wkt
        if not all(crs.same(self.wkt, grid.wkt) for grid in grids):
            raise InputError("These maps have different CRSs: draw them separately.")
        self._grid = grids[0]
        edges = np.array([self.bounds_of(grid) for grid in grids])
        low, high = edges[:, :2].min(axis=0), edges[:, 2:].max(axis=0)
        middle, size = (low + high) / 2, high - low
        self.aspect = 1 / max(np.cos(np.radians(middle[1])), 0.1) if self.geographic else 1.0
        """How much longer a unit of y is drawn than a unit of x."""
        size = np.maximum(size, _FLATTEST * size[::-1] * [self.aspect, 1 / self.aspect])
        (west, south), (east, north) = (middle - size / 2).tolist(), (middle + size / 2).tolist()
        self.limits: Bounds = west, south, east, north
        self.shape = self.aspect * size[1] / size[0]
        """Height over width."""

    def bounds_of(self, grid: Grid) -> Bounds:
        """A grid's edges, with longitudes in the same turn of the globe as the first grid's."""
        west, south, east, north = grid.bounds
        turns = 360 * round((self._grid.x.mean() - grid.x.mean()) / 360) if self.geographic else 0
        return west + turns, south, east + turns, north

    def image_shape(self, longer: int) -> tuple[int, int]:
        """Rows and columns of square pixels, with so many along the longer side."""
        return round(longer * min(self.shape, 1)), round(longer / max(self.shape, 1))

    def km_per_x(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The length on the ground of one unit of x, at each (y[i], x[j])."""
        return self._grid.cell_size_km(y, x)[1] / self._grid.columns.step
