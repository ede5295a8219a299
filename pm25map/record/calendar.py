"""A dated record's calendar: its years, and the steps that stand for any one of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pm25map.errors import InputError
from pm25map.notices import notice
from pm25map.options import named
from pm25map.raster.dates.calendars import Date
from pm25map.raster.dates.sequence import cadence, places_in_year, show, usual_days
from pm25map.record.timeline import Timeline

FEWEST_YEARS, FEWEST_STEPS = 5, 48
_PARTS = 24  # of a year whose steps are shorter than a month


class Year(NamedTuple):
    """A few steps that stand for all those of one year."""

    timeline: Timeline
    dates: list[Date]
    steps: np.ndarray
    """How many of the year's steps each stands for."""


@dataclass(frozen=True, eq=False)
class Calendar:
    dates: Sequence[Date]
    timeline: Timeline

    @classmethod
    def of(cls, dates: Sequence[Date] | None, timeline: Timeline) -> "Calendar":
        """Refuse a record that is too short for margins."""
        if not dates:
            raise InputError(
                "Return periods need dates, and this record has none: give them, as in "
                f"{named('dates', '2010-01', '1month')}."
            )
        record = cls(dates, timeline)
        if len(set(record.numbers)) < FEWEST_YEARS or len(dates) < FEWEST_STEPS:
            raise InputError(
                f"The record has {len(dates):,} steps, from {record}, but a season, a trend and a "
                f"tail need {FEWEST_STEPS} steps in {FEWEST_YEARS} years or more: give more."
            )
        return record

    def __str__(self) -> str:
        return " to ".join(show(date, self.cadence) for date in (self.dates[0], self.dates[-1]))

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

    @property
    def length(self) -> float:
        """The number of whole years that have as many steps."""
        return len(self.dates) / self.year(self.last_whole).steps.sum()

    @property
    def last_whole(self) -> int:
        years, steps = np.unique(self.numbers, return_counts=True)
        return int(years[steps >= 0.9 * np.median(steps)][-1])

    @property
    def _parts(self) -> int:
        return 1 if self.timeline.phase is None else 12 if self.step_days >= 28 else _PARTS

    def part_of_year(self, timeline: Timeline) -> np.ndarray:
        """Each step's month, or half month for shorter steps."""
        phase = 0 * timeline.elapsed if timeline.phase is None else timeline.phase
        return (phase * self._parts).astype(int)

    @cached_property
    def seasons(self) -> np.ndarray:
        """The parts of the year that the record covers."""
        counts = np.bincount(self.part_of_year(self.timeline))
        return np.flatnonzero(counts >= 0.3 * counts.max())

    def year(self, year: int, extrapolate: bool = False) -> Year:
        """Seasons that the record lacks are not in it."""
        start = Date(year, 1, 1, calendar=self.dates[0].calendar)
        length = Date(year + 1, 1, 1, calendar=start.calendar) - start
        dates = [start + length * ((part + 0.5) / self._parts) for part in self.seasons.tolist()]
        each = 1.0 if self.step_days >= 28 else 365.25 / self.step_days / _PARTS
        if self._parts == 1:
            each = 1 / round(self.step_days / 365.25) if self.cadence == "annual" else each
        return Year(self.at(dates, extrapolate), dates, np.full(len(dates), each))

    def at(self, dates: Sequence[Date], extrapolate: bool = False) -> Timeline:
        """Any dates on the record's timeline. Beyond its ends the trend is held, unless asked."""
        phase = places_in_year(dates, self.step_days)
        ends = [self.dates[0], self.dates[-1]]
        first, last = np.add([d.year for d in ends], places_in_year(ends, self.step_days))
        elapsed = (np.add([date.year for date in dates], phase) - first) / (last - first)
        if self.cadence == "annual":
            elapsed = (np.array([d.year for d in dates]) - ends[0].year) / np.ptp(self.numbers)
        timeline = self.timeline.at(elapsed if extrapolate else elapsed.clip(0, 1), phase)
        unseen = ~np.isin(self.part_of_year(timeline), self.seasons)
        if unseen.any():
            raise InputError(
                "The record has too few steps at the time of year of "
                f"{show(dates[int(unseen.argmax())])}: ask only for the seasons that it covers."
            )
        return timeline

    def note_beyond(self, years: Sequence[int], extrapolate: bool) -> None:
        if outside := [y for y in years if not self.numbers[0] <= y <= self.numbers[-1]]:
            how = (
                "continued in a straight line, which the intervals only partly allow for"
                if extrapolate
                else "held at its value at the record's nearer end; "
                f"{named('extrapolate', True)} continues it"
            )
            notice(f"{outside[0]} is outside the record ({self}), so the trend is {how}.")
