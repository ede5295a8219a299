"""A dated record's calendar: its years, and the steps that make up any one of them.

A season, a weekday or an hour that the record never has is not part of its year. Dates that are
absent only here and there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np

from pm25map.errors import InputError, listing, notice
from pm25map.options import named
from pm25map.raster.dates import Date, cadence, places_in_year, show, usual_days
from pm25map.record.timeline import Timeline

MONTH = 28
"""Steps of this many days or more are identified by their month alone."""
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
        """The steps in each part of a year, at the cadence of the nearest recorded year."""
        years, _, _, days, _ = self._fields
        in_year = np.diff(np.unique(days[_nearest(years, year)]))
        interval = _usual(self._intervals)
        if (
            len(in_year) >= _FEWEST_INTERVALS
            and not 1 / _CHANGED < _usual(in_year) / interval < _CHANGED
        ):
            interval = _usual(in_year)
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
        """The days that the record covers in each part of the year.

        All years are laid over each other. A date stands for the time up to half way to its
        neighbours on either side, unless a whole season is absent there.
        """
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
        """The steps in a day: their distinct times of day or, if those vary, their mean count."""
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
    """A length in days, rounded to whole months."""
    return round(12 * days / year_days) * year_days / 12


FEWEST_YEARS, FEWEST_STEPS, FEWEST_PER_SEASON = 4, 48, 3
Unseen = Literal["within", "beyond"] | None
"""Whether a year without any step lies within the record or beyond it; None if it has steps."""


class Year(NamedTuple):
    """A few steps that stand for all those of one year: one for each of the record's seasons."""

    timeline: Timeline
    dates: list[Date]
    steps: np.ndarray
    """How many of the year's steps each stands for."""


@dataclass(frozen=True, eq=False)
class Calendar:
    every_date: Sequence[Date]
    kept: np.ndarray
    """Which of the record's steps are used. Every other attribute describes only those."""
    thin: Sequence[Date] = ()
    """Dates that have values, but are left out because their time of year has too few."""

    @classmethod
    def of_all(cls, dates: Sequence[Date] | None) -> "Calendar":
        """With every step, however short the record is."""
        if not dates:
            raise InputError(
                "Return periods need dates, and this record has none: give them, as in "
                f"{named('dates', '2010-01', '1month')}."
            )
        return cls(dates, np.ones(len(dates), bool))

    @classmethod
    def of(cls, dates: Sequence[Date] | None, has_values: np.ndarray) -> "Calendar":
        """Empty steps are treated as absent. Refuse a record that is too short for margins."""
        dates = cls.of_all(dates).every_date
        if not has_values.any():
            raise InputError("No cell has any value: choose another area.")
        filled = cls(dates, has_values)
        counts = np.bincount(filled.parts)
        thin = np.zeros(len(dates), bool)
        thin[has_values] = counts[filled.parts] < min(FEWEST_PER_SEASON, 0.5 * counts.max())
        record = cls(dates, has_values & ~thin, [*compress(dates, thin)])
        unseasoned = record.timeline.phase is None and record.cadence != "annual"
        if len(set(record.numbers)) < FEWEST_YEARS or len(record) < FEWEST_STEPS or unseasoned:
            raise InputError(
                f"The record has {len(record):,} steps with values, from {record}, but a season, "
                f"a trend and a tail need {FEWEST_STEPS} in {FEWEST_YEARS} years: give more."
            )
        return record

    def __len__(self) -> int:
        return len(self.dates)

    def __str__(self) -> str:
        return " to ".join(show(date, self.cadence) for date in (self.dates[0], self.dates[-1]))

    @cached_property
    def dates(self) -> list[Date]:
        return [*compress(self.every_date, self.kept)]

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of_dates(self.dates)

    @cached_property
    def cadence(self) -> str:
        return cadence(self.dates)

    @property
    def steps_word(self) -> str:
        return {"monthly": "months", "daily": "days"}.get(self.cadence, "steps")

    @cached_property
    def step_days(self) -> float:
        return usual_days(self.dates)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The year of each step."""
        return np.array([date.year for date in self.dates])

    @cached_property
    def months(self) -> np.ndarray:
        return np.array([date.month for date in self.dates])

    @cached_property
    def parts(self) -> np.ndarray:
        """Each step's month, or half month for shorter steps."""
        return part_of_year(self.dates, self.step_days)

    @cached_property
    def seasons(self) -> np.ndarray:
        """Which steps are in each part of the year that the record has, as (steps, seasons)."""
        return self.parts[:, None] == np.unique(self.parts)

    @cached_property
    def _wholeness(self) -> dict[int, float]:
        """Each year's months with steps, over those of a usual year."""
        months = np.unique(12 * self.numbers + self.months - 1)
        years, counts = np.unique(months // 12, return_counts=True)
        return dict(zip(years.tolist(), (counts / np.median(counts)).clip(max=1), strict=True))

    @property
    def length(self) -> float:
        """The record's length in years, counting a partial year by its share of months."""
        return float(sum(self._wholeness.values()))

    @property
    def last_whole(self) -> int:
        return max(year for year, share in self._wholeness.items() if share >= 0.9)

    @cached_property
    def _cadence(self) -> Cadence:
        return Cadence(self.dates, self.parts)

    @property
    def steps_a_year(self) -> float:
        """In the last whole year, without the seasons and hours that the record never has."""
        return float(self._cadence.steps(self.last_whole).sum())

    def year(self, year: int, extrapolate: bool = False) -> Year:
        """One year, without the seasons and hours that the record never has."""
        start = Date(year, 1, 1, calendar=self.dates[0].calendar)
        length = Date(year + 1, 1, 1, calendar=start.calendar) - start
        phase = np.array([0.5])
        if self.timeline.phase is not None:
            phase = self.timeline.phase @ self.seasons / self.seasons.sum(axis=0)
        dates = [start + length * place for place in phase.round(9).tolist()]
        timeline = self._timeline_of(np.full(len(phase), year), phase, extrapolate)
        return Year(timeline, dates, self._cadence.steps(year))

    def at(self, dates: Sequence[Date], extrapolate: bool = False) -> Timeline:
        """Any dates on the record's timeline. Beyond its ends the trend is held, unless asked."""
        unseen = ~np.isin(part_of_year(dates, self.step_days), self.parts)
        if unseen.any():
            raise InputError(
                "The record has too few steps at the time of year of "
                f"{show(dates[int(unseen.argmax())])}: ask only for the seasons that it covers."
            )
        years = np.array([date.year for date in dates])
        return self._timeline_of(years, places_in_year(dates, self.step_days), extrapolate)

    def _timeline_of(self, years: np.ndarray, phase: np.ndarray, extrapolate: bool) -> Timeline:
        ends = [self.dates[0], self.dates[-1]]
        first, last = self.numbers[[0, -1]] + places_in_year(ends, self.step_days)
        elapsed = (years + phase - first) / (last - first)
        if self.cadence == "annual":
            elapsed = (years - self.numbers[0]) / np.ptp(self.numbers)
        return self.timeline.at(elapsed if extrapolate else elapsed.clip(0, 1), phase)

    def unseen(self, year: int) -> Unseen:
        if year in self._wholeness:
            return None
        return "within" if self.numbers[0] < year < self.numbers[-1] else "beyond"

    def note_beyond(self, years: Sequence[int], extrapolate: bool) -> None:
        if outside := [y for y in years if self.unseen(y) == "beyond"]:
            how = (
                "continued in a straight line, which the intervals only partly allow for"
                if extrapolate
                else "held at its value at the record's nearer end; "
                f"{named('extrapolate', True)} continues it"
            )
            notice(f"{outside[0]} is outside the record ({self}), so the trend is {how}.")

    def note_steps(self, year: int) -> None:
        """Say what a year is taken to be, wherever the dates leave that in doubt."""
        totals = {number: self._cadence.steps(number).sum() for number in self._wholeness}
        steps = self._cadence.steps(year).sum()
        taken = f"a year like {year} is taken as {steps:,.0f} steps"
        if self.thin:
            notice(
                f"{listing(show(date, self.cadence) for date in self.thin)}: the record has under "
                f"{FEWEST_PER_SEASON} steps at that time of year, which is left out."
            )
        if max(totals.values()) > 1.25 * min(totals.values()):
            notice(
                f"The record's cadence changes, from {min(totals.values()):,.0f} to "
                f"{max(totals.values()):,.0f} steps a year, and {taken}. If the steps are means "
                f"of different lengths, choose one kind with {named('time')}."
            )
        elif len(self) < 0.9 * steps * self.length:
            notice(
                f"{1 - len(self) / steps / self.length:.0%} of the record's steps are absent or "
                f"empty. They are taken to be like the others of their season, and {taken}."
            )
        elif steps * self.step_days < 0.95 * 365:
            notice(
                f"The record never has some seasons, days or hours. They are left out, and {taken}."
            )
