"""What counts as time, and which dates it gets."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from raster_samples import assert_reads, assert_refused, cube, read, save, save_months, save_tiff

from pm25map.errors import InputError
from pm25map.raster.arrays import describe_input
from pm25map.raster.reading import open_raster

CLEAN = cube()
UNDATED = CLEAN.drop_vars("time")
MONTHS = CLEAN.indexes["time"]
DAYS = np.array([0, 30, 61, 92])


def tiff(path, values, names=None):
    return save_tiff(path, np.asarray(values), 4326, 70, 20.6, 0.1, names)


def timed(values, **attrs):
    return CLEAN.assign_coords(time=("time", values, attrs))


def dated(start, step, data=CLEAN):
    return data.assign_coords(time=pd.date_range(start, periods=len(data), freq=step).as_unit("ns"))


@pytest.fixture(params=["file", "array"])
def given(request, tmp_path):
    return (lambda data: save(data, tmp_path / "a.nc")) if request.param == "file" else xr.DataArray


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (DAYS, {"units": "Days since 2019/11/01"}),
        (DAYS, {"units": "day after 20191101", "calendar": "Gregorian"}),
        (DAYS, {"units": "days since 01-NOV-2019 00:00"}),
        (DAYS, {"units": "days since 2019-11-01 00:00:00 -6:00"}),
        (DAYS, {"units": "days since 2019-10-31 19:00:00 -05:00"}),
        (DAYS * 24, {"units": "hrs since 2019-11-1_0:0:0.0 UTC"}),
        (DAYS * 86400e9, {"units": "nanoseconds since 2019-11-01T00:00:00Z"}),
        (np.float32(DAYS * 86400 + 1572566400), {"units": "seconds since 1970-01-01"}),
        (
            np.int16(2 * DAYS - 20),
            {"units": "d since 2019-11", "scale_factor": 0.5, "add_offset": 10},
        ),
        (2019 + (304 + np.array([0, 30, 61, 92])) / 365, {"units": "decimal year"}),
        ((2019 + np.arange(10, 14) / 12).round(3), {}),
        ([201911, 201912, 202001, 202002], {}),
        ([201911.0, 201912, 202001, 202002], {"units": "month as %Y%m.%f"}),
        ([2019305, 2019335, 2020001, 2020032], {"units": "YYYYDDD"}),
        (["Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020"], {}),
        (np.array(MONTHS.strftime("%Y-%m-%dT00:00:00+08:00"), "S"), {}),
    ],
)
def test_spellings_of_time(given, values, attrs):
    assert_reads(CLEAN, given(timed(values, **attrs)))


@pytest.mark.parametrize("name", ["time_counter", "TSTEP", "Zeit", "z", "level"])
def test_units_make_any_dimension_time(given, name):
    assert_reads(CLEAN, given(timed(DAYS, units="days since 2019-11-01").rename(time=name)))


@pytest.mark.parametrize("spelling", ["365", "NO_LEAP", "365_day"])
def test_spellings_of_calendars(given, spelling):
    actual, _ = read(given(timed(DAYS + 365, units="days since 2019-11-01", calendar=spelling)))
    assert [str(date)[:10] for date in actual["time"].values[:2]] == ["2020-11-01", "2020-12-01"]


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (2000 + np.arange(4), {"units": "hours"}),
        (DAYS, {"units": "fortnights since 2019-11-01"}),
        (DAYS, {"units": "days since launch"}),
        (DAYS, {"units": "days since 2019-11-01", "calendar": "lunar"}),
        ([0, 1, np.nan, 3], {"units": "days since 2019-11-01"}),
        (np.float32([20190101, 20190102, 20190103, 20190104]), {}),
    ],
)
def test_time_that_cannot_be_decoded_is_noted(given, values, attrs):
    data = given(timed(values, **attrs))
    assert_reads(UNDATED, data, "time .* cannot be decoded")
    assert_reads(CLEAN, data, "cannot be decoded", dates=("2019-11", "month"))


def test_hours_in_a_zone_become_utc(given):
    data = timed(np.arange(4), units="hours since 2020-01-01 00:00 +08:00")
    assert_reads(dated("2019-12-31 16:00", "h"), given(data))


def test_zone_of_an_index_and_a_lost_zone():
    local = MONTHS.tz_localize("Asia/Shanghai")
    assert_reads(CLEAN, CLEAN.assign_coords(time=local))
    lost = CLEAN.assign_coords(time=local.tz_convert(None))
    assert_reads(lost, lost, "late on a month's last day.*`dates`")
    assert_reads(CLEAN, lost, "`dates` replaces", dates=("2019-11", "1month"))


def test_bounds(tmp_path):
    def with_bounds(stamps, low, high):
        data = timed(stamps, units="days since 2019-11-01", bounds="b").to_dataset()
        return save(data.assign(b=(("n", "time"), [low, high])), tmp_path / "a.nc")

    ends = np.array([30, 61, 92, 121])
    middle = CLEAN.assign_coords(time=MONTHS + pd.Timedelta(days=14))
    assert_reads(middle, with_bounds(DAYS + 14, DAYS, ends))
    assert_reads(CLEAN, with_bounds(DAYS, 0 * DAYS, 0 * DAYS), "lies outside b")
    assert_reads(CLEAN, path := with_bounds(ends, DAYS, ends))
    with xr.open_dataset(path) as data:
        assert "one step late: give `dates`" in read(data["pm"])[1]


def test_names_against_dates_inside(tmp_path):
    for step, late in zip(CLEAN, MONTHS.shift(1), strict=True):
        name = f"cam.h0.{pd.Timestamp(step['time'].item()):%Y-%m}.nc"
        save(step.assign_coords(time=late).expand_dims("time"), tmp_path / name)
    assert_reads(CLEAN, tmp_path, "stamped at the end of the period")
    (tmp_path / "cam.h0.2019-11.nc").rename(tmp_path / "cam.h0.2018-11.nc")
    assert "its name says otherwise" in read(tmp_path)[1]


@pytest.mark.parametrize(
    "names",
    [
        ["", "", "", ""],
        ["pm25"] * 4,
        ["b1", "b2", "b3", "b4"],
        ["pm25", "pm25_1", "pm25_2", "pm25_3"],
        ["0_pm25", "1_pm25", "2_pm25", "3_pm25"],
        ["lyr.9", "lyr.10", "lyr.11", "lyr.12"],
        ["Jan", "Feb", "March", "Apr"],
    ],
)
def test_bands_that_are_steps(tmp_path, names):
    assert_reads(UNDATED, tiff(tmp_path / "a.tif", CLEAN, names))


@pytest.mark.parametrize(
    "names",
    [["PM1", "PM10", "PM25", "NO2"], ["PM1", "PM4", "PM10", "PM25"], ["mean", "sd", "low", "high"]],
)
def test_bands_that_are_not_steps(tmp_path, names):
    path = tiff(tmp_path / "a.tif", CLEAN, names)
    assert_refused(f"several quantities .{names[0]}, .*`var`", path)
    assert_reads(UNDATED[[1]], path, var=names[1].lower())
    assert_refused("no band O3: `var` can be", path, var="O3")


@pytest.mark.parametrize("label", ["{date:%Y_%m}_{name}", "{n}_{name}", "{name}.{n}"])
def test_species_interleaved_with_steps(tmp_path, label):
    names = [
        label.format(date=date, name=name, n=n)
        for n, date in enumerate(MONTHS)
        for name in ("pm10", "pm25", "no2")
    ]
    bands = np.stack([CLEAN + 1, CLEAN, CLEAN + 2], axis=1).reshape(12, 6, 8)
    path, expected = tiff(tmp_path / "a.tif", bands, names), CLEAN if "date" in label else UNDATED
    assert_refused(r"\(pm10, pm25, no2\)", path)
    assert_reads(expected, path, var="PM2.5")
    array = UNDATED[[0] * 12].copy(data=bands).rename(time="band").assign_attrs(long_name=names)
    assert_refused(r"\(pm10, pm25, no2\)", array)
    assert_reads(expected, array, var="pm25")


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_names_follow_the_bands_of_an_array_from_rioxarray(tmp_path):
    with rioxarray.open_rasterio(
        tiff(tmp_path / "a.tif", CLEAN, [*MONTHS.strftime("%Y%m")])
    ) as data:
        assert_reads(CLEAN, data[::-1])
        assert_reads(CLEAN[1:], data[1:])
        assert_reads(CLEAN, save(data.rename("pm"), tmp_path / "a.nc"))


def test_a_fourth_band_of_bytes_is_not_alpha(tmp_path):
    whole = UNDATED.fillna(0).round()
    assert_reads(whole, tiff(tmp_path / "a.tif", whole.astype("u1")))


def test_dates_option_needs_names_that_sort(tmp_path):
    save_months(CLEAN, tmp_path, "pm_{:%b_%y}.nc")
    assert_refused("do not sort by time", tmp_path, dates=("2019-11", "1month"))
    assert_reads(CLEAN, tmp_path, date_format="%b_%y")


def test_unnamed_bands_beside_one_date(tmp_path):
    for step, date in zip(CLEAN.values, MONTHS, strict=True):
        tiff(tmp_path / f"pm_{date:%Y%m}.tif", [step + 1, step])
    assert_refused("one date in its name, but 2 entries.*select=.band=1", tmp_path)
    assert_reads(CLEAN, tmp_path, select="band=2")


def test_bands_fill_the_period_of_the_name(tmp_path):
    days = dated("2020-01-01", "D", cube(70))
    for month in ("2020-01", "2020-02", "2020-03"):
        tiff(tmp_path / f"pm_{month}.tif", days.sel(time=month))
    assert_reads(days, tmp_path, "taken as the days")
    years = dated("2010", "YS", cube(12))
    assert_reads(years, tiff(tmp_path / "pm_2010_2021.tif", years), "taken as the years")
    backwards = tiff(tmp_path / "pm_2020.tif", CLEAN[::-1], ["Apr", "Mar", "Feb", "Jan"])
    assert_reads(dated("2020", "MS"), backwards)


@pytest.mark.parametrize(
    ("dim", "labels"),
    [("wavelength", [470, 550]), ("n", [470, 550]), ("z", [1, 2]), ("kind", ["pm25", "pm10"])],
)
def test_dimensions_that_are_not_time(given, dim, labels):
    data = given(UNDATED[:2].rename(time=dim).assign_coords({dim: labels}))
    assert_refused(f"select=.{dim}={labels[0]}", data)
    assert_reads(UNDATED[[1]], data, select={dim: labels[1]})


def test_select(given):
    levels = xr.concat([CLEAN + 1, CLEAN], "lev").assign_coords(lev=np.float32([0.85, 0.995]))
    data = given(xr.concat([levels + 2, levels, levels + 3], "member").transpose("time", ...))
    assert_refused("dimension member of 3.*select=.member=1", data)
    assert_refused(r"dimension lev of 2 \(0.85, 0.995\)", data, select="member=2")
    assert_reads(CLEAN, data, "2 is counted from 1", select=["member=2", "LEV=0.995"])
    assert_refused("can be 1, 2, 3, counted from 1", data, select="member=0")
    assert_refused("lev can be 0.85, 0.995", data, select="lev=1")
    assert_refused("no dimension 'lat' beside its grid", data, select="lat=20.05")
    assert_refused("give DIM=VALUE", data, select="lev")


def test_overlapping_forecasts(given):
    runs = dated("2020-01-01", "D")
    leads = xr.concat([runs + 1, runs], "step").assign_coords(
        step=("step", [0, 24], {"units": "h"})
    )
    leads["time"].attrs["standard_name"] = "forecast_reference_time"
    assert_refused("2020-01-02 comes twice.*`select`", given(leads))
    assert_reads(dated("2020-01-02", "D"), given(leads), select="step=24")


def test_dates_in_parts_must_all_exist(given):
    days = dated("2021-01-01", "D", cube(90))
    parts = {part: ("time", getattr(days.indexes["time"], part)) for part in ("month", "day")}
    table = days.assign_coords(parts).set_index(time=[*parts]).unstack().assign_coords(year=2021)
    assert_refused("join the dimensions into one time", given(table))
    assert_reads(days[:31], given(table[..., :1, :]))
    assert_reads(days, given(days.assign_coords(parts | {"year": 2021}).drop_vars("time")))


def test_a_variable_per_date(tmp_path):
    steps = {f"pm_{d:%Y_%m}": step for d, step in zip(MONTHS, UNDATED, strict=True)}
    assert_reads(CLEAN, save(xr.Dataset(steps), tmp_path / "a.nc"))
    species = xr.Dataset({"PM1": UNDATED[0], "PM2": UNDATED[1]})
    assert_refused(r"several variables \(PM1, PM2\)", save(species, tmp_path / "a.nc"))


def test_what_gdal_makes_of_levels_and_time(tmp_path):
    data = xr.concat([CLEAN + 1, CLEAN], "lev").assign_coords(lev=[850.0, 1000.0])
    data["lat"].attrs["units"], data["lon"].attrs["units"] = "degrees_north", "degrees_east"
    source = save(data.transpose("time", ...), tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    rasterio.shutil.copy(source, path := tmp_path / "a.tif", driver="GTiff")
    assert_refused(r"differ in lev \(850, 1000\)", path, crs=4326)
    assert_reads(CLEAN, path, select="lev=1000", crs=4326)


def test_day_and_month_either_way_round(tmp_path):
    save_months(CLEAN, tmp_path, "pm_{:%d_%m_%Y}.nc")
    assert_refused("'pm_01_02_2020.nc' may have the day or.*`date_format` %d_%m_%Y", tmp_path)
    assert_reads(CLEAN, tmp_path, date_format="%d_%m_%Y")
    assert_refused("finds no date in 'pm_01_01_2020.nc'", tmp_path, date_format="%Y-%m")
    assert_refused("cannot be used", tmp_path, date_format="%d_%Y")


def test_dates_in_folders(tmp_path):
    for step, date in zip(UNDATED, MONTHS, strict=True):
        (folder := tmp_path / f"{date:%Y/%m}").mkdir(parents=True)
        save(step, folder / "pm25.nc")
    assert_reads(CLEAN, tmp_path / "*/*/*.nc")
    assert_reads(CLEAN, tmp_path / "*/*/*.nc", date_format="%Y/%m/pm")


@pytest.mark.parametrize(
    ("step", "freq"), [("1month", "MS"), ("8days", "8D"), ("6h", "6h"), ("year", "12MS")]
)
def test_dates_option_is_recorded_and_can_be_passed_back(tmp_path, step, freq):
    path = tiff(tmp_path / "a.tif", CLEAN)
    raster = open_raster(path, dates=("2019-11", step), select=(), time=("2019", "2030"))
    again = open_raster(path, **json.loads(raster.attrs["selection"]))
    assert again.data.name == raster.data.name != open_raster(path, dates=(2018, step)).data.name
    np.testing.assert_array_equal(again["time"], dated("2019-11", freq)["time"])
    assert describe_input(raster)["Dated by"] == "`dates`"


@pytest.mark.parametrize("dates", [("2019", "1m"), ("2019-02-30", "1d"), ("2019", "0d"), "2019"])
def test_dates_option_that_cannot_be_used(dates):
    with pytest.raises(InputError, match="`dates`"):
        read(UNDATED, dates=dates)
