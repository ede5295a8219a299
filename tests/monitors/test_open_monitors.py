"""A plain table gives the right values, or a refusal whose remedy does."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from agency_files import HOURS, LAT, LON
from networks import network, write_wide
from samples import assert_refused, concentrations, run

from pm25map import InputError, describe_monitors, open_monitors, open_raster
from pm25map.monitors import averaging

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
PLACES = pd.DataFrame({"id": ["A", "B"], "lon": LON, "lat": LAT})


@pytest.fixture
def read(tmp_path):
    def opened(text, saved_as="utf-8", **options):
        (tmp_path / "t.csv").write_text(text.replace("|", "\n"), saved_as)
        return open_monitors(tmp_path / "t.csv", **{"sites": PLACES} | options)

    return opened


def as_dict(monitors):
    series = monitors.sel(site="A").to_pandas().dropna()
    return {f"{day:%Y-%m-%d}": round(float(value), 3) for day, value in series.items()}


def test_a_clean_table_comes_back_as_it_was_and_silently(tmp_path):
    monitors = network(5, 90)[:, ::-1]
    daily, _, stations = write_wide(monitors, tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        actual = open_monitors(daily, stations)
    xr.testing.assert_equal(actual.drop_vars("spatial_ref"), monitors)
    actual.to_netcdf(tmp_path / "own.nc")
    xr.testing.assert_equal(open_monitors(tmp_path / "own.nc"), actual)
    xr.testing.assert_equal(open_monitors(actual.to_pandas(), stations), actual)
    assert "90 steps, daily" in run("inspect", tmp_path / "own.nc").output


@pytest.mark.parametrize("seed", range(4))
def test_long_tables_against_pandas(seed, tmp_path):
    """Instruments, gaps and the order of rows are random, and the rows lie in several files."""
    rng = np.random.default_rng(seed)
    every = pd.MultiIndex.from_product(
        [["A", "B"], [1, 2, 3], HOURS], names=["site", "sensor", "date"]
    )
    table = every.to_frame(index=False).assign(pm25=rng.gamma(3, 8, len(every)).round(2))
    table = table.sample(frac=0.78, random_state=seed)
    table[:100].to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    table[100:200].to_parquet(tmp_path / "b.parquet", index=False)
    table[200:].to_csv(tmp_path / "c.csv", index=False)
    days = table.groupby([table["date"].dt.floor("D"), "site", "sensor"])["pm25"]
    expected = days.mean().where(days.count() >= 18).groupby(["date", "site"]).mean().unstack()
    np.testing.assert_allclose(open_monitors(tmp_path, PLACES), expected, rtol=1e-5)


def test_months_need_their_days(tmp_path):
    monitors = network(2, 91, gaps=False)
    monitors[:8, 0] = monitors[31:38, 0] = np.nan  # 23 of 31 days, and 22 of 29
    actual = open_monitors(monitors.to_pandas().set_axis(["A", "B"], axis=1), PLACES, step="month")
    expected = monitors.resample(time="MS").mean().values
    expected[0, 0] = np.nan
    np.testing.assert_allclose(actual, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("02/01/2020", "13/01/2020"),
        ("1/2/2020", "1/13/2020"),
        ("1/2/20", "1/13/20"),
        ("2.1.2020", "13.1.2020"),
        ("20200102", "20200113"),
        ("2-Jan-20", "13-Jan-20"),
        ('"Thursday, January 2, 2020"', '"Monday, January 13, 2020"'),
        ("2020年1月2日", "2020年1月13日"),
        ("1/2/2020 12:00:00 AM", "1/13/2020 12:00:00 AM"),
    ],
)
def test_dates_are_settled_by_their_column(first, second, read):
    assert as_dict(read(f"Date,A|{first},1|{second},2")) == {"2020-01-02": 1, "2020-01-13": 2}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("date;A|2020-01-01;1,234|2020-01-02;-0,5", [1.234, -0.5]),
        ("date;A|2020-01-01;1.234|2020-01-02;7,5", [1234, 7.5]),
        ('date,A|2020-01-01,"1,234"|2020-01-02,7.5', [1234, 7.5]),
        ("date,A|2020-01-01,<2|2020-01-02,Calib|2020-01-03,9999", [1]),
        (
            "Report|Date,2024-01-01||date,A,B|2020-01-01,3|2020-01-02,4,1|Mean,3.5,1|Source: 1",
            [3, 4],
        ),
        (",A|2020-01-01,3|2020-01-02,4", [3, 4]),
        ("site,year,month,day,PM2.5,NO2|A,2020,1,1,3,9|A,2020,1,2,4,9", [3, 4]),
        ("site,date,value,validity|A,2020-01-01,3,1.0|A,2020-01-02,4,\u22121", [3]),
        ("site,date,value,valid|A,2020-01-01,3,true|A,2020-01-02,4,false", [3]),
        ("date,A,B|2020-01-01,3,1|\ufeffdate,B,A|2020-01-02,1,4", [3, 4]),
        ("date,B,B flag,A,A flag|2020-01-01,1,bad,3,ok|2020-01-02,1,ok,4,bad", [3]),
        ("date,A|,mg/m3|2020-01-01,0.003", [3]),
        ("Nr,1,2|Kod stacji,B,A|Wskaźnik,PM10,PM2.5|2020-01-01,9,3", [3]),
        ("date,site,Stoff,value|2020-01-01,A,PM10,9|2020-01-02,A,PM2.5,3", [3]),
        (
            "date,hour,type,site,pm25|" + "|".join(f"2020-01-01,{h},urban,A,3" for h in range(24)),
            [3],
        ),
        (
            "Data supplied by UK-AIR|,,A,,|Date,time,PM<sub>2.5</sub> particulate matter (Hourly "
            "measured),status,unit| |"
            + "|".join(f"02-01-2020,{h}:00,{h},{'RS'[h > 23]},ugm-3 (FIDAS)" for h in range(1, 25)),
            [12],
        ),
        ("date,site,Stoff,value|2020-01-01,A,Ozon,9|2020-01-02,A,PM2.5,3", [3]),
        ("date,id_station,id_parameter,value|2020-01-01,A,O3,9|2020-01-01,A,PM2.5,3", [3]),
        ("date,site,flag_pm25,pm25,pm10|2020-01-01,A,ok,3,5|2020-01-02,A,bad,4,5", [3]),
        ("date,site,pm25_mg_m3|2020-01-01,A,0.003", [3]),
        ("Unit:,mg/m3|date,A|2020-01-01,0.003", [3]),
        ('date,A|2020-01-01,"1,234.5"|2020-01-02,"1,000"', [1234.5, 1000]),
        ("Site,B|date,pm25|2020-01-01,9|Site,A|date,pm25|2020-01-02,3", [3]),
        ("site,date," + ",".join(map(str, range(24))) + "|A,2020-01-01" + ",2,4" * 12, [3]),
        ("Wann;A|2020-01-01;3", [3]),
        ("date A|2020-01-01  3", [3]),
        ("id,date,station_name,pm25|1,2020-01-01,A,3|2,2020-01-02,A,4", [3, 4]),
        ("date,start_date,city,pm25|2020-01-01,2009-05-01,A,3|2020-01-02,2009-05-01,A,4", [3, 4]),
        ("date,time,A|" + "|".join(f"13-01-2020,{h}:00,{h}" for h in range(1, 25)), [12.5]),
    ],
)
def test_awkward_tables(text, values, read):
    assert [*as_dict(read(text)).values()] == values


def hour_lines(times, form="%F %T"):
    """Each value is the day of the month that its hour starts in."""
    return "|".join(f"{time:{form}},{start.day}" for time, start in zip(times, HOURS, strict=True))


THREE_DAYS = {"2021-01-11": 11, "2021-01-12": 12, "2021-01-13": 13}
ENDS = HOURS + pd.Timedelta("1h")


@pytest.mark.parametrize(
    "text",
    [
        "Date (hour ending),A|" + hour_lines(ENDS),
        "All data are hour ending|date,A|" + hour_lines(ENDS),
        "date,time,A|" + hour_lines(HOURS, "%F,%R - %H:59"),
        "date,A|" + hour_lines(HOURS + pd.to_timedelta(HOURS.hour % 5 - 2, "s")),
        "date,A|" + hour_lines(HOURS, "%Y%m%d%H"),
        "date,A|" + hour_lines(HOURS + pd.Timedelta("3599s")),
        "date,A|" + hour_lines(HOURS - pd.to_timedelta((HOURS.hour % 3 == 0).astype(int), "s")),
        "date,A|" + hour_lines(HOURS.as_unit("s").astype("i8"), "d"),
        "date,hour,A|" + hour_lines(HOURS, "%F %R,%H"),
        "date,A|2021-01-11 23:59,11|2021-01-12 23:59,12|2021-01-13 23:59:59,13",
        "date,A|2021-01-10T23:00Z,11|2021-01-11T23:00Z,12|2021-01-12T23:00Z,13",
        "date,A|2021-01-11T12:00Z,11|2021-01-12T12:00Z,12|2021-01-13T12:00Z,13",
        "date,A|2021-01-11 21:00,11|2021-01-12 20:15,12|2021-01-13 22:00,13",
    ],
    ids=lambda text: text[:32],
)
def test_each_value_is_of_its_own_day(text, read):
    assert as_dict(read(text)) == THREE_DAYS


def test_a_site_may_change_from_days_to_hours_to_minutes():
    steps = [("2021-01-01", 5, "D"), ("2021-01-06", 120, "h"), ("2021-01-11", 480, "15min")]
    times = pd.DatetimeIndex(
        np.concatenate([pd.date_range(a, periods=n, freq=f) for a, n, f in steps])
    )
    values = pd.Series(np.random.default_rng(0).uniform(10, 30, len(times)), times)
    beside = pd.Series(20.0, pd.date_range("2021-01-01", periods=360, freq="h"))
    for table in (values.to_frame("A"), pd.DataFrame({"A": values, "B": beside})):
        np.testing.assert_allclose(
            open_monitors(table, PLACES)[:, 0], values.resample("D").mean(), rtol=1e-6
        )


def test_an_hour_needs_its_minutes():
    times = pd.date_range("2021-01-01", periods=192, freq="15min")
    times = times[(times.day == 1) | (times.minute == 0)]
    monitors = open_monitors(pd.DataFrame({"date": times, "A": 5}), PLACES)
    assert as_dict(monitors) == {"2021-01-01": 5} and "24 hours that cover less" in monitors.comment


@pytest.mark.parametrize("form", ["%F %R", "%F %R%z"])
def test_the_day_on_which_clocks_go_back_has_25_hours(form, read):
    times = pd.date_range("2021-10-31", periods=25, freq="h", tz="Europe/Berlin")
    lines = (f"{time:{form}},{value**2}" for value, time in enumerate(times))
    assert as_dict(read("date,A|" + "|".join(lines))) == {"2021-10-31": 196}


def test_samples_of_a_week_count_for_months_and_never_for_a_day():
    starts = pd.date_range("2021-02-01", periods=4, freq="7D")
    weeks = pd.DataFrame(
        {"site": "A", "start": starts, "end": starts.shift(1), "pm25": [1, 2, 3, 6]}
    )
    assert as_dict(open_monitors(weeks, PLACES)) == {"2021-02-01": 3}
    both = pd.concat([weeks, weeks.assign(site="B", end=starts + pd.Timedelta("1D"))])
    monitors = open_monitors(both.reset_index(drop=True), PLACES)
    assert monitors.count("time").values.tolist() == [0, 4]
    assert "4 samples that are longer than the step" in monitors.comment
    assert as_dict(open_monitors(both.reset_index(drop=True), PLACES, step="month")) == {
        "2021-02-01": 3
    }


DAY_ROWS = "|2021-01-11,{}11|2021-01-12,{}12|2021-01-13,{}13"


@pytest.mark.parametrize(
    ("text", "words", "remedy"),
    [
        ("date,A|" + hour_lines(ENDS), 'give time_marks="end"', {"time_marks": "end"}),
        (
            "date,A|" + hour_lines(HOURS, "%d.%m.%Y %Hh"),
            "give their form",
            {"date_format": "%d.%m.%Y %Hh"},
        ),
        (
            "date,A|11/01/21,11|12/01/21,12|13/01/21,13",
            'date_format="%d/%m/%y"',
            {"date_format": "%d/%m/%y"},
        ),
        (
            "date,Stunde des Tages,site,pm25|"
            + "|".join(f"{time:%F,%H},A,{time.day + (-1) ** time.hour}" for time in HOURS),
            r"\(Stunde des Tages\) with column=.*clock",
            {"column": "clock=Stunde des Tages"},
        ),
        (
            "Tag,Stand,A" + DAY_ROWS.replace("{}", "2024-01-01,"),
            "no clear column of dates among 'Tag', 'Stand', 'A'.*time=HEADING",
            {"column": ["time=Tag", "value=A"], "sites": PLACES.assign(id=["T", "B"])},
        ),
        (
            "date,site,Temp,Staub" + DAY_ROWS.replace("{}", "A,3,"),
            "no clear column of values among .*'Temp', 'Staub'.*value=HEADING",
            {"column": {"value": "Staub"}},
        ),
        (
            "date,site,PM2.5,pm25" + DAY_ROWS.replace("{}", "A,3,"),
            "in 2 columns.*value=HEADING",
            {"column": {"value": "pm25"}},
        ),
        (
            "date,Ort,lon,lat,pm25|2021-01-10,B,20,50,1" + DAY_ROWS.replace("{}", "A,9,50,"),
            "km apart.*site=HEADING",
            {"column": {"site": "Ort"}},
        ),
        ("date,site,O3,NO2" + DAY_ROWS.replace("{}", "A,3,"), "with `var`", {"var": "NO2"}),
        (
            "date,site,qc,pm25|2021-01-14,A,9,500" + DAY_ROWS.replace("{}", "A,0,"),
            "flags '0', '9' do not say .* valid_flags=\"0\"",
            {"valid_flags": "0"},
        ),
        (
            "date,site,qc,pm25|2021-01-14,A,X,500" + DAY_ROWS.replace("{}", "A,,"),
            'valid_flags=""',
            {"valid_flags": ""},
        ),
        (
            "date,site,status,pm25|2021-01-14,A,old," + DAY_ROWS.replace("{}", "A,bad,"),
            "No value is left.*flagged invalid",
            {"column": "flag="},
        ),
        (
            "date,A (µg/m³)" + DAY_ROWS.replace("{}", ""),
            'encoding="cp1252"',
            {"encoding": "cp1252"},
        ),
    ],
    ids=lambda given: str(given)[:24],
)
def test_the_remedy_of_a_refusal_gives_the_right_values(text, words, remedy, read):
    with pytest.raises(InputError, match=words):
        read(text, "cp1252")
    monitors = read(text, "cp1252", **remedy)
    assert as_dict(monitors[:, :1].assign_coords(site=["A"])) == THREE_DAYS


def test_a_row_below_the_header_may_name_each_columns_pollutant(read):
    monitors = read("date,B,A,A|,PM10,PM2.5,PM10|2020-01-01,9,3,8")
    assert monitors.name == "pm25" and monitors.values.tolist() == [[3]]


def test_two_stray_hours_are_no_day(read):
    lines = [f"B,2020-01-01 {h}:00,5" for h in range(24)]
    actual = read(
        "|".join(["site,time,pm25", *lines, "A,2020-01-01 0:00,9", "A,2020-01-01 12:00,9"])
    )
    np.testing.assert_array_equal(actual, [[np.nan, 5]])


def test_a_workflow_reads_monitors(tmp_path):
    *_, stations = write_wide(network(3), tmp_path)
    lines = ["format = 1", "inputs = 'daily.csv'", "output = 'out'", "[map]", "step = 'month'"]
    lines += [f"sites = '{stations.name}'", "[footprint]", "at = [78.2, 23.3]", "figure = false"]
    (tmp_path / "w.toml").write_text("\n".join([*lines, "[export]", "table-format = 'csv'"]))
    assert run("run", tmp_path / "w.toml").exit_code == 0
    assert xr.load_dataset(tmp_path / "out" / "footprint.nc").attrs["steps"] == 48
    assert len(pd.read_csv(tmp_path / "out" / "table-footprint" / "sites.csv")) == 3


def test_a_code_of_minus_one_is_found_before_hours_are_averaged(read):
    lines = (f"2020-01-01 {h}:00,{-1 if h < 3 else 20 + h % 3}" for h in range(24))
    assert as_dict(read("time,A|" + "|".join(lines))) == {"2020-01-01": 21}


def test_months_stay_months_and_a_format_settles_the_order(read):
    actual = read("date,A|01/01/2020,1|01/02/2020,2|01/04/2020,3", date_format="%d/%m/%Y")
    assert actual["time"].dt.month.values.tolist() == [1, 2, 3, 4]


CLEAN = "date,A" + DAY_ROWS.replace("{}", "")
MOVING = "date,pm25,lon,lat|2021-01-11,11,9,50|2021-01-12,12,9,50.01|2021-01-13,13,9,50"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,A|13/01/2020,1|14/01/2020,1|01/15/2020,2", "'01/15/2020' is no date"),
        (CLEAN.replace("01-12", "02-30"), "t.csv: '2021-02-30' is no date.*write dates as"),
        (CLEAN.replace("2021-01-12", "44208"), "'44208' is no date"),
        (CLEAN.replace(",12", ',"12,000"'), "decimal comma or thousands: write"),
        (CLEAN.replace(",12", ",12 or 13"), "'12 or 13' is no number: leave only the number"),
        (CLEAN.replace(",12", ",12,0"), "row 3 has more cells"),
        (CLEAN + "|Datum,B,A|2021-01-14,1,14", "row 6 has more cells"),
        (CLEAN.replace(",12", ',"12'), "row 3 has a stray quote"),
        (CLEAN.replace(",", " ").replace(" 12", " 12 0"), "separate them with commas"),
        (CLEAN + "|2021-01-13,14", "13 in t.csv and 14 in t.csv: keep one"),
        ("date,site,unit,value|2021-01-11,A,ppb,1|2021-01-12,A,ppm,1", "convert them to one"),
        (CLEAN.replace("A", "C"), "'C' have no coordinates: give these ids"),
        (CLEAN.replace("A", "A (µg/m³)"), "save it as CSV UTF-8"),
        ("date,A|2020-01-01,-999", "No value is left.*1 codes"),
        ("date,A|", "no dated rows"),
        ("", "no header"),
    ],
)
def test_a_refused_file_is_read_once_it_is_mended(text, words, read):
    with pytest.raises(InputError, match=words):
        read(text, "cp1252")
    assert as_dict(read(CLEAN.replace("A", "A (µg/m³)"))) == THREE_DAYS


@pytest.mark.parametrize(
    ("text", "options", "words", "remedy"),
    [
        (CLEAN, {"sites": None}, "'A' have no coordinates: give a list", {}),
        (CLEAN, {"step": "hour"}, "no hours: drop", {}),
        (CLEAN, {"encoding": "Excel"}, "such as cp1252", {"encoding": "cp1252"}),
        (CLEAN, {"column": "date"}, "give ROLE=HEADING", {"column": "time=date"}),
        (CLEAN, {"column": "time=Tag"}, "no clear column 'Tag'", {"column": "time=date"}),
        (CLEAN, {"timezone": "Delhi"}, "such as Asia/Kolkata", {"timezone": "Asia/Kolkata"}),
        (CLEAN, {"bbox": (50, 9, 55, 11)}, "give west, south", {"bbox": (9, 50, 11, 55)}),
        ("PM10 in 2021|" + CLEAN, {"var": "PM2.5"}, "among pm10: choose one", {"var": "pm10"}),
        ("Site,A|" + MOVING, {"sites": None}, "1.1 km apart.*one place with `sites`", {}),
    ],
    ids=lambda given: str(given)[:24],
)
def test_a_refused_option_works_once_it_is_mended(text, options, words, remedy, read):
    with pytest.raises(InputError, match=words):
        read(text, **options)
    assert as_dict(read(text, **remedy)) == THREE_DAYS


def test_both_answers_to_a_question_are_followed(read):
    text = "date,A|01/02/2020,1|01/03/2020,2"
    with pytest.raises(InputError, match=r"'01/02/2020' may have .*%d/%m/%Y.*%m/%d/%Y"):
        read(text)
    assert [*as_dict(read(text, date_format="%d/%m/%Y"))] == ["2020-02-01", "2020-03-01"]
    assert [*as_dict(read(text, date_format="%m/%d/%Y"))] == ["2020-01-02", "2020-01-03"]
    starts = as_dict(read("date,A|" + hour_lines(ENDS), time_marks="start"))
    assert starts == {"2021-01-11": 11, "2021-01-12": 11.958, "2021-01-13": 12.958}


def test_a_file_with_two_kinds_of_header_is_read_once_it_is_split(read, tmp_path):
    first, second = "date,A|2021-01-11,11|2021-01-12,12", "Datum,A|2021-01-13,13"
    with pytest.raises(InputError, match=r"second header .* split the file"):
        read(f"{first}|{second}")
    read(first)
    (tmp_path / "second.csv").write_text(second.replace("|", "\n"))
    assert as_dict(open_monitors(tmp_path, PLACES)) == THREE_DAYS


def test_a_folder_needs_tables_or_the_names_of_its_files(tmp_path):
    (tmp_path / "a.txt").write_text(CLEAN.replace("|", "\n"))
    with pytest.raises(InputError, match=r"holds no tables .* name files"):
        open_monitors(tmp_path, PLACES)
    assert as_dict(open_monitors(tmp_path / "a.txt", PLACES)) == THREE_DAYS


def test_a_mistyped_year_is_named_before_memory_runs_out(read, monkeypatch):
    monkeypatch.setattr(averaging, "_MOST_VALUES", 1000)
    with pytest.raises(InputError, match=r"too many values: .* check their dates"):
        read(CLEAN.replace("2021-01-13", "2121-01-13"))
    assert as_dict(read(CLEAN)) == THREE_DAYS


@pytest.mark.parametrize("name", ["End", "Day", "Name", "Hour", "Value", "Site", "index", "007"])
def test_no_site_vanishes_for_its_name(name, read):
    places = PLACES.assign(id=[name, "B"])
    for text in (
        f"date,{name},B|2020-01-01,1,2",
        f"date,site,value|2020-01-01,{name},1|2020-01-01,B,2",
    ):
        assert read(text, sites=places).sel(site=[name, "B"]).values.tolist() == [[1, 2]]


def test_sites_without_a_place_are_named(read):
    actual = read("date,A,C|2020-01-01,1,2|2020-01-02,1,2")
    assert actual.shape == (2, 1) and "2 values" in actual.comment and "('C')" in actual.comment


def test_inspect_shows_coverage_and_faults(tmp_path):
    monitors = network(2, 731, gaps=False)
    monitors[:183, 1], monitors[400:407, 0] = np.nan, 12.5
    messages = run("inspect", *write_wide(monitors, tmp_path)).stdout.splitlines()
    assert messages[-2].split()[:3] == ["000", "100%", "98%"]
    assert messages[-1].split()[:3] == ["001", "50%", "100%"]
    assert "Reading    left out as faults: 7 values in stuck runs" in messages
    assert describe_monitors(monitors).splitlines()[-1] == messages[-1]


def test_options_of_the_other_kind_of_input_are_refused(tmp_path):
    concentrations(4, 4).to_netcdf(tmp_path / "grid.nc")
    assert_refused(run("inspect", tmp_path / "grid.nc", "--step", "day"), "--step is for monitors")
    path, *_ = write_wide(network(2, 9), tmp_path)
    assert_refused(run("inspect", path, "--coarsen", 2), "--coarsen is for rasters")
    assert "9 steps, daily" in run("inspect", path).output
    assert open_raster(tmp_path / "grid.nc").shape[1:] == (4, 4)
    with pytest.raises(InputError, match="open it as a raster"):
        open_monitors(tmp_path / "grid.nc")
