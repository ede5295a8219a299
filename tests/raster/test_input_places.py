"""Grids land where they belong: units, ways to state a CRS, models, groups and tiles."""

import os

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from raster_samples import (
    assert_reads,
    assert_refused,
    corners,
    cube,
    read,
    save,
    save_tiff,
)

from pm25map.io.files import files_behind
from pm25map.raster.arrays import describe_input
from pm25map.raster.reading import open_raster

CLEAN = cube()
Y, X = 2e6 + 3000.0 * np.arange(6), 8e5 + 3000.0 * np.arange(8)
UTM = CLEAN.rename(lat="y", lon="x").assign_coords(y=Y, x=X)
UTM_CF = {k: v for k, v in pyproj.CRS(32643).to_cf().items() if k != "crs_wkt"}
UTM_ENDS = pyproj.Proj(32643)(X[[0, -1]], Y[[0, -1]], inverse=True)


@pytest.fixture(params=["file", "array"])
def given(request, tmp_path):
    return (lambda data: save(data, tmp_path / "a.nc")) if request.param == "file" else xr.DataArray


def in_units(units, metres, **mapping):
    coords = {dim: (dim, UTM[dim].values / metres, {"units": units}) for dim in "yx"}
    return UTM.assign_coords(coords | {"crs": ((), 0, mapping)})


def with_degrees(data):
    lon, lat = pyproj.Proj(32643)(*np.meshgrid(X, Y), inverse=True)
    return data.assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))


def assert_placed(ends, inputs, atol=1e-7, **options):
    actual, notices = read(inputs, **options)
    np.testing.assert_array_equal(actual, CLEAN)
    np.testing.assert_allclose(corners(actual), ends, rtol=0, atol=atol)
    return actual, notices


@pytest.mark.parametrize(
    ("units", "metres"),
    [
        ("Meters", 1),
        ("KM", 1e3),
        ("100 km", 1e5),
        ("feet", 0.3048),
        ("US survey foot", 1200 / 3937),
    ],
)
def test_units_of_length(given, units, metres):
    assert_placed(UTM_ENDS, given(in_units(units, metres, epsg_code="EPSG:32643")))
    offset = {"false_easting": 5e5 / metres}
    assert_placed(UTM_ENDS, given(in_units(units, metres, **UTM_CF | offset)))


def test_no_unit_is_assumed(given):
    for units in ("furlong", "rad", "degrees"):
        assert_refused(
            f"in '{units}', which is no known length", given(in_units(units, 1, epsg=32643))
        )
    assert_refused(
        "neither its y and x nor its CRS name a unit", given(in_units("", 1e3, **UTM_CF))
    )
    assert "cells are 3 m wide" in read(given(in_units("", 1e3, epsg=32643)))[1]
    metres = CLEAN.assign_coords(lat=("lat", CLEAN["lat"].values, {"units": "m"}))
    assert_refused("in 'm', which is not degrees", given(metres))


def test_latitudes_in_radians_are_not_taken_for_degrees(given):
    angles = {
        dim: (dim, np.radians(CLEAN[dim].values), {"units": "radians"}) for dim in ("lat", "lon")
    }
    assert_refused("in 'radians', which is not degrees", given(CLEAN.assign_coords(angles)))


@pytest.mark.parametrize(
    "attrs",
    [
        {"crs": "+init=epsg:32643"},
        {"pyproj_srs": "+proj=utm +zone=43 +datum=WGS84"},
        {"esri_pe_string": pyproj.CRS(32643).to_wkt("WKT1_ESRI")},
    ],
)
def test_crs_in_an_attribute(tmp_path, attrs):
    assert_placed(UTM_ENDS, UTM.assign_attrs(attrs))
    assert_placed(UTM_ENDS, save(UTM.to_dataset().assign_attrs(attrs), tmp_path / "a.nc"))


def test_crs_option(given):
    assert_refused("no CRS.*crs=", given(UTM.assign_attrs(projection="Albers")))
    assert_placed(UTM_ENDS, given(UTM), crs="EPSG:32643")
    assert_placed(UTM_ENDS, given(UTM.rename(y="lat", x="lon")), crs=pyproj.CRS(32643))
    assert_reads(CLEAN, given(CLEAN.rename(lat="y", lon="x")), crs=4326)
    assert_refused("`crs` 'no such' is not understood", given(UTM), crs="no such")
    assert_refused("another CRS.*drop `crs`", given(in_units("m", 1, epsg=32643)), crs=32644)
    assert_refused("its CRS is projected", given(CLEAN), crs=32643)


def test_latitudes_check_and_replace_projected_coordinates(given):
    assert_refused("curvilinear.*`crs`", given(with_degrees(UTM).drop_vars(["y", "x"])))
    assert_placed(UTM_ENDS, given(with_degrees(UTM).drop_vars(["y", "x"])), crs=32643)
    _, notices = assert_placed(UTM_ENDS, given(with_degrees(in_units("m", 1e3, epsg=32643))))
    assert "the latter place the grid" in notices
    assert_refused("elsewhere than its latitudes", given(with_degrees(in_units("m", 1, epsg=3035))))


def test_transposed_meshgrid(given):
    lon, lat = np.meshgrid(CLEAN["lon"], CLEAN["lat"][::-1], indexing="ij")
    coords = {"time": CLEAN["time"], "LAT": (("a", "b"), lat), "LON": (("a", "b"), lon)}
    data = xr.DataArray(CLEAN.values[:, ::-1].swapaxes(1, 2), coords, ("time", "a", "b"), "pm")
    assert_reads(CLEAN, given(data))


def test_irregular_grids_and_polar_rows(tmp_path):
    stretched = CLEAN.reindex(lon=[60, 66, *CLEAN["lon"].values, 75])
    assert_refused("irregular.*cut out a regular part", save(stretched, tmp_path / "a.nc"))
    assert_reads(CLEAN, stretched.sel(lon=slice(70, 71)))
    globe = cube(1, 46, 4, south=-90, step=4)
    polar = globe.assign_coords(lat=globe["lat"].clip(-89, 89))
    assert_reads(globe[:, 1:-1], polar, "polar rows")


WRF = {
    1: ("+proj=lcc +lat_1=30 +lat_2=60 +lon_0=100 +lat_0=35", 30, (116, 40)),
    2: ("+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=100", -71, (160, -77)),
    3: ("+proj=merc +lat_ts=10 +lon_0=175", 10, (179.95, -17)),
}


def wrf(kind):
    """A nest away from the middle of its parent, and the ends of its grid."""
    text, parallel, centre = WRF[kind]
    projection = pyproj.Proj(f"{text} +R=6370000")
    x, y = projection(*centre)
    x, y = np.meshgrid(x + 4000 * (np.arange(8) - 3.5), y + 4000 * (np.arange(6) - 2.5))
    lon, lat = (np.float32([plane] * 4) for plane in projection(x, y, inverse=True))
    dims = "Time", "south_north", "west_east"
    levels = np.stack([CLEAN, CLEAN + 1], axis=1)
    data = xr.Dataset({"PM2_5_DRY": ((dims[0], "bottom_top", *dims[1:]), levels)})
    data["T2"], data["XLAT"], data["XLONG"] = (dims, CLEAN.values), (dims, lat), (dims, lon)
    data["Times"] = "Time", np.array(CLEAN.indexes["time"].strftime("%Y-%m-%d_%H:%M:%S"), "S")
    data.attrs = {"MAP_PROJ": kind, "TRUELAT1": parallel, "TRUELAT2": 60, "STAND_LON": 100}
    data.attrs |= {"MOAD_CEN_LAT": 35, "CEN_LON": centre[0], "CEN_LAT": centre[1]}
    data.attrs |= {"DX": 4000.0, "DY": 4000.0, "WEST-EAST_GRID_DIMENSION": 9}
    return data, [[plane[0, 0, 0], plane[0, -1, -1]] for plane in (lon, lat)]


@pytest.mark.parametrize("kind", WRF)
def test_wrf_chem(tmp_path, kind):
    data, ends = wrf(kind)
    path = tmp_path / "wrfout_d02_2019-11-01_00_00_00"
    options = {"var": "pm2_5_dry", "select": "bottom_top=1", "atol": 1e-4}
    actual, _ = assert_placed(ends, save(data, path, format="NETCDF3_64BIT").parent, **options)
    np.testing.assert_array_equal(actual["time"], CLEAN["time"])
    assert_placed(ends, save(data.drop_vars(["XLAT", "XLONG"]), path), **options)
    array = data.set_coords(["XLAT", "XLONG", "Times"])["T2"].assign_attrs(data.attrs)
    assert_placed(ends, array, atol=1e-4)


def test_wrf_that_was_cut_or_moves(tmp_path):
    data, ends = wrf(1)
    cut, path = data[["T2", "XLAT", "XLONG"]].isel(west_east=slice(3, None)), tmp_path / "a.nc"
    np.testing.assert_allclose(corners(read(save(cut, path))[0])[:, 1], np.array(ends)[:, 1])
    assert_refused("attributes place 6 x 8", save(cut[["T2"]], path))
    cut["XLAT"][-1] += 0.1
    assert_refused("moving nest", save(cut, path))


@pytest.mark.parametrize(
    ("attrs", "text"),
    [
        (
            {"GDTYP": 6, "P_ALP": 1, "P_BET": 45, "XCENT": -98, "YCENT": 90},
            "stere +lat_0=90 +lat_ts=45",
        ),
        ({"GDTYP": 7, "P_ALP": 20, "P_BET": 0, "XCENT": -98, "YCENT": 0}, "merc +lat_ts=20"),
        (
            {"GDTYP": 2, "P_ALP": 33, "P_BET": 45, "XCENT": -90, "YCENT": 40},
            "lcc +lat_1=33 +lat_2=45",
        ),
    ],
)
def test_ioapi_projections(attrs, text, tmp_path):
    attrs = attrs | {"P_GAM": -98, "XORIG": -1e5, "YORIG": -2e6, "XCELL": 4e3, "YCELL": 4e3}
    flags = [[[2020060, 230000]], [[2020060, 233000]], [[2020061, 0]], [[2020061, 3000]]]
    data = xr.Dataset({"pm": (("TSTEP", "ROW", "COL"), CLEAN.values)}, attrs=attrs | {"NCOLS": 8})
    data["TFLAG"] = ("TSTEP", "VAR", "DATE-TIME"), flags
    projection = pyproj.Proj(f"+proj={text} +lon_0=-98 +R=6370000")
    x, y = projection(attrs["XCENT"], attrs["YCENT"])
    ends = projection(
        x - 1e5 + np.array([2e3, 30e3]), y - 2e6 + np.array([2e3, 22e3]), inverse=True
    )
    actual, _ = assert_placed(ends, save(data, tmp_path / "a.nc"))
    np.testing.assert_array_equal(actual["time"], xr.date_range("2020-02-29T23", None, 4, "30min"))
    assert_refused("attributes place 6 x 8", save(data.isel(COL=slice(1, None)), tmp_path / "b.nc"))


def test_models_on_latitude_and_longitude():
    undated = CLEAN.drop_vars("time")
    attrs = {"GDTYP": 1, "XORIG": 70, "YORIG": 20, "XCELL": 0.1, "YCELL": 0.1}
    assert_reads(undated, xr.DataArray(CLEAN.values, dims=("TSTEP", "ROW", "COL"), attrs=attrs))
    dims = "Time", "south_north", "west_east"
    lon, lat = np.meshgrid(CLEAN["lon"], CLEAN["lat"])
    coords = {"XLAT": (dims[1:], lat), "XLONG": (dims[1:], lon)}
    assert_reads(undated, xr.DataArray(CLEAN.values, coords, dims, attrs={"MAP_PROJ": 6}))


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_root_variable_does_not_win_over_a_group(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    options = {"consolidated": False} if suffix == "zarr" else {}
    for group, data in ((None, CLEAN + 1), ("product", CLEAN.drop_vars(["lat", "lon"]))):
        write = data.to_zarr if suffix == "zarr" else data.to_netcdf
        write(path, group=group, mode="a" if group else "w", **options)
    assert_refused(r"several variables \(/pm, /product/pm\)", path)
    assert_refused(r"several variables \(/pm, /product/pm\)", path, var="pm")
    assert_reads(CLEAN, path, var="product/pm")
    assert_reads(CLEAN + 1, path, var="/pm")


def test_lzf_is_not_called_damage_and_gzip_is_read(tmp_path):
    def write(compression):
        with h5py.File(path := tmp_path / f"{compression}.h5", "w") as file:
            values = CLEAN.values.repeat(50, axis=0)
            data = file.create_dataset("pm", data=values, compression=compression)
            coords = {"time": np.arange(200), "lat": CLEAN["lat"], "lon": CLEAN["lon"]}
            for axis, (name, coord) in enumerate(coords.items()):
                file.create_dataset(name, data=coord).make_scale(name)
                data.dims[axis].attach_scale(file[name])
        return path

    assert_refused("such as LZF: write it again with zlib", write("lzf"))
    assert_reads(CLEAN.drop_vars("time")[np.arange(4).repeat(50)], write("gzip"))


@pytest.mark.filterwarnings("ignore::pm25map.errors.Pm25mapWarning")
def test_crs_in_a_sidecar(tmp_path):
    path = save_tiff(tmp_path / "a.tif", CLEAN.values, None, X[0] - 1500, Y[-1] + 1500, 3000)
    names = {open_raster(path, crs=crs).data.name for crs in (32643, 32644)}
    sidecar = tmp_path / "a.tif.aux.xml"
    sidecar.write_text(f"<PAMDataset><SRS>{pyproj.CRS(32643).to_wkt()}</SRS></PAMDataset>")
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_PAM_ENABLED="NO"):
        assert_placed(UTM_ENDS, tmp_path / "a.*")
    raster = open_raster(path)
    assert {*files_behind(raster)} == {path, sidecar}
    assert ".aux.xml" in describe_input(raster)["CRS"]
    os.utime(sidecar, ns=(0, 0))
    names |= {raster.data.name, open_raster(path).data.name}
    (tmp_path / "a.tif.aux.json").write_text("{}")
    assert len(names | {open_raster(path).data.name}) == 5


def write_tiles(folder, data, corners, west=70):
    for row, column in corners:
        for step in data[:, row : row + 4, column : column + 5]:
            name = f"pm_{str(step['time'].values)[:7]}_r{row}c{column}.tif"
            edges = west + column / 10, 20 + (row + step.shape[0]) / 10
            save_tiff(folder / name, step.values[None], 4326, *edges, 0.1)


@pytest.mark.parametrize("west", [70, 179.5])
def test_tiles_with_a_hole(tmp_path, west):
    expected = cube(west=west + 0.05).copy()
    write_tiles(tmp_path, expected, [(0, 0), (0, 5), (4, 5)], west)
    expected[:, 4:, :5] = np.nan
    assert_reads(expected, tmp_path, "3 tiles of one grid, of which no tile covers 10 cells")
    with pytest.warns(match="3 tiles"):
        assert "40 where there is no tile" in describe_input(open_raster(tmp_path))["Missing"]
    box = (west + 0.3, 20.1, west + 0.7, 20.5)
    assert_reads(expected[:, 1:5, 3:7], tmp_path, "3 tiles", bbox=box)


def test_files_that_are_not_tiles_of_one_record(tmp_path):
    write_tiles(tmp_path, CLEAN, [(0, 0)])
    write_tiles(tmp_path, CLEAN[1:], [(0, 5)])
    assert_refused("tiles with different dates", tmp_path)
    write_tiles(tmp_path, CLEAN, [(0, 4)])
    assert_refused("comes twice", tmp_path)
