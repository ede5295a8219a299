"""Each cell's distribution at any date: a season, a trend, and a tail shared with its neighbours.

A value may be at a floor, such as zero, or at a cap, each with a chance that has a season and a
trend. Between them, its cube root is a mean curve plus a spread curve times a residual. Residuals
have their own quantiles up to the 90th percentile, and a generalized Pareto tail above it.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import special

from pm25map.models.margins.ties import Bounds
from pm25map.record.anomalies import curve_terms
from pm25map.record.calendar import Year
from pm25map.record.land import count_steps
from pm25map.record.timeline import Timeline, with_constant

SCORES = np.arange(-3.5, 5.51, 0.25)
"""The Gaussian scores of the levels at which the residuals' quantiles are kept."""
_MOST_SCORE = 7.0
_HALVINGS = 6  # of the bisection for a return level, which ends with an interpolation
_NEVER = -60.0
"""The log odds of what a record never has."""
_SPREAD_HARMONICS = 4  # with two, a fire season's spread leaks into the months beside it
_NEWTON_STEPS = 12
_CHANCE_RIDGE = 0.02


@dataclass(frozen=True, eq=False)
class Regression:
    """A ridge regression on time for many cells at once: of the mean, of the spread, or of the
    log odds of a floor or a cap. Its coefficients apply at any date."""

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
        unexplained = np.vecdot(cells, cells) - np.square(weights).sum(axis=1)
        noise = unexplained.clip(0) / (count - size).clip(1)
        freedom = np.full(len(cells), float(size))
        for low, high in self.doubtful:  # James-Stein shrinkage
            if (group := (low <= self.harmonics) & (self.harmonics <= high)).any():
                seen = np.square(weights[:, group]).mean(axis=1) + 1e-300
                lost = np.minimum(noise, seen) / seen
                weights[:, group] *= (1 - lost)[:, None]
                freedom -= lost * (group.sum() - 2 * (lost < 1))
        coefficients = weights @ root
        if gappy.any():
            coefficients[gappy] = np.einsum("ci,cij->cj", weights[gappy], roots)
        return coefficients, freedom / (count + size)

    def curve(self, coefficients: np.ndarray) -> np.ndarray:
        """In single precision, which takes a third off the time of a margin."""
        return coefficients.astype(np.float32) @ self._single

    @cached_property
    def _single(self) -> np.ndarray:
        return self.terms.T.astype(np.float32)

    def log_odds(self, hits: np.ndarray, others: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The coefficients of a logistic regression, for steps that are `hits` and not `others`.

        The steps from each of `starts` to the next are grouped into one binomial count.
        """
        size, some = len(self.harmonics), hits.any(axis=1)
        coefficients = np.zeros((len(hits), size))
        coefficients[:, 0] = _NEVER
        if not some.any():
            return coefficients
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
            coefficients[some] = np.linalg.solve(gram, target[..., None])[..., 0]
            logits = coefficients[some] @ terms.T
        return coefficients


def _products(terms: np.ndarray) -> np.ndarray:
    return (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)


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
    """These are conditional on a value that is not at the floor."""
    quantiles: np.ndarray
    """The residuals' quantiles at `SCORES`."""

    @staticmethod
    def sizes(timeline: Timeline) -> list[int]:
        one = timeline.take(slice(1))
        mean, spread = (len(of(one).harmonics) for of in (Regression.of_mean, Regression.of_spread))
        return [len(Bounds.__annotations__), mean, spread, 1, spread, spread, len(SCORES)]

    @classmethod
    def unpack(cls, packed: np.ndarray, timeline: Timeline) -> "Distributions":
        return cls(*np.split(packed.astype(float), np.cumsum(cls.sizes(timeline))[:-1], axis=1))

    def pack(self) -> np.ndarray:
        return np.hstack([getattr(self, part.name) for part in fields(self)])

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, cells: np.ndarray | slice) -> "Distributions":
        return Distributions(*(getattr(self, part.name)[cells] for part in fields(self)))

    def on(self, timeline: Timeline, widening: np.ndarray | float = 1.0) -> "Dated":
        """`widening` multiplies the spread."""
        mean, spread = (of(timeline).terms.T for of in (Regression.of_mean, Regression.of_spread))
        size = np.maximum(self.spread @ spread, self.least_spread) * widening
        at_floor, at_cap = (
            special.expit(odds @ spread) * (odds[:, :1] != _NEVER)
            if (odds[:, 0] != _NEVER).any()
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
        curves = (v[cells, steps] for v in (self.mean, self.spread, self.at_floor, self.at_cap))
        bounds = Bounds(*(bound[cells] for bound in self.bounds))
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
        """The Gaussian score of a cube root. Values at the cap count as above it."""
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
