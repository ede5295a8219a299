"""Least-squares curves in time, for many cells at once."""

from functools import cached_property

import numpy as np


def with_constant(terms: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(terms), 1)), terms])


class Curves:
    """The combinations of a constant and some terms, which are shaped (steps, terms)."""

    def __init__(self, terms: np.ndarray) -> None:
        full = with_constant(terms)
        sizes, axes = np.linalg.eigh(full.T @ full)
        kept = sizes > 1e-10 * sizes[-1]
        self.basis = full @ (axes[:, kept] / np.sqrt(sizes[kept]))
        """Orthonormal, and without the terms that repeat others."""

    @cached_property
    def _squares(self) -> np.ndarray:
        return (self.basis[:, :, None] * self.basis[:, None]).reshape(len(self.basis), -1)

    def fit(self, cells: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
        """The curve of each record (cells, steps). Steps that are not `valid` must hold zero."""
        weights, size = cells @ self.basis, self.basis.shape[1]
        if valid is not None:
            gappy = ~valid.all(axis=1)
            gram = (valid[gappy].astype(float) @ self._squares).reshape(-1, size, size)
            gram += 1e-9 * np.eye(size)  # a cell may miss a whole calendar month
            weights[gappy] = np.linalg.solve(gram, weights[gappy, :, None])[..., 0]
        return weights @ self.basis.T
