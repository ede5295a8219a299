"""Prepare records for fitting: find their floors, caps and rounding, and take cube roots.

A cell shares its cap, and later its residuals, with the neighbours within `POOLING` cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pm25map.record.land import count_steps
from pm25map.record.ranks import in_cache

POOLING = 3
"""A cell's neighbours lie within so many rows and columns of it."""
GOLDEN = (5**0.5 - 1) / 2
"""The fractional parts of its multiples are evenly spread, and follow no cycle."""
_SIDE = 2 * POOLING + 1
_NEXT = 20  # so many values beside the extreme one show how often values tie by chance
_BY_CHANCE, _MANY = 1e-4, 9  # a tie is a floor or a cap if it is less likely, or this frequent
_AS_ZERO = 0.05  # of the 5th percentile: a lower value would sway the curves for nothing
_COARSE = 0.01  # of the interquartile range: finer rounding moves no rate by more than 3%


def around(cells: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(cells, _SIDE, mode="constant")


def sums_around(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For each cell of a plane, the sum of the rows of values that lie within `POOLING` of it."""
    sums = np.zeros((*where.shape, values.shape[1]))
    sums[where] = values
    for axis in (0, 1):
        sums = ndimage.correlate1d(sums, np.ones(_SIDE), axis, mode="constant")
    return sums


def _highest_around(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For each cell `where` a plane is true, the highest of these cells' values around it."""
    plane = np.full(where.shape, -np.inf)
    plane[where] = values
    return ndimage.maximum_filter(plane, _SIDE, mode="nearest")[where]


class Bounds(NamedTuple):
    """Which values a cell can have. Every field is shaped (cells, 1)."""

    floor: np.ndarray
    """Where the cube root starts: at a value that repeats at the bottom, at the lowest one if that
    is negative, or else at zero."""
    cap: np.ndarray
    """Infinite, unless a value repeats at the top, here or nearby."""
    rounding: np.ndarray
    """The step between its values if they are coarsely rounded, or else zero."""
    origin: np.ndarray
    """One of the values that they are rounded to."""

    def round(self, values: np.ndarray) -> None:
        """Round values (any, cells) in place, as each cell's record is rounded."""
        coarse = self.rounding.T > 0  # for the other cells, these steps change nothing
        step = np.where(coarse, self.rounding.T, 2.0**-70).astype(values.dtype)
        origin = (self.origin.T * coarse).astype(values.dtype)
        values -= origin
        values /= step
        np.rint(values, out=values)
        values *= step
        values += origin

    def unrounded(self, value: np.ndarray | float) -> np.ndarray:
        """What a value must pass, before rounding, to be above this one after it."""
        step = np.where(self.rounding > 0, self.rounding, 1)
        middle = self.origin + step * (np.floor((value - self.origin) / step + 1e-3) + 0.5)
        return np.where(self.rounding > 0, middle, value)


@dataclass(frozen=True)
class Roots:
    """Records taken apart for fitting. The arrays are shaped (cells, steps)."""

    bounds: Bounds
    roots: np.ndarray
    """The cube roots of the values over the floor, where those are `between`; elsewhere zero."""
    between: np.ndarray
    at_floor: np.ndarray
    at_cap: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, where: np.ndarray) -> "Roots":
        """From records (cells, steps). Their cells lie `where` a plane is true."""
        floor, as_floor, top, capped, rounding, origin = _ties(cells)
        nearby = _highest_around(np.where(capped, top, -np.inf)[:, 0], where)[:, None]
        cap = np.where(capped, top, np.where(nearby >= top, nearby, np.inf))
        at_floor, at_cap = cells <= as_floor, cells >= np.where(capped, top, np.inf)
        between = np.isfinite(cells) & ~at_floor & ~at_cap
        excess = np.subtract(cells, floor, dtype=cells.dtype)
        if rounding.any():  # spread the values evenly over their rounding intervals
            excess += rounding * (np.arange(1, cells.shape[1] + 1) * GOLDEN % 1 - 0.5)
        roots = np.cbrt(np.where(between, excess, 0).clip(0)).astype(np.float32)
        bounds = Bounds(*(v.astype(float) for v in (floor, cap, rounding, origin)))
        return cls(bounds, roots, between, at_floor, at_cap)

    def take(self, cells: np.ndarray | slice, steps: np.ndarray) -> "Roots":
        arrays = self.roots, self.between, self.at_floor, self.at_cap
        bounds = Bounds(*(bound[cells] for bound in self.bounds))
        return Roots(bounds, *(at_steps(array[cells], steps) for array in arrays))


def at_steps(records: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    """Records (cells, steps) at the chosen steps. Steps that follow one another are not copied."""
    steps = np.flatnonzero(is_chosen)
    if len(steps) and steps[-1] - steps[0] < len(steps):
        return records[:, steps[0] : steps[-1] + 1]
    return records.take(steps, axis=1, mode="wrap")  # this mode skips the check of bounds


@in_cache
def _ties(cells: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each record: its floor, the highest value that counts as the floor, its highest value,
    whether that is a cap, and the step and the origin of any rounding."""
    ordered = np.sort(cells, axis=1)
    count = count_steps(np.isfinite(ordered))[:, None]

    def at(place: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, place.astype(int).clip(0, count - 1), axis=1)

    def piles_up(times: np.ndarray, beside: np.ndarray) -> np.ndarray:
        chance = (np.diff(beside, axis=1) == 0).mean(axis=1, keepdims=True).clip(0.005, 0.9)
        # With few distinct values: a tail that went on falling at this rate would show another.
        next_times = count_steps(ordered == beside[:, :1])[:, None]
        abrupt = (times >= _MANY) & (times * times >= _MANY * next_times)
        return abrupt | (chance ** (times - 1) < _BY_CHANCE)

    lowest, top, steps = ordered[:, :1], at(count - 1), np.arange(_NEXT)
    at_lowest, at_top = (count_steps(ordered == end)[:, None] for end in (lowest, top))
    floored = (lowest == 0) | piles_up(at_lowest, at(at_lowest + steps))
    capped = piles_up(at_top, at(count - 1 - at_top - steps))
    floor = np.where(floored, lowest, lowest.clip(max=0))
    as_floor = np.where(floored | (lowest > 0), floor.clip(_AS_ZERO * at(0.05 * count)), -np.inf)
    as_floor = np.where(floor < 0, np.where(floored, floor, -np.inf), as_floor)

    first, last = at_lowest * floored, count - 1 - at_top * capped
    gaps = np.diff(ordered, axis=1)
    places = np.arange(gaps.shape[1])
    inner = (places >= first) & (places < last)
    least = np.where(inner & (gaps > 0), gaps, np.inf).min(axis=1, keepdims=True)
    span, origin = at(last) - at(first), at((first + last) / 2)
    quartiles = at((first + 3 * last) / 4) - at((3 * first + last) / 4)
    tied = count_steps(inner & (gaps == 0))[:, None] > 0.1 * (last - first)
    coarse = tied & (least > _COARSE * quartiles) & np.isfinite(least)
    rounding = np.where(coarse, span / np.rint(span / least).clip(1), 0)
    return floor, as_floor, top, capped, rounding, origin
