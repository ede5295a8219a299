"""The censored pairwise log-likelihood of one data set, with a cut-off distance."""

from collections import defaultdict

import numpy as np

from pm25map.errors import InputError
from pm25map.models.likelihood.pairs import BrownResnickPairs, GaussianPairs, InvertedPairs, Pairs
from pm25map.processes.base import Parameters
from pm25map.processes.geometry import distance

PAIRS: dict[str, type[Pairs]] = {
    "gp": GaussianPairs,
    "brown-resnick": BrownResnickPairs,
    "inverted-brown-resnick": InvertedPairs,
}
_STEP = 1e-6  # of the finite difference in the logarithm of a gap


class PairwiseLikelihood:
    """Sums over all pairs of sites at most `cutoff` cell heights apart.

    `u` is shaped (steps, rows, columns). Pairs are grouped by lag or, if isotropic, by distance.
    """

    def __init__(
        self,
        u: np.ndarray,
        kind: type[Pairs],
        tau: float,
        aspect: float,
        cutoff: float,
        isotropic: bool,
    ) -> None:
        _, rows, columns = u.shape
        present, lags = np.isfinite(u).any(axis=0, keepdims=True), defaultdict(list)
        for north in range(rows):
            for east in range(1 - columns if north else 1, columns):
                length = round(float(np.hypot(east * aspect, north)), 9)
                if length <= cutoff and _ends(present, east, north).all(axis=0).any():
                    lags[length if isotropic else (east, north)].append((east, north))
        if not lags:
            raise InputError(
                f"No two cells with values lie within the cut-off of {cutoff:g}: raise it."
            )
        self.kind, self.groups = kind, []
        for alike in lags.values():
            ends = np.concatenate([_ends(u, *lag) for lag in alike], axis=1)
            self.groups.append(kind(ends[0], ends[1], tau))
        east_cells, self.north = np.array([alike[0] for alike in lags.values()]).T
        self.east = east_cells * aspect

    def log_gaps(self, parameters: Parameters) -> np.ndarray:
        """All that each group needs to know of the parameters."""
        stretch, rotation = parameters.get("stretch", 1.0), parameters.get("rotation", 0.0)
        h = distance(self.east, self.north, stretch, rotation) / parameters["range"]
        return np.log(self.kind.gaps(h, parameters))

    def terms(self, log_gaps: np.ndarray) -> np.ndarray:
        """The log-likelihood of each group."""
        gaps = zip(self.groups, np.exp(log_gaps), strict=True)
        return np.array([group.log_likelihood(gap) for group, gap in gaps])

    def value_and_slopes(self, parameters: Parameters) -> tuple[float, np.ndarray]:
        """The log-likelihood, and its derivatives in the `log_gaps`."""
        log_gaps = self.log_gaps(parameters)
        terms = self.terms(log_gaps)
        return float(terms.sum()), (self.terms(log_gaps + _STEP) - terms) / _STEP


def _ends(u: np.ndarray, east: int, north: int) -> np.ndarray:
    """The values at both ends of every pair with this lag, shaped (2, pairs)."""
    _, rows, columns = u.shape
    left, right = max(-east, 0), columns - max(east, 0)
    start, end = u[:, : rows - north, left:right], u[:, north:, left + east : right + east]
    return np.stack([start, end]).reshape(2, -1)
