"""Small rasters and maps, written with other libraries than the code under test."""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine

from pm25map.errors import InputError, Pm25mapWarning
from pm25map.io.results.maps import label_map
from pm25map.raster.arrays import standardize
from pm25map.raster.grid import Grid
from pm25map.raster.reading import open_raster

ACAG = Path(os.environ.get("PM25MAP_ACAG", Path(__file__).parents[2] / "shared/data/acag-asia"))
needs_acag = pytest.mark.skipif(not ACAG.is_dir(), reason=f"no ACAG Asia files in {ACAG}")


def cube(steps=4, rows=6, columns=8, south=20.05, west=70.05, step=0.1, sea=True):
    """Monthly values rounded to 0.1, with an exact zero, and sea in the south-west."""
    values = np.random.default_rng(0).integers(0, 900, (steps, rows, columns)) / 10
    values[0, -1, -1] = 0
    if sea:
        values[:, :2, :3] = np.nan
    coords = {
        "time": pd.date_range("2019-11-01", periods=steps, freq="MS").as_unit("ns"),
        "lat": south + step * np.arange(rows),
        "lon": west + step * np.arange(columns),
    }
    return xr.DataArray(values.astype("f4"), coords, ("time", "lat", "lon"), name="pm")


def save(data, path, **options):
    data.to_netcdf(path, engine="netcdf4", **options)
    return path


def save_months(data, folder, pattern, **options):
    """One 2-D file per step, with the date in its name only."""
    return [
        save(step.drop_vars("time"), folder / pattern.format(date), **options)
        for step, date in zip(data, data.indexes["time"], strict=True)
    ]


def save_tiff(path, values, crs, west, north, step, descriptions=None, **options):
    """`values` are (bands, rows south to north, columns)."""
    count, height, width = values.shape
    transform = Affine(step, 0, west, 0, -step, north)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, values.dtype, **options
    ) as file:
        file.write(values[:, ::-1])
        if descriptions:
            file.descriptions = descriptions
    return path


def assert_same(found, expected):
    assert found.dims == expected.dims
    assert found.dtype == expected.dtype
    np.testing.assert_array_equal(found.values, expected.values)
    for dim in found.dims[1:]:
        np.testing.assert_allclose(found[dim], expected[dim], rtol=0, atol=1e-9)
    assert ("time" in found.coords) == ("time" in expected.coords)
    np.testing.assert_array_equal(found["time"], expected["time"])


def assert_refused(message, inputs, **options):
    with pytest.raises(InputError, match=message) as caught:
        (standardize if isinstance(inputs, xr.DataArray) else open_raster)(inputs, **options)
    assert "\n" not in str(caught.value)


def read(inputs, **options):
    """The computed raster of files or of an array, and all its notices as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Pm25mapWarning)
        opener = standardize if isinstance(inputs, xr.DataArray) else open_raster
        raster = opener(inputs, **options).compute()
    return raster, "\n".join(str(w.message) for w in caught if w.category is Pm25mapWarning)


def assert_reads(expected, inputs, notice=None, **options):
    """With a notice that matches, or with none at all."""
    found, notices = read(inputs, **options)
    assert_same(found, expected)
    assert re.search(notice, notices) if notice else not notices, notices


def corners(raster):
    """Longitudes and latitudes of the south-west and the north-east cell."""
    y, x = (raster[dim].values[[0, -1]] for dim in raster.dims[1:])
    wkt = raster["spatial_ref"].attrs["crs_wkt"]
    return np.array(pyproj.Transformer.from_crs(wkt, 4326, always_xy=True).transform(x, y))


def grid_of(crs, west, south, step, rows, columns):
    """The grid whose south-west corner is (west, south)."""
    import rioxarray  # noqa: F401

    y, x = (edge + step * (np.arange(n) + 0.5) for edge, n in ((south, rows), (west, columns)))
    da = xr.DataArray(np.zeros((rows, columns)), {"y": y, "x": x}, ("y", "x"))
    return Grid.of(standardize(da.rio.write_crs(crs)))


def small_map(grid):
    """A map whose range is 1000 x row + column, so that any flip or shift shows."""
    row, column = np.indices(grid.shape)
    arrays = {
        "range": 1000.0 * row + column,
        "range_lower": np.where(column == 0, np.nan, row),
        "delta": np.full(grid.shape, 0.25),
        "azimuth": np.where(column % 2, 170.0, 20.0),
        "flag": np.where(row == 0, 32, 0),
    }
    return label_map(arrays, grid, {"title": "A test", "history": "made by a test", "window": 4})
