"""A dated record's calendar: its years, and the steps that stand for any one of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np

from pm25map.errors import InputError, listing, notice
from pm25map.io.raster.dates.calendars import Date
from pm25map.io.raster.dates.sequence import cadence, places_in_year, show, usual_days
from pm25map.options import named
from pm25map.record.cadence import Cadence, part_of_year
from pm25map.record.timeline import Timeline

FEWEST_YEARS, FEWEST_STEPS, FEWEST_PER_SEASON = 4, 48, 3
Unseen = Literal["within", "beyond"] | None
"""Where a year lies, if the record has no step in it."""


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
    """Which of the record's steps count. All else here is of those steps alone."""
    thin: Sequence[Date] = ()
    """Those that have values, but too few like them to make a season."""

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
        """An empty step is as an absent one. Refuse a record that is too short for margins."""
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
        """In whole years."""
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
        """Seasons and hours that the record lacks are not in it."""
        start = Date(year, 1, 1, calendar=self.dates[0].calendar)
        length = Date(year + 1, 1, 1, calendar=start.calendar) - start
        own = self.timeline.phase
        phase = np.array([0.5]) if own is None else own @ self.seasons / self.seasons.sum(axis=0)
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
        totals = {own: self._cadence.steps(own).sum() for own in self._wholeness}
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
