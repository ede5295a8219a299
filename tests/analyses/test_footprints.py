"""The regional model against simulation and closed forms, and footprints against their truth."""

import climates
import numpy as np
import pytest
import xarray as xr
from samples import RAW, TYPICAL, as_raster, assert_refused, chi, concentrations, run
from scipy import ndimage, special, stats

from pm25map import InputError, footprint, open_map, plot_footprint, plot_levels, summarize
from pm25map.models.regional import common_factor
from pm25map.models.regional.copula import Copula, sample_cells, unit_vectors
from pm25map.models.regional.model import RegionalModel
from pm25map.record.options import Preparation
from pm25map.record.record import Record

AT = 70.2, 20.2


@pytest.fixture(scope="module")
def vectors():
    rng = np.random.default_rng(0)
    shared = np.array([3, 2, 1, 0.3, -0.5])[:, None] * rng.normal(size=40)
    return unit_vectors(shared + rng.normal(size=(5, 40))).astype(np.float32)


@pytest.mark.parametrize("heavy", [0, 0.6, 1])
def test_draws_have_the_margins_correlations_and_chi_of_the_formulas(vectors, heavy):
    model = Copula(unit_vectors(vectors[:3].mean(axis=0)), heavy)
    noise = np.random.default_rng(1).standard_normal((41, 200_000), dtype=np.float32)
    drawn, kinds = model.weights(vectors) @ model.sources(noise).T, model.kinds(vectors)
    for tau in (0.05, 0.9, 0.97):
        above = drawn > common_factor.level(kinds, special.ndtri(tau))[:, None]
        np.testing.assert_allclose(above.mean(axis=1), 1 - tau, atol=0.003)
        loadings = model.loadings(vectors[[1] * 5]), model.loadings(vectors)
        expected = common_factor.chi((vectors @ vectors[1]).astype(float), *loadings, tau)
        np.testing.assert_allclose(above[:, above[1]].mean(axis=1), expected, atol=0.025)
        tabled = common_factor.chi_by_table(vectors @ vectors[1], loadings[0][0], loadings[1], tau)
        np.testing.assert_allclose(tabled, expected, atol=0.01)
    scores = special.ndtri(stats.rankdata(drawn[:, :50_000], axis=1) / 50_001)
    np.testing.assert_allclose(np.corrcoef(scores), vectors @ vectors.T, atol=0.04)


def test_without_the_factor_it_is_scipys_gaussian(vectors):
    level, rho = special.ndtri(0.1), float(vectors[0] @ vectors[2])
    expected = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([level, level]) / 0.1
    assert common_factor.chi(np.array([rho]), np.zeros(1), np.zeros(1), 0.9) == pytest.approx(
        expected, abs=1e-3
    )


def test_the_core_follows_the_weights():
    weights = np.array([0, 1, 5, 0, 4, 0])
    np.testing.assert_allclose(sample_cells(weights), [[1, 2, 4], [0.1, 0.5, 0.4]])
    cells, shares = sample_cells(np.repeat(weights, 500))
    np.testing.assert_allclose(np.bincount(cells // 500, shares, 6), weights / 10, atol=0.004)


@pytest.mark.parametrize("delta", [0, 0.6])
def test_the_chance_is_near_the_truth_and_beats_counting(delta):
    north, east = np.indices((16, 16)) - 2
    truth = chi("hw", TYPICAL | {"delta": delta, "range": 3}, east, north, 0.9)
    records = (climates.record(16, 16, 400, seed, delta=delta, range=3) for seed in range(4))
    errors = xr.concat([footprint(one, AT) for one in records], "seed") - truth
    assert abs(errors["chance"].mean()) < 0.05  # a Gaussian copula is 0.13 off at 0.6
    assert np.square(errors["chance"]).mean() < np.square(errors["chance_counted"]).mean()
    assert (errors["chance_lower"] * errors["chance_upper"] <= 0).mean() > 0.8


def test_the_count_is_plain_and_a_shared_season_raises_it():
    raster = climates.unrelated(3, 5, 120)
    found = footprint(raster, AT, deseasonalize=False, detrend=False)
    above = stats.rankdata(raster, axis=0) > 0.9 * 121
    np.testing.assert_allclose(found["chance_counted"], above[above[:, 2, 2]].mean(axis=0), 1e-6)
    assert found["chance"].median() > 0.3 > 0.15 > footprint(raster, AT)["chance"].median()


def test_gaps_do_not_part_neighbours():
    changes = []
    for seed in range(3):  # one record's counts move by up to 0.09 as gaps take its extremes
        raster = climates.record(8, 8, 240, seed, range=30)
        gappy = raster.where(np.random.default_rng(seed).random(raster.shape) > 0.06)
        changes.append((footprint(gappy, AT) - footprint(raster, AT))["chance"].mean())
    assert abs(np.mean(changes)) < 0.06


@pytest.mark.usefixtures("coarse_figures")
def test_the_command_its_figure_and_its_refusals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raster = climates.record(8, 8, 72)
    raster[:, :2] = np.nan
    raster.to_netcdf("a.nc")
    assert "7 extremes" in run("footprint", "a.nc", "-o", "f.nc", "--at", *AT).stdout
    with open_map("f.nc") as stored:
        assert stored["chance"][2, 2] == 1 and stored["chance"][:2].isnull().all()
        star = plot_footprint(stored).axes[0].lines[-1]
        assert star.get_xydata()[0] == pytest.approx(AT)
        with pytest.raises(InputError, match="no result of `levels`"):
            plot_levels(stored)
    for options, words in [
        ("--at 70.3 20", ["at sea", "--at 70.3 20.2"]),
        ("--at 20.2 70.2", ["No cell", "longitude"]),
        ("--at 70.2 20.2 --return-period 9000", ["from 1 to 8,333"]),
        ("--at 70.2 20.2 --time 2000 2001", ["30 steps"]),
        ("", ["--at"]),
    ]:
        assert_refused(run("footprint", "a.nc", "-o", "g.nc", *options.split()), *words)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.nc", "f.nc", "f.png"]


@pytest.mark.parametrize(("tau", "tolerance"), [(0.9, 0.01), (0.99, 0.04)])
def test_a_long_records_footprint_follows_the_counts(tau, tolerance):
    """Cells share their ordinary days, but each has its worst ones alone."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(7305, 1, 1)) + 0.3 * rng.normal(size=(7305, 6, 6))
    values += 9 * (rng.random(values.shape) < 0.008)
    result = footprint(as_raster(values), (70.2, 20.2), tau=tau)
    assert abs((result["chance"] - result["chance_counted"]).mean()) < tolerance


def test_zeros_below_tau_leave_a_footprint():
    raster = concentrations(8, 8, 360, range=20)
    zeros = (raster - raster.quantile(0.8).item()).clip(0)
    for options in (RAW, {}):
        clean, floored = (footprint(data, AT, **options)["chance"] for data in (raster, zeros))
        assert abs((floored - clean).mean()) < 0.06


def test_a_footprint_names_its_place():
    raster = climates.record(3, 3, 72)
    raster = raster.assign_coords(lon=raster["lon"] + 7.1, lat=raster["lat"] + 8.5)
    result = footprint(raster, (77.23, 28.652))
    assert result.attrs.pop("place") == "Delhi" and result.attrs["title"].endswith("at Delhi")
    assert summarize(result).parts[0].startswith("When Delhi has an extreme month")


def test_a_gap_takes_the_nearest_cells_rank_across_blocks(monkeypatch):
    monkeypatch.setattr("pm25map.engine.engine.block_size", lambda *_: 7)
    raster = climates.record(22, 22, 40)
    raster = raster.where(np.random.default_rng(0).random(raster.shape) > 0.1)
    raster[3, :20, :20] = raster[5] = np.nan
    record, preparation = Record.of(raster), Preparation(max_missing=0.5)
    model, u = RegionalModel(record, preparation), record.ranks(preparation).u
    expected = np.zeros(u.shape)
    for step in set(range(40)) - {5}:
        away, nearest = ndimage.distance_transform_edt(np.isnan(u[..., step]), return_indices=True)
        expected[..., step] = np.where(away <= 8, special.ndtri(u[*nearest, step]), 0)
    assert (expected[0, 0, 3] == 0) and model.land.all()
    np.testing.assert_allclose(model.scores(model.numbers), expected, atol=1e-6)


def test_a_staged_record_gives_the_same_rare_footprint(monkeypatch):
    raster = climates.record(12, 12, 96)
    raster = raster.where(np.random.default_rng(0).random(raster.shape) > 0.02)
    expected = footprint(raster, AT, return_period=5)
    monkeypatch.setattr("pm25map.engine.staging.IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("pm25map.engine.engine.block_size", lambda *_: 5)
    monkeypatch.setattr("pm25map.models.regional.model._VALUES_AT_ONCE", 3000)
    staged = footprint(raster.chunk(time=40), AT, return_period=5)
    xr.testing.assert_allclose(staged, expected, atol=1e-5)
