"""The figures that show the data themselves, and the plot command."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from figure_samples import made_up, panels, titles, words
from matplotlib.figure import Figure
from samples import RAW, chi, concentrations
from scipy import stats

import pm25map
from pm25map.cli import main
from pm25map.errors import InputError

NW_SE = {"range": 5, "smoothness": 1, "delta": 0.2, "stretch": 3, "rotation": -np.pi / 4}


@pytest.fixture(scope="module")
def raster():
    lattice, rng = pm25map.Lattice(18, 20, np.cos(np.radians(51))), np.random.default_rng(0)
    values = (50 * pm25map.get_process().simulate(NW_SE, lattice, 240, rng)).round(1)
    values[:, 0, 0] = values[:5, 3, 3] = np.nan
    coords = {
        "time": pd.date_range("2000-01", periods=240, freq="MS"),
        "lat": 50.05 + 0.1 * np.arange(18),
        "lon": 10.05 + 0.1 * np.arange(20),
    }
    return xr.DataArray(values, coords, list(coords), name="pm", attrs={"units": r"[\mug/m^3]"})


@pytest.fixture(scope="module")
def result(raster):
    return pm25map.map_dependence(raster).compute()


def plot(*arguments):
    return CliRunner().invoke(main, ["plot", *map(str, arguments)])


def test_a_field_beside_its_ranks(raster):
    figure = pm25map.plot_field(raster, "2001-03", outlines="none")
    field, ranks = (axes.images[0].get_array().filled(np.nan) for axes in panels(figure))
    meant = stats.rankdata(raster, axis=0, nan_policy="omit") / (raster.count("time").values + 1)
    np.testing.assert_array_equal(field, raster[14])
    np.testing.assert_allclose(ranks, meant[14])
    assert titles(figure)[0] == "(a) pm, 2001-03" and "µg/m³" in words(figure)


def test_the_step_is_the_worst_or_the_one_named(raster):
    worst = int(raster.mean(["lat", "lon"]).argmax("time")) + 1
    undated = raster.drop_vars("time")
    assert titles(pm25map.plot_field(undated, outlines="none"))[0].endswith(f"step {worst}")
    assert titles(pm25map.plot_field(undated, 3, outlines="none"))[0].endswith("step 3")
    for date, count in (("2001", 12), ("2001-1", 0), ("1990-01", 0)):
        with pytest.raises(InputError, match=f"matches {count} steps"):
            pm25map.plot_field(raster, date)


def test_chi_curves_agree_with_the_map_and_the_true_direction(raster, result):
    figure = pm25map.plot_chi(result, raster, (11.01, 50.89))
    window = result.sel(lon=11.0, lat=50.9)
    assert "50.9°N 11°E" in words(figure)
    data, model = ([axes.lines[i].get_xydata() for axes in figure.axes[:4]] for i in (0, 1))
    north, north_east, east, north_west = (points[7] for points in data)
    assert (north[0], east[0]) == pytest.approx((88.96, 88.96 * np.cos(np.radians(50.9))), rel=1e-3)
    assert (north[1] + east[1]) / 2 == pytest.approx(window["chi_empirical"].item(), abs=1e-6)
    fitted = [np.interp(points[7, 0], *curve.T) for points, curve in zip(data, model, strict=True)]
    assert (fitted[0] + fitted[2]) / 2 == pytest.approx(window["chi_fitted"].item(), abs=2e-3)
    assert north_west[1] > north_east[1] + 0.1 and fitted[3] > fitted[1] + 0.1


def test_the_curves_are_those_of_the_printed_parameters_and_of_each_family(raster, result):
    window = result.sel(lon=11.0, lat=50.9).to_array().to_series()
    changed = result.assign(range=2 * result["range"], nugget=0 * result["nugget"])
    parameters = {name: changed[name].sel(lon=11.0, lat=50.9).item() for name in NW_SE}
    figure = pm25map.plot_chi(changed, raster, (11, 50.9))
    km, curve = figure.axes[0].lines[1].get_data()
    np.testing.assert_allclose(curve, chi("hw", parameters, 0, km, 0.9), atol=1e-6)
    assert "doubt the parameters" in " ".join(words(figure).split())

    counts, *curves, _, average = pm25map.plot_chi(result, raster, (11, 50.9)).axes[4].lines
    assert np.interp(10, *counts.get_xydata()[::-1].T) == pytest.approx(
        window["chi_empirical"], 0.01
    )
    for curve in curves:
        assert np.interp(10, *curve.get_data()) == pytest.approx(window["chi_fitted"], abs=0.005)
    fitted, max_stable, inverted = (curve.get_ydata()[-1] for curve in curves)
    assert inverted < fitted < max_stable
    assert max_stable == pytest.approx((window["chi_fitted"] - 0.1) / 0.9, abs=0.02)
    assert average.get_xydata()[0] == pytest.approx((120, window["chi_10y"]))


@pytest.mark.parametrize("count", [4, 5])
def test_chi_takes_axes_with_or_without_one_for_the_levels(raster, result, count):
    axes = Figure().subplots(1, count)
    pm25map.plot_chi(result, raster, (11, 50.9), ax=axes)
    assert all(panel.lines for panel in axes)


def test_a_season_that_is_left_in_is_named_and_the_curve_follows_the_anomalies():
    weather = concentrations(16, 16, 300, range=4)
    seasonal = weather * np.exp(0.8 * np.cos(weather["time"].dt.month * np.pi / 6))
    figure = pm25map.plot_chi(pm25map.map_dependence(seasonal, **RAW), seasonal, (70.75, 20.75))
    counts, curve, anomalies = figure.axes[0].lines[:3]
    fitted = np.interp(counts.get_xdata(), *curve.get_data())
    errors = [np.abs(line.get_ydata() - fitted).mean() for line in (anomalies, counts)]
    assert errors[0] < errors[1] and "weather beneath" in " ".join(words(figure).split())


def test_chi_follows_the_maps_deseasonalizing(raster):
    seasonal = raster + 100 * np.sin(raster["time"].dt.month * np.pi / 6)
    result = pm25map.map_dependence(seasonal, deseasonalize=True).compute()
    figure = pm25map.plot_chi(result.assign_attrs(process="mine"), seasonal, (11, 50.9))
    found = np.mean([figure.axes[i].lines[0].get_ydata()[7] for i in (0, 2)])
    assert found == pytest.approx(result["chi_empirical"].sel(lon=11, lat=50.9).item(), abs=1e-6)
    assert "no formula" in words(figure) and "Fitted model" not in words(figure)


def test_chi_refuses_other_data_and_other_places(raster, result):
    noise = raster.copy(data=np.random.default_rng(1).random(raster.shape))
    for other in (noise, raster[:200], raster[:, 4:]):
        with pytest.raises(InputError, match="not the data that the map was made from"):
            pm25map.plot_chi(result, other, (11, 50.9))
    with pytest.raises(InputError, match=r"longitude \(or x\) first"):
        pm25map.plot_chi(result, raster, (50.9, 11))
    with pytest.raises(InputError, match="has no estimate"):
        pm25map.plot_chi(result, raster, (10.8, 50.8))


def test_the_command_reads_the_data_as_the_map_did(raster, tmp_path):
    data, mapped, output = (tmp_path / name for name in ("data.nc", "map.nc", "chi.svg"))
    raster.to_dataset().assign(other=-raster).to_netcdf(data)
    chosen = pm25map.open_raster(data, var="pm", time=("2002", "2018"))
    pm25map.write_map(pm25map.map_dependence(chosen), mapped)
    run = plot(mapped, "--kind", "chi", "--data", data, "--at", 11, 50.9, "-o", output)
    assert run.output == f"Wrote {output}\n"
    assert "204 months of pm from data.nc, January 2002" in output.read_text()


@pytest.fixture
def saved(tmp_path):
    return pm25map.write_map(made_up(), tmp_path / "map.nc")


@pytest.mark.parametrize(("name", "mark"), [("a.png", b"\x89PNG"), ("a.pdf", b"/FontFile2")])
def test_formats_and_overwriting(saved, name, mark):
    output = saved.with_name(name)
    output.write_text("mine")
    refused = plot(saved, "-o", output)
    assert refused.exit_code == 1 and "--overwrite" in refused.output
    assert output.read_text() == "mine"
    assert plot(saved, "-o", output, "--layer", "range", "--dpi", 60, "--overwrite").exit_code == 0
    assert mark in output.read_bytes()
    assert {path.name for path in saved.parent.iterdir()} == {name, "map.nc"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o a.doc", "end its name in .png, .pdf, .svg"),
        ("-o a.png --dpi 100000", "from 50 to 1,200"),
        ("-o a.png --kind field", "--data"),
        ("-o a.png --kind chi --data map.nc", "add --at"),
        ("-o a.png --interval bootstrap", "choose --kind intervals"),
        ("-o a.png --kind ellipses map.nc", "draws one map"),
        ("-o a.png missing.nc", "missing.nc does not exist"),
        ("-o a.png --outlines map.nc", "map.nc"),
    ],
)
def test_mistakes_get_one_line(saved, monkeypatch, options, message):
    monkeypatch.chdir(saved.parent)
    run = plot("map.nc", *options.split())
    assert run.exit_code == 1 and message in run.output and run.output.count("\n") == 1
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"deseasonalize": False, "detrend": False}, "raw values"),
        ({}, "deseasonalized and detrended"),
    ],
)
def test_every_figure_says_whether_it_shows_anomalies(options, words):
    raster = concentrations(17, 17)
    result = pm25map.map_dependence(raster, **options).compute()
    plots = (pm25map.plot_map, pm25map.plot_intervals, pm25map.plot_ellipses)
    with warnings.catch_warnings(action="error", category=pm25map.Pm25mapWarning):
        figures = [pm25map.plot_chi(result, raster, (70.8, 20.8))]  # ranks as the map did
    figures += [plot(result, outlines="none") for plot in plots]
    for figure in [*figures, pm25map.plot_windows([result], outlines="none")]:
        assert words in " ".join(figure.texts[0].get_text().split())
