"""`evaluate`, against pandas and against gaps that are planted."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import Geod
from samples import as_raster, assert_refused, run
from scipy import ndimage

import pm25map
from pm25map.analyses.evaluate.analysis import judge, trusted_from
from pm25map.analyses.evaluate.matching import shared_steps
from pm25map.engine import staging
from pm25map.errors import keeping_notices
from pm25map.raster.dates import regular_dates


@cache
def product(steps=240):
    fields = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(steps, 20, 20)), (0, 3, 3)
    )
    season = 8 * np.cos(np.arange(steps) * np.pi / 6)[:, None, None]
    raster = as_raster(60 + season + 5 * fields / fields.std(axis=0), step=0.15)
    return raster.assign_attrs(units="ug m-3")


def cells(raster, count=30):
    rows, columns = np.divmod(np.random.default_rng(1).permutation(400)[:count], 20)
    series = raster.isel(lat=xr.Variable("site", rows), lon=xr.Variable("site", columns))
    return series.assign_coords(site=[f"S{number}" for number in range(count)])


def noisy(monitors, share, seed=2):
    noise = np.random.default_rng(seed).normal(size=monitors.shape)
    return monitors.copy(data=monitors.values + 5 * (share / (1 - share)) ** 0.5 * noise)


def filled(check):
    return [band for band in check["dependence"] if band["pairs"]]


def test_a_rasters_own_cells_show_no_gap_in_any_units():
    raster = (product() * 1e-9).assign_attrs(units="kg m-3")
    check = pm25map.evaluate(pm25map.standardize(raster), cells(product()))
    for band in filled(check):
        assert band["correlation_gap"] == pytest.approx(0, abs=1e-5)
        assert band["chi_gap"] == 0 and band["agreement"] == "agrees"
    expected = {"bias": 0, "correlation": 1, "spread_ratio": 1, "share_caught": 1}
    assert {name: check["overall"][name] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert check["trusted_from_km"] == 0 and "trusted from 0 km" in str(check)


def test_added_noise_and_bias_are_recovered():
    check = pm25map.evaluate(product(), noisy(cells(product()), 0.3) + 4)
    assert check["noise_share"] == pytest.approx(0.3, abs=0.04)
    assert check["overall"]["bias"] == pytest.approx(-4, abs=0.2)
    for name in ("correlation", "spread_ratio"):
        assert check["overall"][name] == pytest.approx(0.7**0.5, abs=0.02)
    assert check["dependence"][0]["agreement"] == "differs"
    assert check["trusted_from_km"] == 100 and "together more" in check["verdict"]


@pytest.mark.parametrize(
    ("change", "answer", "words"),
    [
        (lambda m: m * 1.05, "Yes", "catches most of their extreme months"),
        (lambda m: m + 15, "Partly", "only roughly matches"),
        (lambda m: m + 40, "No", "is far from"),
        (lambda m: m * xr.DataArray([0.6, 1.6] * 4, dims="site"), "No", "is far from"),
        (lambda m: 1.5 * m - 30, "Partly", "misjudges their size"),
        (lambda m: noisy(m, 0.7), "Partly", "loosely follows their rises and falls, misses most"),
        (lambda m: m.copy(data=np.roll(m.values, 12, axis=0)), "No", "hardly follows"),
    ],
)
def test_the_verdict_is_about_the_concentrations(change, answer, words):
    verdict = pm25map.summarize(pm25map.evaluate(product(), change(cells(product(), 8)))).verdict
    assert verdict.answer == answer and words in verdict.reason


def test_the_summary_has_the_shared_months_and_a_point_for_each_monitor():
    monitors = cells(product(), 3)[60:126].assign_coords(site=["<b>A", "B", "C"])
    check = pm25map.evaluate(product(), monitors)
    summary = pm25map.summarize(check)
    for text in (summary.basis, summary.verdict.reason):
        assert "66 months" in text and "January 2005 to June 2010" in text
    (table,) = (part for part in summary.parts if getattr(part, "shapes", None))
    assert [row[:2] for row in table.rows] == [["<b>A", 66], ["B", 66], ["C", 66]]
    points = [shape["coordinates"] for shape in table.shapes]
    np.testing.assert_allclose(points, np.transpose([monitors["lon"], monitors["lat"]]))
    assert "&lt;b&gt;A" in check._repr_html_()


def test_a_record_staged_on_disk_gives_the_same_figures_and_counts_its_codes(monkeypatch):
    raster, monitors = product().copy(), noisy(cells(product(), 70), 0.3)
    raster.loc["2003-01":"2003-03", monitors["lat"][-1], monitors["lon"][-1]] = -99
    checks = []
    for most_bytes in (staging.IN_MEMORY_BYTES, 0):
        monkeypatch.setattr(staging, "IN_MEMORY_BYTES", most_bytes)
        with keeping_notices() as notices, warnings.catch_warnings(action="ignore"):
            checks.append(pm25map.evaluate(raster.chunk(time=100, lat=12), monitors))
        assert any(text.startswith("3 negative values") for text in notices)
    assert json.dumps(checks[0]) == json.dumps(checks[1])
    assert [site["steps"] for site in checks[0]["sites"]] == [240] * 69 + [237]


def test_a_shared_trend_is_no_dependence_by_default():
    trend = xr.DataArray(np.linspace(0, 40, 240), dims="time")
    checks = (
        pm25map.evaluate(raster, cells(raster, 8)) for raster in (product(), product() + trend)
    )
    flat, rising = ([band["correlation_monitors"] for band in filled(check)] for check in checks)
    assert rising == pytest.approx(flat, abs=0.01)


def test_another_pollutant_gets_correlations_but_no_bias():
    with pytest.warns(pm25map.Pm25mapWarning, match="PM2.5 and the monitors PM10, so there is no"):
        check = pm25map.evaluate(product(), 2 * cells(product(), 4).rename("pm10"))
    assert np.isnan([check["overall"][name] for name in ("bias", "spread_ratio")]).all()
    assert "a correlation of 1.00" in str(check) and "bias" not in str(check)
    assert str(check).startswith("Partly") and "cannot be compared" in str(check)


def test_the_figures_are_those_of_pandas():
    exact = cells(product(), 12)
    monitors = noisy(exact, 0.3).where(np.random.default_rng(3).random(exact.shape) > 0.3)
    check = pm25map.evaluate(product(), monitors, detrend=False)
    tables = {
        "raster": exact.where(monitors.notnull()).to_pandas(),
        "monitors": monitors.to_pandas(),
    }
    tables = {k: v - v.groupby(v.index.month).transform("mean") for k, v in tables.items()}
    first, second = np.triu_indices(12, 1)
    lon, lat = exact["lon"].values, exact["lat"].values
    km = Geod(a=6371.0088, f=0).inv(lon[first], lat[first], lon[second], lat[second])[2]
    for band in filled(check):
        inside = (band["from_km"] <= km) & (km < band["to_km"])
        assert band["pairs"] == inside.sum()
        for side, table in tables.items():
            expected = table.corr().values[first, second][inside].mean()
            assert band[f"correlation_{side}"] == pytest.approx(expected, abs=1e-6)
    sites = pd.DataFrame(check["sites"])
    raster, measured = tables.values()
    np.testing.assert_allclose(sites["correlation"], raster.corrwith(measured), atol=1e-6)
    np.testing.assert_allclose(sites["spread_ratio"], raster.std() / measured.std(), atol=1e-6)

    plain = pm25map.evaluate(product(), monitors[:, :2], deseasonalize=False, detrend=False)
    pair = monitors[:, :2].to_pandas()
    above = (pair.rank() / (pair.count() + 1) > 0.9 + 1e-9)[pair.notna().all(axis=1)]
    chi = above.all(axis=1).sum() / above.sum().mean()
    assert filled(plain)[0]["chi_monitors"] == pytest.approx(chi)


def test_days_are_averaged_to_months_and_all_that_is_left_out_is_counted():
    raster = product()[:48].copy()
    exact = cells(raster, 6)
    days = pd.date_range("2000-01-01", "2004-01-10")
    daily = exact.reindex(time=days, method="ffill").copy()
    daily[:10, 0] = daily[:, 1][400:] = np.nan
    daily["lon"] = daily["lon"].where(daily["site"] != "S2", 10)
    raster.loc[:, exact["lat"][3], exact["lon"][3]] = np.nan
    check = pm25map.evaluate(raster, daily)
    assert check["sites_left_out"] == {
        "outside the raster": ["S2"],
        "in cells without values": ["S3"],
        "with under 24 shared steps": ["S1"],
    }
    assert [site["steps"] for site in check["sites"]] == [47, 48, 48]
    assert list(check["left_out"].values()) == [10, 1, 0, 0]
    assert check["overall"]["bias"] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("short", "long", "room"),
    [("3h", "1day", 8), ("1day", "8day", 8), ("1month", "1year", 12), ("1h", "6h", 6)],
)
def test_short_steps_fill_long_ones_in_either_order(short, long, room):
    records = regular_dates("2001-01-01", short, 3 * room), regular_dates("2001-01-01", long, 5)
    for order in (1, -1):
        dates, pairings = shared_steps(*records[::order])
        means = pairings[::order][0].average(np.arange(3.0 * room)[None], 1)["means"]
        assert dates == records[1][:3]
        np.testing.assert_allclose(means[0], np.arange(3 * room).reshape(3, room).mean(axis=1))


def test_a_distance_is_trusted_only_on_evidence():
    def band(gap, reach, km=0):
        ends = {"": gap, "_lower": gap - reach, "_upper": gap + reach}
        gaps = {f"{name}_gap{end}": ends[end] for name in ("correlation", "chi") for end in ends}
        return {"from_km": km, "agreement": judge(gaps, 0.1)}

    cases = (0.02, 0.05), (-0.2, 0.1), (0.02, 0.4), (0.2, 0.3), (0.05, 0.01)
    bands = [band(*case, km) for km, case in enumerate(cases)]
    assert [one["agreement"][0] for one in bands] == list("aduua")
    assert (trusted_from(bands), trusted_from(bands[:4])) == (4, None)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m.assign_coords(lon=m["lon"] - 60), "No monitor lies in the raster"),
        (lambda m: m.assign_coords(time=m["time"] + np.timedelta64(9000, "D")), "share 0 steps"),
        (lambda m: m * 0 + 5, "that vary"),
        (lambda m: m * np.nan, "the most is 0"),
        (lambda m: product(), "no dimension site"),
    ],
)
def test_unfit_monitors_are_refused(change, words):
    with pytest.raises(pm25map.InputError, match=words):
        pm25map.evaluate(product(), change(cells(product(), 4)))


@pytest.mark.usefixtures("coarse_figures")
def test_the_command_and_a_workflow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monitors = noisy(cells(product(), 8), 0.3)
    product().to_netcdf("a.nc")
    monitors.to_pandas().rename_axis("date").to_csv("m.csv")
    pd.DataFrame({"id": monitors.site, "lon": monitors.lon, "lat": monitors.lat}).to_csv(
        "s.csv", index=False
    )
    given = "evaluate", "a.nc", "--monitors", "m.csv", "--sites", "s.csv", "-o", "check.json"
    printed = run(*given).stdout
    check = json.loads((tmp_path / "check.json").read_text())
    assert pm25map.describe_map("check.json") in printed and "calibrated" in printed
    assert [band["to_km"] for band in check["dependence"]][:3] == [25, 50, 100]
    assert (tmp_path / "check.png").exists() and pm25map.plot_evaluation(check).axes
    assert_refused(run(*given), "exists")
    table = "[evaluate]\nmonitors = 'm.csv'\nsites = 's.csv'\nfigure = false"
    (tmp_path / "w.toml").write_text(f"format = 2\ninputs = 'a.nc'\noutput = 'out'\n{table}")
    run("run", "w.toml")
    assert json.loads((tmp_path / "out/evaluate.json").read_text()) == check


def test_the_remedies_for_the_monitors_tables_are_options_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raster = product().isel(time=slice(60)).rename("pm10")
    raster.to_netcdf("a.nc")
    rows = (cells(raster, 4) / 1000).to_dataframe("value").reset_index()
    rows = rows.assign(date=rows["time"].dt.strftime("m%m y%y"), parameter="pm10")
    rows = pd.concat([rows, rows.assign(parameter="no2", value=1.0)])
    rows[["site", "lon", "lat", "date", "parameter", "value"]].to_csv("m.csv", index=False)
    given = ["evaluate", "a.nc", "--monitors", "m.csv", "--no-figure"]
    for remedy in (("--monitors-var", "pm10"), ("--monitors-date-format", "m%m y%y")):
        assert_refused(run(*given), remedy[0])
        given += remedy
    run(*given, "--monitors-units", "mg/m3")
    sites = json.loads((tmp_path / "evaluation.json").read_text())["sites"]
    assert [site["bias"] for site in sites] == pytest.approx([0] * 4, abs=1e-3)
    with pytest.raises(pm25map.InputError, match="give `var` to `open_monitors`"):
        pm25map.evaluate(raster, cells(raster, 4), monitors_var="pm10")
