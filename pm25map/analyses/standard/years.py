"""Each year's mean, daily figure and completeness, as a standard defines them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pm25map.analyses.standard import USUAL, Standard
from pm25map.engine.plan import Sample, Tile
from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.dates import Date, Season, cadence, usual_days
from pm25map.record.calendar import MONTH
from pm25map.record.land import cells_with_data, count_values
from pm25map.record.record import Record

_QUARTERS = np.arange(12)[:, None] // 3 == np.arange(4)
_HAIR = 1e-6  # the relative error with which single precision may miss an exact limit
_USUAL_HOURS = 18
_LARGEST_BIAS = 0.05
_SLACK_DAYS = 7  # a record may miss the start or the end of a year by this much
_EXTRA_COST, _CHANGE_COST = 2, 12  # in days, for inferring a schedule
_WEEK = 7
_TWICE_A_WEEK = [0, 3]  # such as Mondays and Thursdays


class Yearly(NamedTuple):
    """Arrays shaped (places, years)."""

    mean: np.ndarray
    figure: np.ndarray
    """The figure that the standard limits: the mean, or a high day."""
    days_above: np.ndarray
    coverage: np.ndarray
    complete: np.ndarray
    can_fail: np.ndarray
    """Whether a figure above the limit counts, even if the year is not complete."""

    def if_complete(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.complete, values, np.nan)


class Schedule(NamedTuple):
    """The days on which a sample was due. Arrays are shaped (places, days)."""

    due: np.ndarray
    interval: np.ndarray
    """The mean number of days from one due day to the next."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """A standard, with its level in the data's units, applied to the dates of one record."""

    standard: Standard
    dates: Sequence[Date]
    season: Season
    step_days: float
    at_sites: bool
    has_values: np.ndarray
    """Which steps have a value at any place. All do, until `with_values_of` has looked."""

    @classmethod
    def of(cls, record: Record, standard: Standard) -> "Assessment":
        if not record.dates or len(record) < 2:
            raise InputError(
                "A standard is for years, so it needs two or more dated steps: give a longer "
                f"record, or its dates, as in {named('dates', '2010-01', '1month')}."
            )
        step, season = usual_days(record.dates), Season.of(record.data)
        if record.has_sites and 1 < step < MONTH:  # samples of one day, taken now and then
            step = 1
        if standard.rank and step > 1:
            raise InputError(
                f"This limit is for the {standard.form}, and the record's steps are "
                f"{cadence(record.dates)}: give daily or hourly data, or the name without -daily."
            )
        if len(season.months) < 12 or step > 1:
            # A law's rule is for the days of a whole year. It is kept for longer steps only if it
            # is at least as strict as the usual rule.
            rule = standard.completeness
            strict = max(rule.share, rule.quarter_share, rule.days / 365) >= USUAL.share
            rule = replace(rule, balanced=True) if strict and len(season.months) == 12 else USUAL
            standard = replace(standard, completeness=rule, samples_to_fail=None)
        return cls(
            standard, record.dates, season, step, record.has_sites, np.ones(len(record), bool)
        )

    def with_values_of(self, record: Record) -> "Assessment":
        """Find the empty steps. A download may end in empty rows for the days to come, and the
        empty days of a raster show its sampling schedule."""
        if self.at_sites:
            return replace(self, has_values=record.steps_with_values())
        # Steps longer than a day have no schedule, so only their last year need be read.
        first = int(np.searchsorted(self._steps[0], self.years[-1])) if self.step_days > 1 else 0
        blocks = (record[first:] if first else record).over_cells(_steps_with_values, "Checking")
        has_values = np.any([block.read("steps") for block in blocks], axis=0)
        return replace(self, has_values=np.append(self.has_values[:first], has_values))

    @property
    def bar(self) -> float:
        """The value above which a figure fails, allowing for the law's rounding."""
        level, half = self.standard.level, self.standard.rounding / 2
        return (level + half) * (1 - _HAIR if half else 1 + _HAIR)

    @property
    def hours(self) -> int:
        """The hours that a valid day needs."""
        return self.standard.hours or _USUAL_HOURS

    def valid_days(self, means: np.ndarray, hours: np.ndarray) -> np.ndarray:
        """Daily values, from the means of the hours that each day has. Invalid days are NaN."""
        days = np.where(hours >= self.hours - _HAIR, means, np.nan)
        if level := self.standard.short_day_level:
            with_zeros = means * hours / 24
            days = np.where(np.isnan(days) & (with_zeros >= level * (1 - _HAIR)), with_zeros, days)
        return days

    @cached_property
    def _day_starts(self) -> np.ndarray:
        return np.unique([date.toordinal() for date in self.dates], return_index=True)[1]

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The year, month (from 0) and running day of each day, or of each longer step."""
        dates = [self.dates[start] for start in self._day_starts]
        months, days = np.array([(date.month - 1, date.toordinal()) for date in dates]).T
        return self.season.years(dates), months, days

    @cached_property
    def years(self) -> np.ndarray:
        return np.arange(self._steps[0][0], self._steps[0][-1] + 1)

    def _first_day(self, year: int, month: int) -> Date:
        return Date(year + (month < self.season.first), month, 1, calendar=self.dates[0].calendar)

    @cached_property
    def _month_days(self) -> np.ndarray:
        """The days in each month, shaped (years, 12). Months outside the season have none."""
        days = np.zeros((len(self.years), 12), int)
        for row, year in zip(days, self.years.tolist(), strict=True):
            for month in self.season.months:
                row[month - 1] = self._first_day(year, month).daysinmonth
        return days

    @cached_property
    def finished(self) -> np.ndarray:
        """Whether the record reaches the end of each year. No law's allowance for missing days
        covers days that are yet to come, so an unfinished year is never complete."""
        last = self.dates[-1 - int(self.has_values[::-1].argmax())]
        month_days = self._month_days[-1]
        start = self._first_day(int(self.years[-1]), self.season.first)
        if self.step_days >= MONTH:
            spans = self._spans(np.array([last.month - 1]), month_days)
            reached = last >= start and spans[0, self.season.last - 1]
        else:
            slack = max(_SLACK_DAYS, usual_days(self.dates))
            reached = last >= start + timedelta(days=float(month_days.sum() - slack))
        return (self.years < self.years[-1]) | bool(reached)

    def _needs_balance(self, records: np.ndarray) -> np.ndarray:
        """Which years of each place are tested for gaps that bias their mean. Under any law, that
        includes the years in which the place's values begin late or end early."""
        if self.standard.completeness.balanced:
            return np.ones((len(records), len(self.years)), bool)
        has_value, days = ~np.isnan(records), self._steps[2]
        first, last = days[has_value.argmax(axis=1)], days[::-1][has_value[:, ::-1].argmax(axis=1)]
        starts = np.array(
            [self._first_day(int(y), self.season.first).toordinal() for y in self.years]
        )
        ends = starts + self._month_days.sum(axis=1) - 1
        return (first[:, None] > starts + _SLACK_DAYS) | (last[:, None] < ends - _SLACK_DAYS)

    def _spans(self, months: np.ndarray, month_days: np.ndarray) -> np.ndarray:
        """The days of each month that each of a year's steps stands for, as (steps, 12)."""
        later = np.arange(12) - months[:, None]
        if self.step_days < MONTH:
            return (later == 0) * max(self.step_days, 1.0)
        step_months = round(self.step_days / 30.44)
        return 1.0 * ((later >= 0) & (later < step_months) | (step_months >= 12)) * month_days

    def measure(self, records: np.ndarray) -> Yearly:
        """The yearly figures of records that are shaped (places, steps)."""
        if self.step_days < 1:
            total, count = (
                np.add.reduceat(summand, self._day_starts, axis=1, dtype=float)
                for summand in (np.nan_to_num(records), np.isfinite(records))
            )
            records = self.valid_days(total / count.clip(1), 24 * self.step_days * count)
        elif len(self._day_starts) < records.shape[1]:
            records = records[:, self._day_starts]
        with np.errstate(invalid="ignore", divide="ignore"):
            by_year = [self._year(records, number) for number in range(len(self.years))]
            *fields, sums, weights = zip(*by_year, strict=True)
            yearly = Yearly(*(np.stack(field, axis=1) for field in fields))
            complete = yearly.complete & self.finished
            tested = self._needs_balance(records) & complete & (yearly.coverage < 1)
            if (rows := tested.any(axis=1)).any():
                monthly = (np.stack([year[rows] for year in field], 1) for field in (sums, weights))
                bias = _seasonal_bias(self._month_days, *monthly)
                complete[rows] &= ~(tested[rows] & (np.abs(bias) > _LARGEST_BIAS))
        can_fail = complete if self.standard.samples_to_fail is None else yearly.can_fail
        return yearly._replace(complete=complete, can_fail=can_fail)

    def _values_of(self, records: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
        """One year's values and their months. Days that the record lacks are put in as NaN."""
        years, months, days = self._steps
        year = int(self.years[number])
        steps = slice(*np.searchsorted(years, [year, year + 1]))
        order = np.array(self.season.months) - 1
        every_month = order.repeat(self._month_days[number, order])
        if self.step_days > 1 or len(every_month) == len(days[steps]):
            return records[:, steps], months[steps]
        values = np.full((len(records), len(every_month)), np.nan, records.dtype)
        first_day = self._first_day(year, self.season.first).toordinal()
        values[:, days[steps] - first_day] = records[:, steps]
        return values, every_month

    def _schedule(self, sampled: np.ndarray) -> Schedule | None:
        """The schedule of one year's samples, or None if a sample is due at every step."""
        kind = self.standard.completeness.schedules
        if kind is None or self.step_days > 1:
            return None
        schedule = _infer_schedule(sampled, any_kind=kind == "any")
        return None if schedule.due.all() else schedule

    @cached_property
    def _raster_schedules(self) -> list[Schedule | None]:
        """One for each year. All cells share it, so that cloud is not taken for a schedule."""
        days = np.where(np.logical_or.reduceat(self.has_values, self._day_starts), 0, np.nan)
        years = (self._values_of(days[None], number)[0] for number in range(len(self.years)))
        return [self._schedule(np.isfinite(year)) for year in years]

    def _year(self, records: np.ndarray, number: int) -> tuple[np.ndarray, ...]:
        """The fields of `Yearly`, and then each month's weighted sum and its weight."""
        standard, rule = self.standard, self.standard.completeness
        values, months = self._values_of(records, number)
        due = month_days = self._month_days[number]
        spans = self._spans(months, month_days)
        quarters = _QUARTERS[:, month_days @ _QUARTERS > 0]
        sampled = np.isfinite(values)
        days = weights = credited = sampled @ spans
        summands = np.where(sampled, values, 0)
        if schedule := self._schedule(sampled) if self.at_sites else self._raster_schedules[number]:
            due, credited = schedule.due @ spans, _creditable(sampled, schedule) @ spans
            if not standard.appendix_n:  # a sample counts for the days that it stands for
                summands = summands * schedule.interval
                weights = (sampled * schedule.interval) @ spans
        sums = summands @ spans
        if standard.appendix_n:
            means = (sums @ quarters) / (weights @ quarters)
            mean = np.nansum(means, axis=1) / np.isfinite(means).sum(axis=1)
        else:
            mean = sums.sum(axis=1) / weights.sum(axis=1)

        total, samples = days.sum(axis=1), credited @ quarters
        capture = (samples / (due @ quarters)).clip(max=1)
        complete = total >= rule.days
        complete &= capture @ (month_days @ quarters) >= rule.share * month_days.sum() - _HAIR
        complete &= ((capture > 0) & (capture >= rule.quarter_share - 0.005 - _HAIR)).all(axis=1)
        if rule.month_days and not 1 < self.step_days < MONTH:
            complete &= (days >= rule.month_days - 2 * (np.arange(12) == 1)).all(axis=1)
        if rule.longest_gap:
            gaps = np.arange(len(months)) - _latest_sample(sampled)
            complete &= gaps.max(axis=1) <= rule.longest_gap
        can_fail = complete | (samples >= (standard.samples_to_fail or 0)).all(axis=1)

        figure, days_above = mean, np.zeros(len(values))
        if standard.rank:
            ranked = samples.sum(axis=1) if standard.appendix_n else total
            figure = _high_day(values, standard.rank(ranked))
            if standard.never_twice_running:
                figure = np.maximum(figure, _highest_pair(values))
            days_above = (values > self.bar).sum(axis=1)
        coverage = (total / month_days.sum()).clip(max=1)
        return mean, figure, days_above, coverage, complete, can_fail, sums, weights


def _steps_with_values(_: Tile, values: np.ndarray) -> Sample:
    return {"steps": ~np.isnan(np.fmax.reduce(values, axis=(0, 1)))}


def measure_years(record: Record, assessment: Assessment) -> tuple[np.ndarray, Yearly]:
    """Which cells or sites have data, and the yearly figures of those."""
    years, kinds = len(assessment.years), [np.float32] * 4 + [bool] * 2
    fields = [np.empty((*record.shape, years), kind) for kind in kinds]
    counts, zeros = np.empty((2, *record.shape), int)
    # The work goes year by year, so a longer record needs larger pieces to be efficient.
    measure = partial(_measure_used, assessment)
    record.fill(measure, counts, zeros, *fields, larger=min(1 + years // 5, 20))
    used = counts > 0 if record.has_sites else cells_with_data(counts, zeros)
    return used, Yearly(*(field[used] for field in fields))


def _measure_used(assessment: Assessment, records: np.ndarray) -> list[np.ndarray]:
    counts, zeros = count_values(records)
    used = counts > 0
    measured = assessment.measure(records[used])
    fields = [np.zeros((len(records), values.shape[1]), values.dtype) for values in measured]
    for field, values in zip(fields, measured, strict=True):
        field[used] = values
    return [counts, zeros, *fields]


def _seasonal_bias(month_days: np.ndarray, sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The relative error that each year's mean would have from its gaps alone, if every year
    followed the place's mean seasonal cycle. The last two axes are the years and the months."""
    means = sums / weights
    # Each month is set against the year's other months, so that a trend is not taken for a season.
    known = np.isfinite(means)
    months, cycle = np.where(known, means, 0), np.ones_like(means[:, :1])
    for _ in range(3):
        level = months.sum(axis=2, keepdims=True) / (known * cycle).sum(axis=2, keepdims=True)
        exposure = (known * np.nan_to_num(level)).sum(axis=1, keepdims=True)
        cycle = np.nan_to_num(months.sum(axis=1, keepdims=True) / exposure)
    whole = month_days * (exposure > 0)
    as_sampled = (cycle * weights).sum(axis=2) / weights.sum(axis=2)
    return as_sampled / ((cycle * whole).sum(axis=2) / whole.sum(axis=2)) - 1


def _latest_sample(sampled: np.ndarray) -> np.ndarray:
    """The index of the latest sample on or before each day, or -1."""
    return np.maximum.accumulate(np.where(sampled, np.arange(sampled.shape[1]), -1), axis=1)


def _high_day(values: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Each row's value of that rank, counted from 1 for the highest."""
    falling = -np.sort(-np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan), axis=1)
    index, rows = np.clip(rank - 1, 0, values.shape[1]), np.arange(len(values))
    high, low = (falling[rows, whole(index).astype(int)] for whole in (np.floor, np.ceil))
    return high + index % 1 * (low - high)


def _highest_pair(values: np.ndarray) -> np.ndarray:
    """The highest level that two consecutive samples both reach, however many days apart."""
    latest = _latest_sample(np.isfinite(values))[:, :-1].clip(0)
    pairs = np.minimum(np.take_along_axis(values, latest, axis=1), values[:, 1:])
    return np.fmax.reduce(pairs, axis=1, initial=-np.inf)


def _infer_schedule(sampled: np.ndarray, any_kind: bool) -> Schedule:
    """The schedule of each row of consecutive days: every day, every third or every sixth, and with
    `any_kind` also every second day or fixed weekdays.

    Downloads do not state a sampling schedule, and a site may change its schedule on any day. Under
    a schedule of every k-th day, a sample on a due day stands for k days. The Viterbi algorithm
    finds the sequence of schedules under which the samples stand for the most days, less a cost for
    each extra sample and each change. An outage stands for no days under any schedule, so it is
    never mistaken for sparser sampling.
    """
    schedule = Schedule(np.ones(sampled.shape, bool), np.ones(sampled.shape))
    sparse = sampled.any(axis=1) & (sampled.mean(axis=1) < 0.98)
    if sparse.any():
        due, intervals = _candidates(sampled[sparse], any_kind)
        chosen = _best_path(sampled[sparse], due, intervals)
        schedule.due[sparse] = np.take_along_axis(due, chosen[..., None], axis=2)[..., 0].T
        schedule.interval[sparse] = intervals[chosen].T
    return schedule


def _candidates(sampled: np.ndarray, any_kind: bool) -> tuple[np.ndarray, np.ndarray]:
    """The due days of each schedule, shaped (days, places, schedules), and their intervals."""
    day = np.arange(sampled.shape[1])
    cycles = (1, 2, 3, 6) if any_kind else (1, 3, 6)
    options: list[tuple[np.ndarray, float]] = [
        (day % cycle == phase, cycle) for cycle in cycles for phase in range(cycle)
    ]
    if any_kind:
        weekday = day % _WEEK
        options += [
            (np.isin((day + first) % _WEEK, _TWICE_A_WEEK), _WEEK / 2) for first in range(_WEEK)
        ]
        samples = sampled @ np.eye(_WEEK)[weekday]
        popularity = np.argsort(np.argsort(-samples, axis=1), axis=1)[:, weekday]
        options += [(popularity < count, _WEEK / count) for count in range(1, _WEEK)]
    due = np.stack([np.broadcast_to(days, sampled.shape).T for days, _ in options], axis=2)
    return due, np.array([interval for _, interval in options], float)


def _best_path(sampled: np.ndarray, due: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """The index of the schedule in force on each day, shaped (days, places)."""
    score, changed = np.zeros(due.shape[1:]), np.empty(due.shape, bool)
    leader = np.empty(due.shape[:2], int)
    for day, has_sample in enumerate(sampled.T[..., None]):
        leader[day] = score.argmax(axis=1)
        after_change = score.max(axis=1, keepdims=True) - _CHANGE_COST
        changed[day] = after_change > score
        score = np.maximum(score, after_change) - 1e-3 * intervals  # ties go to the denser schedule
        score += has_sample * np.where(due[day], intervals, -_EXTRA_COST)
    path, current, places = np.empty_like(leader), score.argmax(axis=1), np.arange(len(sampled))
    for day in reversed(range(len(due))):
        path[day] = current
        current = np.where(changed[day, places, current], leader[day], current)
    return path


def _creditable(sampled: np.ndarray, schedule: Schedule) -> np.ndarray:
    """Which due days have a sample, or a make-up sample in the sense of 40 CFR 50, Appendix N: an
    extra one before the next due day, or exactly a week later. Each makes up for one day only."""
    credited, extra = sampled & schedule.due, sampled & ~schedule.due
    for delay in range(1, _WEEK + 1) if extra.any() else ():
        in_time = (delay < schedule.interval[:, :-delay]) | (delay == _WEEK)
        made_up = (schedule.due & ~credited)[:, :-delay] & extra[:, delay:] & in_time
        credited[:, :-delay] |= made_up
        extra[:, delay:] &= ~made_up
    return credited
