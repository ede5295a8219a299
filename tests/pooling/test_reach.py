"""Rings and curves against plain loops and closed forms, and what a map says of its reach."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from samples import RAW, as_raster, assert_refused, concentrations, run
from scipy import ndimage, special, stats

from pm25map import describe_map, map_dependence, open_map, plot_map, standardize
from pm25map.models.pooling import second_pass
from pm25map.models.pooling.covariates import counted_within, madograms
from pm25map.models.pooling.fay_herriot import interpolate
from pm25map.models.pooling.rings import Rings, Thinning
from pm25map.models.windows.chi import empirical_chi
from pm25map.models.windows.windows import Windows
from pm25map.raster.grid import Grid
from pm25map.record.ranks import NORMAL_SCALE, NORMAL_ZERO, rank_and_censor

SPHERE = pyproj.Geod(a=6371008.8, b=6371008.8)


def blurred(size, steps, sigma, seed=0):
    """Gaussian fields whose correlation is exp(-d^2 / (4 sigma^2)), for d in cells."""
    noise = np.random.default_rng(seed).standard_normal((steps, size, size), "f4")
    return ndimage.gaussian_filter(noise, (0, sigma, sigma), mode="wrap")


def true_chi(km, sigma):
    rho, level = np.exp(-((km / 11.1195) ** 2) / (4 * sigma**2)), special.ndtri(0.9)
    return stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([-level, -level]) / 0.1


@pytest.fixture(scope="module")
def awkward():
    """Ties, gaps and a sea."""
    rng = np.random.default_rng(0)
    values = np.round(blurred(12, 150, 1.5).transpose(1, 2, 0) * 40)
    values[rng.random(values.shape) < 0.04] = np.nan
    values[:3, :2] = np.nan
    return values


@pytest.mark.parametrize("kind", ["f4", "f8"])
def test_uncensored_scores_are_scipys_and_change_nothing_else(awkward, kind):
    data, alone = (rank_and_censor(awkward.astype(kind), 0.9, uncensored=k) for k in (True, False))
    ranks = stats.rankdata(awkward, axis=-1, nan_policy="omit")
    expected = special.ndtri(ranks / (np.isfinite(awkward).sum(axis=-1, keepdims=True) + 1))
    found = np.where(data.normal > 0, (data.normal - float(NORMAL_ZERO)) / NORMAL_SCALE, np.nan)
    np.testing.assert_allclose(found, expected, atol=0.51 / NORMAL_SCALE)
    np.testing.assert_array_equal(data.score, alone.score)
    np.testing.assert_array_equal(data.ties, alone.ties)


def test_the_madogram_is_the_plain_mean_over_the_pairs_with_values(awkward):
    data = rank_and_censor(awkward, 0.9, uncensored=True, longest=80)
    z = np.where(data.normal > 0, data.normal / NORMAL_SCALE, np.nan)[2:10, :8]
    found = madograms(data, Windows(awkward.shape, 8, 2))[:, 1, 0]
    apart = [(z[:, d:] - z[:, :-d], z[d:] - z[:-d]) for d in (1, 2, 4)]
    expected = [np.mean([np.nanmean(abs(v)) for v in pair]) for pair in apart]
    np.testing.assert_allclose(found, expected, rtol=0.02)  # the lowest values hardly tie


@pytest.mark.parametrize("zeros", [0.5, 0.85])
@pytest.mark.parametrize("gaps", [0, 0.05])
def test_a_mass_of_zeros_leaves_the_madogram(zeros, gaps):
    values = blurred(16, 1000, 3).transpose(1, 2, 0)
    values[np.random.default_rng(0).random(values.shape) < gaps] = np.nan
    clean, floored = (
        madograms(rank_and_censor(v, 0.9, uncensored=True), Windows(values.shape, 16))
        for v in (values, values.clip(np.nanquantile(values, zeros)))
    )
    np.testing.assert_allclose(floored, clean, rtol=0.1)  # uncorrected, 20 to 55% is lost


def rings_of(values, grid):
    data = rank_and_censor(values, 0.9, uncensored=True)
    places, steps = np.flatnonzero(data.land), values.shape[-1]
    cells = data.normal[data.land], data.score[data.land] > 0
    return Rings(Thinning(grid, 5, steps), places, *cells, np.arange(steps) // 12 % 10, 0.9), data


def test_a_rings_count_is_that_of_a_plain_loop(awkward):
    rings, data = rings_of(awkward, Grid.of(standardize(as_raster(awkward.transpose(2, 0, 1)))))
    pairs, cells, both, either = rings.pairs(50), np.argwhere(data.land), 0, 0
    for first, second in zip(cells[pairs.first], cells[pairs.second], strict=True):
        for _ in filter(lambda cell: (abs(cell - (4, 3)) <= 2).all(), (first, second)):
            shared = data.valid[*first] & data.valid[*second]
            a, b = (data.score[*cell][shared] > 0 for cell in (first, second))
            both, either = both + 2 * (a & b).sum(), either + a.sum() + b.sum()
    assert rings.counted(pairs).value[4, 3] == pytest.approx(both / either)


@pytest.mark.parametrize("place", ["far north", "date line", "projected"])
def test_rings_are_round_on_the_ground(place):
    values, crs = blurred(30, 60, 1), "EPSG:4326"
    raster = as_raster(values, south=62 if place == "far north" else 0)
    if place == "date line":
        raster["lon"] = raster["lon"] + 108.5
    if place == "projected":
        axes = {"y": 8e6 + 2e4 * np.arange(30), "x": 2e4 * np.arange(30)}
        crs, raster = "EPSG:3857", xr.DataArray(values, axes, ("time", "y", "x"))
        raster.attrs["crs"] = crs
    grid = Grid.of(standardize(raster))
    rings, _ = rings_of(values.transpose(1, 2, 0), grid)
    to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
    lon, lat = (own.ravel() for own in to_degrees(*np.meshgrid(grid.x, grid.y)))
    pairs = rings.pairs(70)
    bearing, _, metres = SPHERE.inv(
        *(v[own] for own in (pairs.first, pairs.second) for v in (lon, lat))
    )
    np.testing.assert_allclose(pairs.km, metres / 1000, rtol=1e-6)
    assert abs(pairs.km - 70).max() < 8.5 and pairs.km.mean() == pytest.approx(70, rel=0.01)
    assert np.histogram(bearing, 4, (-180, 180))[0].min() > 0.2 * len(bearing)


def test_interpolation_is_scipys_and_skips_what_is_unknown():
    plane, rows, columns = (
        np.random.default_rng(0).random((5, 6)),
        np.r_[0.3, 2, 9],
        np.r_[1.5, 4.2],
    )
    places = np.meshgrid(rows, columns, indexing="ij")
    expected = ndimage.map_coordinates(plane, places, order=1, mode="nearest")
    np.testing.assert_allclose(interpolate(plane, rows, columns), expected)
    plane[2, [1, 4, 5]] = np.nan
    np.testing.assert_allclose(interpolate(plane, rows, columns)[1], [plane[2, 2], np.nan])


def test_curves_are_read_in_log_distance_and_never_beyond_what_is_seen():
    km = np.array([10.0, 100, 1000])[:, None] + np.zeros(4)
    chi = np.array([[0.9, 0.5, 0.1], [0.9, 0.8, 0.7], [0.4, 0.3, 0.1], [0.9, np.nan, 0.1]]).T
    ends = np.stack([chi, chi - 0.1, chi + 0.1])
    np.testing.assert_allclose(
        second_pass.value_at(km, ends, 10**1.5)[0], [0.7, 0.85, 0.35, np.nan]
    )
    assert np.isnan(second_pass.value_at(km, ends, 5)).all()
    expected = [
        [10**1.875, np.nan, np.nan, np.nan],
        [10**1.625, 1000, np.nan, 10],
        [10**2.125, np.nan, 10, np.nan],
    ]
    np.testing.assert_allclose(second_pass.crossing(km, ends, 0.55), expected)


@pytest.mark.parametrize(("window", "stride"), [(4, 5), (8, 3), (16, 16)])
def test_a_gaussian_fields_reach_is_its_closed_form(window, stride):
    raster = as_raster(blurred(72, 240, 6), south=-3.6)
    found = map_dependence(raster, window, stride=stride, distance=[30, 120, 400]).compute()
    for km in (30, 120, 400):
        assert found[f"chi_{km}km"].mean() == pytest.approx(true_chi(km, 6), abs=0.025)
        missed = (found[f"chi_{km}km_lower"] > true_chi(km, 6)) | (
            found[f"chi_{km}km_upper"] < true_chi(km, 6)
        )
        assert missed.mean() < 0.12
    assert true_chi(found["half_distance"].median().item(), 6) == pytest.approx(0.55, abs=0.03)
    assert "depends on the area" in found["chi_30km_lower"].comment


@pytest.mark.parametrize("gaps", [True, False])
def test_sums_within_a_window_are_those_of_its_pairs(awkward, gaps):
    values = awkward if gaps else np.tile(np.nan_to_num(awkward), 3)
    data = rank_and_censor(values, 0.9, uncensored=True)
    windows, z = Windows(values.shape, 8, 2), np.where(data.valid, data.normal / 32, np.nan)[:8, :8]
    for lag, counted in zip((1, 2), counted_within(data, windows), strict=True):
        np.testing.assert_allclose(
            counted, empirical_chi(data, windows, [(0, lag), (lag, 0)]), 1e-5
        )
    apart = [np.nanmean(abs(np.diff(z, axis=axis))) for axis in (0, 1)]
    assert madograms(data, windows)[0, 0, 0] == pytest.approx(np.mean(apart), rel=0.02)


def test_a_long_records_reach_is_its_count_whatever_its_ordinary_steps_do():
    """Below tau the field is white noise, so only the exceedances show how far it reaches."""
    field = blurred(20, 1000, 3)
    above = stats.rankdata(field, axis=0) > 900
    values = np.where(above, field, np.random.default_rng(1).uniform(-9, -8, field.shape))
    result = map_dependence(as_raster(values, south=-1), stride=4, distance=40, **RAW).compute()
    np.testing.assert_allclose(result["chi_pooled"], result["chi_empirical"], atol=1e-6)
    assert result["chi_40km"].mean() == pytest.approx(true_chi(40, 3), abs=0.03)
    assert true_chi(result["half_distance"].mean().item(), 3) == pytest.approx(0.55, abs=0.03)


def test_zeros_below_tau_leave_a_short_records_reach():
    field = np.exp(3 * blurred(32, 240, 3) + 0.5 * blurred(32, 240, 1, seed=1))
    clean, zeros = (
        map_dependence(as_raster(values), stride=8)["half_distance"].compute().median().item()
        for values in (field, (field - np.quantile(field, 0.8)).clip(0))
    )
    assert zeros == pytest.approx(clean, rel=0.1)


def test_a_map_says_what_its_selection_cannot_show(tmp_path):
    concentrations(20, 20, range=150, delta=0.6).to_netcdf(tmp_path / "a.nc")
    distances = ["--distance", "600", "--distance", "5", "--distance", "50"]
    said = run("map", tmp_path / "a.nc", "-o", tmp_path / "m.nc", *distances).stdout
    assert "No chi_600km in 25 windows" in said and "No chi_5km in 25" in said
    assert "No half_distance in 25 windows: the selection is too small" in said
    assert "gain little or nothing from their neighbours" in said
    with open_map(tmp_path / "m.nc") as result:
        assert f"{result['chi_50km'].mean().item():.0%} at 50 km" in describe_map(result)
        assert (result["half_distance_lower"] > 100).all()
        titles = [axes.get_title(loc="left") for axes in plot_map(result, outlines="none").axes]
    assert "50 km away" in titles[0] and not any("600" in title for title in titles)
    assert_refused(
        run("map", tmp_path / "a.nc", "-o", tmp_path / "n.nc", "--distance", 0), "--distance"
    )


def test_places_that_part_within_a_cell_get_only_an_upper_end():
    found = map_dependence(as_raster(blurred(16, 120, 0.3), south=0)).compute()
    assert np.isnan(found["half_distance"].item())
    assert found["half_distance_upper"].item() == pytest.approx(11.1, abs=0.1)
    assert "under one cell" in describe_map(found)
