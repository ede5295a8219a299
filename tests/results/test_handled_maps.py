"""Every function takes a map after ordinary xarray handling."""

import geopandas
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401 (adds .rio)
import shapely
import xarray as xr
from samples import concentrations, spoiled

import pm25map

WORLD = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 90, 80)], crs=4326)


def kept(result):
    """Sound windows, less a whole row and a patch."""
    patch = (result["lon"] > 71.2) & (result["lat"] > 21.1)
    return (result["flag"] == 0) & ~patch & (abs(result["lat"] - 20.95) > 0.01)


def clipped(result):
    triangle = shapely.Polygon([(70.5, 20.5), (72.2, 20.5), (72.2, 21.6)])
    return result.rio.clip([triangle], drop=False)


HANDLINGS = {
    "clipped": clipped,
    "clipped and lazy": lambda m: clipped(m.chunk(lat=2)),
    "masked": lambda m: m.where(kept(m)),
    "dropped": lambda m: m.where(kept(m), drop=True),
    "masked and lazy": lambda m: m.where(kept(m)).chunk(lat=2),
    "masked, CRS a variable": lambda m: m.reset_coords().where(kept(m)),
    "turned": lambda m: m.sortby("lat", ascending=False).transpose("lon", "lat"),
    "thinned": lambda m: m.isel(lon=slice(1, None, 2)).astype(float),
    "one row": lambda m: m.isel(lat=4),
    "renamed": lambda m: m.rename(lat="y", lon="x"),
    "no attributes": lambda m: m.drop_attrs(deep=False),
    "no flag": lambda m: m.drop_vars("flag"),
}


@pytest.fixture(scope="module")
def result():
    return pm25map.map_dependence(spoiled(concentrations())).compute()


@pytest.mark.parametrize("name", HANDLINGS)
def test_writers_tables_and_reports(result, tmp_path, name):
    handled = HANDLINGS[name](result)
    before, values = handled.copy(deep=True), np.sort(handled["range"].values, axis=None)
    values = values[np.isfinite(values)]
    assert 0 < values.size <= result["range"].count()
    assert pm25map.describe_map(handled).startswith(f"Estimated {values.size} of")
    table = pm25map.polygon_table(handled, WORLD)
    assert table["windows_estimated"].item() == values.size
    assert table["range_median"].item() == pytest.approx(np.median(values))
    with pm25map.open_map(pm25map.write_map(handled, tmp_path / "m.nc")) as stored:
        assert pm25map.describe_map(stored) == pm25map.describe_map(handled)
    pm25map.write_geotiffs(
        handled[[v for v in ("range", "flag", "spatial_ref") if v in handled]], tmp_path
    )
    with rasterio.open(tmp_path / "range.tif") as file:
        pixels = file.read(1)
        for row, column in np.argwhere(np.isfinite(pixels)):
            lon, lat = file.xy(row, column)
            assert pixels[row, column] == result["range"].sel(lon=lon, lat=lat, method="nearest")
    assert np.isfinite(pixels).sum() == values.size
    if "flag" in handled:
        with rasterio.open(tmp_path / "flag.tif") as file:
            np.testing.assert_array_equal(file.read(1) & 7 == 0, np.isfinite(pixels))
    xr.testing.assert_identical(handled, before)


@pytest.mark.parametrize("name", HANDLINGS)
def test_figures(result, name):
    handled = HANDLINGS[name](result)
    for figure in (
        pm25map.plot_map(handled, "range", outlines="none"),
        pm25map.plot_ellipses(handled, outlines="none"),
        pm25map.plot_windows([handled], "delta", outlines="none"),
    ):
        assert figure.axes[0].images[0].get_array().count() == handled["range"].count()


def test_the_chi_figure_of_a_masked_map(result):
    row, column = np.argwhere(kept(result).transpose("lat", "lon").values)[0]
    at = result["lon"][column].item(), result["lat"][row].item()
    figure = pm25map.plot_chi(result.where(kept(result)), spoiled(concentrations()), at)
    assert len(figure.axes) == 5


@pytest.mark.parametrize("change", [0.5, np.int16(-32768)], ids=["mean", "fill value"])
def test_what_is_no_longer_a_flag_is_never_called_sound(result, change):
    blurred = result.assign(flag=result["flag"].copy(data=result["flag"].values + change))
    assert pm25map.describe_map(blurred).startswith("Estimated 0 of")


def test_what_is_no_map_is_named(result):
    for wrong, cause in ((result["range"], "one layer"), (result.mean(), "grid coordinates")):
        with pytest.raises(pm25map.InputError, match=cause):
            pm25map.describe_map(wrong)


def test_a_crs_that_needs_a_sidecar_survives_and_a_stale_sidecar_does_not(result, tmp_path):
    import pyproj

    crs = pyproj.CRS("+proj=eqearth +lon_0=100")
    moved = result[["range"]].rename(lat="y", lon="x").drop_attrs()
    moved["spatial_ref"].attrs["crs_wkt"] = crs.to_wkt()
    for source, expected in ((moved, crs), (result[["range"]], pyproj.CRS(4326))):
        pm25map.write_geotiffs(source, tmp_path, overwrite=True)
        with rasterio.open(tmp_path / "range.tif") as file:
            assert expected.equals(file.crs.to_wkt(), ignore_axis_order=True)
    assert {path.name for path in tmp_path.iterdir()} == {"range.tif", "range.qml"}


def test_the_advised_regridding_keeps_the_smoothness_that_interpolation_would_raise():
    raster = (
        concentrations(36, 36, 240, smoothness=0.7).rio.write_crs(4326).rio.write_nodata(np.nan)
    )
    regridded = raster.rename(lon="x", lat="y").rio.reproject("EPSG:32642", resolution=16_000)
    before, after = (
        pm25map.map_dependence(data, stride=4)["smoothness"].compute().median().item()
        for data in (raster, regridded)
    )
    assert after == pytest.approx(before, abs=0.12)
