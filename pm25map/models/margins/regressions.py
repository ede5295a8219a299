"""The curves in time of a margin: its mean, its spread, and the chance of a floor or a cap."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pm25map.record.anomalies import curve_terms
from pm25map.record.land import count_steps
from pm25map.record.timeline import Timeline, with_constant

NEVER = -60.0
"""The log odds of what a record never has."""
_SPREAD_HARMONICS = 4  # with two, a fire season's spread leaks into the months beside it
_NEWTON_STEPS = 12
_CHANCE_RIDGE = 0.02


@dataclass(frozen=True, eq=False)
class Regression:
    """Least squares on some terms, for many cells at once. Coefficients hold at any date."""

    terms: np.ndarray
    """Shaped (steps, terms): a constant, then the trend, then the season from slow to fast."""
    harmonics: np.ndarray
    """Each term's cycles a year."""
    doubtful: tuple[tuple[int, int], ...]
    """Ranges of harmonics that are shrunk together, as far as chance could explain them."""

    @classmethod
    def of_mean(cls, timeline: Timeline) -> "Regression":
        terms = curve_terms(timeline.anomalies, timeline)[0]
        harmonics = np.zeros(terms.shape[1], int)
        if timeline.phase is not None:  # the season, the trend, and the trend in the yearly wave
            count = (terms.shape[1] - timeline.trend().shape[1] - 2) // 2
            harmonics[: 2 * count], harmonics[-2:] = np.tile(np.arange(1, count + 1), 2), 1
        return cls._ordered(terms, harmonics, ((3, 6),))

    @classmethod
    def of_spread(cls, timeline: Timeline) -> "Regression":
        count = 0 if timeline.phase is None else _SPREAD_HARMONICS
        terms = np.hstack([timeline.trend()[:, :1], *([timeline.season(count)] if count else [])])
        harmonics = np.array([0, *np.tile(np.arange(1, count + 1), 2)])
        return cls._ordered(terms, harmonics, ((1, 2), (3, 4)))

    @classmethod
    def _ordered(
        cls, terms: np.ndarray, harmonics: np.ndarray, doubtful: tuple[tuple[int, int], ...]
    ) -> "Regression":
        order = np.argsort(harmonics, kind="stable")
        return cls(with_constant(terms[:, order]), np.append(0, harmonics[order]), doubtful)

    @cached_property
    def _roughness(self) -> np.ndarray:
        return np.diag(np.append(0, self.harmonics[1:].clip(1) ** 2.0))

    def _inverse_root(self, gram: np.ndarray, count: np.ndarray) -> np.ndarray:
        """A ridge keeps a curve near the constant where a record has few values, or none."""
        ridge = 0.05 + (12 / count.clip(1)) ** 2 + 0.5 * (1 - count / len(self.terms))
        gram = gram + ridge[..., None, None] * self._roughness + 1e-9 * np.eye(len(self.harmonics))
        return np.linalg.inv(np.linalg.cholesky(gram))

    @cached_property
    def _complete(self) -> tuple[np.ndarray, np.ndarray]:
        root = self._inverse_root(self.terms.T @ self.terms, np.array(len(self.terms)))
        return root, (self.terms @ root.T).astype(np.float32)

    @cached_property
    def _squares(self) -> np.ndarray:
        return _products(self.terms)

    def fit(
        self, cells: np.ndarray, valid: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of records (cells, steps), and the mean leverage of their steps.

        Steps that are not `valid` must hold zero.
        """
        (root, basis), size = self._complete, len(self.harmonics)
        count = np.full(len(cells), len(basis)) if valid is None else count_steps(valid)
        weights, gappy = (cells @ basis).astype(float), count < len(basis)
        if valid is not None and gappy.any():
            gram = (valid[gappy].astype(float) @ self._squares).reshape(-1, size, size)
            roots = self._inverse_root(gram, count[gappy])
            weights[gappy] = np.einsum("cij,cj->ci", roots, cells[gappy] @ self.terms)
        left = np.vecdot(cells, cells) - np.square(weights).sum(axis=1)
        noise = left.clip(0) / (count - size).clip(1)
        freedom = np.full(len(cells), float(size))
        for low, high in self.doubtful:  # James and Stein's rule
            if (own := (low <= self.harmonics) & (self.harmonics <= high)).any():
                seen = np.square(weights[:, own]).mean(axis=1) + 1e-300
                lost = np.minimum(noise, seen) / seen
                weights[:, own] *= (1 - lost)[:, None]
                freedom -= lost * (own.sum() - 2 * (lost < 1))
        found = weights @ root
        if gappy.any():
            found[gappy] = np.einsum("ci,cij->cj", weights[gappy], roots)
        return found, freedom / (count + size)

    def curve(self, coefficients: np.ndarray) -> np.ndarray:
        """In single precision, which takes a third off the time of a margin."""
        return coefficients.astype(np.float32) @ self._single

    @cached_property
    def _single(self) -> np.ndarray:
        return self.terms.T.astype(np.float32)

    def log_odds(self, hits: np.ndarray, others: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The coefficients of a logistic regression, for steps that are `hits` and not `others`.

        The steps from each of `starts` to the next are taken as alike.
        """
        size, some = len(self.harmonics), hits.any(axis=1)
        found = np.zeros((len(hits), size))
        found[:, 0] = NEVER
        if not some.any():
            return found
        terms = (
            np.add.reduceat(self.terms, starts) / np.diff(starts, append=len(self.terms))[:, None]
        )
        yes, no = (np.add.reduceat(v[some], starts, axis=1, dtype=float) for v in (hits, others))
        trials, squares = yes + no, _products(terms)
        logits = np.log((yes + 0.5) / (no + 0.5))
        ridge = (_CHANCE_RIDGE + 2 / yes.sum(axis=1))[:, None, None] * self._roughness
        for _ in range(_NEWTON_STEPS):
            chance = special.expit(logits)
            weights = trials * chance * (1 - chance)
            gram = (weights @ squares).reshape(-1, size, size) + ridge + 1e-9 * np.eye(size)
            target = (weights * logits + yes - trials * chance) @ terms
            found[some] = np.linalg.solve(gram, target[..., None])[..., 0]
            logits = found[some] @ terms.T
        return found


def _products(terms: np.ndarray) -> np.ndarray:
    return (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
