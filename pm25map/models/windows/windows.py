"""The windows of a raster: sums over all of them at once, and their cells' size on the ground."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pm25map.layers import layer
from pm25map.models.windows.metadata import Support, supports_aspect
from pm25map.raster.grid import MAX_SHEAR_DEGREES, Grid

if TYPE_CHECKING:
    from torch import Tensor

Array = TypeVar("Array", np.ndarray, "Tensor")
Lag = tuple[int, int]
"""A separation, in cells to the north (never negative) and to the east."""


def as_type(values: Array, name: str) -> Array:
    if isinstance(values, np.ndarray):
        return values.astype(name, copy=False)
    import torch  # plans and checks use this module too, and should not wait for torch

    return values.to(getattr(torch, name))


def corners(lag: Lag, points: int) -> list[tuple[int, int]]:
    """Return the offsets of `points` cells, each `lag` apart, within their bounding box."""
    north, east = lag
    west = max(-east, 0) * (points - 1)
    return [(k * north, west + k * east) for k in range(points)]


def along(field: Array, lag: Lag, points: int = 2) -> list[Array]:
    """Return views of a field (rows, columns, ...) that align groups of `points` cells.

    Each cell of a group is `lag` from the last. Element [i, j] of each view belongs to the group
    whose bounding box has its south-west corner at cell [i, j].
    """
    north, east = lag
    rows, columns = field.shape[0] - north * (points - 1), field.shape[1] - abs(east) * (points - 1)
    return [field[i : i + rows, j : j + columns] for i, j in corners(lag, points)]


class Windows:
    """The `size` x `size` windows, `stride` apart, of a field shaped (rows, columns, ...)."""

    def __init__(self, field: tuple[int, ...], size: int, stride: int = 1) -> None:
        rows, columns = field[:2]
        self.rows = rows
        self.columns = columns
        self.size = size
        self.stride = stride
        self.shape = ((rows - size) // stride + 1, (columns - size) // stride + 1)

    def _extent(self, rows: int, columns: int) -> tuple[int, int]:
        """Return the height and width of a window on a plane of this shape.

        A plane made by `along` is smaller than the field, and so is its window: only the groups of
        cells that lie wholly inside a window count.
        """
        return self.size - self.rows + rows, self.size - self.columns + columns

    def groups(self, plane: Array) -> int:
        """Return the number of a plane's elements in each window."""
        return math.prod(self._extent(*plane.shape[:2]))

    def total(self, plane: Array) -> Array:
        """Sum a plane (rows, columns, steps) over each window. It holds floats, or bytes 0 and 1.

        These are direct sums. Unlike running sums they involve no subtraction, so zeros stay
        exactly zero, and no value outside a window affects it.
        """
        height, width = self._extent(*plane.shape[:2])
        strips = _sums(plane, height, self.stride)
        if plane.itemsize == 1 and height * width > 255:
            strips = as_type(strips, "int16")
        return _sums(strips.swapaxes(0, 1), width, self.stride).swapaxes(0, 1)

    def mean_of(self, plane: np.ndarray) -> np.ndarray:
        """Average a plane (rows, columns) over each window, in double precision."""
        if plane.shape == self._extent(*plane.shape):
            return plane.sum(dtype=float, keepdims=True) / plane.size
        return self.total(plane.astype(float)) / self.groups(plane)

    def ratio(self, numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        """Return the ratio of two planes' window means. It is zero where both means are zero."""
        return self.mean_of(numerator) / np.maximum(self.mean_of(denominator), 1e-30)


def _sums(values: Array, count: int, stride: int) -> Array:
    """Sum each run of `count` neighbours along the first axis, for runs that start `stride` apart.

    Sums of two are added to give sums of four, and so on. A run of 16 then takes four passes, and
    half the time of adding 16 shifted arrays.
    """
    if len(values) == count:
        return values.sum(0, dtype=values.dtype)[None]
    total, summed = values, 1
    for digit in f"{count:b}"[1:]:
        length = len(values) - 2 * summed - int(digit) + 1
        kept = slice(0, length, stride if 2 * summed + int(digit) == count else 1)
        total = total[kept] + total[summed:][kept]
        if digit == "1":
            total += values[2 * summed :][kept]
        summed = 2 * summed + int(digit)
    return total if count > 1 else values[::stride]


@dataclass(frozen=True)
class Ground:
    """The size and direction of the cell at each window's centre.

    Each array is shaped (window rows, window columns).
    """

    height: np.ndarray
    """In km."""
    aspect: np.ndarray
    """Width over height."""
    north: np.ndarray
    """Where the grid's y axis points, in degrees clockwise from true north."""
    rectangular: np.ndarray

    @classmethod
    def at(cls, grid: Grid, y: np.ndarray, x: np.ndarray) -> "Ground":
        height, width = grid.cell_size_km(y, x)
        up, right = grid.bearings(y, x)
        return cls(height, width / height, up, np.abs((right - up) % 360 - 90) <= MAX_SHEAR_DEGREES)

    @classmethod
    def at_centre(cls, grid: Grid) -> "Ground":
        """Describe a single window that covers the whole grid."""
        return cls.at(grid, grid.y.mean(keepdims=True), grid.x.mean(keepdims=True))

    @classmethod
    def in_cell_heights(cls, aspect: np.ndarray) -> "Ground":
        """Describe rectangular cells that are one unit high, and whose y axis points north."""
        return cls(np.ones(()), aspect, np.zeros(()), np.ones((), bool))

    def supported_by(self, support: Support) -> np.ndarray:
        return supports_aspect(support, self.aspect) & self.rectangular

    def convert(self, estimates: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Convert estimates from cell heights to km, and from the grid's north to true north."""
        converted = {
            name: values * self.height if layer(name).units == "km" else values
            for name, values in estimates.items()
        }
        if "azimuth" in converted:
            converted["azimuth"] = (converted["azimuth"] + self.north) % 180
        return converted
