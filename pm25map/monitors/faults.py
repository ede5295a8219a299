"""Find the values that come from a monitor's fault and not from the air.

A value is a fault if it is a code for a missing one, if it lies in a run that repeats for longer
than the instrument's other values could explain, or if it is far above both the site's usual
range and everything that was measured around it.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pm25map.raster.dates import DAY, HOUR
from pm25map.raster.values import without_codes

KINDS = CODES, STUCK, SPIKES = "codes for a missing value", "values in stuck runs", "lone spikes"

_LOWEST, _HIGHEST = -99, 999_999
_USUAL_CODES = np.array([9999, 9999.9, 9999.99, 99999, 99999.9], "f4")
_CEILINGS = np.array([985, 995, 999, 999.9, 999.99], "f4")
_LEAST_VARIETY = 20  # distinct values, below which gaps and repeats among them prove nothing
_STUCK_SAMPLES = 5
_STUCK_CHANCE = 1e-6
_WINDOW = np.arange(31)
_NEIGHBOURS = 5
_NEAR_KM, _REGION_KM, _FAR_KM = 30, 100, 300
_SPIKE_FACTOR = {DAY: 4, HOUR: 16}  # real plumes often last an hour
_FAR_MORE = 10  # the factor where neighbours are missing or distant


def usual_codes(values: np.ndarray) -> np.ndarray:
    """Mark the codes that no instrument could have measured, and those that rasters have too."""
    is_code = (values <= _LOWEST) | np.isin(values, _USUAL_CODES) | (values >= _HIGHEST)
    return np.isnan(without_codes(np.where(is_code, np.nan, values)[None])[0]) & ~np.isnan(values)


def drop_codes_and_runs(
    values: np.ndarray, starts: np.ndarray, lengths: np.ndarray, counts: Counter[str]
) -> None:
    """Set codes and stuck runs to NaN in one instrument's values, sorted by time. Count both."""
    kept = np.flatnonzero(np.isfinite(values))
    is_code = _repeated_codes(values[kept])
    codes = kept[is_code]
    kept = kept[~is_code]
    stuck = kept[_stuck_runs(values[kept], starts[kept], lengths[kept])]
    values[codes] = values[stuck] = np.nan
    counts.update({CODES: len(codes), STUCK: len(stuck)})


def _repeated_codes(values: np.ndarray) -> np.ndarray:
    """Mark the highest or lowest values if they come back again and again, apart from all others.

    A code such as 999.9 may also be the ceiling of an instrument in thick smog. It stays where the
    samples next to it come near it.
    """
    is_code = np.isin(values, _CEILINGS)
    if is_code.any() and len(others := np.flatnonzero(~is_code)):
        around = np.searchsorted(others, np.flatnonzero(is_code)) + np.array([[-1], [0]])
        beside = values[others.take(around, mode="clip")].max(0)
        is_code[is_code.copy()] = values[is_code] > 2 * beside
    levels, runs = np.unique(values[np.diff(values, prepend=np.nan) != 0], return_counts=True)
    for depth in (1, 2, 3) if len(levels) >= _LEAST_VARIETY else ():
        high, low = levels[-depth], levels[depth - 1]
        gaps = np.diff(levels[depth - 1 : depth + 10])
        if runs[-depth:].min() >= 3 and high > 2 * levels[-depth - 1] > 0:
            is_code |= values >= high
        if runs[:depth].min() >= 3 and low < 0 and gaps[0] > max(-low / 2, 5 * np.median(gaps)):
            is_code |= values <= low
    return is_code


def _stuck_runs(values: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Mark runs of one value that last a day or more, and are too long to be chance.

    The chance that a value repeats is the share of the instrument's runs that do, or of that
    value's other runs if this is higher. The lowest value may be a detection limit, at which clean
    seasons rest, so its runs may be three times as long.
    """
    first = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    sizes = np.diff(first, append=len(values))
    if (is_long := sizes >= _STUCK_SAMPLES).any():
        last = first + sizes - 1
        is_long &= starts[last] - starts[first] + lengths[last] >= DAY
        levels, level = np.unique(values[first], return_inverse=True)
        of_level = (np.bincount(level, sizes > 1) - 1) / (np.bincount(level) + 10)
        of_level[0] = np.cbrt(of_level[0])
        chance = np.maximum(of_level[level], np.mean(sizes > 1)) ** (sizes - 1)
        is_dead = (values[first] <= 0) & (sizes >= 30)
        is_long &= chance < _STUCK_CHANCE if len(levels) >= _LEAST_VARIETY else is_dead
    return np.repeat(is_long, sizes)


def lone_spikes(
    starts: Sequence[np.ndarray], values: Sequence[np.ndarray], km: np.ndarray, step: int
) -> list[np.ndarray]:
    """Mark the spikes in each instrument's hours or days. `km` has the distances between them.

    A value's rise is its ratio to the median of the 31 values around it. A spike lies far above
    the site's 95th percentile, and rises several times as much as each of its nearest neighbours
    does at that step. It must also stand out from the site's own steps before and after, unless
    two neighbours are close enough to have seen any real episode.
    """
    factor = _SPIKE_FACTOR[step]
    far_more = max(factor, _FAR_MORE)

    def rise(instrument: int, places: np.ndarray) -> np.ndarray:
        series = values[instrument]
        floor = np.median(np.abs(series)) / 4  # which damps noise near zero
        window = np.pad(series, len(_WINDOW) // 2, "reflect")[places[:, None] + _WINDOW]
        level = np.median(window, axis=1).clip(0) + floor
        return (series[places].clip(0) + floor) / np.where(level > 0, level, np.nan)

    spikes = [np.zeros(len(series), bool) for series in values]
    for instrument, series in enumerate(values):
        if len(series) < _LEAST_VARIETY:
            continue
        places = np.flatnonzero(series > factor / 2 * np.quantile(series, 0.95))
        if not len(places) or len(np.unique(series)) < _LEAST_VARIETY:
            continue
        times = starts[instrument][places]
        distances = km[instrument]
        # For each candidate: the neighbours' top rise, their number, and the second's distance.
        shared = np.ones(len(places))
        neighbours, second_km = np.zeros((2, len(places)))
        for other in np.argsort(distances, kind="stable"):
            if distances[other] > _FAR_KM or neighbours.min() >= _NEIGHBOURS:
                break
            overlap = np.isin(times, starts[other]) & (neighbours < _NEIGHBOURS)
            if other != instrument and overlap.any():
                theirs = rise(other, np.searchsorted(starts[other], times[overlap]))
                shared[overlap] = np.fmax(shared[overlap], theirs)
                neighbours += overlap
                second_km[overlap & (neighbours == 2)] = distances[other]
        second_km[neighbours < 2] = np.inf
        rises = rise(instrument, places)
        excess = rises / shared
        beside = np.pad(np.arange(len(series)), 1, "reflect")
        before, after = (rise(instrument, beside[places + side]) for side in (0, 2))
        is_lone = rises > np.where(neighbours, factor, far_more) * np.fmax(before, after)
        spikes[instrument][places] = (excess > factor) & (is_lone | (second_km <= _NEAR_KM))
        spikes[instrument][places] |= (excess > far_more) & (second_km <= _REGION_KM)
    return spikes
