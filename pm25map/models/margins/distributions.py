"""Each cell's distribution at any date: a season, a trend, and a tail shared with its neighbours.

A value may be at a floor, such as zero, or at a cap, each with a chance that has a season and a
trend. Between them, its cube root is a mean curve plus a spread curve times a residual. Residuals
have their own quantiles up to the 90th percentile, and a generalized Pareto tail above it.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import special

from pm25map.models.margins.regressions import NEVER, Regression
from pm25map.models.margins.ties import Bounds
from pm25map.record.calendar import Year
from pm25map.record.timeline import Timeline

SCORES = np.arange(-3.5, 5.51, 0.25)
"""The Gaussian scores of the levels at which the residuals' quantiles are kept."""
_MOST_SCORE = 7.0
_HALVINGS = 6


@dataclass(frozen=True)
class Distributions:
    """Every field is shaped (cells, values). Curves are the coefficients of a `Regression`."""

    bounds: np.ndarray
    """The fields of `Bounds`."""
    mean: np.ndarray
    spread: np.ndarray
    least_spread: np.ndarray
    floor_odds: np.ndarray
    cap_odds: np.ndarray
    """Of the values that are not at the floor."""
    quantiles: np.ndarray
    """Of the residuals, at `SCORES`."""

    @staticmethod
    def sizes(timeline: Timeline) -> list[int]:
        one = timeline.take(slice(1))
        mean, spread = (len(of(one).harmonics) for of in (Regression.of_mean, Regression.of_spread))
        return [len(Bounds.__annotations__), mean, spread, 1, spread, spread, len(SCORES)]

    @classmethod
    def unpack(cls, packed: np.ndarray, timeline: Timeline) -> "Distributions":
        return cls(*np.split(packed.astype(float), np.cumsum(cls.sizes(timeline))[:-1], axis=1))

    def pack(self) -> np.ndarray:
        return np.hstack([getattr(self, own.name) for own in fields(self)])

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, cells: np.ndarray | slice) -> "Distributions":
        return Distributions(*(getattr(self, own.name)[cells] for own in fields(self)))

    def on(self, timeline: Timeline, widening: np.ndarray | float = 1.0) -> "Dated":
        """`widening` multiplies the spread."""
        mean, spread = (of(timeline).terms.T for of in (Regression.of_mean, Regression.of_spread))
        size = np.maximum(self.spread @ spread, self.least_spread) * widening
        at_floor, at_cap = (
            special.expit(odds @ spread) * (odds[:, :1] != NEVER)
            if (odds[:, 0] != NEVER).any()
            else np.broadcast_to(0.0, size.shape)
            for odds in (self.floor_odds, self.cap_odds)
        )
        bounds = Bounds(*self.bounds.T[..., None])
        return Dated(bounds, self.mean @ mean, size, at_floor, at_cap, self.quantiles)


@dataclass(frozen=True)
class Dated:
    """Distributions at some steps. The curves, and all results, are shaped (cells, steps)."""

    bounds: Bounds
    mean: np.ndarray
    spread: np.ndarray
    at_floor: np.ndarray
    at_cap: np.ndarray
    quantiles: np.ndarray

    @cached_property
    def has_masses(self) -> bool:
        """Whether any cell's value may be at a floor or a cap."""
        return bool(self.at_floor.any() or self.at_cap.any())

    def take(self, cells: np.ndarray | slice, steps: slice = slice(None)) -> "Dated":
        curves = (own[cells, steps] for own in (self.mean, self.spread, self.at_floor, self.at_cap))
        bounds = Bounds(*(own[cells] for own in self.bounds))
        return Dated(bounds, *curves, self.quantiles[cells])  # type: ignore[call-arg,arg-type]

    def value(self, score: np.ndarray | float) -> np.ndarray:
        """The quantile with this Gaussian score, before any rounding."""
        return self.from_root(self._root(score))

    def score(self, value: np.ndarray | float) -> np.ndarray:
        """The Gaussian score of the chance that a step, as recorded, is at or below a value."""
        floor, cap = self.bounds.floor, self.bounds.cap
        score = self._score(np.cbrt(np.maximum(self.bounds.unrounded(value) - floor, 0)))
        # In single precision, as the record is: a cap of 0.1 is not above a threshold of 0.1.
        below, above = np.float32(value) < floor.astype("f4"), np.float32(value) >= cap.astype("f4")
        return np.where(below, -_MOST_SCORE, np.where(above, _MOST_SCORE, score))

    def from_root(self, root: np.ndarray) -> np.ndarray:
        root = np.maximum(root, 0)
        return np.minimum(self.bounds.floor + root * root * root, self.bounds.cap)

    def residual(self, score: np.ndarray | float) -> np.ndarray:
        place = np.atleast_2d((score - SCORES[0]) / (SCORES[1] - SCORES[0]))
        below = place.astype(int).clip(0, len(SCORES) - 2)
        low, high = (np.take_along_axis(self.quantiles, below + i, axis=1) for i in (0, 1))
        return low + (place - below) * (high - low)

    def return_root(self, period: float, year: Year) -> np.ndarray:
        """The cube root, shaped (cells, 1), of the level that one step passes in so many years."""

        def surplus(root: np.ndarray) -> np.ndarray:
            return np.log(period * special.ndtr(-self._score(root)) @ year.steps)[:, None]

        alike = self._root(-special.ndtri(min(1 / period / year.steps.sum(), 1 - 1e-9))).clip(0)
        low, high = alike.min(axis=1, keepdims=True), alike.max(axis=1, keepdims=True)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            higher = surplus(middle) > 0
            low, high = np.where(higher, middle, low), np.where(higher, high, middle)
        above, below = surplus(low), surplus(high)
        return low + (high - low) * (above / np.maximum(above - below, 1e-12)).clip(0, 1)

    @cached_property
    def _highest_between(self) -> np.ndarray:
        """The root from which a value would count as the cap, where that has its own chance."""
        floor, cap, rounding, _ = self.bounds
        return np.where(self.at_cap > 0, np.cbrt(cap - 0.501 * rounding - floor), np.inf)

    @cached_property
    def _inner_quantiles(self) -> np.ndarray:
        """Shaped (quantiles, 1, cells), since numpy is quickest along a long last axis."""
        return np.ascontiguousarray(self.quantiles.T[1:-1, None])

    def _root(self, score: np.ndarray | float) -> np.ndarray:
        if not self.has_masses:
            return self.mean + self.spread * self.residual(score)
        over_floor = special.ndtr(-score) / np.maximum(1 - self.at_floor, 1e-12)
        between = (over_floor - self.at_cap) / np.maximum(1 - self.at_cap, 1e-12)
        root = self.mean + self.spread * self.residual(_score_of(between))
        root = np.minimum(root, self._highest_between)
        top = np.cbrt(self.bounds.cap - self.bounds.floor)
        return np.where(between >= 1, 0, np.where((between <= 0) & (self.at_cap > 0), top, root))

    def _score(self, root: np.ndarray) -> np.ndarray:
        """As if the values at the cap were above it."""
        residual = (root - self.mean) / self.spread
        is_above = self._inner_quantiles < np.ascontiguousarray(residual.T)
        below = is_above.view(np.uint8).sum(axis=0, dtype=np.uint8).T
        low, high = (np.take_along_axis(self.quantiles, below + i, axis=1) for i in (0, 1))
        place = below + (residual - low) / np.maximum(high - low, 1e-9)
        score = (SCORES[0] + place * (SCORES[1] - SCORES[0])).clip(-_MOST_SCORE, _MOST_SCORE)
        if not self.has_masses:
            return score
        between = np.where((root > 0) | (self.at_floor == 0), special.ndtr(-score), 1)
        between *= root < self._highest_between
        return _score_of((1 - self.at_floor) * (self.at_cap + (1 - self.at_cap) * between))


def _score_of(chance_above: np.ndarray) -> np.ndarray:
    return -special.ndtri(chance_above.clip(0, 1)).clip(-_MOST_SCORE, _MOST_SCORE)
