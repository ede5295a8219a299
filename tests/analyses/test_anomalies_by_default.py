"""Every analysis of dependence removes the season and the trend, unless it is told not to."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from samples import RAW, as_raster, concentrations, run, uniform

import pm25map
from pm25map.workflow.workflow_file import read_workflow

CENTRE = 70.35, 20.35


def removed(attrs):
    return bool(attrs["deseasonalize"]), bool(attrs["detrend"])


@pytest.fixture(scope="module")
def weather():
    return concentrations(8, 8, 240, range=2.0)


@pytest.fixture(scope="module")
def seasonal(weather):
    months = np.arange(len(weather))[:, None, None]
    return weather + 60 * np.cos(2 * np.pi * months / 12) + months / 4 + 60


def test_the_default_map_shows_the_weather_and_not_the_season(weather, seasonal):
    def chi(raster, **options):
        return pm25map.map_dependence(raster, 8, **options)["chi_empirical"].compute().item()

    truth = chi(weather, **RAW)
    assert chi(seasonal) == pytest.approx(truth, abs=0.05)
    assert chi(seasonal, **RAW) > truth + 0.15


def test_all_analyses_share_the_default(seasonal):
    results = [
        pm25map.map_dependence(seasonal, 8).attrs,
        pm25map.footprint(seasonal, CENTRE).attrs,
        pm25map.fit_window(seasonal),
        pm25map.compare(seasonal, (2000, 2009, 2010, 2019), 8, permutations=99).attrs,
    ]
    assert {removed(attrs) for attrs in results} == {(True, True)}


def test_the_papers_method_takes_raw_values_unless_asked(seasonal):
    assert removed(pm25map.map_dependence(seasonal, 8, prior="map").attrs) == (False, False)
    asked = pm25map.map_dependence(seasonal, 8, prior="map", detrend=True)
    assert removed(asked.attrs) == (False, True)
    simulated = as_raster(uniform(8, 8))
    assert removed(pm25map.fit_window(simulated, margins="uniform")) == (False, False)


def test_a_record_that_cannot_show_a_season_loses_its_trend_and_says_so(weather):
    one_year = weather.assign_coords(time=xr.date_range("2020-01-01", periods=len(weather)))
    for raster, cause in ((weather.drop_vars("time"), "no dates"), (one_year, "takes 3 years")):
        with pytest.warns(pm25map.Pm25mapWarning, match=cause):
            result = pm25map.map_dependence(raster, 8)
        assert removed(result.attrs) == (False, True)
    assert "No seasonal cycle was removed" in pm25map.describe_map(result)
    with pytest.raises(pm25map.Pm25mapError, match="needs dated steps"):
        pm25map.map_dependence(one_year, 8, deseasonalize=True)


def test_yearly_steps_have_no_season_to_warn_of(weather):
    years = xr.date_range("1901-01-01", periods=100, freq="YS")
    with warnings.catch_warnings(action="error", category=pm25map.Pm25mapWarning):
        result = pm25map.map_dependence(weather[:100].assign_coords(time=years), 8)
    assert removed(result.attrs) == (False, True)


@pytest.mark.parametrize(("version", "anomalies"), [(1, False), (2, True)])
def test_a_workflow_keeps_the_meaning_of_its_format(tmp_path, seasonal, version, anomalies):
    seasonal.to_netcdf(tmp_path / "in.nc")
    top = f"format = {version}\ninputs = 'in.nc'\noutput = 'out'\n"
    tables = f"[fit]\n[footprint]\nat = {list(CENTRE)}\nfigure = false\n"
    (workflow := tmp_path / "w.toml").write_text(f"{top}[map]\nwindow = 8\n{tables}")
    assert run("run", workflow).exit_code == 0
    (fit,) = (tmp_path / "out").glob("*.json")
    assert removed(json.loads(fit.read_text())) == (anomalies, anomalies)
    assert removed(xr.load_dataset(tmp_path / "out/map-8.nc").attrs) == (anomalies, anomalies)
    assert removed(xr.load_dataset(tmp_path / "out/footprint.nc").attrs) == (True, True)
    workflow.write_text(f"{top}[map]\nbbox = [70, 20, 71, 21]\n{tables}")
    assert not read_workflow(workflow).asks_for_map
