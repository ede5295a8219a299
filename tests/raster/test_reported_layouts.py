"""Layouts from bug reports give the clean record, as files and as arrays that others opened."""

import json
import re

import numpy as np
import pyproj
import pytest
import rioxarray
import xarray as xr
from click.testing import CliRunner
from raster_samples import assert_refused, corners, cube, read, save, save_tiff
from reported_layouts import CLEAN, LAYOUTS, X, Y

from pm25map.cli import main

IN_NETCDF = """stale_valid_range default_fill_with_offset false_easting_in_km scan_angles
    local_midnight decimal_years cdo_absolute_hours raster_z_dimension year_and_month_dimensions
    forecast_time_and_lead calendar_360 regular_grid_in_two_dimensions crs_as_proj4
    cams_europe_hours""".split()  # noqa: SIM905


def check(actual, notices, expected):
    np.testing.assert_allclose(actual.values, CLEAN.values, rtol=1e-7, atol=1e-12)
    assert ("time" in actual.coords) == (expected.dates is not None)
    if expected.dates is not None:
        np.testing.assert_array_equal(actual["time"], expected.dates)
    ends = CLEAN["lon"].values[[0, -1]], CLEAN["lat"].values[[0, -1]]
    if expected.crs:
        ends = pyproj.Proj(expected.crs)(X[[0, -1]], Y[[0, -1]], inverse=True)
    np.testing.assert_allclose(corners(actual), ends, atol=1e-6)
    assert re.search(expected.notice, notices) if expected.notice else not notices, notices


@pytest.mark.parametrize("name", LAYOUTS)
def test_files(tmp_path, name):
    write, expected = LAYOUTS[name]
    write(tmp_path)
    if expected.refusal:
        assert_refused(expected.refusal, tmp_path)
    else:
        check(*read(tmp_path, **expected.options), expected)


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("name", IN_NETCDF)
def test_arrays_from_xarray(tmp_path, name, chunks):
    write, expected = LAYOUTS[name]
    write(tmp_path)
    options = {"decode_coords": "all", "decode_times": name != "calendar_360", "chunks": chunks}
    with xr.open_dataarray(next(tmp_path.iterdir()), decode_timedelta=True, **options) as given:
        actual, notices = read(given if chunks == {} else given.load())
    if name == "default_fill_with_offset":  # xarray has unpacked the fill value too
        notices = notices.replace("3256.75", "65535")
    check(actual, notices, expected)


@pytest.mark.parametrize("name", ["float_65535", "unpadded_band_names"])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_arrays_from_rioxarray(tmp_path, name):
    write, expected = LAYOUTS[name]
    write(tmp_path)
    with rioxarray.open_rasterio(tmp_path / "pm.tif") as given:
        check(*read(given), expected)


def test_the_command_gives_a_layout_the_map_of_its_twin(tmp_path):
    clean = cube(120, 10, 12)
    bands = np.stack([clean[::-1], clean.fillna(65535)], axis=1).reshape(240, 10, 12)
    names = [f"{step}_{name}" for step in range(120) for name in ("pm10", "pm25")]
    stack = save_tiff(tmp_path / "stack.tif", bands, None, 70, 21, 0.1, names)
    shared = ["--window", "8", "--time", "2020", "2028", "--deseasonalize"]
    runs = {
        "twin": [save(clean, tmp_path / "twin.nc")],
        "stack": [stack, "--var", "pm25", "--crs", "EPSG:4326", "--dates", "2019-11", "1month"],
    }
    for name, given in runs.items():
        arguments = ["map", *map(str, given), *shared, "-o", str(tmp_path / f"{name}-map.nc")]
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == 0, result.output
    twin, actual = (xr.load_dataset(tmp_path / f"{name}-map.nc") for name in runs)
    assert twin["range"].notnull().any()
    xr.testing.assert_equal(actual, twin)
    assert json.loads(actual.attrs["selection"])["dates"] == ["2019-11", "1month"]
