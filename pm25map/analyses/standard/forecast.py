"""Next year's value of a yearly series, with an interval from hindcasts of the same series.

Logarithms are smoothed exponentially, with a damped trend (Holt's method), at several settings.
Each past year is forecast from those before it. The errors near a place decide how the settings
are weighted there, how steep the trend is, and how wide the interval must be.

A jump in one year is treated as temporary. A step that lasts for two years resets the level. A
large step is then reduced in those two years' errors, because it says little about next year's
error. The level always lies within the range of the last three years.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, spatial, special

FEWEST_YEARS = 3
_LEVEL_GAIN, _DAMPING, _SLOPE_GAIN = np.array(
    [(0.15, 0, 0), (0.4, 0, 0), (0.7, 0, 0), (0.25, 1, 0.03), (0.4, 0.9, 0.12), (0.7, 0.9, 0.2)]
).T[..., None]
_TRUST, _TRUST_MEMORY = 2, 0.75  # a setting's weight is its mean error ** -2 for each year
_SPREAD_MEMORY, _NEIGHBOURS_YEARS = 0.85, 6
_UNUSUAL, _STEP = 2, 3  # times the mean absolute error
_USUAL_STEP = np.log(1.5)  # this much of a step stays in the errors, since another may come
_ERRORS = np.sinh(np.linspace(-7, 7, 281))  # a grid of errors, in units of the spread
_STUDENT_YEARS = 8  # Student's t counts as much as this many years of hindcasts
_LONGEST_GAP = 2  # years
_BLOCK_KM, _REACH_KM = 100, 350


class Neighbourhoods:
    """Gaussian-weighted means around places. Places are binned in blocks to keep the work linear.

    Without `positions` (in km, shaped (places, 3)) each place stands alone.
    """

    def __init__(self, count: int, positions: np.ndarray | None = None) -> None:
        self.block, self._kernel = np.arange(count), None
        if positions is not None:
            cubes = np.round(positions / _BLOCK_KM).astype(int)
            _, first, self.block = np.unique(cubes @ [1, 2**10, 2**20], True, True)
            tree = spatial.KDTree(_BLOCK_KM * cubes[first])
            near = tree.sparse_distance_matrix(tree, 2.5 * _REACH_KM, output_type="ndarray")
            weights = np.exp(-0.5 * (near["v"] / _REACH_KM) ** 2)
            self._kernel = sparse.csr_array((weights, (near["i"], near["j"])))

    def mean(self, sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each block's local sum of `sums` over that of `weights`, whose last axis is the places.
        The mean over all places counts as one more neighbour."""
        rows = np.vstack([sums, weights])
        if self._kernel is not None:
            blocks = np.array([np.bincount(self.block, row) for row in rows])
            rows = (self._kernel @ blocks.T).T + rows.mean(axis=1, keepdims=True)
        return rows[:-1] / rows[-1].clip(1e-300)


@dataclass(frozen=True, eq=False)
class Forecast:
    """For each place, the logarithm of the value plus `shift` is `centre` + `spread` x an error."""

    centre: np.ndarray
    spread: np.ndarray
    shift: float
    past_errors: np.ndarray
    """The hindcasts' errors in the logarithm, shaped (years, places)."""
    past_spreads: np.ndarray
    """The spreads of those hindcasts, or NaN for an error that does not count."""
    years_tried: int

    @cached_property
    def _chances(self) -> np.ndarray:
        """The chance that the error is below each of `_ERRORS`."""
        below, evidence = np.zeros_like(_ERRORS), 0.0
        for errors, spread in zip(self.past_errors, self.past_spreads, strict=True):
            # A large error has since widened the spread, so in the old spread it would count twice.
            scaled = errors / np.maximum(spread, self.spread)
            scaled = np.sort(scaled[np.isfinite(scaled)])
            # A year counts once, however many its places.
            below += np.searchsorted(scaled, _ERRORS) / (scaled.size + 1)
            evidence += scaled.size / (scaled.size + 1)
        student, heavier = (
            special.stdtr(np.clip(self.years_tried, 1, most), _ERRORS) for most in (4, 3)
        )
        chances = (below + _STUDENT_YEARS * student) / (evidence + _STUDENT_YEARS)
        # Quiet years do not rule out a fire, so the upper tail is at least as heavy as Student's.
        return np.minimum(chances, heavier.clip(0.9))

    def quantile(self, p: float) -> np.ndarray:
        logs = self.centre + np.interp(p, self._chances, _ERRORS) * self.spread
        return (np.exp(logs.clip(max=80)) - self.shift).clip(0)

    def chance_above(self, limit: Any) -> np.ndarray:
        logs = np.log(np.clip(limit + self.shift, 1e-36, None))
        return 1 - np.interp((logs - self.centre) / self.spread, _ERRORS, self._chances)


class _Steps(NamedTuple):
    """The places that have had a lasting step, and what is known of each step."""

    places: np.ndarray
    first_year: np.ndarray
    level: np.ndarray
    """The level after the step."""
    height: np.ndarray
    old_spread: np.ndarray

    def discount(self, errors: np.ndarray, year: int) -> None:
        """Reduce each step to a usual size, in its two years' errors (years, places)."""
        most = np.maximum(_USUAL_STEP, _STEP * self.old_spread)
        excess = self.height - self.height.clip(-most, most)
        errors[self.first_year, self.places] -= excess
        errors[year, self.places] -= excess


class _LevelShifts:
    """Finds lasting steps: two years in a row that are both unusually far, on the same side, from
    the forecast made before the first. One such year alone may be a fire."""

    def __init__(self, places: int) -> None:
        # The latest year's number, its forecast, its spread, and its error if that was unusual.
        self._pending = np.zeros((4, places))

    def confirmed(
        self, year: int, logs: np.ndarray, centre: np.ndarray, spread: np.ndarray
    ) -> _Steps:
        """The steps that the next year confirms, given its values and their forecast."""
        first_year, origin, old_spread, first_error = self._pending
        side = np.sign(first_error)
        first, second = side * first_error, side * (logs - origin)
        confirmed = (side != 0) & (second > _STEP * old_spread)
        # Their mean, but near to the smaller, since the larger may hold a fire too.
        height = np.minimum((first + second) / 2, np.minimum(first, second) + old_spread)
        unusual = (np.abs(logs - centre) > _STEP * spread) & ~confirmed
        latest = np.full_like(centre, year), centre, spread, np.where(unusual, logs - centre, 0)
        self._pending = np.where(np.isfinite(logs), latest, self._pending)
        places = np.flatnonzero(confirmed)
        fields = first_year.astype(int), origin + side * height, side * height, old_spread
        return _Steps(places, *(field[places] for field in fields))


def forecasts(series: np.ndarray, around: Neighbourhoods) -> Iterator[Forecast]:
    """After each year of (places, years), the forecast for the next. It is NaN until there are
    `FEWEST_YEARS`, and for a place whose values have stopped."""
    shift, count = _shift(series), len(series)
    level = np.full((len(_DAMPING), count), np.nan)  # a row for each setting
    slope, loss = np.zeros((2, len(_DAMPING), 1))
    centre, spread = np.full((2, count), np.nan)
    weights, years_seen, gap = np.zeros((3, count))
    recent = np.full((FEWEST_YEARS, count), np.nan)
    shifts = _LevelShifts(count)
    misses = np.zeros(series.T.shape, np.float32)
    past_spreads = np.full_like(misses, np.nan)
    tried, memory = 0, 0.0
    for year, values in enumerate(np.ascontiguousarray(series.T)):
        logs = np.log(values.clip(0) + shift, dtype=float)
        seen, scored = np.isfinite(logs), np.isfinite(logs + centre)
        errors = np.where(scored, logs - level, 0)
        misses[year] = np.where(scored, logs - centre, 0)
        if tried >= FEWEST_YEARS:
            past_spreads[year, scored] = spread[scored]
        tried += scored.any()
        years_seen += seen
        gap = np.where(seen, 0, gap + 1)

        # Errors are clipped, so that one jump hardly moves the level and a step is not a trend.
        lasting = np.fmax(np.fmin(errors, _UNUSUAL * spread), -_UNUSUAL * spread)
        drift, size = np.split(around.mean(np.vstack([lasting, np.abs(errors)]), scored), 2)
        level += np.maximum(_LEVEL_GAIN, 1 / years_seen.clip(1)) * lasting
        steps = shifts.confirmed(year, logs, centre, spread)
        level[:, steps.places] = steps.level
        steps.discount(misses, year)
        recent = np.where(seen, np.vstack([recent[1:], logs]), recent)
        level = np.fmin(np.fmax(level, recent.min(axis=0)), recent.max(axis=0))
        # In the first years, the undamped slope has the gain of a least-squares line.
        early = (_DAMPING == 1) * 6 / ((tried + 3) * (tried + 4))
        slope = _DAMPING * slope + np.maximum(_SLOPE_GAIN, early) * drift
        level = np.where(np.isnan(level), logs, level) + (_DAMPING * slope)[:, around.block]

        loss = _TRUST_MEMORY * loss + size + 1e-6
        memory = _TRUST_MEMORY * memory + scored.any()
        trust = (loss / loss.min(axis=0)) ** (-_TRUST * memory)
        centre = np.einsum("kp,kp->p", (trust / trust.sum(axis=0))[:, around.block], level)

        ages = np.arange(year, -1, -1, dtype=np.float32)
        sizes = _SPREAD_MEMORY**ages @ np.abs(misses[: year + 1])
        weights = _SPREAD_MEMORY * weights + scored
        usual = around.mean(sizes, weights)[0, around.block]
        spread = (sizes + _NEIGHBOURS_YEARS * usual) / (weights + _NEIGHBOURS_YEARS)
        known = around.mean(weights, weights)[0, around.block] > 0
        spread = np.where(known, spread.clip(1e-3) * np.sqrt(1 + gap / 4), np.nan)
        given = known & (gap <= _LONGEST_GAP) & (tried >= FEWEST_YEARS - 1)
        # The errors are copied, because a step in a later year may revise them.
        past = misses[: year + 1].copy(), past_spreads[: year + 1]
        yield Forecast(np.where(given, centre, np.nan), spread, shift, *past, tried)


def _shift(series: np.ndarray) -> float:
    """A small constant that gives zero a logarithm: 2% of the first positive year's mean."""
    means = (year[year > 0].mean() for year in series.T if (year > 0).any())
    return 0.02 * float(next(means, 1e-30))
