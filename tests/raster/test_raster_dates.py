"""Dates in names, and each step's place in its year."""

import numpy as np
import pytest
import xarray as xr

from pm25map.raster.dates import dates_of, show, year_fraction
from pm25map.raster.names import period_in


@pytest.mark.parametrize(
    ("name", "start", "span"),
    [
        ("V5GL04.HybridPM25c_0p10.Asia.202212-202212.nc", "2022-12-01", "monthly"),
        ("V5GL04.HybridPM25c_0p10.Asia.199801-199812.nc", "1998-01-01", "annual"),
        ("CHAP_PM2.5_D1K_20240731_V4.nc", "2024-07-31", "daily"),
        ("CHAP_PM2.5_Y1K_2024_V4.nc", "2024-01-01", "annual"),
        ("pm_20200201-20200229.nc", "2020-02-01", "monthly"),
        ("pm_2019-01_2019-01.nc", "2019-01-01", "monthly"),
        ("pm_2019_7.tif", "2019-07-01", "monthly"),
        ("pm_2019_10_5.tif", "2019-10-05", "daily"),
        ("pm_2019_1km.tif", "2019-01-01", "annual"),
        ("pm_2019_10km.tif", "2019-01-01", "annual"),
        ("pm_2019-03_10km.tif", "2019-03-01", "monthly"),
        ("pm_20190305_10km.tif", "2019-03-05", "daily"),
        ("pm_2000m_201903.tif", "2019-03-01", "monthly"),
        ("MCD19A2.A2020061.h25v06.tif", "2020-03-01", "daily"),
        ("pm_2019030518.nc", "2019-03-05 18:00", "daily"),
        ("pm_201903_made20230102.nc", "2019-03-01", "monthly"),
    ],
)
def test_dates_in_names(name, start, span):
    period = period_in(name)
    assert (show(period.start), period.span) == (start, span)


@pytest.mark.parametrize("name", ["step0001.nc", "PM25_V4.tif", "pm_20190231.nc", "run120199.nc"])
def test_names_without_a_date(name):
    assert period_in(name) is None


def series(freq, periods, **options):
    time = xr.date_range("2020-01-01", periods=periods, freq=freq, **options)
    return xr.DataArray(np.zeros(periods), {"time": time}, "time")


@pytest.mark.parametrize("freq", ["MS", "ME"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_year_fraction_of_months(freq, calendar):
    actual = year_fraction(dates_of(series(freq, 30, calendar=calendar)))
    np.testing.assert_array_equal(actual, (np.arange(30) % 12 + 0.5) / 12)


def test_year_fraction_of_days_and_hours():
    expected = [*(np.arange(366) + 0.5) / 366, 0.5 / 365]
    np.testing.assert_allclose(year_fraction(dates_of(series("D", 367))), expected)
    np.testing.assert_allclose(year_fraction(dates_of(series("6h", 5))), np.arange(5) / 4 / 366)


def test_no_year_fraction():
    assert year_fraction(dates_of(series("YS", 5))) is None
    assert year_fraction(dates_of(series("MS", 5).drop_vars("time"))) is None
