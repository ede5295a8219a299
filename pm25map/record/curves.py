"""Least-squares curves in time, for many cells at once."""

from functools import cached_property
from itertools import pairwise

import numpy as np

_LEAST_LEFT = 0.1  # of what is known of a curve, once a group of steps is left out


def with_constant(terms: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(terms), 1)), terms])


class Curves:
    """The combinations of a constant and some terms, which are shaped (steps, terms)."""

    def __init__(self, terms: np.ndarray) -> None:
        full = with_constant(terms)
        sizes, axes = np.linalg.eigh(full.T @ full)
        kept = sizes > 1e-10 * sizes[-1]
        self._to_terms = axes[:, kept] / np.sqrt(sizes[kept])
        self.basis = full @ self._to_terms
        """Orthonormal, and without the terms that repeat others."""

    @cached_property
    def _squares(self) -> np.ndarray:
        return (self.basis[:, :, None] * self.basis[:, None]).reshape(len(self.basis), -1)

    def fit(self, cells: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
        """The curve of each record (cells, steps). Steps that are not `valid` must hold zero."""
        return self._weights(cells, valid) @ self.basis.T

    def _weights(self, cells: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
        weights, size = cells @ self.basis, self.basis.shape[1]
        if valid is not None:
            gappy = ~valid.all(axis=1)
            gram = (valid[gappy].astype(float) @ self._squares).reshape(-1, size, size)
            gram += 1e-9 * np.eye(size)  # a cell may miss a whole calendar month
            weights[gappy] = np.linalg.solve(gram, weights[gappy, :, None])[..., 0]
        return weights


class HeldOutCurves(Curves):
    """Curves that also say how far off they would be without a step's group, such as its year.

    They work in single precision, which takes a third off the time of a margin.
    """

    def __init__(self, terms: np.ndarray, groups: np.ndarray) -> None:
        super().__init__(terms)
        self._groups = []
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(groups)) + 1, len(groups)]):
            own = self.basis[start:stop]
            leverage, axes = np.linalg.eigh(own.T @ own)
            own = own @ axes / np.sqrt(np.maximum(1 - leverage, _LEAST_LEFT))
            self._groups.append((slice(start, stop), own.astype(np.float32)))
        self._single = self.basis.astype(np.float32)

    def held_out(
        self, cells: np.ndarray, valid: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curves of `fit`, as a factor for each term `with_constant`, which holds at any date.

        Also the departures from curves fitted without each step's group: exactly those for a
        record without gaps, and zero in a gap.
        """
        if valid is None:
            weights = cells @ self._single
        else:
            weights = self._weights(cells.astype(float), valid).astype(np.float32)
        left = np.subtract(cells.T, self._single @ weights.T, order="C")
        if valid is not None:
            left *= valid.T
        for steps, own in self._groups:
            left[steps] += own @ (own.T @ left[steps])
        coefficients = weights.astype(float) @ self._to_terms.T
        return coefficients, left.T if valid is None else left.T * valid
