"""Steps a year, codes for missing values and the jackknife, against counts and closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from pm25map import Pm25mapWarning
from pm25map.models.jackknife import jackknife_fits, jackknife_groups, jackknife_reach
from pm25map.raster.values import without_codes
from pm25map.record import record as module
from pm25map.record.record import Record

DAYS = pd.date_range("2011", "2016-12-31")
MONTHS = pd.date_range("2001", "2016-12", freq="MS")
HOURS = pd.date_range("2013", "2016-12-31 23:00", freq="3h")
LUCK = np.random.default_rng(0).random(len(HOURS))


def record_of(dates, empty=False):
    values = np.where(np.reshape(empty, (-1, 1)), np.nan, np.ones((len(dates), 2)))
    return Record(xr.DataArray(values, {"time": dates}, ("time", "site")))


def every(frequency):
    return pd.date_range("1990", "2016-12-31", freq=frequency)


CALENDARS = {
    "days": (DAYS, 365),
    "most dates absent": (DAYS[LUCK[: len(DAYS)] < 0.25], 365),
    "weekdays": (DAYS[DAYS.weekday < 5], 260.7),
    "twice a week": (DAYS[DAYS.weekday.isin([0, 3])], 104.3),
    "one day in six": (DAYS[::6], 60.8),
    "daily of late": (DAYS[(DAYS.year > 2014) | (DAYS.dayofyear % 6 == 0)], 365),
    "daily of old": (DAYS[(DAYS.year < 2015) | (DAYS.dayofyear % 3 == 0)], 121.7),
    "ten days over the new year": (DAYS[(DAYS + pd.Timedelta("4D")).dayofyear <= 10], 10),
    "each month's first week": (DAYS[DAYS.day <= 7], 84),
    "eight days from each new year": (DAYS[DAYS.dayofyear % 8 == 1], 46),
    "thirds of months": (DAYS[DAYS.day.isin([1, 11, 21])], 36),
    "months": (MONTHS[LUCK[: len(MONTHS)] < 0.8], 12),
    "thin winters": (MONTHS[(MONTHS.year > 2013) | (MONTHS.month > 3)], 12),
    "no monsoon": (MONTHS[~MONTHS.month.isin([2, 7, 8])], 9),
    "30 days": (every("30D"), 12.17),
    "45 days": (every("45D"), 8.11),
    "60 days": (every("60D"), 6.08),
    "quarters": (every("QS"), 4),
    "two years": (pd.date_range("1900", "2016", freq="2YS"), 0.5),
    "half of the hours absent": (HOURS[LUCK < 0.5], 2920),
    "mornings": (HOURS[HOURS.hour.isin([6, 9])], 730),
    "longer summer days": (HOURS[(HOURS.hour == 12) | (HOURS.month == 6)], 365 + 7 * 30),
    "a wandering overpass": (
        DAYS + pd.to_timedelta((600 + 90 * LUCK[: len(DAYS)]) // 1, "min"),
        365,
    ),
}


@pytest.mark.parametrize(("dates", "steps"), CALENDARS.values(), ids=CALENDARS)
def test_a_year_has_the_steps_that_the_dates_imply(dates, steps):
    calendar = record_of(dates).calendar
    assert calendar.last_whole >= 2015
    assert calendar.year(2016).steps.sum() == pytest.approx(steps, rel=0.01)


@pytest.mark.parametrize("lazy", [False, True])
def test_empty_steps_are_as_absent_ones(lazy, monkeypatch):
    monkeypatch.setattr(module, "_SMALL", 0)
    record = record_of(HOURS, (HOURS.hour < 12) | (HOURS.month == 1))
    calendar = (Record(record.data.chunk(time=5000)) if lazy else record).calendar
    assert calendar.year(2016).steps.sum() == 4 * 334


@pytest.mark.parametrize(
    ("dates", "words"),
    [
        (CALENDARS["daily of old"][0], "cadence changes, from 122 to 365"),
        (CALENDARS["most dates absent"][0], "7.% of the record's steps are absent"),
        (CALENDARS["mornings"][0], "left out, and a year like 2016 is taken as 730 steps"),
        (MONTHS[(MONTHS.year > 2014) | (MONTHS.month > 1)], "2015-01, 2016-01: .* left out"),
    ],
)
def test_what_a_year_is_taken_to_be_is_said(dates, words):
    with pytest.warns(Pm25mapWarning, match=words):
        record_of(dates).calendar.note_steps(2016)


def test_codes_are_missing_and_other_negative_values_are_data():
    rng = np.random.default_rng(0)
    air, noise = rng.lognormal(3, 0.5, (200, 120)), rng.normal(size=(200, 120))
    for data in (noise, 20 * noise, -air, air - 8, (2 + 2 * noise).round(), air * (noise > 1)):
        assert np.isnan(without_codes(data)).any(axis=1).mean() < 0.01
    for data, code in (
        (air, -99),
        (air * 1e-9, -1),
        (air.round(), -9),
        (air * (noise > 1), -1),
        (air - 8, -999),
    ):
        coded = np.where(np.arange(120) % 50, data, code)
        assert (np.isnan(without_codes(coded)) == (coded == code)).all(axis=1).mean() > 0.97


def test_the_jackknife_of_a_mean_has_its_variance_with_unequal_groups():
    values = np.random.default_rng(0).normal(size=(13, 40_000))
    for years in (np.arange(10), np.arange(13)):
        groups, some = jackknife_groups(years), values[: len(years)]
        means = np.array([some[kept].mean(axis=0) for kept in jackknife_fits(groups)])
        variance = np.square(jackknife_reach(means, groups) / stats.t.ppf(0.975, 9))
        assert variance.mean() == pytest.approx(1 / len(years), rel=0.01)
