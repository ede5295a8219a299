"""How many steps a year has, in each of its parts, by the dates that a record really has.

A season, a weekday or an hour that the record never has is no part of its year. Dates that are
absent here and there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm25map.io.raster.dates.calendars import Date

MONTH = 28
"""Steps of so many days or more are known by their month alone."""
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_SKIPPED = 1.75  # times the usual interval: a longer one has lost a step
_CHANGED = 1.25  # the ratio of two intervals that are different cadences
_FEWEST_INTERVALS = 6
_UNLIKELY = 9  # minus the log of the chance that so many steps are absent by accident


def part_of_year(dates: Sequence[Date], step_days: float) -> np.ndarray:
    """Each date's month, or its half month for shorter steps. Annual steps have one part."""
    if step_days >= MONTH:
        return np.array([(date.month - 1) * (step_days < 360) for date in dates])
    return np.array([2 * (date.month - 1) + (date.day > 15) for date in dates])


@dataclass(frozen=True, eq=False)
class Cadence:
    """Sorted dates, with the `part_of_year` of each."""

    dates: Sequence[Date]
    parts: np.ndarray

    @cached_property
    def _fields(self) -> np.ndarray:
        """Each date's year, month, day, running number of that day, and minute in it."""
        rows = [(d.year, d.month, d.day, d.toordinal(), 60 * d.hour + d.minute) for d in self.dates]
        return np.array(rows).T

    @property
    def _year_days(self) -> int:
        return 360 if self.dates[0].calendar == "360_day" else 365

    @cached_property
    def _intervals(self) -> np.ndarray:
        return np.diff(np.unique(self._fields[3]))

    def steps(self, year: int) -> np.ndarray:
        """Those of each part that the record has, at the cadence of its nearest year."""
        years, _, _, days, _ = self._fields
        own = np.diff(np.unique(days[_nearest(years, year)]))
        interval = _usual(self._intervals)
        if len(own) >= _FEWEST_INTERVALS and not 1 / _CHANGED < _usual(own) / interval < _CHANGED:
            interval = _usual(own)
        if interval >= 360:
            return np.array([1 / round(interval / 365.25)])
        months = _months(interval, self._year_days)
        if abs(months / interval - 1) < 0.011:  # calendar months, and not 30 or 60 days
            interval = months
        if interval < _SKIPPED:
            weekdays = np.bincount(days % 7, minlength=7)
            interval /= np.mean(weekdays > 0.1 * weekdays.max())
        each_day = [self._each_day(self.parts == part, year) for part in np.unique(self.parts)]
        return self._days_covered * each_day / interval

    @cached_property
    def _days_covered(self) -> np.ndarray:
        """Of each part. All years are laid over each other, and a date stands for the time half
        way to the next on either side, unless a season is lacking there."""
        years, month, day, _, _ = self._fields
        interval, whole = _usual(self._intervals), self._year_days
        if interval >= MONTH:
            place = (month - 1) * whole / 12
        elif whole == 360:
            place = 30 * (month - 1) + day
        else:
            place = np.minimum(_DAYS_BEFORE[month - 1] + day, _DAYS_BEFORE[month])
        places, first = np.unique(place, return_index=True)
        gaps = np.diff(places, append=places[0] + whole)
        lacking = gaps > _SKIPPED * interval
        if interval < MONTH:
            skipping = np.mean(self._intervals > _SKIPPED * interval).clip(1e-9)
            absent = (gaps / interval - 1) * len(np.unique(years))
            lacking &= -np.log(skipping) * absent > _UNLIKELY
        gaps = np.where(lacking, interval if interval < MONTH else _months(interval, whole), gaps)
        widths = np.bincount(self.parts[first], (gaps + np.roll(gaps, 1)) / 2, self.parts.max() + 1)
        return widths[np.unique(self.parts)]

    def _each_day(self, inside: np.ndarray, year: int) -> float:
        """The times of day of these steps or, if their time wanders, their mean number a day."""
        years, _, _, days, minutes = self._fields[:, inside]
        near = _nearest(years, year)
        per_day = np.unique(days[near], return_counts=True)[1]
        times = len(np.unique(minutes[near]))
        return times if 2 * per_day.max() > times else float(per_day.mean())


def _nearest(years: np.ndarray, year: int) -> np.ndarray:
    return years == years[np.abs(years - year).argmin()]


def _usual(intervals: np.ndarray) -> float:
    """The mean of the days between steps, where none is absent."""
    shortest = np.quantile(intervals, 0.05, method="higher")
    return float(intervals[intervals < _SKIPPED * shortest].mean())


def _months(days: float, year_days: int) -> float:
    """As the nearest whole number of months."""
    return round(12 * days / year_days) * year_days / 12
