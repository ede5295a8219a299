"""Fit the distributions of a tile's cells, and measure how far they miss years not fitted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pm25map.models.jackknife import jackknife_fits, jackknife_groups
from pm25map.models.margins.distributions import SCORES, Distributions
from pm25map.models.margins.pareto_tail import fit_pareto, pareto_excess
from pm25map.models.margins.pooling import around, sums_around
from pm25map.models.margins.regressions import Regression
from pm25map.models.margins.ties import Roots, at_steps
from pm25map.record.calendar import Unseen
from pm25map.record.land import count_steps
from pm25map.record.ranks import in_cache
from pm25map.record.timeline import Timeline, with_constant

_TAIL, _FEWEST_EXCESSES = 0.1, 4
_SHAPE_PRIOR = (-0.05, 0.15)  # Asia's shapes centre there; 30 excesses alone say little
_LEAST_SPREAD = 0.5  # of a cell's mean spread
_SIZE_RATIO = 1.4  # between the sample sizes at which residuals' quantiles are pooled
_FOLDS, _MOST_HINDCASTS = 5, 12


def trials(years: np.ndarray, beyond: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Which steps to fit, and which to foretell: `beyond` the fit, each year of the later half from
    those before it; or else every fifth year from all the others."""
    order = np.unique(years, return_inverse=True)[1]
    count = order[-1] + 1
    if beyond:
        later = range(max(count - _MOST_HINDCASTS, (count + 1) // 2), count)
        return [(order < year, order == year) for year in later]
    return [(order % _FOLDS != fold, order % _FOLDS == fold) for fold in range(min(count, _FOLDS))]


@dataclass(frozen=True, eq=False)
class Cells:
    """A tile and its halo, ready to be fitted."""

    sample: Roots
    """Of the cells that are pooled or wanted, in row order."""
    timeline: Timeline
    years: np.ndarray
    pooled: np.ndarray
    """Which cells of the plane lend their residuals to their neighbours."""
    wanted: np.ndarray

    @property
    def _given(self) -> np.ndarray:
        return self.pooled | self.wanted

    def take(self, steps: np.ndarray, timeline: Timeline | None = None) -> "Cells":
        """The steps that are true, with the whole record's terms unless others are given."""
        sample = self.sample.take(slice(None), steps)
        own = timeline or self.timeline.take(steps)
        return replace(self, sample=sample, timeline=own, years=self.years[steps])

    def only(self, wanted: np.ndarray) -> "Cells":
        """Some of the wanted cells, and the neighbours that they need."""
        pooled = self.pooled & around(wanted)
        sample = self.sample.take((pooled | wanted)[self._given], np.ones(len(self.years), bool))
        return replace(self, sample=sample, pooled=pooled, wanted=wanted)

    @cached_property
    def _curves(self) -> tuple[np.ndarray, ...]:
        regressions = Regression.of_mean(self.timeline), Regression.of_spread(self.timeline)
        return _fit_curves(self._roots, *regressions)

    @cached_property
    def _roots(self) -> np.ndarray:
        between = self.sample.between
        return self.sample.roots if between.all() else np.where(between, self.sample.roots, np.nan)

    def fit(self) -> Distributions:
        """The distributions of the wanted cells."""
        *curves, residuals = self._curves
        own, sample = self.wanted[self._given], self.sample
        quantiles = self._pooled_quantiles(residuals, count_steps(sample.between))
        phase = self.timeline.phase
        fortnights = self.years if phase is None else 24 * self.years + (24 * phase).astype(int)
        starts = np.flatnonzero(np.diff(fortnights, prepend=-1))
        between, at_floor, at_cap = (
            v[own] for v in (sample.between, sample.at_floor, sample.at_cap)
        )
        chances = Regression.of_spread(self.timeline)
        floor = chances.log_odds(at_floor, between | at_cap, starts)
        cap = chances.log_odds(at_cap, between, starts)
        mean, spread, least = (curve[own] for curve in curves)
        bounds = np.hstack(sample.bounds)[own]
        return Distributions(bounds, mean, spread, least, floor, cap, quantiles)

    def replicates(self) -> Iterator[Distributions]:
        """A fit without each of the jackknife's groups of years."""
        return (self.take(kept).fit() for kept in jackknife_fits(jackknife_groups(self.years))[1:])

    def _pooled_quantiles(self, ordered: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The mean of the neighbours' quantiles, each weighted by its number of values. They are
        read at the plotting positions of a sample about as large as theirs."""
        steps, lent = ordered.shape[1], self.pooled[self._given]
        ordered, counts = ordered[lent], counts[lent, None]
        total, squares = sums_around(np.hstack([counts, counts**2]), self.pooled)[self.wanted].T
        usual = (squares / total.clip(1)).clip(2 * _FEWEST_EXCESSES)
        classes = np.rint(np.log(steps / usual) / np.log(_SIZE_RATIO)).clip(0)
        found = np.empty((len(usual), len(SCORES)))
        for number in np.unique(classes):
            size, own = round(steps / _SIZE_RATIO**number), classes == number
            top = np.arange(max(round(_TAIL * size), _FEWEST_EXCESSES) + 1, 0, -1) / (size + 1)
            body = SCORES[special.ndtr(-SCORES) > top[0]]
            weighted = with_constant(_quantiles(ordered, counts, body, top)) * (counts + 1e-6)
            sums = sums_around(weighted, self.pooled)[self.wanted][own]
            lower, upper = np.split(sums[:, 1:] / sums[:, :1], [len(body)], axis=1)
            scale, shape = _fit_tails(upper)
            rarity = special.ndtr(-SCORES[len(body) :]) / top[0]
            tail = upper[:, :1] + pareto_excess(rarity, scale[:, None], shape[:, None])
            found[own] = np.hstack([lower, tail])
        return found

    def widening(self, unseen: Unseen) -> np.ndarray:
        """The factor on the spread, shaped (wanted cells, 1), in a year that lies so.

        A fit follows the years that it has seen, so their residuals are too small. In another year
        its own error adds to them. The true spread is half way between, on a logarithmic scale.
        """
        return self._growth(unseen == "beyond") ** (1 if unseen else 0.5)

    def _growth(self, beyond: bool) -> np.ndarray:
        """The mean curve's errors in the record's own `trials`, over its residuals."""
        mean, spread, least, _ = self._curves
        between, centre = self.sample.between, Regression.of_mean(self.timeline).curve(mean)
        size = Regression.of_spread(self.timeline).curve(spread)
        weights = between / np.maximum(size, least, dtype="f4")
        filled = np.where(between, self.sample.roots, centre)
        sums = np.zeros((len(filled), 4))
        sums[:, 0], sums[:, 1] = np.vecdot(np.abs(filled - centre), weights), count_steps(between)
        for kept, held in trials(self.years, beyond):
            fitted, others = map(Regression.of_mean, self.timeline.split(kept, held))
            errors = at_steps(filled, held) - others.curve(fitted.fit(at_steps(filled, kept))[0])
            sums[:, 2] += np.vecdot(np.abs(errors), at_steps(weights, held))
            sums[:, 3] += count_steps(at_steps(between, held))
        pooled = sums_around(sums[self.pooled[self._given]], self.pooled)[self.wanted]
        residual, steps, missed, tried = pooled.T[..., None]
        return (missed * steps / (residual * tried + 1e-9)).clip(1)


@in_cache
def _fit_curves(roots: np.ndarray, mean: Regression, spread: Regression) -> tuple[np.ndarray, ...]:
    """Each cell's two curves, its least spread, and its sorted residuals, with gaps last."""
    finite = np.isfinite(roots)
    valid = None if finite.all() else finite
    roots = roots if valid is None else np.where(valid, roots, 0)
    centre, _ = mean.fit(roots, valid)
    departures = roots - mean.curve(centre)
    if valid is not None:
        departures *= valid
    absolute = np.abs(departures)
    size, leverage = spread.fit(absolute, valid)
    least = _LEAST_SPREAD * absolute.sum(axis=1) / count_steps(finite).clip(1)
    least = (least + 1e-5 * roots.max(axis=1) + 1e-30)[:, None]  # all that a pure curve leaves
    # Each step's spread is that of the others, or a high value would hide behind its own effect.
    others = spread.curve(size)
    others += (others - absolute) * (leverage / (1 - leverage)).astype("f4")[:, None]
    departures /= np.maximum(others, least, dtype="f4")
    ordered = np.sort(departures if valid is None else np.where(valid, departures, np.inf), axis=1)
    return centre, size, least, ordered


def _quantiles(
    ordered: np.ndarray, counts: np.ndarray, body: np.ndarray, top: np.ndarray
) -> np.ndarray:
    """Of each cell's residuals: at the Gaussian scores `body`, and those that shares `top` pass."""
    counts = counts[:1] if (counts == counts[0]).all() else counts
    last = (counts - 1).clip(0)
    place = (np.append(special.ndtr(body), 1 - top) * (counts + 1) - 1).clip(0, last)
    below = place.astype(int)
    low, high = (np.take_along_axis(ordered, np.minimum(below + i, last), axis=1) for i in (0, 1))
    low, high = (np.where(counts > 0, end, 0) for end in (low, high))
    found = low + (place - below) * (high - low)
    # Below the lowest residual, quantiles go on as a Gaussian's would.
    found[:, : len(body)] += np.minimum(body - special.ndtri(1 / (last + 2)), 0)
    return found


@in_cache
def _fit_tails(top: np.ndarray) -> tuple[np.ndarray, ...]:
    excesses = (top[:, 1:] - top[:, :1]).astype(np.float32)  # for speed
    return fit_pareto(excesses, _SHAPE_PRIOR)
