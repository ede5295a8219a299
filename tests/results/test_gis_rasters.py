"""What GDAL and QGIS find in the outputs."""

import html
import json
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
from click.testing import CliRunner
from raster_samples import grid_of, save_tiff, small_map
from rio_cogeo.cogeo import cog_validate

from pm25map.cli import main
from pm25map.io.results.geotiff import write_geotiffs
from pm25map.io.results.maps import label_map, open_map, write_map
from pm25map.raster.grid import Grid
from pm25map.raster.reading import open_raster


@pytest.mark.parametrize(
    ("crs", "west", "south", "step"),
    [
        (4326, 70, -1, 0.1),
        (4326, 178, 20, 0.1),
        (32643, 5e5, 2e6, 1000),
        (2263, 1e6, 2e5, 900),
        (3857, 8e6, 3e6, 1000),
    ],
)
@pytest.mark.parametrize(
    ("window", "stride", "coarsen", "shape"),
    [
        (4, 1, 1, (23, 31)),
        (3, 2, 1, (23, 31)),
        (4, 3, 2, (23, 31)),
        (4, 2, 1, (4, 11)),
        (4, 2, 1, (11, 4)),
        (4, 1, 1, (4, 4)),
    ],
)
def test_gdal_finds_each_value_at_its_windows_centre(
    tmp_path, crs, west, south, step, window, stride, coarsen, shape
):
    north = south + shape[0] * step
    path = save_tiff(tmp_path / "in.tif", np.ones((1, *shape), "f4"), crs, west, north, step)
    grid = Grid.of(open_raster(path, coarsen=coarsen)).windows(window, stride)
    write_map(small_map(grid), tmp_path / "map.nc")
    with open_map(tmp_path / "map.nc") as ds:
        assert ds["range"].rio.crs.to_epsg() == crs
        write_geotiffs(ds[["range"]], tmp_path)
    cell = step * coarsen
    row, column = np.indices([(n // coarsen - window) // stride + 1 for n in shape])
    x, y = (
        edge + cell * (stride * i.ravel() + window / 2)
        for edge, i in ((west, column), (south, row))
    )
    for name in (f"netcdf:{tmp_path / 'map.nc'}:range", tmp_path / "range.tif"):
        with rasterio.open(name) as file:
            assert file.crs.to_epsg() == crs
            assert file.transform.e < 0
            assert file.res == pytest.approx((cell * stride,) * 2)
            at = np.linalg.solve(np.reshape(file.transform, (3, 3)), [x, y, np.ones_like(x)])[:2]
            np.testing.assert_allclose(at % 1, 0.5, atol=1e-6)
            found = file.read(1)[at[1].astype(int), at[0].astype(int)]
            np.testing.assert_array_equal(found, (1000 * row + column).ravel())


def test_cogs_are_valid_and_their_overviews_hold_data(tmp_path):
    ds = small_map(grid_of(4326, 0, 0, 0.01, 600, 700))
    paths = write_geotiffs(ds.chunk(250), tmp_path, multiband=True)
    assert [path.stem for path in paths] == [*ds.data_vars, "all_layers"]
    for path in paths:
        assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
    with rasterio.open(tmp_path / "azimuth.tif", overview_level=1) as file:
        assert file.width == 175
        assert set(np.unique(file.read())) <= {20, 170}
    with rasterio.open(tmp_path / "range_lower.tif") as file:
        assert (file.descriptions, file.units) == (("range_lower",), ("km",))
        np.testing.assert_array_equal(file.read_masks(1) == 0, ds["range_lower"].isnull()[::-1])
    with rasterio.open(tmp_path / "flag.tif") as file:
        assert (file.dtypes, file.nodata) == (("int16",), None)
    with rasterio.open(paths[-1]) as file:
        assert file.descriptions == tuple(ds.data_vars)
        np.testing.assert_array_equal(file.read(), ds.to_dataarray()[:, ::-1])


def test_styles(tmp_path):
    grid = grid_of(4326, 0, 0, 1, 4, 5)
    ds = small_map(grid).merge(
        label_map({"misfit": np.full((4, 5), np.nan)}, grid, {}), compat="equals"
    )
    ds["flag"][0, 0] = 40
    ds["delta"].attrs["long_name"] = label = 'a < b & "c"'
    styles = {
        p.stem: ElementTree.parse(p.with_suffix(".qml")) for p in write_geotiffs(ds, tmp_path)
    }
    items = styles["delta"].findall(".//colorrampshader/item")
    ends = [(item.get("value"), item.get("color")) for item in (items[0], items[-1])]
    assert ends == [("0", "#053061"), ("1", "#67001f")]  # ColorBrewer's RdBu
    assert styles["delta"].find("userNotes").get("value") == html.escape(label)
    assert all(np.isfinite(float(item.get("value"))) for item in styles["misfit"].iter("item"))
    labels = {e.get("value"): e.get("label") for e in styles["flag"].iter("paletteEntry")}
    assert labels == {"32": "Doubtful: misfit", "40": "Doubtful: too many ties, misfit"}
    assert styles["range"].find(".//rampLegendSettings").get("suffix") == " km"


def test_a_style_follows_the_variables_own_units_and_a_differences_sign(tmp_path):
    ds = small_map(grid_of(4326, 0, 0, 1, 4, 5))
    ds = ds[["range"]].assign(level=ds["range"].assign_attrs(units="ug m-3"), delta=-ds["delta"])
    write_geotiffs(ds, tmp_path)
    level, delta = (ElementTree.parse(tmp_path / f"{name}.qml") for name in ("level", "delta"))
    assert level.find(".//rampLegendSettings").get("suffix") == " µg/m³"
    shader = delta.find(".//colorrampshader")
    assert -float(shader.get("minimumValue")) == float(shader.get("maximumValue")) >= 0.25


def test_a_zarr_map_has_the_crs_that_old_gdals_read(tmp_path):
    path = write_map(small_map(grid_of(32643, 5e5, 2e6, 1000, 4, 5)), tmp_path / "map.zarr")
    wkt = json.loads((path / "range" / ".zattrs").read_text())["_CRS"]["wkt"]
    assert rasterio.CRS.from_wkt(wkt).to_epsg() == 32643
    with open_map(path) as ds:
        ds.to_netcdf(tmp_path / "copy.nc")  # which a dictionary among the attributes would stop


def test_export_writes_nothing_if_one_file_exists(tmp_path):
    path = write_map(small_map(grid_of(4326, 0, 0, 1, 4, 5)), tmp_path / "map.zarr")
    (folder := tmp_path / "out").mkdir()
    (folder / "flag.qml").write_text("mine")
    command = ["export", str(path), "-o", str(folder)]
    refused = CliRunner().invoke(main, command)
    assert (refused.exit_code, refused.output.count("\n")) == (1, 1)
    assert "flag.qml exists" in refused.output
    assert [file.name for file in folder.iterdir()] == ["flag.qml"]
    assert "Wrote 5 GeoTIFFs" in CliRunner().invoke(main, [*command, "--overwrite"]).output
    assert len(list(folder.iterdir())) == 10
