"""Flags, diagnostics, seasons and the closing report."""

import geopandas
import numpy as np
import pytest
import shapely
from samples import RAW, as_raster, concentrations, spoiled, uniform
from scipy import signal, special, stats

from pm25map import Flag, describe_map, map_dependence
from pm25map.engine.plan import spans, tile_size

MONTH = np.arange(276) % 12


def has(result, flag):
    return result["flag"].values & flag > 0


@pytest.mark.parametrize("min_land", [1, 0.95, 0.5])
def test_windows_need_their_share_of_land(min_land):
    raster = spoiled(concentrations())
    raster[:, 21, 10] = 5  # constant
    raster[:13, 21, 12] = np.nan  # more than a tenth missing
    land = raster.isnull().mean("time").values <= 0.1
    land[21, 10] = False
    share = np.lib.stride_tricks.sliding_window_view(land, (16, 16)).mean(axis=(2, 3))
    result = map_dependence(raster, min_land=min_land).compute()
    np.testing.assert_array_equal(has(result, Flag.NOT_ENOUGH_LAND), share < min_land)
    np.testing.assert_array_equal(result["range"].isnull(), share < min_land)
    assert f"Estimated {(share >= min_land).sum()} of 84 windows" in describe_map(result)


def test_a_region_keeps_the_windows_centred_in_it():
    box = geopandas.GeoDataFrame(geometry=[shapely.box(71, 20.9, 71.4, 21.2)], crs=4326)
    result = map_dependence(concentrations(), region=box.to_crs(3857), tile=4).compute()
    inside = (abs(result["lat"] - 21.05) < 0.15) & (abs(result["lon"] - 71.2) < 0.2)
    np.testing.assert_array_equal(result["range"].notnull(), inside)
    np.testing.assert_array_equal(has(result, Flag.OUTSIDE_REGION), ~inside)


def test_cells_near_the_pole_get_no_estimate():
    result = map_dependence(as_raster(uniform(22, 16), south=74.5)).compute()
    narrow = np.cos(np.radians(result["lat"].values)) < 0.25
    assert 0 < narrow.sum() < narrow.size
    np.testing.assert_array_equal(has(result, Flag.UNSUPPORTED_CELL_SHAPE)[:, 0], narrow)


def test_ties_and_prior_bounds_are_flagged():
    fine = concentrations(16, 16, 276)
    assert map_dependence(fine)["flag"].values.item() & 24 == 0
    assert has(map_dependence((fine / 10).round(), **RAW), Flag.TOO_MANY_TIES).all()
    for beyond in (
        concentrations(16, 16, 276, range=0.8),
        fine * 0 + fine[:, 0, 0].values[:, None, None],
    ):
        assert has(map_dependence(beyond), Flag.AT_PRIOR_BOUND).all()


def test_empirical_chi_counts_joint_exceedances_and_fitted_chi_is_near_it():
    u = uniform(16, 16, 600)
    above = stats.rankdata(u, axis=0) / 601 > 0.9
    both = (above[:, 8:] & above[:, :8]).mean() + (above[..., 8:] & above[..., :8]).mean()
    result = map_dependence(as_raster(u, south=0), **RAW).compute()
    assert result["chi_empirical"].item() == pytest.approx(both / 2 / above.mean(), rel=1e-5)
    assert result["chi_fitted"].item() == pytest.approx(result["chi_empirical"].item(), abs=0.05)


def test_independent_steps_get_no_advice():
    assert "--" not in describe_map(map_dependence(concentrations(16, 16, 276)))


def test_a_seasonal_cycle_is_named_and_can_be_removed():
    scores = special.ndtri(uniform(16, 16, 276))
    cycle = np.cos(MONTH * np.pi / 6)[:, None, None]
    raster = as_raster(scores * (1 + 0.3 * cycle) + 3 * cycle)
    plain, seasonal = (map_dependence(r, **RAW).compute() for r in (as_raster(scores), raster))
    removed = map_dependence(raster).compute()
    assert "deseasonalize=True" in describe_map(seasonal)
    assert "deseasonalize=True" not in describe_map(removed)
    assert abs(removed["chi_empirical"] - plain["chi_empirical"]) < 0.05
    assert seasonal["chi_empirical"] - plain["chi_empirical"] > 0.1


def test_anomalies_of_a_smooth_rounded_field_are_flagged_only_under_the_papers_prior():
    def flagged(raster, **options):
        return has(map_dependence(raster, **options), Flag.TOO_MANY_TIES).item()

    smooth, rough = (concentrations(16, 16, 276, smoothness=k) for k in (2, 0.5))
    assert not flagged(smooth, prior="map")
    assert flagged(smooth, deseasonalize=True, prior="map")
    assert not flagged(rough, deseasonalize=True, prior="map")
    assert not flagged(smooth, deseasonalize=True)
    assert flagged((smooth / 20).round(), deseasonalize=True)


def test_the_many_ties_of_a_long_record_are_no_doubt():
    result = map_dependence(concentrations(16, 16, 6000).round()).compute()
    assert not has(result, Flag.TOO_MANY_TIES).any()


def test_a_long_record_is_no_misfit():
    records = np.concatenate([uniform(16, 16, 5000, seed, range=40) for seed in range(4)], axis=2)
    assert map_dependence(as_raster(records), stride=16).compute()["misfit"].median() < 1


def test_serial_dependence_is_named():
    scores = signal.lfilter([1], [1, -0.8], special.ndtri(uniform(16, 16, 276)), axis=0)
    assert "`block`" in describe_map(map_dependence(as_raster(scores)))


@pytest.mark.parametrize("seed", range(30))
def test_tiles_hold_each_window_once_with_all_its_cells(seed):
    window, stride, tile, extra = np.random.default_rng(seed).integers(1, [20, 25, 9, 90])
    cells = window + extra
    found = spans(cells, window, stride, tile)
    starts = [s.cells.start + k * stride for s in found for k in range(s.size)]
    assert starts == list(range(0, cells - window + 1, stride))
    assert all(s.cells.start + (s.size - 1) * stride + window == s.cells.stop for s in found)
    owned = [s.cells.start + k for s in found for k in range(s.unshared)]
    assert owned == sorted({c for s in found for c in range(s.cells.start, s.cells.stop)})


def test_automatic_tiles_shrink_for_long_records_and_grow_for_huge_rasters():
    usual = tile_size((300, 550, 800), 16, 1, None)
    assert tile_size((7300, 550, 800), 16, 1, None) < usual
    assert tile_size((300, 13_000, 36_000), 16, 1, None) > usual
