"""Planted episodes come back with their dates and areas, and return periods hold."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from samples import as_raster, assert_refused, run
from scipy import ndimage

import pm25map
from pm25map.analyses.episodes import catalogue
from pm25map.analyses.episodes.rates import current_rates
from pm25map.engine import staging
from pm25map.report.frame import values_image

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")


def days(*boxes, west=70.0, step=0.1, shape=(20, 20, 36), start="2020-01-01"):
    """On the equator. A box is its step, its first row and column, its side, and its value."""
    values = np.full(shape, 20, np.float32)
    for day, row, column, side, value in boxes:
        values[day, row : row + side, np.arange(column, column + side) % shape[2]] = value
    coords = {"time": pd.date_range(start, periods=shape[0]), "lat": 0.1 * np.arange(-10, 10)}
    coords["lon"] = west + step * np.arange(shape[2])
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "pm25", {"units": "ug m-3"})


def facts(raster, cell_km2=123.64, **options):
    """Each episode's first and last day from 0, and its largest count of cells."""
    result = pm25map.episodes(raster, threshold=50, **options)
    assert result.is_valid.all()
    cells = (result["area_km2"] / cell_km2).round()
    return [*zip(result["start"].dt.day - 1, result["end"].dt.day - 1, cells, strict=True)]


def test_a_moving_episode_has_its_peak_severity_and_outline():
    raster = days(*((3 + n, 4, 2 + 3 * n, 6, 100) for n in range(5)), (5, 6, 9, 1, 300))
    (row,) = pm25map.episodes(raster, 50).itertuples()
    assert facts(raster) == [(3, 7, 36)] and row.duration_days == 5 and not row.cut_short
    assert (row.peak, row.peak_date.day, row.peak_lon, row.peak_lat) == (300, 6, 70.9, -0.4)
    assert row.severity == pytest.approx((180 * 50 + 200) * 123.64, rel=1e-3)
    assert row.geometry.bounds == pytest.approx((70.15, -0.65, 71.95, -0.05))
    assert np.isnan(row.return_period)
    in_kg = (raster * 1e-9).assign_attrs(units="kg m-3")
    assert pm25map.episodes(in_kg, "50ug/m3")["severity"][0] == pytest.approx(row.severity, 1e-5)


def test_one_that_splits_stays_one():
    parts = [(3 + n, 6, c, 4, 100) for n in range(4) for c in (13 - 2 * n, 19 + 2 * n)]
    assert facts(days((2, 4, 14, 8, 100), *parts)) == [(2, 6, 64)]


def test_those_that_touch_stay_apart():
    fixed = [(day, 4, 2, 8, 100) for day in range(2, 10)]
    passing = [(4 + n, 5, 10 + gap, 6, 100) for n, gap in enumerate([4, 2, 0, 2, 4, 4, 4])]
    next_day = [(day, 10, 18, 5, 100) for day in (11, 12)]  # shares two cells with that
    # As they meet, the two columns that lay between them are shared out, six cells to each.
    assert facts(days(*fixed, *passing, *next_day)) == [(2, 9, 64 + 6), (4, 10, 36), (11, 12, 25)]


def test_two_beginnings_that_grow_together_are_one():
    grown = [(day, 2, 2, 12, 100) for day in range(3, 7)]
    assert facts(days((2, 3, 3, 4, 100), (2, 9, 9, 4, 100), *grown)) == [(2, 6, 144)]


@pytest.mark.parametrize(("west", "step", "column"), [(-175, 10, 31), (178.3, 0.1, 12)])
def test_one_crosses_the_date_line(west, step, column):
    raster = days(*((2 + n, 8, column + 2 * n, 4, 100) for n in range(4)), west=west, step=step)
    assert facts(raster, 1236.4 * step) == [(2, 5, 16)]
    assert pm25map.episodes(raster, 50).geometry[0].area == pytest.approx(40 * 0.1 * step)


def test_a_dip_ends_one_only_below_the_end_threshold_and_specks_start_none():
    levels = [48, 100, 48, 100, 30, 100]
    raster = days(*((n, 4, 4, 5, v) for n, v in enumerate(levels, 1)), (9, 0, 0, 1, 900))
    assert facts(raster) == [(2, 4, 25), (6, 6, 25)]
    assert facts(raster, end_threshold=25) == [(2, 6, 25)]
    assert len(facts(raster, end_threshold=50, min_area=0)) == 4
    assert "1.3% of the high values" in pm25map.describe_map(pm25map.episodes(raster, 50))


def with_gap(raster, first, last):
    """The same days as absent dates, as empty steps, under a cloud, and as a code for no value."""
    hidden = (raster["time"].dt.day - 1).isin(range(first, last + 1))
    cloud = hidden & (raster["lon"] < 71.5)
    return raster[~hidden], raster.where(~hidden), raster.where(~cloud), raster.where(~cloud, -999)


@pytest.mark.parametrize("last", [5, 7])
def test_up_to_three_hidden_days_change_nothing(last):
    raster = days(*((day, 4, 4, 5, 100) for day in range(2, 12)))
    columns = ["duration_days", "peak", "area_km2", "severity", "cut_short"]
    clear = pm25map.episodes(raster, 50)[columns]
    for gappy in with_gap(raster, 5, last):
        pd.testing.assert_frame_equal(pm25map.episodes(gappy, 50)[columns], clear, rtol=1e-6)


def test_a_longer_gap_or_a_hidden_end_cuts_it_short():
    raster = days(*((day, 4, 4, 5, 100) for day in range(2, 12)))
    for gap, parts in {(5, 8): [(2, 4, 25), (9, 11, 25)], (11, 11): [(2, 10, 25)]}.items():
        for gappy in with_gap(raster, *gap):
            assert facts(gappy) == parts
            assert pm25map.episodes(gappy, 50)["cut_short"].all()


def test_scattered_cloud_leaves_one_episode():
    raster = days(*((day, 4, 4, 8, 100) for day in range(2, 16)))
    cloudy = raster.where(np.random.default_rng(0).random(raster.shape) > 0.3)
    (seen,), (clear,) = (pm25map.episodes(data, 50)["severity"] for data in (cloudy, raster))
    assert 0.9 * clear < seen <= clear


@pytest.mark.parametrize("floor", [0, 2])
def test_values_at_a_floor_are_in_no_episode(floor):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(120, 8, 8)), (0, 1, 1))
    smoke = 10 * np.exp(2 * noise + np.cos(np.arange(120) * np.pi / 6)[:, None, None])
    smoke = (smoke - np.quantile(smoke, 0.9)).clip(0)
    raster = as_raster(floor + smoke)
    worst = pm25map.episodes(raster, top=999)
    assert len(worst) > 5 and (worst["peak"] > floor).all()
    assert worst["severity"].sum() <= smoke.sum() * 31 * 123.64


def planted(yearly_counts):
    """A monthly record with so many episodes in each year, of random severities."""
    rng, values = np.random.default_rng(0), np.full((len(yearly_counts), 12, 3, 3), 20.0)
    for year, count in zip(values, yearly_counts, strict=True):
        year[: 2 * count : 2] = rng.uniform(60, 200, (count, 1, 1))
    return pm25map.episodes(as_raster(values.reshape(-1, 3, 3)), 50, top=999)


@pytest.mark.parametrize(
    ("counts", "period", "words"),
    [
        ([5] * 8 + [1] * 8, 1, "trend is to fewer"),
        ([1] * 8 + [5] * 8, 1 / 5, "trend is to more"),
        ([1] * 6 + [6] * 8 + [1] * 6, 1, "from 2014"),
        ([6, 6, 1, 1], 4 / 14, "first half"),
    ],
)
def test_return_periods_are_for_the_years_since_the_last_change(counts, period, words):
    worst = planted(counts)
    assert worst["return_period"].iloc[-1] == pytest.approx(period, rel=0.01)
    assert worst["return_period_observed"].iloc[-1] == pytest.approx(1 / np.mean(counts), rel=0.01)
    assert worst["return_period"].is_monotonic_decreasing and words in pm25map.describe_map(worst)


def test_steady_records_seldom_show_a_change():
    rng, changes, held = np.random.default_rng(0), [], []
    for _ in range(100):
        year = rng.permutation(np.arange(20).repeat(rng.poisson(10 * rng.gamma(4, 1 / 4, 20))))
        severity = np.sort(rng.random(len(year)))[::-1]
        rates = current_rates(severity, year, np.ones(20))
        changes.append(rates.first_year > 0)
        held.append(rates.lower[19] < 10 * (1 - severity[19]) < rates.upper[19])
    assert np.mean(changes) <= 0.05 and np.mean(held) >= 0.9


@pytest.mark.parametrize("years", [6, 20])
@pytest.mark.parametrize("course", ["rise", "fall", "late step", "hump"])
def test_intervals_hold_the_last_years_rate_whatever_its_course(course, years):
    rng, time, held = np.random.default_rng(2), np.linspace(-1, 1, years), []
    logs = {"rise": time, "fall": -time, "late step": -1.0 * (time > 0.65), "hump": -2.5 * time**2}
    true_rates = 10 * np.exp(logs[course]) / np.exp(logs[course]).mean()
    for _ in range(100):
        year = rng.permutation(np.arange(years).repeat(rng.poisson(true_rates)))
        severity = np.sort(rng.random(len(year)))[::-1]
        rates, true = current_rates(severity, year, np.ones(years)), true_rates[-1] * (1 - severity)
        held.append(((rates.lower < true) & (true < rates.upper))[[2, years]])
    assert (np.mean(held, axis=0) >= 0.9).all()


def test_episodes_that_have_stopped_are_not_foretold_but_a_lull_is_no_trend():
    assert planted([6] * 4 + [0] * 12)["return_period"].min() > 12
    fires = planted([6, 0, 0, 1, 6, 0, 0, 0, 6, 1, 0, 6, 0, 0, 0, 0])
    np.testing.assert_allclose(fires["return_period"], fires["return_period_observed"])


def test_severities_add_up_and_return_periods_count_episodes():
    """Three records of 20 years, whose episodes last for months: each against the other two."""
    noise = np.random.default_rng(0).normal(size=(720, 8, 8))
    records = np.split(30 + 60 * ndimage.gaussian_filter(noise, 1, mode="wrap"), 3)
    result = [pm25map.episodes(as_raster(part, 0), 45, min_area=0, top=999) for part in records]
    excess = (as_raster(records[0]) - 45).clip(0)
    total = (excess * excess["time"].dt.days_in_month).sum().item() * 123.64
    assert result[0]["severity"].sum() == pytest.approx(total, rel=1e-3)
    every = np.concatenate([part["severity"] for part in result])
    rows = pd.concat([part[19:20] for part in result])
    np.testing.assert_allclose(rows["return_period_observed"], 1, rtol=1e-3)
    # The first record happens to end in five quiet years, which pass for a change.
    np.testing.assert_allclose(rows["return_period"][1:], 1, rtol=1e-3)
    assert ((rows["return_period_lower"] < 1) & (rows["return_period_upper"] > 1)).all()
    later = [((every >= severity).sum() - 20) / 40 for severity in rows["severity"]]
    assert np.mean(later) == pytest.approx(1, abs=0.2)
    worst = result[1].iloc[0]
    assert worst["beyond_record"] and result[1]["beyond_record"].sum() == 1
    ends = worst[["return_period_lower", "return_period_upper"]].tolist()
    # It is Poisson's, and a little wider, since a change in the rate cannot be ruled out.
    narrower, wider = ends / (-20 / np.log([0.025, 0.975]))
    assert 0.7 < narrower <= 1 <= wider < 1.3
    winter = pm25map.standardize(as_raster(records[1]), season="Oct-Feb")
    assert pm25map.episodes(winter, 45, top=1)["return_period"][0] == pytest.approx(20, rel=0.01)


def test_a_quantile_finds_what_is_odd_for_the_season():
    values = np.random.default_rng(0).normal(0, 1, (120, 8, 8)) + 20
    values[::12] += 80
    values[66, 2:6, 2:6] += 30
    first = pm25map.episodes(as_raster(values)).iloc[0]
    assert (str(first["peak_date"])[:7], round(first["peak"], -1)) == ("2005-07", 50)


def test_an_episode_is_named_by_its_city_and_regions_and_has_a_shape():
    values = np.full((24, 10, 10), 20.0)
    values[5, 2:8, 1:9] = 100
    values[5, 6, 2] = 200
    raster = as_raster(values).assign_coords(
        lat=28.0 + 0.1 * np.arange(10), lon=77 + 0.1 * np.arange(10)
    )
    edges = {"West": (76, 77.25), "East  <b>": (77.25, 77.85), "Untouched": (77.9, 79)}
    boxes = [shapely.box(west, 27, east, 30) for west, east in edges.values()]
    regions = geopandas.GeoDataFrame({"name": [*edges]}, geometry=boxes, crs=4326)
    worst = pm25map.episodes(raster, 50, polygons=regions)
    assert worst[["city", "regions"]].to_numpy().tolist() == [["Delhi", "East  <b>, West"]]
    table = pm25map.summarize(worst).parts[-1]
    assert table.rows[0][:4] == ["No. 1, near Delhi", "2000-06", "2000-06", "East  <b>, West"]
    assert shapely.geometry.shape(table.shapes[0]).equals(shapely.box(77.05, 28.15, 77.85, 28.75))


@pytest.mark.parametrize("threshold", [None, 45])
def test_blocks_and_runs_of_steps_on_disk_change_nothing(threshold, monkeypatch):
    rng = np.random.default_rng(0)
    values = 30 + 100 * ndimage.gaussian_filter(rng.normal(size=(60, 20, 70)), 1.5)
    values[rng.random(values.shape) < 0.1] = np.nan
    raster = days(shape=values.shape).copy(data=values.astype(np.float32))
    raster = raster.drop_isel(time=[20, 21])
    in_memory = pm25map.episodes(raster, threshold, top=999)
    assert len(in_memory) > 10 and in_memory.attrs["values_filled"]
    monkeypatch.setattr(staging, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(catalogue, "_RUN_VALUES", 7 * 20 * 70)
    staged = pm25map.episodes(raster.chunk(time=25), threshold, top=999)
    pd.testing.assert_frame_equal(staged, in_memory)


@pytest.mark.usefixtures("coarse_figures")
def test_the_figure_tells_cells_that_were_hidden_from_unaffected_ones():
    raster = days((3, 4, 4, 5, 100))
    raster[3, 12:, 30:] = np.nan
    figure = pm25map.plot_episodes(pm25map.episodes(raster, 50), outlines="none")
    shown = values_image(figure.axes[0]).get_array().filled(np.nan)
    np.testing.assert_array_equal(shown, (raster[3] > 50).where(raster[3].notnull()))


@pytest.mark.usefixtures("coarse_figures")
def test_the_command_writes_both_tables_and_refuses(tmp_path):
    days((3, 4, 4, 5, 100)).to_netcdf(tmp_path / "a.nc")
    words = "episodes", tmp_path / "a.nc", "-o", tmp_path / "b.gpkg", "--overwrite", "--threshold"
    assert_refused(run(*words, 50, "--quantile", 0.9), "give one")
    assert_refused(run(*words, 50, "--end-threshold", 60), "above the start")
    assert "0 episodes" in run(*words, 500).output
    assert "2020-01-04" in run(*words, 50).output and (tmp_path / "b.png").exists()
    assert geopandas.read_file(tmp_path / "b.gpkg").geometry[0].area == pytest.approx(0.25)
    assert pd.read_csv(tmp_path / "b.csv")["peak"].tolist() == [100]
