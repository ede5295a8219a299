"""Moves of a lattice that leave a stationary process's distribution as it is."""

import numpy as np

from pm25map.processes.base import Lattice, Parameters


def random_symmetry(
    parameters: Parameters, lattice: Lattice, rng: np.random.Generator
) -> np.ndarray:
    """A permutation of the sites: any process allows a half turn, an isotropic one also flips."""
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
