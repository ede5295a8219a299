"""Means over every window of a field at once, of single cells and of pairs of cells."""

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

    def mean(self, plane: torch.Tensor, out: torch.Tensor | None = None) -> torch.Tensor:
        """Window means of a plane shaped (rows, columns, steps).

        Direct sums, unlike running ones, never cancel: zeros stay zeros, small means keep their
        digits, and nothing outside a window touches it.
        """
        height, width = self._extent(*plane.shape[:2])
        strips = plane.unfold(0, height, self.stride).sum(dim=-1)
        return torch.sum(strips.unfold(1, width, self.stride), -1, out=out).mul_(1 / height / width)

    def mean_of(self, plane: np.ndarray) -> np.ndarray:
        """Window means of one plane without steps, in double precision."""
        if plane.shape == self._extent(*plane.shape):
            return plane.sum(dtype=float, keepdims=True) / plane.size
        return self.mean(torch.from_numpy(plane.astype(float))).numpy()

    def ratio(self, numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        """The ratio of two planes' window means, zero where the denominator has nothing."""
        return self.mean_of(numerator) / np.maximum(self.mean_of(denominator), 1e-30)
