"""Planted regions are found, and a smooth field is said to have none."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from samples import as_raster, assert_refused, run
from scipy import ndimage, special

import pm25map
from pm25map.analyses.airsheds import clustering
from pm25map.analyses.airsheds.cells import LandCells
from pm25map.engine import staging
from pm25map.record.options import Preparation
from pm25map.record.record import Record

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")


def planted(share, side=30, factors=(0, 1, 2)):
    """Three winding regions, whose own series have this share of the variance."""
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:side, :side] / side
    truth = np.digitize(x + 0.13 * np.sin(3 * np.pi * y), [1 / 3, 2 / 3])
    smooth = ndimage.gaussian_filter(rng.normal(size=(180, side, side)), (0, 2, 2), mode="wrap")
    regional = rng.normal(size=(180, 3))[:, np.array(factors)[truth]]
    scores = share**0.5 * regional + (1 - share) ** 0.5 * smooth / smooth.std()
    return as_raster(30 * np.exp(0.4 * scores)), truth


def share_right(result, truth):
    return (
        pd.crosstab(result["airshed"].values.ravel(), truth.ravel()).max(axis=1).sum() / truth.size
    )


def test_planted_regions_are_found_and_a_smooth_field_has_none():
    raster, truth = planted(0.4)
    result = pm25map.airsheds(raster, resamples=6)
    assert result.attrs["count"] == 3 and share_right(result, truth) > 0.95
    assert result["stability"].mean() > 0.95 and result.attrs["gain"] > 0.2
    assert pm25map.summarize(result).verdict.answer == "Yes" and result.attrs["distinct"]
    none = pm25map.airsheds(planted(0)[0], 3, resamples=6)
    assert none["stability"].mean() < result["stability"].mean() - 0.15
    assert pm25map.summarize(none).verdict.answer == "No" and abs(none.attrs["gain"]) < 0.2
    assert [ndimage.label(none["airshed"] == n)[1] for n in (1, 2, 3)] == [1, 1, 1]


def test_choosing_the_count_earns_no_gain_where_nothing_can_be_gained():
    """The cells are independent, so no division explains more than any other of as many parts."""
    reported, of_the_best = [], []
    for seed in range(12):
        raster = as_raster(np.exp(np.random.default_rng(seed).normal(size=(96, 9, 9))))
        chosen = pm25map.airsheds(raster, resamples=2).attrs
        reported.append(chosen["gain"])
        of_the_best.append(pm25map.airsheds(raster, chosen["count"], resamples=2).attrs["gain"])
    assert abs(np.mean(reported)) < 0.03 < np.mean(of_the_best)


def test_like_regions_that_do_not_touch_stay_apart_and_an_island_joins_its_shore():
    raster, truth = planted(0.6, 16, factors=(0, 1, 0))
    raster[:, :4, 13] = raster[:, 3, 13:] = np.nan
    raster[:, 8, 8] = 5
    result = pm25map.airsheds(raster, 3, resamples=2)
    assert share_right(result, truth) == 1 - 7 / 256 and result.attrs["cells_left_out"] == 1
    assert result["airshed"][0, 15] == result["airshed"][15, 15] != result["airshed"][0, 0]


def test_a_region_runs_across_the_date_line():
    raster, _ = planted(0.6, 12, factors=(0, 1, 0))
    result = pm25map.airsheds(raster.assign_coords(lon=np.arange(-165, 180, 30)), 2, resamples=2)
    assert (result["airshed"][:, 0] == result["airshed"][:, -1]).all()


@pytest.mark.usefixtures("coarse_figures")
def test_the_polygons_serve_other_analyses_and_districts_get_their_airshed(tmp_path):
    (raster := planted(0.6, 12)[0]).to_netcdf(data := tmp_path / "a.nc")
    (district := tmp_path / "d.geojson").write_text(
        shapely.to_geojson(shapely.box(69.95, 19.95, 70.15, 21.15))
    )
    words = "airsheds", data, "-o", tmp_path / "b.nc", "--resamples", 2, "--count"
    assert_refused(run(*words, 50, "--bbox", 70, 20, 70.5, 20.5), "cells have enough values")
    assert "1 of 1 districts" in run(*words, 3, "--polygons", district).output
    with pm25map.open_map(tmp_path / "b.nc") as result:
        regions = result["airshed"].values
    table = pd.read_csv(tmp_path / "b-districts.csv")
    assert (table["airshed"][0], table["share"][0]) == (regions[0, 0], 1)
    means = pm25map.standard(raster, 35, polygons=tmp_path / "b-polygons.gpkg")
    expected = means["annual_mean_observed"].where(regions == 2).mean(("lat", "lon"))
    np.testing.assert_allclose(
        means["region_annual_mean_observed"].loc["Airshed 2"], expected, 1e-3
    )


def test_an_official_finds_each_district_that_has_data_under_its_own_name():
    names = ["Far away", "Note:  <b>West</b>", "All"]
    boxes = [(0, 0, 1, 1), (69.95, 19.95, 70.15, 21.15), (69.95, 19.95, 71.15, 21.15)]
    shapes = [shapely.box(*box) for box in boxes]
    districts = geopandas.GeoDataFrame({"name": names}, geometry=shapes, crs=4326)
    result = pm25map.airsheds(planted(0.6, 12)[0], 3, polygons=districts, resamples=2)
    (table,) = (part for part in pm25map.summarize(result).parts if getattr(part, "of_regions", 0))
    rows = {name: figures[:2] for name, *figures in table.rows}
    assert rows == {
        names[1]: [result["airshed"][0, 0], 1],
        "All": [1, pytest.approx((result["airshed"] == 1).mean().item(), abs=0.002)],
    }


@pytest.fixture
def two_blocks():
    """A raster that is wider than a block, with gaps and a strait at the blocks' edge."""
    rng = np.random.default_rng(1)
    values = ndimage.gaussian_filter(rng.normal(size=(48, 4, 80)), (0, 1, 2))
    values[rng.random(values.shape) < 0.02] = values[:, :, 62:66] = np.nan
    return as_raster(np.exp(values))


def test_passes_over_blocks_equal_plain_sums_over_the_whole_record(two_blocks):
    record, preparation = Record.of(two_blocks), Preparation()
    cells = LandCells(record, preparation, 2)
    ranks = record.ranks(preparation).u[cells.land]
    scores = np.nan_to_num(special.ndtri(ranks))
    labels = np.arange(len(scores)) % 3
    expected = [(cells.graph.areas * (labels == label)) @ scores for label in range(3)]
    np.testing.assert_allclose(cells.sums("scores", [0 * labels, labels])[1], expected, atol=1e-3)
    odd = (np.arange(48) % 2).astype(np.float32)[None]
    counts = (ranks[:, 1::2] > np.float32(0.9)).sum(axis=1)
    np.testing.assert_array_equal(cells.products("exceedances", odd)[:, 0], counts)
    one, other = np.where(scores == 0, np.nan, scores)[cells.graph.links, 1::2]
    differences = np.nanmean((one - other) ** 2, axis=1)
    np.testing.assert_allclose(cells.mean_squared_differences(odd)[0], differences, 1e-4)
    assert cells.crosses_sea.sum() == 1


def test_staging_on_disk_and_smaller_batches_change_nothing(two_blocks, monkeypatch):
    in_memory = pm25map.airsheds(two_blocks, resamples=3)
    monkeypatch.setattr(staging, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(clustering, "_REGIONS_AT_ONCE", 1)
    staged = pm25map.airsheds(two_blocks.chunk(time=20), resamples=3)
    xr.testing.assert_equal(staged, in_memory)
    assert staged.attrs["gain"] == pytest.approx(in_memory.attrs["gain"], abs=1e-5)
