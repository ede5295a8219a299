"""Fit the distributions of a tile's cells or of one monitor, and allow for errors in other years.

Cells pool their residuals with their neighbours. A monitor stands alone, and its trend runs over
its own years. Under `TREND_SPAN` years it gets no trend, as that made its levels worse.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pm25map.models.jackknife import jackknife_fits, jackknife_groups
from pm25map.models.margins.distributions import SCORES, Distributions, Regression
from pm25map.models.margins.ties import GOLDEN, Roots, around, at_steps, sums_around
from pm25map.record.calendar import FEWEST_PER_SEASON, FEWEST_STEPS, FEWEST_YEARS, Calendar, Unseen
from pm25map.record.land import count_steps
from pm25map.record.ranks import in_cache
from pm25map.record.timeline import Timeline, with_constant

LEAST_SPAN, TREND_SPAN = 1.5, FEWEST_YEARS - 0.5
"""The years from a site's first value to its last that it needs for a fit, and for a trend."""
_TAIL, _FEWEST_EXCESSES = 0.1, 4
_SHAPE_PRIOR = (-0.05, 0.15)  # Asia's shapes centre there; 30 excesses alone say little
_SEARCHES = 23  # steps of the golden-section search
_HEAVIEST = 1e4  # the largest shape over scale, for excesses whose mean is 1
_LEAST_SPREAD = 0.5  # of a cell's mean spread
_SIZE_RATIO = 1.4  # between the sample sizes at which residuals' quantiles are pooled
_FOLDS, _MOST_HINDCASTS = 5, 12
_ALONE = np.ones((1, 1), bool)


def fit_pareto(
    excesses: np.ndarray, prior: tuple[float, float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a generalized Pareto scale and shape to each row of excesses, by maximum likelihood.

    Given the ratio of shape to scale, the best shape has a closed form, so a search along that
    ratio alone finds the maximum (Grimshaw 1993). `prior` is the mean and standard deviation of a
    normal penalty on the shape. The shape stays above -1, below which there is no maximum.
    """
    mean = np.maximum(excesses.mean(axis=1), 1e-12)
    x = excesses / mean[:, None]
    by_rank = np.ascontiguousarray(x.T)  # sums over a long axis of samples are quicker
    bound = 1 / np.maximum(x.max(axis=1), 1)

    def solve(place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ratio = bound * np.expm1(np.where(np.abs(place) < 1e-6, 1e-6, place))
        shape = np.log1p(ratio.astype(x.dtype) * by_rank).mean(axis=0, dtype=x.dtype)
        scale = np.maximum(shape / ratio, 1e-12)
        cost = x.shape[1] * (np.log(scale) + shape)
        if prior:
            cost += np.square((shape - prior[0]) / prior[1]) / 2
        return np.where(shape > -1, cost, np.inf), scale, shape

    low, high = np.full(len(x), -8.0), np.log1p(_HEAVIEST / bound)
    best = low + GOLDEN * (high - low)
    least = solve(best)[0]
    for _ in range(_SEARCHES):
        trial = low + high - best
        cost = solve(trial)[0]
        better = (cost < least) | (np.isinf(least) & (trial > best))
        best, worse = np.where(better, trial, best), np.where(better, best, trial)
        least = np.minimum(cost, least)
        low, high = np.where(worse < best, worse, low), np.where(worse < best, high, worse)
    _, scale, shape = solve(best)
    return scale * mean, shape


def pareto_excess(rarity: np.ndarray, scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The excess that this share of all excesses pass."""
    shape = np.where(np.abs(shape) < 1e-9, 1e-9, shape)
    return scale * np.expm1(-shape * np.log(rarity)) / shape


def trials(years: np.ndarray, beyond: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of the steps to fit and the steps to predict.

    If `beyond`, each year of the later half is predicted from the years before it. Otherwise every
    fifth year is predicted from all the others.
    """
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
    """It holds the cells that are pooled or wanted, in row order."""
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
        timeline = timeline or self.timeline.take(steps)
        return replace(self, sample=sample, timeline=timeline, years=self.years[steps])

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
        wanted, sample = self.wanted[self._given], self.sample
        quantiles = self._pooled_quantiles(residuals, count_steps(sample.between))
        phase = self.timeline.phase
        fortnights = self.years if phase is None else 24 * self.years + (24 * phase).astype(int)
        starts = np.flatnonzero(np.diff(fortnights, prepend=-1))
        between, at_floor, at_cap = (
            v[wanted] for v in (sample.between, sample.at_floor, sample.at_cap)
        )
        chances = Regression.of_spread(self.timeline)
        floor = chances.log_odds(at_floor, between | at_cap, starts)
        cap = chances.log_odds(at_cap, between, starts)
        mean, spread, least = (curve[wanted] for curve in curves)
        bounds = np.hstack(sample.bounds)[wanted]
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
        quantiles = np.empty((len(usual), len(SCORES)))
        for number in np.unique(classes):
            in_class = classes == number
            size = round(steps / _SIZE_RATIO**number)
            top = np.arange(max(round(_TAIL * size), _FEWEST_EXCESSES) + 1, 0, -1) / (size + 1)
            body = SCORES[special.ndtr(-SCORES) > top[0]]
            weighted = with_constant(_quantiles(ordered, counts, body, top)) * (counts + 1e-6)
            sums = sums_around(weighted, self.pooled)[self.wanted][in_class]
            lower, upper = np.split(sums[:, 1:] / sums[:, :1], [len(body)], axis=1)
            scale, shape = _fit_tails(upper)
            rarity = special.ndtr(-SCORES[len(body) :]) / top[0]
            tail = upper[:, :1] + pareto_excess(rarity, scale[:, None], shape[:, None])
            quantiles[in_class] = np.hstack([lower, tail])
        return quantiles

    def widening(self, unseen: Unseen) -> np.ndarray:
        """The factor on the spread in a year that is `unseen` or not, shaped (wanted cells, 1).

        A fit follows the years that it has seen, so their residuals are too small. In another year
        its own error adds to them. The true spread is the geometric mean of the two.
        """
        return self._growth(unseen == "beyond") ** (1 if unseen else 0.5)

    def _growth(self, beyond: bool) -> np.ndarray:
        """The ratio of the mean curve's errors in the `trials` to its residuals."""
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
    least = (least + 1e-5 * roots.max(axis=1) + 1e-30)[:, None]  # even for a perfect fit
    # Each step's spread is fitted without that step, or a high value would shrink its own residual.
    others = spread.curve(size)
    odds = leverage / (1 - leverage).clip(1e-9)  # a cell without values has a leverage of 1
    others += (others - absolute) * odds.astype("f4")[:, None]
    departures /= np.maximum(others, least, dtype="f4")
    ordered = np.sort(departures if valid is None else np.where(valid, departures, np.inf), axis=1)
    return centre, size, least, ordered


def _quantiles(
    ordered: np.ndarray, counts: np.ndarray, body: np.ndarray, top: np.ndarray
) -> np.ndarray:
    """Each cell's quantiles at the Gaussian scores `body`, then at the exceedance chances `top`."""
    counts = counts[:1] if (counts == counts[0]).all() else counts
    last = (counts - 1).clip(0)
    place = (np.append(special.ndtr(body), 1 - top) * (counts + 1) - 1).clip(0, last)
    below = place.astype(int)
    low, high = (np.take_along_axis(ordered, np.minimum(below + i, last), axis=1) for i in (0, 1))
    low, high = (np.where(counts > 0, end, 0) for end in (low, high))
    quantiles = low + (place - below) * (high - low)
    # Below the lowest residual, quantiles go on as a Gaussian's would.
    quantiles[:, : len(body)] += np.minimum(body - special.ndtri(1 / (last + 2)), 0)
    return quantiles


@in_cache
def _fit_tails(top: np.ndarray) -> tuple[np.ndarray, ...]:
    excesses = (top[:, 1:] - top[:, :1]).astype(np.float32)  # for speed
    return fit_pareto(excesses, _SHAPE_PRIOR)


class _OneSite(Cells):
    def _growth(self, beyond: bool) -> np.ndarray:
        """The factor by which errors in another year exceed the residuals, by least squares.

        Each term of the mean curve takes as much from the residuals as it adds to the errors:
        their long-run variance. Days are correlated, so that is estimated from monthly means: the
        curve's fastest wave has a period of two months. Trials on one short record, as for cells,
        gave up to 2.3 times the loss of each month's own quantile.
        """
        mean, spread, least, _ = self._curves
        regression, between = Regression.of_mean(self.timeline), self.sample.between[0]
        size = np.maximum(Regression.of_spread(self.timeline).curve(spread), least)
        residuals = ((self.sample.roots - regression.curve(mean)) / size)[0] * between
        phase = self.timeline.phase
        months = 12 * self.years + (0 if phase is None else (12 * phase).astype(int))
        starts = np.flatnonzero(np.diff(months, prepend=-1))
        sums, counts = (np.add.reduceat(v, starts, dtype=float) for v in (residuals, between))
        terms = regression.terms.shape[1]
        freedom = max(np.count_nonzero(counts) - terms, terms / 2)
        long_run = np.sum(sums**2 / counts.clip(1)) / freedom
        return np.full((1, 1), np.sqrt(1 + 2 * terms * long_run / (residuals @ residuals + 1e-30)))


@dataclass(frozen=True, eq=False)
class SiteMargin:
    calendar: Calendar
    """The calendar of the whole network."""
    values: np.ndarray
    """At the calendar's steps."""

    @cached_property
    def _has(self) -> np.ndarray:
        return np.isfinite(self.values)

    @cached_property
    def _ends(self) -> np.ndarray:
        """Its first and its last place on the network's timeline."""
        return self.calendar.timeline.elapsed[self._has][[0, -1]]

    @property
    def _span(self) -> float:
        return float(np.ptp(self._ends)) * (self.calendar.timeline.years or 0)

    @property
    def has_trend(self) -> bool:
        return self._span >= TREND_SPAN

    @property
    def lacks(self) -> str:
        """Why it cannot be fitted, if it cannot."""
        if self._has.sum() < FEWEST_STEPS or self._span < LEAST_SPAN:
            return f"have under {FEWEST_STEPS} values, or under {LEAST_SPAN:g} years"
        months = self.calendar.months
        if np.bincount(months[self._has], minlength=13)[months].min() < FEWEST_PER_SEASON:
            return f"have under {FEWEST_PER_SEASON} values in some month of the year"
        return "" if np.nanmax(self.values) > np.nanmin(self.values) else "are constant"

    @cached_property
    def cells(self) -> Cells:
        """The jackknife leaves out whole years or, for a short record, quarters of a year."""
        whole, has = self.calendar.timeline, self._has
        timeline, _ = whole.split(has, has)
        groups = self.calendar.numbers[has]
        if not self.has_trend:
            timeline = replace(timeline, elapsed=np.full(has.sum(), 0.5))
            groups = 4 * groups + (self.calendar.months[has] - 1) // 3
        return _OneSite(Roots.of(self.observed, _ALONE), timeline, groups, _ALONE, _ALONE)

    @property
    def observed(self) -> np.ndarray:
        """Its values, without the gaps, shaped (1, steps)."""
        return self.values[None, self._has]

    def at(self, others: Timeline, extrapolate: bool = False) -> Timeline:
        """Steps of the network's timeline on its own, where the trend is held beyond its ends."""
        elapsed = (others.elapsed - self._ends[0]) / np.ptp(self._ends)
        ends = ((-np.inf, np.inf) if extrapolate else (0, 1)) if self.has_trend else (0.5, 0.5)
        return self.cells.timeline.at(elapsed.clip(*ends), others.phase)

    def unseen(self, year: int) -> Unseen:
        years = self.calendar.numbers[self._has]
        return None if year in years else "within" if years[0] < year < years[-1] else "beyond"


def site_margins(calendar: Calendar, values: np.ndarray) -> list[SiteMargin]:
    """From clean records shaped (sites, all of the record's steps)."""
    return [SiteMargin(calendar, record) for record in values[:, calendar.kept]]
