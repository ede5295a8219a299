"""`standard` against plain arithmetic, and its forecasts against simulated futures."""

import math

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from samples import as_raster, assert_refused, run

import pm25map
from pm25map.analyses.standard import STANDARDS
from pm25map.engine import staging
from pm25map.report.summary import Table

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
DAYS = pd.date_range("2018-01-01", "2021-12-31")
YEARS = [(DAYS.year == year, DAYS[DAYS.year == year]) for year in range(2018, 2022)]
LEVELS = {
    "who": (5, 15), "who-it1": (35, 75), "who-it2": (25, 50), "who-it3": (15, 37.5),
    "who-it4": (10, 25), "india": (40, 60), "china": (30, 60), "china-2012": (35, 75),
    "china-2031": (25, 50), "us": (9, 35), "eu": (25, None), "eu-2030": (10, 25),
}  # fmt: skip
DECIMALS = dict.fromkeys(["us", "china", "china-daily", "china-2031", "china-2031-daily"], 1)
DECIMALS |= dict.fromkeys(["us-daily", "china-2012", "china-2012-daily", "eu"], 0)
DECIMALS |= dict.fromkeys(["eu-2030", "eu-2030-daily"], 0)
NUMBER = np.arange(len(DAYS))


def monitors(values, dates=DAYS):
    sites = np.arange(values.shape[1])
    coords = {"time": dates, "site": [f"s{n}" for n in sites]}
    coords |= {"lon": ("site", 77 + 0.1 * sites), "lat": ("site", 28 + 0.0 * sites)}
    return xr.DataArray(values, coords, ("time", "site"), "pm25", {"units": "ug m-3"})


def table_of(result, title):
    """A table of the summary, by its first cell and then by its headings."""
    parts = pm25map.summarize(result).parts
    (table,) = (part for part in parts if isinstance(part, Table) and part.title.startswith(title))
    labels = [column.label for column in table.columns]
    rows = filter(None, [*table.rows, table.total])
    return {row[0]: dict(zip(labels, row, strict=True)) for row in rows}


def year_by_hand(law, daily, days, dates, every):
    """The figure of one year, whether that is complete, and its poorest quarter's samples."""
    seen, quarter = np.isfinite(days), dates.quarter.values - 1
    samples = np.bincount(quarter, seen)
    shares = (samples / np.bincount(quarter, (dates - DAYS[0]).days % every == 0)).round(2)
    months, longest_gap = np.bincount(dates.month, seen), np.diff(np.flatnonzero(seen)).max() - 1
    complete = min(samples) > 0 and {
        "who": (samples * every).sum() >= 0.75 * len(days) and min(shares) >= 0.5,
        "india": seen.sum() >= 104 and longest_gap <= 45,
        "china": seen.sum() >= 324 and min(months[1], *months[3:]) >= 27 and months[2] >= 25,
        "us": min(shares) >= 0.75,
        "eu": seen.mean() >= 0.85,
        "eu-2030": seen.mean() >= 0.85,
    }[law]  # fmt: skip
    falling, figure = np.sort(days[seen])[::-1], days[seen].mean()
    if daily:
        twice = np.minimum(days[seen][1:], days[seen][:-1]).max()
        figure = {
            "who": falling[int(0.01 * len(falling))],
            "india": max(falling[int(0.02 * len(falling))], twice),
            "china": np.percentile(falling, 95),
            "us": falling[math.ceil(len(falling) / 50) - 1],
            "eu-2030": falling[18],
        }[law]
    elif law == "us":
        figure = np.mean([days[seen & (quarter == q)].mean() for q in np.flatnonzero(samples)])
    return figure, complete, min(samples)


@pytest.mark.parametrize("name", STANDARDS)
def test_each_standard_agrees_with_plain_arithmetic(name):
    base, daily, rng = name.removesuffix("-daily"), name.endswith("daily"), np.random.default_rng(1)
    level, law = LEVELS[base][daily], base if base == "eu-2030" else base.split("-")[0]
    usual = level / (2.3 if daily else 1.13) * np.tile([0.7, 1, 1.4], 8)
    values = usual * np.exp(0.5 * rng.normal(size=(len(DAYS), 24)))
    for first, lost in ((3, 0.07), (6, 0.13), (9, 0.24), (12, 0.72)):
        values[:, first : first + 3][rng.random((len(DAYS), 3)) < lost] = np.nan
    values[np.arange(len(DAYS)) % 3 > 0, 15:18] = np.nan
    values[400:450, 18:21] = values[(DAYS.year == 2020) & (DAYS.quarter == 3), 21:] = np.nan
    result, seen = pm25map.standard(monitors(values), name), set()
    stored = result.get("design_value_observed", result["annual_mean_observed"]).values
    got, expected = np.dstack([stored, result["above"]]), np.full((4, 24, 2), np.nan)
    for site in range(24):
        every, span = 3 if site // 3 == 5 else 1, 3 if law == "us" else 1
        years = [year_by_hand(law, daily, values[year, site], days, every) for year, days in YEARS]
        for last in range(span - 1, 4):
            figures, complete, samples = zip(*years[last + 1 - span : last + 1], strict=True)
            figure = np.mean(figures)
            above, *high = np.round([figure, *figures], DECIMALS.get(name, 9)) > level
            fewest = {"us": 11, "us-daily": 0, "eu-2030-daily": 0}.get(name, np.inf)
            can_fail = np.array(samples) >= fewest
            if all(complete | (can_fail & high)) or (above and all(can_fail)):
                expected[last, site] = figure, above
            seen.add(str(expected[last, site, 1]))
    np.testing.assert_allclose(got, expected, rtol=1e-5)
    assert seen == {"1.0", "0.0", "nan"}


def test_the_us_rounds_before_it_compares_and_a_limit_that_is_reached_is_met():
    data = monitors(np.tile(np.float32([9.04, 9.05, 9.1]), (len(DAYS), 1)))
    assert pm25map.standard(data, "US")["above"][-1].values.tolist() == [0, 1, 1]
    assert pm25map.standard(data, 9.1)["above"][-1].values.tolist() == [0, 0, 0]
    in_kg = (data * 1e-9).assign_attrs(units="kg m-3")
    assert pm25map.standard(in_kg, "us")["above"][-1].values.tolist() == [0, 1, 1]


def steady(level, sampled=True, dates=DAYS):
    return monitors(np.where(sampled, level, np.nan)[..., None] * np.ones((len(dates), 1)), dates)


def last(data, limit, name="above"):
    return pm25map.standard(data, limit)[name].values[-1, 0]


def between(first, last):
    return (first <= DAYS) & (last >= DAYS)


@pytest.mark.parametrize("name", ["eu", "eu-2030", "eu-2030-daily", "china-2012"])
def test_whole_numbers_are_compared(name):
    level = STANDARDS[name].level
    assert [last(steady(level + excess), name) for excess in (0.4, 0.5)] == [0, 1]


@pytest.mark.parametrize("name", ["who", "india", "china", "us", "eu", "eu-2030-daily"])
def test_an_unfinished_year_gets_no_pass(name):
    result = pm25map.standard(steady(3)[:-12], name)
    np.testing.assert_array_equal(result["above"][-2:, 0], [0, np.nan])
    assert "before the end of 2021" in pm25map.describe_map(result)


def test_values_that_stop_before_the_bad_season_get_no_pass_whatever_rows_follow():
    winters = 22.5 * np.exp(0.8 * np.cos(2 * np.pi * DAYS.day_of_year.values / 365))
    stopped = np.where(between("2021-11-12", "2021-12-31"), np.nan, winters)
    beside_another = pm25map.standard(monitors(np.c_[stopped, winters]), "eu")
    np.testing.assert_array_equal(beside_another["above"][-1], [np.nan, 1])
    alone = pm25map.standard(monitors(np.c_[stopped * 0 + 3]), "eu")
    assert alone["above"][-1].isnull() and alone.attrs["unfinished_year"] == 2021


@pytest.mark.parametrize("name", ["who-it1", "india"])
def test_a_gap_counts_against_a_year_only_if_it_biases_the_mean(name):
    winters = 30 * np.exp(np.cos(2 * np.pi * DAYS.day_of_year.values / 365))
    assert np.isnan(last(steady(winters, ~between("2021-11-22", "2021-12-31")), name))
    assert np.isfinite(last(steady(winters, ~between("2021-02-25", "2021-04-05")), name))
    late_start = pm25map.standard(steady(winters)[45:], "eu")
    np.testing.assert_array_equal(late_start["above"][:2, 0], [np.nan, 1])


def test_any_schedule_is_complete_until_samples_are_lost():
    rng, weekday = np.random.default_rng(0), DAYS.day_of_week
    schedules = [NUMBER % every == 0 for every in (1, 2, 3, 6)]
    schedules += [weekday.isin(chosen) for chosen in ([2], [0, 3], [1, 4], [0, 2, 4], range(5))]
    pairs = rng.integers(len(schedules), size=(40, 2))
    changes = rng.integers(len(DAYS), size=40)
    sampled = np.column_stack(
        [
            np.where(change > NUMBER, schedules[before], schedules[after])
            for (before, after), change in zip(pairs, changes, strict=True)
        ]
    )
    winters = 30 + 20 * np.cos(2 * np.pi * NUMBER / 365.25)[:, None]
    means = pm25map.standard(monitors(np.where(sampled, winters, np.nan)), 9)
    np.testing.assert_allclose(means["annual_mean_observed"], 30, rtol=0.03)
    lossy = sampled & (rng.random(sampled.shape) < 0.4)
    lossy[:, 0] = True
    result = pm25map.standard(monitors(np.where(lossy, winters, np.nan)), 9)
    assert result["above"][:, 1:].notnull().mean() < 0.05


THIRD = NUMBER % 3 == 0
LOST = THIRD & between("2021-07-01", "2021-07-24")  # 8 of that quarter's 31 sampling days


@pytest.mark.parametrize(
    ("sampled", "above"),
    [
        (~between("2021-04-01", "2021-04-23"), 0),  # 74.7% rounds to 75
        (~between("2021-04-01", "2021-04-24"), np.nan),
        (THIRD & ~LOST, np.nan),
        (THIRD & ~LOST | np.roll(LOST, 1), 0),  # made up on the next day
        (THIRD & ~LOST | between("2021-09-01", "2021-09-06"), np.nan),  # extra, but no make-up
        (THIRD | (DAYS >= "2021-03-01"), 0),
        (DAYS.day_of_week.isin([0, 1]) | (DAYS.year < 2021), np.nan),  # no schedule of the law
    ],
)
def test_the_us_counts_creditable_samples(sampled, above):
    np.testing.assert_equal(last(steady(7, sampled), "us"), above)


def test_the_us_keeps_a_high_incomplete_year_and_ranks_by_creditable_samples():
    high = steady(np.where(DAYS.year == 2021, 11, 7), ~between("2021-07-01", "2021-08-15"))
    assert last(high, "us", "design_value_observed") == pytest.approx(25 / 3)
    peaks = np.where(THIRD & (DAYS.day_of_year <= 9), 50, 10)  # three a year, among 152 samples
    with_extras = steady(peaks, THIRD | (NUMBER % 12 == 1))
    assert last(with_extras, "us-daily", "design_value_observed") == 50


@pytest.mark.parametrize(
    "name", ["PM10", "PM₁₀", "particles <= 10 µm", "pm1", "o3", "Ozone", "dust PM2.5", "AQI"]
)
@pytest.mark.parametrize("attrs", [{}, {"long_name": "surface concentration"}])
def test_a_standard_for_pm25_is_refused_for_anything_else(name, attrs):
    data = steady(30).rename(name).assign_attrs(attrs)
    with pytest.raises(pm25map.InputError, match="own limit as a number"):
        pm25map.standard(data, "eu")
    assert last(data, 40) == 0


def test_each_law_counts_only_its_own_valid_days():
    smoky = between("2021-08-01", "2021-08-09")[:, None]
    dims, data = ("time", "site"), steady(8, ~smoky[:, 0])
    data.coords["hours"] = dims, np.where(smoky, 17, 19)
    data.coords["short_day_mean"] = dims, np.where(smoky, 240, np.nan)
    assert last(data, "us-daily", "design_value_observed") == pytest.approx((8 + 8 + 170) / 3)
    assert last(data, "eu", "annual_mean_observed") == 8
    with pytest.raises(pm25map.InputError, match="too few hours"):
        pm25map.standard(data, "china")
    data.coords["reference"] = dims, DAYS.year.values[:, None] < 2021
    data.coords["instruments"] = "site", [2]
    result = pm25map.standard(data, "us")
    np.testing.assert_array_equal(result["above"][:, 0], [np.nan, np.nan, 0, np.nan])
    text = pm25map.describe_map(result)
    assert "365 values are left out" in text and "primary monitor" in text
    first_year = table_of(result, "Each year")[2018]
    assert first_year["Too few earlier years (sites)"] == 1
    assert first_year["With a finding (sites)"] == first_year["Too few values (sites)"] == 0


def test_values_without_units_must_be_possible_in_micrograms():
    assert last(steady(50).drop_attrs(), "india") == 1
    for wrong in (0.05, 5e-8):
        with pytest.raises(pm25map.InputError, match="too low for µg/m³"):
            pm25map.standard(steady(wrong).drop_attrs(), "india")


def test_hours_become_days_if_there_are_enough():
    hours = pd.date_range("2019-01-01", "2019-12-31 23:00", freq="h")
    values = np.tile(np.float32(hours.hour), (2, 1)).T
    values[hours.hour < 6, 0] = values[hours.hour < 7, 1] = np.nan
    result = pm25map.standard(monitors(values, hours), 10)["annual_mean_observed"]
    np.testing.assert_allclose(result, [[14.5, np.nan]])


def test_months_count_by_their_days_and_a_year_that_stops_in_october_is_left_out():
    raster = as_raster(np.random.default_rng(0).uniform(20, 60, (70, 2, 2)))
    result, first = pm25map.standard(raster, "india"), raster[:12]
    expected = first.weighted(first["time"].dt.days_in_month).mean("time")
    np.testing.assert_allclose(result["annual_mean_observed"][0], expected, rtol=1e-6)
    assert result["above"][-1].isnull().all() and result.attrs["forecast_year"] == 2005
    padded = raster.reindex(time=pd.date_range("2000", periods=72, freq="MS"))
    assert pm25map.standard(padded, "india").attrs["unfinished_year"] == 2005
    winter = pm25map.standard(pm25map.standardize(raster, season="Dec-Jan"), 40)
    np.testing.assert_allclose(
        winter["annual_mean_observed"].sel(year=2000), raster[11:13].mean("time"), rtol=1e-6
    )


@pytest.mark.parametrize(("fall", "fires", "most"), [(0, 0, 1.05), (0.04, 0, 0.4), (0.04, 1, 0.6)])
def test_forecasts_hold_in_steady_falling_and_wild_years(fall, fires, most):
    rng, shape = np.random.default_rng(2), (21, 40, 40)
    logs = rng.normal(2.5, 0.3, shape[1:]) - fall * np.arange(-20, 1)[:, None, None]
    values = np.exp(logs + rng.normal(0, 0.06, shape) + fires * (rng.random(shape) < 0.04))
    past = as_raster(values[:-1]).assign_coords(time=pd.date_range("2000", periods=20, freq="YS"))
    result, truth = pm25map.standard(past, 12, confidence=0.8), values[-1]
    held = (result["annual_mean_lower"] <= truth) & (truth <= result["annual_mean_upper"])
    assert 0.92 < held.mean() < 0.985
    ours, plain = (
        np.mean((chance - (truth > 12)) ** 2)
        for chance in (result["chance"].values, (values[-11:-1] > 12).mean(axis=0))
    )
    assert ours < most * plain
    cut = result["cut"].values
    assert np.mean((truth * (1 - cut))[cut > 0] <= 12) == pytest.approx(0.8, abs=0.07)
    np.testing.assert_array_equal(cut > 0, result["chance"] > 0.2)


@pytest.mark.parametrize("factor", [0.4, 1.4, 3, 10])
@pytest.mark.parametrize("places", [slice(1), slice(None)])
def test_a_lasting_step_moves_the_forecast_and_one_year_does_not(factor, places):
    usual = 10 * np.random.default_rng(0).lognormal(0, 0.04, (16, 10))

    def forecast(years):
        values = usual.copy()
        values[years, places] *= factor
        result = pm25map.standard(monitors(values, pd.date_range("2005", periods=16, freq="YS")), 9)
        return [result[f"annual_mean{end}"].values[0] / 10 for end in ("", "_lower", "_upper")]

    for years in (2, 3, 6):
        median, lower, upper = forecast(slice(-years, None))
        assert median == pytest.approx(factor, rel=0.12)
        assert factor / 1.8 < lower < factor < upper < 1.8 * factor
    assert forecast(slice(-2, -1))[0] == pytest.approx(1, rel=0.12)


def test_the_chance_of_a_three_year_mean_counts_the_two_known_years():
    values = np.repeat([[8.0], [8], [8], [8], [16], [16]], 12, axis=0)[..., None] * np.ones((2, 2))
    result = pm25map.standard(as_raster(values), "us")
    np.testing.assert_allclose(result["design_value"], (32 + result["annual_mean"]) / 3, rtol=1e-6)
    assert (result["chance"] > 0.97).all() and (result["cut"] == 1).all()


def test_regions_are_weighted_by_their_people(tmp_path):
    raster = as_raster(np.tile([[30.0, 50, 70]], (60, 2, 1)))
    people = raster[0].drop_vars("time").copy(data=[[1.0, 2, 9], [3, 4, 9]])
    people.rio.write_crs(4326).rio.set_spatial_dims("lon", "lat").rio.to_raster(tmp_path / "p.tif")
    how = {"polygons": shapely.box(69.95, 19.95, 70.15, 20.15), "population": tmp_path / "p.tif"}
    pm25map.standard(raster, 40, **how, output=tmp_path / "a.nc")
    table = pd.read_csv(tmp_path / "a-years.csv")
    assert table["year"].tolist() == [*range(2000, 2006)] and table["kind"].iloc[-1] == "forecast"
    np.testing.assert_allclose(table[["annual_mean", "people_above"]], [[42, 6]] * 6, rtol=1e-3)
    assert "no legal finding" in pm25map.describe_map(tmp_path / "a.nc")


def test_a_region_with_a_missing_part_says_so_and_has_no_figures():
    values = np.tile(np.repeat([50.0, 20], 10), (60, 2, 1))
    values[50:56, :, :9] = np.nan
    result = pm25map.standard(as_raster(values), 40)
    for name in ("region_above_observed", "region_annual_mean_observed"):
        assert np.isnan(result[name].values[0]).tolist() == [False] * 4 + [True]
    assert table_of(result, "Each region")["The selection"]["Covered"] == pytest.approx(0.55)


def test_a_region_within_one_cell_of_the_population_is_doubtful(tmp_path):
    raster = as_raster(np.full((36, 10, 10), 50.0))
    people = raster[0].drop_vars("time").coarsen(lat=5, lon=5).sum()
    people.rio.write_crs(4326).rio.set_spatial_dims("lon", "lat").rio.to_raster(tmp_path / "p.tif")
    city, cell = shapely.box(70, 20, 70.2, 20.2), shapely.box(69.95, 19.95, 70.45, 20.45)
    how = {"population": tmp_path / "p.tif", "population_kind": "counts"}
    with pytest.warns(pm25map.Pm25mapWarning, match="too coarse for Polygon 1\\."):
        result = pm25map.standard(raster, 40, polygons=[city, cell], **how)
    assert result["region_status"].values.tolist() == ["doubtful: coarse population", "counted"]


def test_shares_are_of_the_regions_asked_for_and_overlaps_count_once(tmp_path):
    raster = as_raster(np.tile([[20.0, 50, 70, 90, 90]], (60, 2, 1)))
    people = raster[0].drop_vars("time").copy(data=np.tile([[300.0, 100, 100, 900, 900]], (2, 1)))
    boxes = [shapely.box(west, 19.95, west + 0.2, 20.15) for west in (69.95, 70.05, 5)]
    regions = geopandas.GeoDataFrame({"name": ["West", "A  <b>", "Far"]}, geometry=boxes, crs=4326)
    how = {"population": people.rename("people_2015"), "population_kind": "counts"}
    pm25map.standard(raster, 40, polygons=regions, **how, output=tmp_path / "a.nc")
    rows = table_of(tmp_path / "a.nc", "Each region")
    assert {name: round(row["People"]) for name, row in rows.items()} == {
        "West": 800, "A  <b>": 400, "All regions": 1000
    }  # fmt: skip
    total = rows["All regions"]
    assert total["Mean in 2004"] == pytest.approx(36)
    assert total["People above in 2005"] == pytest.approx(400, abs=1)
    assert rows["A  <b>"]["Cut needed in 2005"] == pytest.approx(1 - 40 / 60, abs=0.01)
    assert table_of(tmp_path / "a.nc", "Each year")[2004]["Share above"] == pytest.approx(0.4)
    text = pm25map.describe_map(tmp_path / "a.nc")
    assert text.startswith("Partly") and "needed for 40% of the people in these regions" in text
    assert "2015, in cells of about 11 km" in text and "1 of the 3 regions" in text
    by_area = pm25map.standard(raster, 40, polygons=regions)
    assert "67% of the area of these regions" in pm25map.describe_map(by_area)
    assert "100% of the area" in pm25map.describe_map(by_area.where(by_area["chance"] > 0.5))
    # Without its weights, as earlier releases stored it, a result says that it is of the whole map.
    assert "80% of the mapped area" in pm25map.describe_map(by_area.drop_vars("weight"))


@pytest.mark.parametrize(
    ("levels", "years", "answer", "words"),
    [
        ([10, 20], 8, "Yes", "in 2008"),
        ([10, 39], 8, "Partly", "too close"),
        ([10, 10, 80], 8, "Partly", "some of the sites"),
        ([10, 80, 80], 8, "Partly", "most of the sites"),
        ([60, 80], 8, "No", "in 2008"),
        ([10, 20], 2, "Yes", "in 2001, the last year"),
        ([60, 80], 2, "No", "in 2001, the last year"),
    ],
)
def test_the_verdict(levels, years, answer, words):
    values = np.outer(np.resize([0.95, 1.05], years), levels)
    result = pm25map.standard(monitors(values, pd.date_range("2000", periods=years, freq="YS")), 40)
    verdict = pm25map.summarize(result).verdict
    assert verdict.answer == answer and words in verdict.reason


def test_a_rasters_schedule_is_that_of_all_its_cells_however_it_is_read(monkeypatch):
    """The eastern block of cells is seen every third day in 2020, and the whole raster in 2019."""
    values = np.random.default_rng(0).uniform(5, 15, (len(DAYS), 2, 40))
    values[~THIRD & (DAYS.year == 2019)] = values[~THIRD & (DAYS.year == 2020), :, 32:] = np.nan
    raster = as_raster(values[:2]).reindex(time=DAYS).copy(data=values.astype(np.float32))
    in_memory = pm25map.standard(raster, "us-daily")
    complete = in_memory["annual_mean_observed"].notnull()[:, 0, [0, -1]]
    assert complete.values.tolist() == [[True, True], [True, True], [True, False], [True, True]]
    monkeypatch.setattr(staging, "IN_MEMORY_BYTES", 0)
    xr.testing.assert_allclose(pm25map.standard(raster.chunk(time=500), "us-daily"), in_memory)


@pytest.mark.usefixtures("coarse_figures")
def test_the_command_answers_and_refuses(tmp_path):
    as_raster(np.random.default_rng(0).uniform(20, 60, (60, 4, 4))).to_netcdf(tmp_path / "a.nc")
    words = "standard", tmp_path / "a.nc", "-o", tmp_path / "b.nc", "--limit"
    assert_refused(run(*words, "us-daily"), "98th percentile", "monthly", "give daily")
    assert_refused(run(*words, "mars"), "who-it1", "eu-2030")
    assert_refused(run(*words, 0), "above zero")
    assert_refused(run(*words, 9, "--time", "2000-01", "2000-05"), "No year is complete")
    assert "In 2005" in run(*words, "india").output and (tmp_path / "b.png").exists()
