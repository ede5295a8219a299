"""Each cell's distribution at any date: a season, a trend, and a tail shared with its neighbours.

The cube root of a value is a mean curve plus a spread curve times a residual. Residuals have their
own quantiles up to the 90th percentile, and a generalized Pareto tail above it.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import ndimage, special

from pm25map.models.margins.pareto_tail import fit_pareto, pareto_excess
from pm25map.record.anomalies import curve_terms
from pm25map.record.calendar import Year
from pm25map.record.curves import HeldOutCurves, with_constant
from pm25map.record.land import count_steps
from pm25map.record.ranks import in_cache
from pm25map.record.timeline import Timeline

POOLING = 3
"""Residuals' quantiles are averaged over the cells within so many rows and columns."""
SCORES = np.arange(-3.5, 5.51, 0.25)
"""The Gaussian scores of the levels at which those quantiles are kept."""
_MOST_SCORE = 7.0
_TAIL = 0.1
_SHAPE_PRIOR = (-0.05, 0.15)  # Asia's shapes centre there; 30 excesses alone say little
_LEAST_SPREAD = 0.5  # of a cell's mean spread
_HALVINGS = 6


def _terms(timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    return curve_terms(timeline.anomalies, timeline)


@dataclass(frozen=True)
class Distributions:
    """Every field is shaped (cells, values)."""

    zero: np.ndarray
    """Where the cube root starts: at zero, or at a cell's lowest value if that is negative."""
    mean: np.ndarray
    spread: np.ndarray
    least_spread: np.ndarray
    quantiles: np.ndarray
    """Of the residuals, at `SCORES`."""

    @staticmethod
    def sizes(timeline: Timeline) -> list[int]:
        return [1, *(1 + terms.shape[1] for terms in _terms(timeline)), 1, len(SCORES)]

    @classmethod
    def unpack(cls, packed: np.ndarray, timeline: Timeline) -> "Distributions":
        return cls(*np.split(packed.astype(float), np.cumsum(cls.sizes(timeline))[:-1], axis=1))

    def pack(self) -> np.ndarray:
        return np.hstack([getattr(self, own.name) for own in fields(self)])

    def __getitem__(self, cells: np.ndarray | slice) -> "Distributions":
        return Distributions(*(getattr(self, own.name)[cells] for own in fields(self)))

    def on(self, timeline: Timeline) -> "Dated":
        mean, spread = (with_constant(terms).T for terms in _terms(timeline))
        size = np.maximum(self.spread @ spread, self.least_spread)
        return Dated(self.zero, self.mean @ mean, size, self.quantiles)


@dataclass(frozen=True)
class Dated:
    """Distributions at some steps. The curves, and all results, are shaped (cells, steps)."""

    zero: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    quantiles: np.ndarray

    def value(self, score: np.ndarray | float) -> np.ndarray:
        """The quantile with this Gaussian score."""
        return self.from_root(self._root(score))

    def score(self, value: np.ndarray | float) -> np.ndarray:
        """The inverse of `value`. Nothing is below `zero`."""
        return np.where(value < self.zero, -_MOST_SCORE, self._score(np.cbrt(value - self.zero)))

    def from_root(self, root: np.ndarray) -> np.ndarray:
        root = np.maximum(root, 0)
        return self.zero + root * root * root

    def residual(self, score: np.ndarray | float) -> np.ndarray:
        place = np.atleast_2d((score - SCORES[0]) / (SCORES[1] - SCORES[0]))
        below = place.astype(int).clip(0, len(SCORES) - 2)
        low, high = (np.take_along_axis(self.quantiles, below + i, axis=1) for i in (0, 1))
        return low + (place - below) * (high - low)

    def return_root(self, period: float, year: Year) -> np.ndarray:
        """The cube root, shaped (cells, 1), of the level that one step passes in so many years."""

        def surplus(root: np.ndarray) -> np.ndarray:
            return np.log(period * special.ndtr(-self._score(root)) @ year.steps)[:, None]

        alike = self._root(-special.ndtri(min(1 / period / year.steps.sum(), 1 - 1e-9)))
        low, high = alike.min(axis=1, keepdims=True), alike.max(axis=1, keepdims=True)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            higher = surplus(middle) > 0
            low, high = np.where(higher, middle, low), np.where(higher, high, middle)
        above, below = surplus(low), surplus(high)
        return low + (high - low) * (above / np.maximum(above - below, 1e-12)).clip(0, 1)

    def _root(self, score: np.ndarray | float) -> np.ndarray:
        return self.mean + self.spread * self.residual(score)

    def _score(self, root: np.ndarray) -> np.ndarray:
        residual = (root - self.mean) / self.spread
        below = count_steps(self.quantiles[:, None, 1:-1] < residual[..., None])
        low, high = (np.take_along_axis(self.quantiles, below + i, axis=1) for i in (0, 1))
        place = below + (residual - low) / np.maximum(high - low, 1e-9)
        return (SCORES[0] + place * (SCORES[1] - SCORES[0])).clip(-_MOST_SCORE, _MOST_SCORE)


def fit_distributions(
    cells: np.ndarray, pooled: np.ndarray, wanted: np.ndarray, timeline: Timeline, years: np.ndarray
) -> Distributions:
    """Fit the `wanted` cells of a plane, with the residuals of the `pooled` cells around each.

    `cells` holds the records (cells, steps) of both, in row order. Residuals are those that a fit
    without their own year would leave. So quantiles are passed as often as they say in new years,
    and not only in the fitted ones.
    """
    mean, spread = (HeldOutCurves(terms, years) for terms in _terms(timeline))
    *curves, body, top = _fit_cells(cells, mean, spread)
    given = pooled | wanted
    quantiles = sums_around(with_constant(np.hstack([body, top])[pooled[given]]), pooled)[wanted]
    body, top = np.split(quantiles[:, 1:] / quantiles[:, :1], [body.shape[1]], axis=1)
    scale, shape = _fit_tails(top)
    rarity = special.ndtr(-SCORES[body.shape[1] :]) * (len(years) + 1) / top.shape[1]
    tail = top[:, :1] + pareto_excess(rarity, scale[:, None], shape[:, None])
    zero, centre, size, least = (values[wanted[given]] for values in curves)
    return Distributions(zero, centre, size, least, np.hstack([body, tail]))


@in_cache
def _fit_cells(
    cells: np.ndarray, mean: HeldOutCurves, spread: HeldOutCurves
) -> tuple[np.ndarray, ...]:
    """Each cell's curves, its residuals' quantiles below the tail, and those from there up."""
    finite, steps = np.isfinite(cells), cells.shape[1]
    valid = None if finite.all() else finite
    cells = cells if valid is None else np.where(valid, cells, 0)
    zero = cells.min(axis=1, keepdims=True, initial=0)
    root = np.cbrt(cells - zero).astype(np.float32) * finite
    centre, departures = mean.held_out(root, valid)
    absolute = np.abs(departures)
    size, misses = spread.held_out(absolute, valid)
    least = _LEAST_SPREAD * absolute.sum(axis=1, keepdims=True) / finite.sum(axis=1)[:, None]
    least += 1e-5 * root.max(axis=1, keepdims=True) + 1e-30  # all that a pure curve leaves
    residuals = np.divide(departures, np.maximum(absolute - misses, least, dtype="f4"), order="C")
    ordered = np.sort(residuals if valid is None else np.where(valid, residuals, np.inf), axis=1)

    top = np.arange(round(_TAIL * steps) + 1, 0, -1) / (steps + 1)
    body = special.ndtr(SCORES[special.ndtr(-SCORES) > top[0]])
    counts = np.array([[steps]]) if valid is None else finite.sum(axis=1, keepdims=True)
    place = (np.append(body, 1 - top) * (counts + 1) - 1).clip(0, counts - 1)
    below = np.minimum(place.astype(int), counts - 2)
    low, high = (np.take_along_axis(ordered, below + i, axis=1) for i in (0, 1))
    found = low + (place - below) * (high - low)
    # Below the lowest residual, quantiles go on as a Gaussian's would.
    found[:, : len(body)] += np.minimum(SCORES[: len(body)] - special.ndtri(1 / (counts + 1)), 0)
    return zero.astype(float), centre, size, least, *np.split(found, [len(body)], axis=1)


def sums_around(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For each cell of a plane, the sum of the rows of values that lie within `POOLING` of it."""
    sums = np.zeros((*where.shape, values.shape[1]))
    sums[where] = values
    for axis in (0, 1):
        sums = ndimage.correlate1d(sums, np.ones(2 * POOLING + 1), axis, mode="constant")
    return sums


@in_cache
def _fit_tails(top: np.ndarray) -> tuple[np.ndarray, ...]:
    return fit_pareto(top[:, 1:] - top[:, :1], _SHAPE_PRIOR)
