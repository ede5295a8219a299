"""Regions and land masks."""

import geopandas
import numpy as np
import pytest
import rasterio.warp
import shapely
import xarray as xr
from raster_samples import assert_refused, assert_same, cube, grid_of, save, save_tiff

from pm25map.errors import InputError, Pm25mapWarning
from pm25map.io.files import files_behind
from pm25map.raster import reading as masks
from pm25map.raster.reading import open_raster, region_mask


def frame(*shapes, crs=4326):
    return geopandas.GeoDataFrame(geometry=list(shapes), crs=crs)


@pytest.mark.parametrize(("crs", "suffix"), [(4326, "geojson"), (3857, "gpkg"), (32643, "shp")])
def test_region_with_a_hole_in_any_crs(tmp_path, crs, suffix):
    ring = shapely.box(71, 21, 76, 24) - shapely.box(72, 22, 73, 23)
    frame(ring, None).to_crs(crs).to_file(path := tmp_path / f"region.{suffix}")
    expected = np.zeros((6, 8), bool)
    expected[1:4, 1:6], expected[2, 2] = True, False
    np.testing.assert_array_equal(region_mask(path, grid_of(4326, 70, 20, 1, 6, 8), 3), expected)


@pytest.mark.parametrize(
    ("west", "shapes"),
    [
        (176, [shapely.box(178, 0, 180, 9), shapely.box(-180, 0, -177, 9)]),
        (176, [shapely.box(178, 0, 183, 9)]),
        (-4, [shapely.box(358, 0, 360, 9), shapely.box(0, 0, 3, 9)]),
    ],
)
def test_region_in_either_longitude_convention(west, shapes):
    actual = region_mask(frame(*shapes), grid_of(4326, west, 0, 1, 2, 8))
    np.testing.assert_array_equal(actual, [[0, 0, 1, 1, 1, 1, 1, 0]] * 2)


def test_region_on_a_projected_grid():
    grid = grid_of(32643, 496e3, 2e6, 1000, 2, 8)  # 500 km is the meridian 75E
    actual = region_mask(frame(shapely.box(75, 0, 80, 40)), grid)
    np.testing.assert_array_equal(actual, [[0, 0, 0, 0, 1, 1, 1, 1]] * 2)


def test_region_name_follows_the_polygons():
    grid = grid_of(4326, 0, 0, 1, 2, 2)
    names = [region_mask(frame(shapely.box(0, 0, east, 1)), grid).name for east in (1, 1, 2)]
    assert names[0] == names[1] != names[2]


def test_unusable_regions(tmp_path):
    (tmp_path / "text.gpkg").write_text("nothing")
    for region, message in [
        (tmp_path / "absent.gpkg", "absent.gpkg does not exist"),
        (tmp_path / "text.gpkg", "text.gpkg cannot be read"),
        (frame(shapely.Point(1, 1)), "no polygons"),
        (frame(shapely.box(0, 0, 1, 1), crs=None), "no CRS"),
        (frame(shapely.box(0, 0, 1e5, 1e6)), "beyond 90"),
    ]:
        with pytest.raises(InputError, match=message):
            region_mask(region, grid_of(4326, 0, 0, 1, 2, 2))


@pytest.fixture
def filled(tmp_path):
    return save(cube(sea=False), tmp_path / "filled.nc")


def test_mask_of_polygons(tmp_path, filled):
    land = shapely.box(60, 10, 80, 30) - shapely.box(70, 20, 70.3, 20.2)
    frame(land).to_file(path := tmp_path / "land.gpkg")
    assert_same(open_raster(filled, mask=path), cube())


def test_mask_of_land_fractions(tmp_path, filled):
    fractions = cube()[:1, ::-1].notnull() * 0.6 + 0.2
    path = save(fractions, tmp_path / "lsm.nc")
    assert_same(open_raster(filled, mask=path), cube())
    masked_first = open_raster(save(cube(), tmp_path / "sea.nc"), coarsen=2)
    assert_same(open_raster(filled, mask=path, coarsen=2), masked_first)


def test_mask_on_a_finer_grid(tmp_path, filled):
    land = np.kron(cube()[:1].notnull().values, np.ones((5, 5))).astype("u1")
    path = save_tiff(tmp_path / "land.tif", land, 4326, 70, 20.6, 0.02)
    assert_same(open_raster(filled, mask=path), cube())


def test_global_mask_in_the_other_convention(tmp_path):
    data = cube(west=176.5, step=1, south=0.5, sea=False)
    land = cube(1, 20, 360, south=-4.5, west=0.5, step=1)
    path = save(xr.ones_like(land) * (land["lon"] > 179), tmp_path / "land.nc")
    actual = open_raster(save(data, tmp_path / "a.nc"), mask=path)
    assert_same(actual, data.where(data["lon"] > 179))


def test_mask_that_does_not_fit(tmp_path, filled):
    land, path = np.ones((1, 2, 2), "u1"), tmp_path / "land.tif"
    with pytest.warns(Pm25mapWarning, match="only part"):
        actual = open_raster(filled, mask=save_tiff(path, land, 4326, 70.4, 20.6, 0.2))
    assert_same(actual, cube().where((cube()["lat"] > 20.2) & (cube()["lon"] > 70.4)))
    assert_refused("misses the data", filled, mask=save_tiff(path, land, 4326, 9, 9, 0.2))
    assert_refused("misses the data", filled, mask=save_tiff(path, land, 3857, 9, 9, 0.2))


@pytest.mark.parametrize("patch", [2048, 7])
def test_mask_in_another_crs_agrees_with_gdal(tmp_path, filled, monkeypatch, patch):
    monkeypatch.setattr(masks, "_PATCH", patch)
    land = np.random.default_rng(3).integers(0, 2, (1, 40, 50)).astype("u1") * 255
    path = save_tiff(tmp_path / "land.tif", land, 32642, 590e3, 2.3e6, 2500)
    data = cube(sea=False)
    lon, lat = (values.ravel() for values in np.meshgrid(data["lon"], data["lat"]))
    with rasterio.open(path) as file:
        points = zip(*rasterio.warp.transform("EPSG:4326", file.crs, lon, lat), strict=True)
        expected = np.reshape(list(file.sample(points)), (6, 8)) > 0
    assert 10 < expected.sum() < 38
    assert_same(open_raster(filled, mask=path), data.where(expected))


def test_mask_with_its_crs_in_a_sidecar(tmp_path, filled):
    path = save_tiff(tmp_path / "land.tif", np.ones((1, 6, 8), "u1"), None, 70, 20.6, 0.1)
    assert_refused("The mask land.tif: it has no CRS.*change the mask itself", filled, mask=path)
    sidecar = tmp_path / "land.tif.aux.xml"
    sidecar.write_text("<PAMDataset><SRS>EPSG:4326</SRS></PAMDataset>")
    raster = open_raster(filled, mask=path)
    assert_same(raster, cube(sea=False))
    assert {*files_behind(raster)} == {filled, path, sidecar}


def test_global_mask_on_a_projected_grid(tmp_path):
    values = cube(sea=False).values
    path = save_tiff(tmp_path / "a.tif", values, 32618, 496e3, 4e6, 1000)  # 500 km is 75W
    globe = cube(1, 180, 360, south=-89.5, west=0.5, step=1)
    mask = save(xr.ones_like(globe) * (globe["lon"] > 285), tmp_path / "land.nc")
    expected = np.where(np.arange(8) >= 4, values, np.nan)
    np.testing.assert_array_equal(open_raster(path, mask=mask), expected)
