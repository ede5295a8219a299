"""Means over every window of a field at once, of single cells and of pairs of cells.

The size and direction of windows' cells on the ground, and estimates in km and true north.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pm25map.io.raster.grid import MAX_SHEAR_DEGREES, Grid
from pm25map.layers import layer
from pm25map.models.windows.metadata import Support, supports_aspect

if TYPE_CHECKING:
    from torch import Tensor

Array = TypeVar("Array", np.ndarray, "Tensor")
Lag = tuple[int, int]
"""Cells north (never negative) and east."""


def as_type(values: Array, name: str) -> Array:
    if isinstance(values, np.ndarray):
        return values.astype(name, copy=False)
    import torch  # plans and checks use this module too, and should not wait for torch

    return values.to(getattr(torch, name))


def corners(lag: Lag, points: int) -> list[tuple[int, int]]:
    """The places of so many cells, each `lag` from the last, within their bounding box."""
    north, east = lag
    west = max(-east, 0) * (points - 1)
    return [(k * north, west + k * east) for k in range(points)]


def along(field: Array, lag: Lag, points: int = 2) -> list[Array]:
    """Views of a (rows, columns, ...) field that line up `points` cells, each `lag` from the last.

    Element [i, j] belongs to the group whose bounding box has its south-west corner there.
    """
    north, east = lag
    rows, columns = field.shape[0] - north * (points - 1), field.shape[1] - abs(east) * (points - 1)
    return [field[i : i + rows, j : j + columns] for i, j in corners(lag, points)]


class Windows:
    """The `size` x `size` windows, `stride` apart, of a field shaped (rows, columns, ...)."""

    def __init__(self, field: tuple[int, ...], size: int, stride: int = 1) -> None:
        rows, columns = field[:2]
        self.rows, self.columns, self.size, self.stride = rows, columns, size, stride
        self.shape = ((rows - size) // stride + 1, (columns - size) // stride + 1)

    def _extent(self, rows: int, columns: int) -> tuple[int, int]:
        """Planes made from `along` are smaller than the field: only the groups that lie wholly in
        a window count."""
        return self.size - self.rows + rows, self.size - self.columns + columns

    def groups(self, plane: Array) -> int:
        """How many of a plane's elements lie in each window."""
        return math.prod(self._extent(*plane.shape[:2]))

    def total(self, plane: Array) -> Array:
        """Window sums of a plane shaped (rows, columns, steps), of floats or of bytes 0 and 1.

        Direct sums, unlike running ones, never cancel: zeros stay zeros, small sums keep their
        digits, and nothing outside a window touches it.
        """
        height, width = self._extent(*plane.shape[:2])
        strips = _sums(plane, height, self.stride)
        if plane.itemsize == 1 and height * width > 255:
            strips = as_type(strips, "int16")
        return _sums(strips.swapaxes(0, 1), width, self.stride).swapaxes(0, 1)

    def mean_of(self, plane: np.ndarray) -> np.ndarray:
        """Window means of one plane without steps, in double precision."""
        if plane.shape == self._extent(*plane.shape):
            return plane.sum(dtype=float, keepdims=True) / plane.size
        return self.total(plane.astype(float)) / self.groups(plane)

    def ratio(self, numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        """The ratio of two planes' window means, zero where the denominator has nothing."""
        return self.mean_of(numerator) / np.maximum(self.mean_of(denominator), 1e-30)


def _sums(values: Array, count: int, stride: int) -> Array:
    """Sums of `count` neighbours along the first axis, `stride` apart.

    Sums of two give sums of four, and so on: 16 take four passes, and half the time of 16 loads.
    """
    if len(values) == count:
        return values.sum(0, dtype=values.dtype)[None]
    total, have = values, 1
    for digit in f"{count:b}"[1:]:
        length = len(values) - 2 * have - int(digit) + 1
        kept = slice(0, length, stride if 2 * have + int(digit) == count else 1)
        total = total[kept] + total[have:][kept]
        if digit == "1":
            total += values[2 * have :][kept]
        have = 2 * have + int(digit)
    return total if count > 1 else values[::stride]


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

    @classmethod
    def in_cell_heights(cls, aspect: np.ndarray) -> "Ground":
        """Describe rectangular cells that are one unit high, and whose y axis points north."""
        return cls(np.ones(()), aspect, np.zeros(()), np.ones((), bool))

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
