"""The size and direction of windows' cells on the ground, and estimates in km and true north."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pm25map.io.raster.grids.grid import MAX_SHEAR_DEGREES, Grid
from pm25map.layers import layer
from pm25map.models.windows.metadata import Support
from pm25map.models.windows.support import supports_aspect


@dataclass(frozen=True)
class Ground:
    """Each is shaped (window rows, window columns), and describes the cell at a window's centre."""

    height: np.ndarray
    """In km."""
    aspect: np.ndarray
    """Width over height."""
    north: np.ndarray
    """Where the grid's y axis points, in degrees clockwise from true north."""
    rectangular: np.ndarray

    @classmethod
    def at(cls, grid: Grid, y: np.ndarray, x: np.ndarray) -> "Ground":
        (height, width), (up, right) = grid.cell_size_km(y, x), grid.bearings(y, x)
        return cls(height, width / height, up, np.abs((right - up) % 360 - 90) <= MAX_SHEAR_DEGREES)

    @classmethod
    def at_centre(cls, grid: Grid) -> "Ground":
        """For the one window that is the whole grid."""
        return cls.at(grid, grid.y.mean(keepdims=True), grid.x.mean(keepdims=True))

    def supported_by(self, support: Support) -> np.ndarray:
        return supports_aspect(support, self.aspect) & self.rectangular

    def convert(self, estimates: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From cell heights to km, and from the grid's north to true north."""
        converted = {
            name: values * self.height if layer(name).units == "km" else values
            for name, values in estimates.items()
        }
        if "azimuth" in converted:
            converted["azimuth"] = (converted["azimuth"] + self.north) % 180
        return converted
