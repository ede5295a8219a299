"""The clean form of arrays in memory, and the geometry of grids."""

import pickle

import dask
import numpy as np
import pyproj
import pytest
import rioxarray
import xarray as xr
from raster_samples import assert_same, cube, grid_of, save, save_tiff

from pm25map.errors import InputError, Pm25mapWarning
from pm25map.raster import crs
from pm25map.raster.arrays import standardize
from pm25map.raster.grid import Grid, fit_axis


def untidy():
    data = cube()[[2, 0, 3, 1], ::-1].rename(time="Date", lat="Y_", lon="Longitude")
    data["Y_"].attrs["units"] = "degrees_north"
    return data.expand_dims("height").transpose("Longitude", "height", "Date", "Y_")


def test_standardize_is_idempotent():
    clean = standardize(untidy())
    assert_same(clean, cube())
    assert standardize(clean) is clean
    assert clean.rio.crs.to_epsg() == 4326


def test_standardize_is_lazy(tmp_path):
    with xr.open_dataarray(save(untidy(), tmp_path / "a.nc")) as on_disk:
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
            results = [standardize(untidy().chunk(2)), standardize(on_disk)]
        for result in results:
            assert result.chunks
            assert_same(result, cube())
    assert standardize(untidy().chunk(2)).data.name == results[0].data.name


def test_standardize_leaves_the_users_array_alone():
    given = cube().fillna(-999)
    with pytest.warns(Pm25mapWarning, match="-999"):
        assert_same(standardize(given), cube())
    assert given[0, 0, 0] == -999


def test_limits_of_packed_values_are_not_applied_to_unpacked_ones(tmp_path):
    data = (cube() / 1000 + 0.001).assign_attrs(valid_min=np.int16(1))
    packed = {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -1}
    with xr.open_dataarray(save(data, tmp_path / "a.nc", encoding={"pm": packed})) as unpacked:
        np.testing.assert_allclose(standardize(unpacked), data, rtol=1e-5)


def test_thinned_or_flipped_clean_array():
    clean = standardize(cube())
    assert Grid.of(standardize(clean[:, ::2, ::2])).columns.step == 0.2
    assert_same(standardize(clean[::-1, ::-1]), cube())
    with pytest.raises(InputError, match="lat does not ascend"):
        Grid.of(clean[:, ::-1])


def test_array_from_rioxarray(tmp_path):
    path = save_tiff(tmp_path / "a.tif", cube().fillna(-1).values, 4326, 70, 20.6, 0.1, nodata=-1)
    with rioxarray.open_rasterio(path) as given:
        assert_same(standardize(given), cube().drop_vars("time"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (cube()[:, [0, 1, 3]], "irregular"),
        (cube()[[0, 0, 1]], "comes twice"),
        (cube().values, "must be a DataArray or a Dataset"),
        (cube().drop_vars("lat"), "no grid"),
        (cube().assign_coords(lat=1e6 + np.arange(6)), "not degrees"),
    ],
)
def test_standardize_refuses(given, message):
    with pytest.raises(InputError, match=message):
        standardize(given)


@pytest.mark.parametrize(
    ("start", "step", "size"),
    [(-179.995, 0.01, 36_000), (65.05, 0.1, 3), (-180, 0.625, 576), (100 + 1 / 240, 1 / 120, 900)],
)
def test_float32_coordinates_give_the_meant_axis(start, step, size):
    axis, _ = fit_axis((start + step * np.arange(size)).astype("f4").astype("f8"), "x")
    assert axis.step == step
    assert axis.start == pytest.approx(start, abs=1e-10)


@pytest.mark.parametrize(("size", "stride"), [(1, 1), (3, 2), (4, 3), (6, 5)])
def test_window_centres_are_the_means_of_their_cells(size, stride):
    grid = Grid.of(standardize(cube()))
    windows = pickle.loads(pickle.dumps(grid.windows(size, stride)))
    for cells, centres in ((grid.y, windows.y), (grid.x, windows.x)):
        starts = range(0, len(cells) - size + 1, stride)
        np.testing.assert_allclose(centres, [cells[i : i + size].mean() for i in starts])
    assert Grid.of(xr.Dataset(coords=windows.coords())) == windows


def test_window_too_large():
    with pytest.raises(InputError, match="smaller `window`"):
        Grid.of(standardize(cube())).windows(7, 1)


def test_cell_size_on_the_sphere():
    height, width = grid_of(4326, 0, 0, 0.1, 2, 2).cell_size_km(np.array([0, 60]), np.zeros(3))
    np.testing.assert_allclose(height, np.full((2, 3), 11.119508), rtol=1e-6)
    np.testing.assert_allclose(width, [[11.119508] * 3, [5.559754] * 3], rtol=1e-6)


def test_cell_size_in_web_mercator():
    x, y = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform(10, 60)
    sizes = grid_of(3857, x, y, 1000, 2, 2).cell_size_km(np.array([y]), np.array([x]))
    np.testing.assert_allclose(sizes, np.cos(np.radians(60)), rtol=4e-3)


def test_cell_size_and_bearing_agree_with_proj():
    x, y = pyproj.Transformer.from_crs(4326, 5070, always_xy=True).transform(-120, 38)
    factors = pyproj.Proj(5070).get_factors(-120, 38)
    grid, point = grid_of(5070, x, y, 1000, 2, 2), (np.array([y]), np.array([x]))
    assert np.prod(grid.cell_size_km(*point)) == pytest.approx(1 / factors.areal_scale, rel=1e-3)
    assert grid.bearings(*point)[0].item() == pytest.approx(factors.meridian_convergence, abs=0.5)


def test_great_circle_distances_are_those_of_pyproj():
    lon, lat = np.random.default_rng(0).uniform([-180, -90], [360, 90], (50, 2)).T
    lon[1], lat[1] = lon[0] + 1e-5, lat[0]
    positions = crs.sphere_positions(lon, lat)
    expected = pyproj.Geod(a=6371.0088, f=0).inv(lon[:-1], lat[:-1], lon[1:], lat[1:])[2]
    np.testing.assert_allclose(crs.great_circle_km(positions[:-1], positions[1:]), expected, 1e-7)
