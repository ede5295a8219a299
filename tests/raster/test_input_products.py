"""Each product's layout gives the clean array, or a message that names the cause."""

import subprocess
import sys
import zipfile

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from raster_samples import (
    ACAG,
    assert_refused,
    assert_same,
    cube,
    needs_acag,
    save,
    save_months,
    save_tiff,
)

from pm25map.errors import Pm25mapWarning
from pm25map.raster.grid import Grid
from pm25map.raster.reading import open_raster

pytestmark = pytest.mark.filterwarnings("error::pm25map.errors.Pm25mapWarning")
V5 = "V5GL04.HybridPM25c_0p10.Asia.{0:%Y%m}-{0:%Y%m}.nc"


@pytest.fixture
def v5(tmp_path):
    data = cube().rename("GWRPM25")
    data = data.assign_coords({d: data[d].astype("f4").astype("f8") for d in ("lat", "lon")})
    save_months(data.assign_attrs(Start_Date="19980101"), tmp_path, V5)
    return tmp_path


def test_acag_v5(v5):
    (v5 / "README.txt").write_text("not a raster")
    assert_same(open_raster(v5), cube())


def test_acag_annual_file_among_months(v5):
    annual = cube()[0].drop_vars("time").rename("GWRPM25")
    save(annual, v5 / "V5GL04.HybridPM25c_0p10.Asia.202001-202012.nc")
    assert_refused(r"mixes monthly.*annual files \(.*202001-202012.nc.*glob", v5)


def test_acag_uncertainty_files_with_their_own_variable(v5):
    save_months(cube().rename("GWRPM25SIGMA") + 1, v5, V5.replace("PM25c", "PM25E"))
    assert_refused("GWRPM25SIGMA in .*HybridPM25E.*`var`", v5)
    with pytest.warns(Pm25mapWarning, match="Left out.*HybridPM25E"):
        assert_same(open_raster(v5, var="GWRPM25"), cube())


def test_acag_uncertainty_files_with_the_same_variable(v5):
    save_months(cube().rename("GWRPM25") + 1, v5, V5.replace("PM25c", "PM25E"))
    assert_refused("2019-11-01 comes twice.*HybridPM25E.*glob", v5)
    assert_same(open_raster(v5 / "*PM25c*"), cube())


def test_a_stray_file_of_another_product_is_noticed(v5):
    save_months(cube(5)[4:].rename("GWRPM25"), v5, V5.replace("PM25c", "PM25E"))
    with pytest.warns(Pm25mapWarning, match="several patterns.*HybridPM25E"):
        open_raster(v5)


@pytest.mark.parametrize("fill", [-999, -999.9])
def test_acag_v6(tmp_path, fill):
    data = cube().fillna(fill).rename("PM25")
    data["lat"].attrs["axis"], data["lon"].attrs["axis"] = "X", "Y"
    name = "V6GL02.04.CNNPM25.0p10.NA.{0:%Y%m}-{0:%Y%m}.nc"
    save_months(data, tmp_path, name, encoding={"PM25": {"_FillValue": None}})
    with pytest.warns(Pm25mapWarning, match=f"{fill} is not declared"):
        actual = open_raster(tmp_path).compute()
    assert_same(actual, cube())


def test_chap(tmp_path):
    packed = {"dtype": "u2", "scale_factor": np.float32(0.1), "_FillValue": 65535}
    data = cube().rename("PM2.5")[:, ::-1]
    save_months(data, tmp_path, "CHAP_PM2.5_M1K_{:%Y%m}_V4.nc", encoding={"PM2.5": packed})
    assert_same(open_raster(tmp_path, var="pm2.5"), cube())


def test_older_chap(tmp_path):
    data = cube().fillna(-999).rename(lat="Lat", lon="Lon").rename("PM2.5")
    save_months(data, tmp_path, "CHAP_PM2.5_M1K_{:%Y%m}_V3.nc")
    with pytest.warns(Pm25mapWarning, match="-999 is not declared"):
        assert_same(open_raster(tmp_path), cube())


def cams():
    clean = cube(rows=5, columns=36, south=-20, west=-180, step=10, sea=False) * np.float32(1e-9)
    data = clean.assign_coords(lon=clean["lon"] % 360).sortby("lon")[:, ::-1]
    data = data.rename(time="valid_time", lat="latitude", lon="longitude").rename("pm2p5")
    return clean, data.assign_attrs(units="kg m**-3").assign_coords(number=0, expver="0001")


def test_cams(tmp_path):
    clean, data = cams()
    actual = open_raster(save(data, tmp_path / "cams.nc"))
    assert_same(actual, clean)
    assert set(actual.coords) == {"time", "lat", "lon", "spatial_ref"}


def test_era5_expver_fills_gaps(tmp_path):
    clean, data = cams()
    early = xr.DataArray([True, True, True, False], dims="valid_time")
    data = data.drop_vars("expver")
    both = xr.concat([data.where(early), data.where(~early, 7)], "expver")
    assert_same(open_raster(save(both.transpose("valid_time", ...), tmp_path / "era5.nc")), clean)


def test_zip_named_nc(tmp_path):
    clean, data = cams()
    with zipfile.ZipFile(tmp_path / "download.nc", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(save(data, tmp_path / "inner.nc"), "data_sfc.nc")
    assert_same(open_raster(tmp_path / "download.nc"), clean)
    with zipfile.ZipFile(tmp_path / "grib.nc", "w") as archive:
        archive.writestr("data.grib", "GRIB")
    assert_refused("grib.nc: it is a ZIP file.*unzip", tmp_path / "grib.nc")


def test_merra2(tmp_path):
    clean = cube().assign_coords(lat=np.arange(6) * 0.5, lon=np.arange(8) * 0.625)
    for i, stream in enumerate([400, 401, 300, 400]):
        date = clean.indexes["time"][i]
        step = xr.Dataset({"BCSMASS": clean[[i]] + 1, "DUSMASS25": clean[[i]]})
        units = {"time": {"units": f"minutes since {date}"}}
        save(step, tmp_path / f"MERRA2_{stream}.tavgM_2d_aer_Nx.{date:%Y%m}.nc4", encoding=units)
    assert_refused(r"several variables \(BCSMASS, DUSMASS25\).*`var`", tmp_path)
    assert_refused("no variable PM25: `var` can be BCSMASS, DUSMASS25", tmp_path, var="PM25")
    assert_same(open_raster(tmp_path, var="DUSMASS25"), clean)


def test_geotiff_per_date(tmp_path):
    data = cube()
    for step, date in zip(data.fillna(-1).values, data.indexes["time"], strict=True):
        save_tiff(tmp_path / f"pm25_{date:%Y-%m}.tif", step[None], 4326, 70, 20.6, 0.1, nodata=-1)
    assert_same(open_raster(tmp_path), data)


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize(
    ("crs", "west", "south", "step"), [(32643, 5e5, 2e6, 1000), (2263, 1e6, 2e5, 3937 / 1.2)]
)
def test_geotiff_band_per_date(tmp_path, dated, crs, west, south, step):
    data = cube()
    labels = [f"PM2.5 {date:%Y-%m-%d}" for date in data.indexes["time"]] if dated else None
    path = save_tiff(tmp_path / "a.tif", data.values, crs, west, south + 6 * step, step, labels)
    y, x = south + step * (np.arange(6) + 0.5), west + step * (np.arange(8) + 0.5)
    expected = data.rename(lat="y", lon="x").assign_coords(y=y, x=x)
    actual = open_raster(path)
    assert_same(actual, expected if dated else expected.drop_vars("time"))
    grid = Grid.of(actual)
    assert grid.crs.to_epsg() == crs
    np.testing.assert_allclose(grid.cell_size_km(y, x), 1, rtol=1e-3)


def test_geotiff_with_a_scale_per_band(tmp_path):
    data, scales = cube(2), (0.1, 0.05)
    raw = (data / np.reshape(scales, (2, 1, 1))).round().fillna(-1).values.astype("i2")
    path = save_tiff(tmp_path / "a.tif", raw, 4326, 70, 20.6, 0.1, nodata=-1)
    with rasterio.open(path, "r+") as file:
        file.scales = scales
    assert_same(open_raster(path), data.drop_vars("time"))


def test_geotiff_without_a_crs(tmp_path):
    assert_refused("a.tif.*no CRS", save_tiff(tmp_path / "a.tif", cube().values, None, 5, 9, 2))


def test_sheared_projection_is_noticed(tmp_path):
    path = save_tiff(tmp_path / "a.tif", cube().values, "ESRI:54008", 1e7, 4e6, 1000)
    with pytest.warns(Pm25mapWarning, match="from rectangular"):
        open_raster(path)


def test_plain_netcdf_needs_no_gis_library(v5):
    code = (
        "import sys; from pm25map.raster.reading import open_raster;"
        f"da = open_raster({str(v5)!r}, coarsen=2); da.values; print(da.data.name);"
        "print({'pyproj', 'rasterio', 'rioxarray', 'geopandas', 'zarr'} & {*sys.modules})"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert output == [open_raster(v5, coarsen=2).data.name, "set()"]


@needs_acag
def test_real_acag_files():
    actual = open_raster(ACAG, bbox=(92, 21, 116.2, 39.2), time=("1998-01", "2020-12"))
    assert actual.shape == (276, 182, 242)
    assert (actual["lat"][0], actual["lon"][-1]) == (21.05, 116.15)
    actual = open_raster(ACAG / "*.200303-*", bbox=(92, 21, 116.2, 39.2))
    with netCDF4.Dataset(ACAG / "V5GL04.HybridPM25c_0p10.Asia.200303-200303.nc") as file:
        np.testing.assert_array_equal(actual[0], file["GWRPM25"][310:492, 270:512].filled(np.nan))
