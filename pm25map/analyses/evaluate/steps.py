"""Bring two dated records to the steps that both have: those of the one with the longer steps."""

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from pm25map.io.raster.dates import Date, cadence, fields, usual_days

_FIELDS = {"annual": 1, "monthly": 2, "daily": 3}
_ORIGIN = Date(1970, 1, 1, calendar="proleptic_gregorian")


class Pairing(NamedTuple):
    """How one record's steps make up the shared ones."""

    shared: np.ndarray
    """The shared step of each of its own, or -1."""
    whole: np.ndarray
    """How many of its own steps each shared one has room for."""

    def average(self, values: np.ndarray, min_coverage: float) -> tuple[np.ndarray, np.ndarray]:
        """Means (sites, shared steps) of values (sites, own steps that are in a shared one), and
        where those have values, but too few."""
        known, shared = np.isfinite(values), self.shared[self.shared >= 0]
        totals, counts = (
            np.array([np.bincount(shared, site, len(self.whole)) for site in own])
            for own in (np.where(known, values, 0), known)
        )
        enough = (counts > 0) & (counts >= min_coverage * self.whole - 1e-9)
        return np.where(enough, totals / counts.clip(1), np.nan), (counts > 0) & ~enough


def shared_steps(*records: Sequence[Date]) -> tuple[list[Date], list[Pairing]]:
    """Days, months and years are the calendar's, wherever in them a step's date lies. A step of
    any other length starts at its date."""
    longer = max(records, key=usual_days)
    places = [_places(dates, longer) for dates in records]
    both = np.setdiff1d(np.intersect1d(places[0], places[1]), [-1])
    dates, pairings = [longer[place] for place in both], []
    for own, place in zip(records, places, strict=True):
        shared = np.where(np.isin(place, both), np.searchsorted(both, place), -1)
        pairings.append(Pairing(shared, _room(dates, longer, own)))
    return dates, pairings


def _places(dates: Sequence[Date], longer: Sequence[Date]) -> np.ndarray:
    """Which of the longer steps holds each date, or -1."""
    if count := _FIELDS.get(cadence(longer)):
        known = {fields(date)[:count]: place for place, date in enumerate(longer)}
        return np.array([known.get(fields(date)[:count], -1) for date in dates])
    starts, times = _seconds(longer), _seconds(dates)
    place = np.searchsorted(starts, times, side="right") - 1
    return np.where(times - starts[place] < round(86400 * usual_days(longer)), place, -1)


def _seconds(dates: Sequence[Date]) -> np.ndarray:
    """By the dates as they are written, in whatever calendar."""
    months = (_ORIGIN.replace(year=date.year, month=date.month) - _ORIGIN for date in dates)
    within = (timedelta(d.day, 3600 * d.hour + 60 * d.minute + d.second) for d in dates)
    return np.array([(a + b).total_seconds() for a, b in zip(months, within, strict=True)])


def _room(dates: Sequence[Date], longer: Sequence[Date], own: Sequence[Date]) -> np.ndarray:
    spacing = cadence(longer)
    if cadence(own) == spacing:
        return np.ones(len(dates))
    if spacing == "monthly":
        return np.array([date.daysinmonth for date in dates]) // usual_days(own)
    steps = 12 if cadence(own) == "monthly" else round(usual_days(longer) / usual_days(own))
    return np.full(len(dates), steps)
