"""Remove each cell's season and trend, from its mean and from its spread."""

from functools import lru_cache

import numpy as np

from pm25map.record.land import count_steps
from pm25map.record.options import Preparation
from pm25map.record.ranks import in_cache
from pm25map.record.timeline import Curves, Timeline

_MEAN_HARMONICS = 6  # for monthly data, the same as one mean per calendar month
_SPREAD_HARMONICS = 2
_LEAST_SPREAD = 0.25  # of a cell's mean spread
_TAIL_LENGTHS = (1.25, 1.6)
"""Between these lengths of its upper tail, a cell moves gradually to an exponential scale. The
length is from the upper quartile to the maximum, in spreads: 1 for uniform values, and 2.7 for
normal ones."""
_FEWEST_FOR_TAIL = 48  # values; fewer often have a short tail by chance
_MOST_STRETCH = 0.995
_FLOOR_SHARES = (0.6, 0.85)
"""Between these shares of its values at the floor, a cell's scale changes too."""
_CAP_SHARE = 0.04  # of the values
_FINE_ROUNDING = 0.25  # spreads; coarser rounding ties the highest values without any cap
_LEAST_CHANCE = 0.05  # of leaving the floor, at a step that counts
_LENIENCIES = (0, 0.8, 0.8)  # the share by which each round lowers the least chance
_SHORTEST_SEASON = 0.2
"""A season at the floor is left out only if it has this share of the steps. Chance alone makes
shorter ones, and leaving those out would bias the smoothness."""


def curves_to_remove(preparation: Preparation, timeline: Timeline) -> tuple[Curves, Curves] | None:
    """The curves of the mean and of the spread, or None for raw values."""
    return _curves(*preparation.removed, timeline) if any(preparation.removed) else None


@lru_cache(maxsize=4)  # every block of cells asks for them
def _curves(deseasonalize: bool, detrend: bool, timeline: Timeline) -> tuple[Curves, Curves]:
    mean, spread = curve_terms(Preparation(deseasonalize=deseasonalize, detrend=detrend), timeline)
    return Curves(mean), Curves(spread)


def curve_terms(preparation: Preparation, timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """The terms of the mean and of the spread, each shaped (steps, terms)."""
    mean, spread = [], []
    if preparation.deseasonalize:
        mean.append(timeline.season(_MEAN_HARMONICS))
        spread.append(timeline.season(_SPREAD_HARMONICS))
    if preparation.detrend:
        mean.append(trend := timeline.trend())
        spread.append(trend[:, :1])
        if preparation.deseasonalize:  # as concentrations grow, so does their seasonal swing
            mean.append(trend[:, :1] * timeline.season(1))
    return np.hstack(mean), np.hstack(spread)


@in_cache
def anomalies(cells: np.ndarray, mean: Curves, spread: Curves) -> tuple[np.ndarray, np.ndarray]:
    """The `departures`, and each cell's rounding step in their units.

    Where a cell's values are packed at either end, the errors of the fitted curves would shuffle
    its extremes. Such a cell moves to an exponential scale, on which they lie well apart. It moves
    by degrees, since a sudden change of scale between neighbours would read as roughness.
    """
    standardized, inverse_spread = departures(cells, mean, spread)
    per_spread = np.sqrt(np.einsum("ct,ct->c", inverse_spread, inverse_spread) / cells.shape[1])
    finite = np.isfinite(cells)
    cells = cells if finite.all() else np.where(finite, cells, np.nan)
    ordered, count = np.sort(cells, axis=1), count_steps(finite)
    with np.errstate(invalid="ignore"):
        gaps = np.diff(ordered, axis=1)
        step = np.fmin.reduce(gaps * (gaps / gaps), axis=1)  # the least that is finite and not zero
    rounding = step * per_spread

    places = np.outer(count - 1, [0, _SHORTEST_SEASON, 0.75, 1 - _CAP_SHARE, 1]).astype(int)
    places[:, 3] -= 1  # so that two equal values at the top of a short record are no cap
    lowest, low, quartile, near_top, highest = np.take_along_axis(ordered, places, axis=1).T
    tail = (highest - quartile) * per_spread + rounding
    if (short := (tail < _TAIL_LENGTHS[1]) & (count >= _FEWEST_FOR_TAIL)).any():
        degree = np.interp(tail[short], _TAIL_LENGTHS, (1, 0))[:, None]
        standardized[short] = departures(_stretched(cells[short], degree), mean, spread)[0]
    if (floored := low == lowest).any():
        standardized[floored] = _above_floor(cells[floored], standardized[floored], mean, spread)
    if (capped := (near_top == highest) & (rounding < _FINE_ROUNDING)).any():
        # Only the curves order the values at a cap. The upper half of them are tied again, so
        # that the estimator knows of the cap, and the window is flagged.
        at_cap = np.where(cells[capped] == highest[capped, None], standardized[capped], np.nan)
        ceiling = np.nanmedian(at_cap, axis=1, keepdims=True)
        standardized[capped] = np.minimum(standardized[capped], ceiling)
    return standardized, rounding


def _stretched(cells: np.ndarray, degree: np.ndarray) -> np.ndarray:
    """A smooth map that is a line at degree 0, and at 1 makes uniform values nearly exponential.

    Ranks would suit any distribution, but their own noise reads as roughness.
    """
    lowest, highest = (end.reduce(cells, axis=1, keepdims=True) for end in (np.fmin, np.fmax))
    position = (cells.astype(float) - lowest) / (highest - lowest)
    return -np.log1p(-_MOST_STRETCH * degree**0.25 * position)


def _above_floor(cells: np.ndarray, usual: np.ndarray, sharp: Curves, smooth: Curves) -> np.ndarray:
    """Move the `usual` anomalies of records that are often at a floor towards minus the log of
    the chance of exceeding each value.

    As in a model of peaks over a threshold, the chance of leaving the floor follows the `smooth`
    curves, and the excess is exponential. A season in which the values seldom leave the floor
    cannot show its own extremes, so its steps become missing.
    """
    finite = np.isfinite(cells)
    excess = np.where(finite, cells - np.fmin.reduce(cells, axis=1, keepdims=True), 0).astype(float)
    above = excess > 0
    count = count_steps(above)[:, None]
    share = count / count_steps(finite)[:, None]
    degree = np.interp(1 - share, _FLOOR_SHARES, (0, 1))
    least = np.minimum(_LEAST_CHANCE, share / 3)
    # With enough values above the floor, sharp curves show a season's ends with little noise.
    valid = finite & ((degree > 0) | (sharp.fit(1.0 * above, finite) >= least))
    # Smooth curves find a sharp season's ends only once the rest is gone. Later rounds are more
    # lenient, or they would eat into a gradual season.
    for leniency in _LENIENCIES:
        chance = smooth.fit(1.0 * (above & valid), valid)
        valid &= chance >= (1 - leniency) * least
    short = count_steps(finite & ~valid) < _SHORTEST_SEASON * cells.shape[1]
    valid[short] = finite[short]
    rarity = excess * count / excess.sum(axis=1, keepdims=True) - np.log(chance.clip(least, 1))
    blend = degree * above * rarity + (1 - degree) * usual
    return np.where(valid, blend, np.nan)


def departures(cells: np.ndarray, mean: Curves, spread: Curves) -> tuple[np.ndarray, np.ndarray]:
    """Standardized residuals, and the reciprocal of the spread that they were divided by.

    The mean curve is fitted by least squares, and the spread curve to the absolute residuals.

    The records are shaped (cells, steps), and none is constant.
    """
    finite = np.isfinite(cells)
    valid = None if finite.all() else finite
    if valid is not None:
        cells = np.where(valid, cells, np.nan)
    lowest, highest = np.fmin.reduce(cells, axis=1), np.fmax.reduce(cells, axis=1)
    residuals = np.subtract(cells, lowest[:, None], dtype=float)
    if valid is not None:
        residuals[~valid] = 0
    residuals -= mean.fit(residuals, valid)
    if valid is not None:
        residuals *= valid
    size = spread.fit(np.abs(residuals), valid)
    noise = 1e-6 * np.subtract(highest, lowest, dtype=float)  # all that a pure curve leaves
    # The spread curve is unreliable in long gaps, so those are left out of its mean.
    usual = size.mean(axis=1, where=True if valid is None else valid)
    np.maximum(size, np.maximum(_LEAST_SPREAD * usual, noise)[:, None], out=size)
    inverse = np.reciprocal(size, out=size)
    residuals *= inverse
    residuals[residuals.max(axis=1) < 0.1] = 0  # so a pure curve is constant, and not land
    if valid is not None:
        residuals[~valid] = np.nan
    return residuals.astype(np.float32), inverse
