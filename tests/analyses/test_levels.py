"""Levels against the closed forms of lognormal records."""

import climates
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from samples import assert_refused, assert_same_map, run
from scipy import special

from pm25map import InputError, Pm25mapWarning, fit_margins, levels, open_map, plot_levels
from pm25map.analyses.levels import analysis as module

pytestmark = pytest.mark.filterwarnings("ignore:Legal limits")


@pytest.fixture(scope="module")
def raster():
    return climates.unrelated(14, 14, memory=0.5)


@pytest.fixture(scope="module")
def margins(raster):
    return fit_margins(raster)


@pytest.fixture(scope="module")
def found(raster):
    return levels(raster, return_period=[20, 2.5], threshold=100)


def chance_below(levels):
    medians = xr.DataArray(climates.log_median(240), dims="time")[
        levels["time.year"] * 12 - 24_001 + levels["time.month"]
    ]
    return special.ndtr((np.log(levels) - medians) / climates.SPREAD)


@pytest.mark.parametrize("p", [0.02, 0.5, 0.9, 0.99])
def test_quantiles_of_the_records_own_years_are_the_true_ones(margins, p):
    below = chance_below(margins.quantile(p))
    assert below.median() == pytest.approx(p, abs=0.25 * min(p, 1 - p))
    assert below.mean() == pytest.approx(p, abs=min(p, 1 - p) / 3)  # the fit's error adds passes
    for parts in ("time.month", "time.year"):
        by_part = below.groupby(parts).mean(...)
        assert np.abs(by_part - p).max() < 0.3 * (p * (1 - p)) ** 0.5


@pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
@pytest.mark.parametrize("years", [(2004, 2009, 2014), (2019,)])
def test_quantiles_are_passed_that_often_in_years_that_the_fit_lacks(raster, years):
    held = raster["time.year"].isin(years).values
    fitted = fit_margins(raster[~held])
    for p in (0.02, 0.5, 0.9, 0.99):
        below = chance_below(fitted.quantile(p, raster["time"][held]))
        assert below.mean() == pytest.approx(p, abs=0.25 * min(p, 1 - p))


def test_levels_and_steps_are_near_the_truth_and_intervals_hold_it(found):
    last = climates.log_median(240)[-12:]
    truths = {"level_20y": climates.level(20, last), "level_2p5y": climates.level(2.5, last)}
    for name, truth in (truths | {"steps_above": climates.steps_above(100, last)}).items():
        assert found[name].median() == pytest.approx(truth, rel=0.06 if name in truths else 0.2)
        held = (found[f"{name}_lower"] < truth) & (truth < found[f"{name}_upper"])
        assert 0.87 < held.mean() < 0.999, name
    assert found["level_20y"].attrs["units"] == "ug m-3" and found.attrs["year"] == 2019


def test_a_level_is_passed_once_in_its_period(raster, found):
    level = found["level_2p5y"][5, 5].item()
    assert levels(raster, threshold=level)["steps_above"][5, 5] == pytest.approx(0.4, rel=0.01)


def test_other_units_and_tiles_change_nothing(raster, found, monkeypatch):
    monkeypatch.setattr("pm25map.models.margins.job.tile_size", lambda *_, span: 9)
    scaled = levels(raster.chunk(lon=5) * 1e-9, return_period=[20, 2.5], threshold=1e-7)
    assert_same_map(scaled.map(lambda v: v * (1e9 if "level" in v.name else 1)), found)


def test_gaps_sea_negative_and_constant_cells(raster, found):
    values = raster.values.copy()
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    values[:, 0, 0], values[:, 0, 1] = np.nan, 7
    values[:, 0, 2] = np.where(np.arange(240) % 12, raster[:, 0, 2], np.nan)  # never a January
    values[:, 9, 9] -= 60
    ratio = levels(raster.copy(data=values), return_period=20)["level_20y"] / found["level_20y"]
    assert ratio[0, :2].isnull().all() and ratio.isnull().sum() == 2
    assert ratio[0, 2] == pytest.approx(1, abs=0.15)
    assert ratio.median() == pytest.approx(1, abs=0.02)
    assert 0.4 < ratio[9, 9] < 0.9


def test_days_and_a_record_of_one_season():
    daily = climates.unrelated(4, 4, 2922, memory=0.5)
    last = climates.log_median(2922, 365.25)[-365:]
    whole = levels(daily, return_period=2, threshold=90)
    assert whole["level_2y"].mean() == pytest.approx(climates.level(2, last), rel=0.08)
    assert whole["steps_above"].mean() == pytest.approx(climates.steps_above(90, last), rel=0.2)
    summers = daily[daily["time.month"].isin([6, 7, 8])]
    expected = climates.steps_above(30, last[151:243])
    assert levels(summers, threshold=30)["steps_above"].mean() == pytest.approx(expected, rel=0.2)
    with pytest.raises(InputError, match="time of year of 2005-01-15"):
        fit_margins(summers).quantile(0.5, "2005-01-15")


def test_the_trend_is_held_unless_asked(margins):
    dates = pd.to_datetime(["2019-12-01", "2039-12-20", "2020-12-01"])
    with pytest.warns(Pm25mapWarning, match="2039 is outside the record .* held"):
        held = margins.quantile(0.5, time=dates)
    np.testing.assert_allclose(held[1], held[2])
    np.testing.assert_allclose(held[1], held[0], rtol=0.02)
    with pytest.warns(Pm25mapWarning, match="straight line"):
        continued = margins.quantile(0.5, "2039-12", extrapolate=True)
    assert continued.dims == ("lat", "lon") and 1.15 < (continued / held[0]).median() < 1.6
    for p, time in ((1.0, None), (0.5, "soon"), (0.5, 2010)):
        with pytest.raises(InputError, match="give"):
            margins.quantile(p, time)


def test_another_calendar(raster, margins):
    time = xr.date_range("2000", periods=240, freq="MS", calendar="360_day", use_cftime=True)
    other = fit_margins(raster.assign_coords(time=time))
    np.testing.assert_allclose(
        other.quantile(0.9, time[5:7]), margins.quantile(0.9)[5:7], rtol=2e-3
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"threshold": 1e4}, "No value of the record is above .*ug m-3"),
        ({"threshold": -1}, "Every value"),
        ({"return_period": 100}, "far past this record of 20"),
        ({"threshold": 60}, "none is monthly"),
    ],
)
def test_notices(raster, options, words):
    with pytest.warns(Pm25mapWarning, match=words):
        assert np.isfinite(levels(raster[:, :2, :2], **options).to_array()).all()


@pytest.mark.usefixtures("coarse_figures")
def test_the_command_writes_a_map_that_exports(raster, found, tmp_path):
    raster.to_netcdf(tmp_path / "a.nc")
    options = ["--return-period", "20", "--return-period", "2.5", "--threshold", "100"]
    result = run("levels", tmp_path / "a.nc", "-o", tmp_path / "l.nc", *options, "--title", "$x$")
    assert "20-year level (µg/m³)" in result.stdout and (tmp_path / "l.png").exists()
    assert result.stderr.count("none is monthly") == 1
    with open_map(tmp_path / "l.nc") as stored:
        assert_same_map(stored, found)
    run("export", tmp_path / "l.nc", "-o", tmp_path / "gis")
    with rasterio.open(tmp_path / "gis/level_20y.tif") as file:
        assert file.units == ("ug m-3",)
        assert next(file.sample([(70.3, 20.5)]))[0] == found["level_20y"][5, 3]
    image = plot_levels(found).axes[0].images[0].get_array()
    np.testing.assert_array_equal(image, found["level_2p5y"])


def test_a_stopped_run_goes_on(raster, tmp_path, monkeypatch):
    calls, measure = [], module.LevelsJob.measure

    def stop_once(*given):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return measure(*given)

    monkeypatch.setattr("pm25map.models.margins.job.tile_size", lambda *_, span: 2)
    monkeypatch.setattr(module.LevelsJob, "measure", stop_once)
    with pytest.raises(KeyboardInterrupt):
        levels(raster[:, :4, :4], output=tmp_path / "l.nc")
    with levels(raster[:, :4, :4], output=tmp_path / "l.nc") as result:
        assert len(calls) < 8 and result["level_10y"].notnull().all()


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda r: r.drop_vars("time"), "", ["dates", "--dates"]),
        (lambda r: r[:47], "", ["47 steps", "4 years"]),
        (lambda r: r * np.nan, "", ["No cell"]),
        (lambda r: r, "--return-period 0.5", ["--return-period", "1 to 10,000"]),
        (lambda r: r, "--threshold nan", ["--threshold", "a number"]),
        (lambda r: r, "-o a.nc --overwrite", ["is the input"]),
        (lambda r: r, "-o l.tif", ["GeoTIFF"]),
    ],
)
def test_refusals(raster, tmp_path, monkeypatch, change, options, words):
    monkeypatch.chdir(tmp_path)
    change(raster[:, :3, :3]).to_netcdf("a.nc")
    assert_refused(run("levels", "a.nc", "-o", "l.nc", *options.split()), *words)
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]
