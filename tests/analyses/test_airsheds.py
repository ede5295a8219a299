"""Planted regions are found, and a smooth field is said to have none."""

import numpy as np
import pandas as pd
import pytest
import shapely
from samples import as_raster, assert_refused, run
from scipy import ndimage

import pm25map

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")


def planted(share, side=30, factors=(0, 1, 2)):
    """Three winding regions, whose own series have this share of the variance."""
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:side, :side] / side
    truth = np.digitize(x + 0.13 * np.sin(3 * np.pi * y), [1 / 3, 2 / 3])
    smooth = ndimage.gaussian_filter(rng.normal(size=(180, side, side)), (0, 2, 2), mode="wrap")
    own = rng.normal(size=(180, 3))[:, np.array(factors)[truth]]
    scores = share**0.5 * own + (1 - share) ** 0.5 * smooth / smooth.std()
    return as_raster(30 * np.exp(0.4 * scores)), truth


def share_right(found, truth):
    return (
        pd.crosstab(found["airshed"].values.ravel(), truth.ravel()).max(axis=1).sum() / truth.size
    )


def test_planted_regions_are_found_and_a_smooth_field_has_none():
    raster, truth = planted(0.4)
    found = pm25map.airsheds(raster, resamples=6)
    assert found.attrs["count"] == 3 and share_right(found, truth) > 0.95
    assert found["stability"].mean() > 0.95 and found.attrs["gain"] > 0.2
    assert "regions are distinct" in pm25map.describe_map(found) and found.attrs["distinct"]
    none = pm25map.airsheds(planted(0)[0], 3, resamples=6)
    assert none["stability"].mean() < found["stability"].mean() - 0.15
    assert "no distinct regions" in pm25map.describe_map(none) and abs(none.attrs["gain"]) < 0.2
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
    found = pm25map.airsheds(raster, 3, resamples=2)
    assert share_right(found, truth) == 1 - 7 / 256 and found.attrs["cells_left_out"] == 1
    assert found["airshed"][0, 15] == found["airshed"][15, 15] != found["airshed"][0, 0]


def test_a_region_runs_across_the_date_line():
    raster, _ = planted(0.6, 12, factors=(0, 1, 0))
    found = pm25map.airsheds(raster.assign_coords(lon=np.arange(-165, 180, 30)), 2, resamples=2)
    assert (found["airshed"][:, 0] == found["airshed"][:, -1]).all()


@pytest.mark.usefixtures("coarse_figures")
def test_the_polygons_serve_other_analyses_and_districts_get_their_airshed(tmp_path):
    (raster := planted(0.6, 12)[0]).to_netcdf(data := tmp_path / "a.nc")
    (district := tmp_path / "d.geojson").write_text(
        shapely.to_geojson(shapely.box(69.95, 19.95, 70.15, 21.15))
    )
    words = "airsheds", data, "-o", tmp_path / "b.nc", "--resamples", 2, "--count"
    assert_refused(run(*words, 50, "--bbox", 70, 20, 70.5, 20.5), "cells have enough values")
    assert "1 of 1 districts" in run(*words, 3, "--polygons", district).output
    with pm25map.open_map(tmp_path / "b.nc") as found:
        regions = found["airshed"].values
    table = pd.read_csv(tmp_path / "b-districts.csv")
    assert (table["airshed"][0], table["share"][0]) == (regions[0, 0], 1)
    means = pm25map.standard(raster, 35, polygons=tmp_path / "b-polygons.gpkg")
    own = means["annual_mean_observed"].where(regions == 2).mean(("lat", "lon"))
    np.testing.assert_allclose(means["region_annual_mean_observed"].loc["Airshed 2"], own, 1e-3)
