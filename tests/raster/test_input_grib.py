"""GRIB, on small files that ecCodes wrote in producers' layouts.

Each wanted field holds 100 x step + 8 x row + column, with rows from the south and columns as
stored, and lacks its first stored point. Other parameters, levels and members hold more.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio.shutil
import xarray as xr
from raster_samples import assert_reads, assert_refused, corners, cube, read, save_tiff

FOLDER = Path(__file__).with_name("grib")
GLOBE = np.arange(-50, 51, 20), (np.arange(0, 360, 45) + 180) % 360 - 180


def expected(step, lat, lon):
    values = np.float32(100 * np.arange(3)[:, None, None] + np.arange(48).reshape(6, 8))
    values[:, -1, 0] = np.nan
    time = pd.date_range("2020-01-01", periods=3, freq=step).as_unit("ns")
    return xr.DataArray(values, {"time": time, "lat": lat, "lon": lon}).sortby("lon")


def test_edition_1_of_cams():
    path = FOLDER / "cams-global.grib"
    assert_refused(r"several variables \(pm10, pm2p5\)", path)
    assert_reads(expected("MS", *GLOBE), path, var="pm2p5")


def test_constituents_and_levels_across_the_prime_meridian():
    path, lat = FOLDER / "cams-europe.grib2", cube()["lat"].values
    assert_refused(r"differ in level \(0, 50\).*select=.level=0", path, var="pm2p5")
    assert_reads(expected("h", lat, np.arange(8) / 10 - 0.35), path, var="pm2p5", select="level=0")


def test_members_of_means_are_dated_at_their_start():
    path = FOLDER / "daily-means.grib2"
    assert_refused(r"differ in member \(1, 2\)", path)
    assert_reads(expected("D", *GLOBE), path, select="member=2")


def test_what_gdal_would_turn_to_noise_or_misplace(tmp_path):
    assert_refused("cannot be decoded: convert it", FOLDER / "second-order.grib")
    content = bytearray((FOLDER / "daily-means.grib2").read_bytes())
    grid = content.index((48).to_bytes(4)) - 6
    content[grid + 71] |= 128  # rows run from east to west
    (path := tmp_path / "a.grib2").write_bytes(content)
    assert_refused("cannot be decoded: convert it", path)


def test_truncated_and_huge(tmp_path):
    content = (FOLDER / "daily-means.grib2").read_bytes()
    (path := tmp_path / "a.grib2").write_bytes(content[:-30])
    assert_refused("a.grib2: it is truncated", path)
    points = content.index((48).to_bytes(4))
    path.write_bytes(content[:points] + (2 * 10**9).to_bytes(4) + content[points + 4 :])
    assert_refused("over the limit", path)


@pytest.mark.filterwarnings("ignore::pm25map.errors.Pm25mapWarning")
def test_projected_messages_and_a_second_grid(tmp_path):
    cone = "+proj=lcc +lat_1=38.5 +lat_2=38.5 +lat_0=38.5 +lon_0=-97.5 +R=6371229"
    values, messages = cube(3, sea=False).values, []
    for step, west in enumerate((3e5, 3e5, 9e5)):
        source = save_tiff(tmp_path / "a.tif", values[[step]], cone, west, 18_000, 3000)
        date = f"REF_TIME=2020-01-0{step + 1}T00:00:00Z"
        rasterio.shutil.copy(
            source, tmp_path / "one", driver="GRIB", ids=date, data_encoding="IEEE_FLOATING_POINT"
        )
        messages.append((tmp_path / "one").read_bytes())
    (path := tmp_path / "a.grb2").write_bytes(b"".join(messages[:2]))
    actual, _ = read(path)
    np.testing.assert_array_equal(actual, values[:2])
    ends = pyproj.Proj(cone)([301_500, 322_500], [1500, 16_500], inverse=True)
    np.testing.assert_allclose(corners(actual), ends, atol=1e-5)
    path.write_bytes(b"".join(messages))
    assert_refused("several variables.*_grid1, .*_grid2", path)
