"""Rasters that GDAL or xarray has interpolated are found, and their estimates are flagged."""

from functools import cache

import numpy as np
import pytest
import rioxarray  # noqa: F401
from rasterio.enums import Resampling
from samples import as_raster, concentrations
from scipy import ndimage

import pm25map
from pm25map import Flag
from pm25map.raster.interpolation import is_interpolated


@cache
def original():
    raster = concentrations(48, 48, 60, seed=3, smoothness=0.8)
    raster = raster.assign_coords(lon=raster["lon"] + 8, lat=raster["lat"] + 10)
    return raster.rename(lon="x", lat="y").rio.write_crs(4326).rio.write_nodata(np.nan)


def reprojected(method, cell_km=None):
    resolution = cell_km and 1000 * cell_km
    return original().rio.reproject(32644, resolution=resolution, resampling=Resampling[method])


@pytest.mark.parametrize("method", ["bilinear", "cubic"])
@pytest.mark.parametrize("cell_km", [None, 8, 3])
def test_a_reprojection_that_interpolates_is_found(method, cell_km):
    assert is_interpolated(reprojected(method, cell_km).values.round(1))


@pytest.mark.parametrize("factor", [1.25, 2, 5])
def test_a_finer_grid_is_found(factor):
    finer = {name: np.arange(*original()[name][[0, -1]], 0.1 / factor) for name in "yx"}
    assert is_interpolated(original().interp(finer))


def test_the_advised_resampling_and_block_means_are_not_taken_for_it():
    assert not is_interpolated(reprojected("nearest", 15.5))
    assert not is_interpolated(original().coarsen(y=2, x=2).mean())


@pytest.mark.parametrize("seed", range(30))
def test_fields_on_their_own_grid_are_not_taken_for_it(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(rng.integers(2, 30), *rng.integers(16, 90, 2)))
    field = ndimage.gaussian_filter(noise, (0, *rng.uniform(0, 6, 2)))
    values = (30 * np.exp(0.5 * field / field.std()) - rng.choice([0, 40])).clip(0)
    values = values.round(rng.choice([0, 1, 5]))
    values[rng.random(values.shape) < rng.choice([0, 0.1])] = np.nan
    values[:, : rng.integers(12)] = np.nan
    assert not is_interpolated(values)


@pytest.mark.parametrize("shape", [(1, 12), (4, 5)])
@pytest.mark.parametrize("seed", range(5))
def test_a_mosaic_of_unlike_fields_is_not_taken_for_it(shape, seed):
    rng = np.random.default_rng(seed)

    def field():
        smooth = ndimage.gaussian_filter(rng.normal(size=(24, 16, 16)), (0, 3, 3))
        return smooth / smooth.std() + 10 ** rng.uniform(-2, -0.5) * rng.normal(size=smooth.shape)

    mosaic = np.block([[field() for _ in range(shape[1])] for _ in range(shape[0])])
    assert not is_interpolated(mosaic)


def test_an_empty_or_constant_raster_is_not_taken_for_it():
    assert not any(is_interpolated(np.full((9, 20, 20), value)) for value in (np.nan, np.inf, 3))


def test_maps_and_fits_are_flagged_with_the_cause_and_the_remedy():
    raster = reprojected("bilinear")
    result = pm25map.map_dependence(raster, stride=8).compute()
    assert ((result["flag"] & Flag.INTERPOLATED != 0) == result["range"].notnull()).all()
    for progress in (False, True):
        of_lazy = pm25map.map_dependence(raster.chunk(time=7), stride=8, progress=progress)
        assert (of_lazy["flag"] == result["flag"]).all()
    assert "interpolated from another grid" in pm25map.describe_map(result)
    assert "original grid" in pm25map.describe_raster(raster)["Doubtful"]
    with pytest.warns(pm25map.Pm25mapWarning) as notes:
        assert "interpolated" in pm25map.fit_window(raster, window=16)["flag_meanings"]
    assert any("nearest neighbour" in str(note.message) for note in notes)
    plain = pm25map.map_dependence(as_raster(original().values), stride=8)
    assert not (plain["flag"] & Flag.INTERPOLATED).any()
