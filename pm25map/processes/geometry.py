"""Lattices of cells, and distances on them under geometric anisotropy."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

Parameters = Mapping[str, float]


@dataclass(frozen=True)
class Lattice:
    """Rows (south to north) and columns (west to east) of cells that are one unit high.

    Ranges on it are in cell heights.

    Parameters
    ----------
    rows, columns
        The numbers of cells.
    aspect
        A cell's width over its height.

    Examples
    --------
    >>> pm25map.Lattice(16, 16, aspect=0.5)  # cells of equal degrees, at 60 degrees north
    Lattice(rows=16, columns=16, aspect=0.5)
    """

    rows: int
    columns: int
    aspect: float = 1.0


def isotropic(
    east: ArrayLike, north: ArrayLike, stretch: ArrayLike, rotation: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Transform a separation to the coordinates in which the process is isotropic.

    For stretch a and rotation w, (e, n) becomes (e cos w - n sin w, (e sin w + n cos w) / a).
    """
    e, n, cos, sin = np.asarray(east), np.asarray(north), np.cos(rotation), np.sin(rotation)
    return e * cos - n * sin, (e * sin + n * cos) / np.asarray(stretch)


def distance(
    east: ArrayLike, north: ArrayLike, stretch: ArrayLike = 1.0, rotation: ArrayLike = 0.0
) -> np.ndarray:
    """The length of a separation in the coordinates in which the process is isotropic."""
    return np.hypot(*isotropic(east, north, stretch, rotation))


def with_mean_range(parameters: Parameters) -> Parameters:
    """Add the geometric mean of the ranges along the two axes."""
    return {**parameters, "mean_range": parameters["range"] * parameters.get("stretch", 1) ** 0.5}


def lag_distances(parameters: Parameters, lattice: Lattice) -> np.ndarray:
    """Return distance / range at each lag: (2 rows - 1, 2 columns - 1), centred on lag 0."""
    north = np.arange(1 - lattice.rows, lattice.rows)[:, None]
    east = np.arange(1 - lattice.columns, lattice.columns) * lattice.aspect
    stretch, rotation = parameters.get("stretch", 1.0), parameters.get("rotation", 0.0)
    return distance(east, north, stretch, rotation) / parameters["range"]


def site_matrix(by_lag: np.ndarray) -> np.ndarray:
    """Expand a symmetric table over lags into the matrix over pairs of sites, in row order."""
    rows, columns = (by_lag.shape[0] + 1) // 2, (by_lag.shape[1] + 1) // 2
    pairs = np.lib.stride_tricks.sliding_window_view(by_lag, (rows, columns))[::-1, ::-1]
    return np.array(pairs).reshape(rows * columns, rows * columns)


def random_symmetry(
    parameters: Parameters, lattice: Lattice, rng: np.random.Generator
) -> np.ndarray:
    """Draw a permutation of the sites that leaves the process's distribution unchanged.

    Any stationary process allows a half turn. An isotropic one also allows reflections.
    """
    sites = np.arange(lattice.rows * lattice.columns).reshape(lattice.rows, lattice.columns)
    turn, flip, transpose = rng.integers(2, size=3)
    if turn:
        sites = sites[::-1, ::-1]
    if parameters.get("stretch", 1.0) == 1:
        if flip:
            sites = sites[::-1]
        if transpose and lattice.rows == lattice.columns and lattice.aspect == 1:
            sites = sites.T
    return sites.ravel()
