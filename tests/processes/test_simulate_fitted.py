"""A fit's parameters, its chi, and the fields that are simulated from it agree."""

import json

import climates
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import PARAMETERS, RAW, TYPICAL, as_raster, assert_refused, run, uniform
from scipy import special

import pm25map
from pm25map import InputError, Pm25mapWarning, fit_window, simulate_raster
from pm25map.processes.gaussian import chi_with_nugget

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
AT = 70.85, 20.85


def counted_chi(u, lag):
    above = u > 0.9
    north, east = above[:, lag:] & above[:, :-lag], above[..., lag:] & above[..., :-lag]
    return (north.mean() + east.mean()) / 2 / above.mean()


@pytest.fixture(scope="module")
def raster():
    """Two scales and a nugget, so that it is not quite of the model, as real data are not."""
    local, wide = (
        special.ndtri(uniform(20, 20, 300, seed, range=scale, stretch=2.5, smoothness=2))
        for seed, scale in enumerate((2, 30))
    )
    noise = np.random.default_rng(0).normal(size=local.shape)
    return climates.from_scores(0.8 * local + 0.57 * wide + 0.2 * noise)


@pytest.fixture(scope="module")
def fit(raster):
    return fit_window(raster, at=AT)


def test_every_windows_parameters_give_its_chi(raster):
    result = pm25map.map_dependence(raster, bootstrap=20).compute()
    parameters = {name: result[name].values for name in PARAMETERS}
    width = 11.1195 * np.cos(np.radians(result["lat"].values))[:, None]
    lags = (8 * width, 0), (0, 8 * 11.1195)
    clean = np.mean([pm25map.get_process().chi(parameters, *lag, 0.9) for lag in lags], axis=0)
    np.testing.assert_allclose(
        chi_with_nugget(clean, result["nugget"].values, 0.9), result["chi_fitted"], atol=0.002
    )
    np.testing.assert_allclose(
        result["range"] * result["stretch"] ** 0.5, result["mean_range"], 1e-5
    )
    for name in ("range", "mean_range", "smoothness", "delta"):
        for kind in ("", "_boot"):
            assert (result[f"{name}{kind}_lower"] <= result[name]).all()
            assert (result[name] <= result[f"{name}{kind}_upper"]).all()


def test_the_fields_have_the_fits_chi_and_its_nugget(raster, fit):
    u = simulate_raster(fit, steps=10_000)["u"].values
    assert (u > 0.9).mean() == pytest.approx(0.1, abs=0.005)
    assert counted_chi(u, 8) == pytest.approx(fit["estimates"]["chi_fitted"], abs=0.015)
    clean = simulate_raster(fit, {"nugget": 0}, steps=2000)["u"].values
    assert counted_chi(u, 1) < counted_chi(clean, 1) - 0.02


def test_refits_give_back_the_parameters(fit):
    refits = [fit_window(simulate_raster(fit, steps=1200, seed=seed)) for seed in range(4)]
    truth, estimates = fit["estimates"], pd.DataFrame(refit["estimates"] for refit in refits)
    for name in ("mean_range", "smoothness", "delta", "nugget", "chi_fitted"):
        assert estimates[f"{name}_lower"].mean() < truth[name] < estimates[f"{name}_upper"].mean()
    for name, tolerance in {"azimuth": 6, "axis_ratio": 0.4, "chi_fitted": 0.03}.items():
        assert estimates[name].mean() == pytest.approx(truth[name], abs=tolerance), name
    assert estimates["nugget"].mean() == pytest.approx(truth["nugget"], rel=0.5)
    assert (refits[0]["grid"], refits[0]["cadence"]) == (fit["grid"], "monthly")


def test_a_map_and_a_place_give_the_model_of_the_fit(raster):
    at, options = (70.95, 20.95), {"size": (5, 21), "steps": 30, "seed": 3}
    result = pm25map.map_dependence(raster, stride=2).compute()
    from_fit = simulate_raster(fit_window(raster, at=at), **options)
    from_map = simulate_raster(result, at=at, **options)
    xr.testing.assert_allclose(from_map.drop_vars("u"), from_fit.drop_vars("u"))
    for name in (f"true_{name}" for name in (*PARAMETERS, "nugget")):
        assert from_map.attrs[name] == pytest.approx(from_fit.attrs[name], rel=2e-3, abs=2e-3)
    xr.testing.assert_equal(simulate_raster(result, at=at, **options), from_map)
    assert from_fit["u"].shape == (30, 5, 21)
    np.testing.assert_allclose(from_fit["lat"], raster["lat"][7:12])


def test_a_projected_grid_keeps_its_crs_and_its_ellipse():
    import rioxarray  # noqa: F401 (adds .rio)

    coords = {"y": -7500 + 1000 * np.arange(16), "x": 2e6 + 1000 * np.arange(16)}
    turned = xr.DataArray(uniform(16, 16, 300, stretch=3), coords, ("time", "y", "x"))
    fit = fit_window(turned.rio.write_crs("EPSG:3031"))
    fields = simulate_raster(fit, steps=1000)
    refit = fit_window(fields)
    assert fields.rio.crs.to_epsg() == 3031 and refit["grid"] == fit["grid"]
    assert refit["estimates"]["azimuth"] == pytest.approx(fit["estimates"]["azimuth"], abs=6)


def test_a_likelihoods_fit_is_simulated_too():
    fit = fit_window(as_raster(uniform(4, 4)), method="likelihood", process="gp", prior="study")
    fields = simulate_raster(fit)
    assert fields.attrs["process"] == "gp" and fields["u"].shape == (120, 4, 4)
    assert fields.attrs["true_range"] == fit["estimates"]["range"]


def test_fields_from_raw_values_say_that_they_lack_the_season(raster):
    seasonal = raster * np.exp(0.5 * np.cos(raster["time"].dt.month * np.pi / 6 - 1))
    with pytest.warns(Pm25mapWarning, match="weather beneath"):
        simulate_raster(fit_window(seasonal, at=AT, **RAW), steps=1)


def test_refusals(fit):
    for source, options, words in [
        (fit, {"at": AT}, "its own place"),
        (fit, {"resolution": 1}, "its own cells"),
        (fit, {"size": (100, 100)}, "at most 4,096"),
        (fit, {"parameters": {"nugget": 2}}, "from 0 to 1"),
        (fit, {"parameters": {"rnage": 2}}, "no parameter"),
        (fit | {"process": "mine"}, {}, "not built in"),
        (TYPICAL, {}, "not a fit of a raster"),
        ("map.nc", {}, "choose one with"),
        ("absent.json", {}, "absent.json is n"),
    ]:
        with pytest.raises(InputError, match=words):
            simulate_raster(source, **options)


def test_the_command(fit, tmp_path):
    path, output = tmp_path / "fit.json", tmp_path / "fields.nc"
    path.write_text(json.dumps(fit))
    words = "simulate", "--fitted", path, "-o", output
    assert_refused(run(*words, "--process", "gp"), "drop --process")
    assert "fitted" in run(*words, "--steps", 9, "--delta", 0.7).stdout
    with xr.open_dataset(output) as fields:
        np.testing.assert_array_equal(
            fields["u"], simulate_raster(fit, {"delta": 0.7}, steps=9)["u"]
        )
