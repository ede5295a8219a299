"""Means over every window of a field at once, of single cells and of pairs of cells."""

from functools import lru_cache
from typing import TypeVar

import numpy as np
import torch

Lag = tuple[int, int]
"""Cells north (never negative) and east."""

Array = TypeVar("Array", np.ndarray, torch.Tensor)


def along(field: Array, lag: Lag, points: int = 2) -> list[Array]:
    """Views of a (rows, columns, ...) field that line up `points` cells, each `lag` from the last.

    Element [i, j] belongs to the group whose bounding box has its south-west corner there.
    """
    north, east = lag
    rows, columns = field.shape[0] - north * (points - 1), field.shape[1] - abs(east) * (points - 1)
    west = max(-east, 0) * (points - 1)
    corners = [(k * north, west + k * east) for k in range(points)]
    return [field[i : i + rows, j : j + columns] for i, j in corners]


@lru_cache(maxsize=4096)
def _band(length: int, size: int, stride: int, dtype: torch.dtype, on: str) -> torch.Tensor:
    offset = torch.arange(length) - torch.arange(0, length - size + 1, stride)[:, None]
    return (((offset >= 0) & (offset < size)).to(dtype) / size).to(on)


class Windows:
    """The `size` x `size` windows, `stride` apart, of a field of the given rows and columns."""

    def __init__(self, rows: int, columns: int, size: int, stride: int = 1) -> None:
        self.rows, self.columns, self.size, self.stride = rows, columns, size, stride
        self.shape = ((rows - size) // stride + 1, (columns - size) // stride + 1)

    def mean(self, planes: torch.Tensor, out: torch.Tensor | None = None) -> torch.Tensor:
        """Window means of planes shaped (planes, rows, columns, steps).

        Planes made from `along` are smaller than the field, and only the groups that lie wholly
        in a window count. Products with banded matrices, unlike running sums, never cancel:
        zeros stay zeros and small means keep their digits.
        """
        count, rows, columns, steps = planes.shape
        if out is None:
            out = planes.new_empty((count, *self.shape, steps))
        kind = self.stride, planes.dtype, str(planes.device)
        south_north = _band(rows, self.size - self.rows + rows, *kind)
        west_east = _band(columns, self.size - self.columns + columns, *kind)
        strips = torch.bmm(south_north.expand(count, -1, -1), planes.flatten(2))
        strips = strips.view(-1, columns, steps)
        torch.bmm(west_east.expand(len(strips), -1, -1), strips, out=out.flatten(0, 1))
        return out

    def mean_of(self, plane: np.ndarray) -> np.ndarray:
        """Window means of one plane without steps, in double precision."""
        rows, columns = plane.shape
        if self.shape == (1, 1) and (self.rows, self.columns) == (self.size, self.size):
            return plane.sum(dtype=float, keepdims=True) / plane.size
        return self.mean(torch.tensor(plane, dtype=torch.float64).view(1, rows, columns, 1))[
            0, ..., 0
        ].numpy()

    def ratio(self, numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        """The ratio of two planes' window means, zero where the denominator has nothing."""
        return self.mean_of(numerator) / np.maximum(self.mean_of(denominator), 1e-30)
