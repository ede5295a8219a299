"""What any product may bring: names, encodings, seams, calendars and damage."""

import itertools

import numpy as np
import pyproj
import pytest
import xarray as xr
from raster_samples import assert_refused, assert_same, cube, save, save_months, save_tiff

from pm25map.errors import InputError, Pm25mapWarning
from pm25map.raster.grid import Grid
from pm25map.raster.reading import open_raster

pytestmark = pytest.mark.filterwarnings("error::pm25map.errors.Pm25mapWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.nc"


@pytest.mark.parametrize("order", list(itertools.permutations(["TIME", "Latitude", "LON"])))
def test_any_names_order_and_direction(path, order):
    data = cube()[::-1, ::-1, ::-1].rename(time="TIME", lat="Latitude", lon="LON")
    save(data.expand_dims(lev=[1000]).transpose(order[0], "lev", *order[1:]), path)
    assert_same(open_raster(path), cube())
    assert_same(open_raster(path, bbox=(70.2, 20.1, 70.7, 20.4)), cube()[:, 1:4, 2:7])


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4", 2, 3])
def test_formats_in_an_awkward_folder(tmp_path, kind):
    folder = tmp_path / "données [é] 1"
    folder.mkdir()
    if kind in (2, 3):
        cube().to_zarr(path := folder / "a b.zarr", zarr_format=kind, consolidated=False)
    else:
        path = save(cube(), folder / "a b.nc", format=kind)
    assert_same(open_raster(path), cube())
    assert_same(open_raster([folder]), cube())


def test_jitter_is_snapped_and_another_grid_refused(tmp_path):
    data, rng = cube(), np.random.default_rng(1)
    for step in range(4):
        lon = (data["lon"] + rng.uniform(-2e-5, 2e-5, 8)).astype("f4")
        save(data[[step]].assign_coords(lon=lon), tmp_path / f"part{step}.nc")
    assert_same(open_raster(tmp_path), data)
    save(data[[0]].assign_coords(lon=data["lon"] + 0.05), tmp_path / "part0.nc")
    assert_refused("part0.nc is on another grid", tmp_path)


def test_files_may_differ_in_direction(tmp_path):
    save(cube()[:2], tmp_path / "a.nc")
    save(cube()[2:, ::-1].transpose(), tmp_path / "b.nc")
    assert_same(open_raster(tmp_path, bbox=(70, 20, 70.5, 20.3)), cube()[:, :3, :5])


@pytest.mark.parametrize("first", [0.5, -179.5])
@pytest.mark.parametrize(
    ("west", "east", "start"), [(-4, 3, -4), (356, 3, -4), (176, -177, 176), (176, 183, 176)]
)
def test_box_across_a_seam(path, first, west, east, start):
    data = cube(1, 2, 360, west=first, step=1)
    data[:] = data["lon"] % 360
    actual = open_raster(save(data, path), bbox=(west, 0, east, 90))
    np.testing.assert_array_equal(actual["lon"], start + 0.5 + np.arange(7))
    np.testing.assert_array_equal(actual[0, 0], actual["lon"] % 360)


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize(("west", "low"), [(-3.5, 0), (176.5, -180)])
def test_region_stored_across_a_seam(path, sort, west, low):
    clean = cube(west=west, step=1)
    data = clean.assign_coords(lon=(clean["lon"] - low) % 360 + low)
    assert_same(open_raster(save(data.sortby("lon") if sort else data, path)), clean)


def test_repeated_meridian_is_dropped(path):
    actual = open_raster(save(cube(1, 2, 37, west=0, step=10), path))
    np.testing.assert_array_equal(actual["lon"], np.arange(-180, 180, 10))


def test_no_false_seam(path):
    save(cube(1, 2, 341, west=-170, step=1), path)
    assert_refused("two separate pieces", path, bbox=(160, 0, -160, 90))


def test_a_scale_per_file_keeps_ties(tmp_path):
    data = cube()
    data[1:] = data[0]
    for step, scale in enumerate([np.float32(0.1), np.float32(0.01), 0.05, 0.1]):
        packed = {"dtype": "i2", "scale_factor": scale, "add_offset": step, "_FillValue": -32767}
        save(data[[step]], tmp_path / f"{step}.nc", encoding={"pm": packed})
    actual = open_raster(tmp_path)
    assert_same(actual, data)
    assert not {"scale_factor", "_FillValue", "dtype"} & {*actual.encoding, *actual.attrs}


@pytest.mark.parametrize("values", [1 + 1e-12 * np.arange(4), 2**30 + np.arange(4, dtype="i4")])
def test_close_values_stay_apart(path, values):
    data = cube().copy(data=np.broadcast_to(values[:, None, None], (4, 6, 8)))
    np.testing.assert_array_equal(open_raster(save(data, path))[:, 0, 0], values)


def test_float64_file_ties_with_float32_files(tmp_path):
    save(cube()[:2], tmp_path / "a.nc")
    save(cube()[2:].astype("f8").round(1), tmp_path / "b.nc")
    assert_same(open_raster(tmp_path), cube())


def test_negative_values_are_data(path):
    data = -30 * cube()
    data[0, 3, 3] = -1
    assert_same(open_raster(save(data.where(data != -999), path)), data.where(data != -999))


@pytest.mark.parametrize("fill", [-9999, 1e20, 9.96921e36, -3.4028235e38, np.inf])
def test_fill_value_that_appears_late(path, fill):
    data, expected = cube(), cube()
    data[3, 4, 4], expected[3, 4, 4] = fill, np.nan
    with pytest.warns(Pm25mapWarning, match="not declared as a fill value"):
        assert_same(open_raster(save(data, path)).compute(), expected)


def test_different_units(tmp_path):
    save(cube()[:2].assign_attrs(units="ug/m3"), tmp_path / "a.nc")
    save(cube()[2:].assign_attrs(units="µg m-3"), tmp_path / "b.nc")
    assert_same(open_raster(tmp_path), cube())
    save(cube()[2:].assign_attrs(units="kg m-3"), tmp_path / "b.nc")
    assert_refused("different units.*kg m-3 in b.nc", tmp_path)


def test_months_since(path):
    time = ("time", np.arange(10, 14), {"units": "months since 2019-01-01"})
    assert_same(open_raster(save(cube().assign_coords(time=time), path)), cube())


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
def test_other_calendars(path, calendar):
    time = xr.date_range("2019-11-01", periods=4, freq="MS", calendar=calendar, use_cftime=True)
    data = cube().assign_coords(time=time)
    actual = open_raster(save(data, path), time=("2019-12", "2020-01"))
    assert_same(actual, data[1:3])
    assert actual["time"].dt.calendar == calendar


def test_time_bounds_are_whole_periods(path):
    data = cube().assign_coords(time=cube()["time"] + np.timedelta64(14 * 24 + 6, "h"))
    save(data, path)
    assert_same(open_raster(path, time=("2019", "2019")), data[:2])
    assert_same(open_raster(path, time=("2019-11-16", "2020-01-15")), data[1:3])
    assert_refused("No step.*2019-11-15", path, time=("2021", "2022"))
    assert_refused("2020-13 is not a date", path, time=("2019", "2020-13"))


def test_gaps_are_reported_and_duplicates_refused(path):
    with pytest.warns(Pm25mapWarning, match="2 steps absent, after 2020-01"):
        assert open_raster(save(cube(8)[[0, 1, 2, 5, 6, 7]], path)).sizes["time"] == 6
    assert_refused("2019-12-01 comes twice, in data.nc", save(cube()[[0, 1, 1, 2]], path))


def test_placeholder_dates_give_way_to_names(tmp_path):
    data = cube()
    for step, date in enumerate(data.indexes["time"]):
        save(data[[step]].assign_coords(time=data["time"][:1]), tmp_path / f"pm_{date:%Y%m}.nc")
    with pytest.warns(Pm25mapWarning, match="dates in their names"):
        assert_same(open_raster(tmp_path), data)


def test_without_dates(tmp_path):
    data = cube(12).drop_vars("time")
    for step in range(12):
        save(data[step], tmp_path / f"step{step}.nc")
    with pytest.warns(Pm25mapWarning, match="order of their names"):
        assert_same(open_raster(tmp_path), data)
    assert_refused("no dates.*drop `time`", tmp_path, time=("2019", "2020"))
    save(data[0], tmp_path / "step_201901.nc")
    assert_refused("step0.nc has no date, but step_201901.nc has", tmp_path)


def test_step_numbers_are_not_dates(path):
    data = cube().drop_vars("time")
    assert_same(open_raster(save(data.assign_coords(time=np.arange(4)), path)), data)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4", "tif"])
def test_truncated_file(tmp_path, kind):
    paths = save_months(cube(), tmp_path, "pm{:%Y%m}.nc", format=kind.replace("tif", "NETCDF4"))
    if kind == "tif":
        save_tiff(paths[2], cube(1).values, 4326, 70, 20.6, 0.1)
    paths[2].write_bytes(paths[2].read_bytes()[:-24])
    assert_refused("pm202001.nc: it is truncated", tmp_path)


@pytest.mark.parametrize(("content", "cause"), [(b"", "empty"), (b"<html>", "not NetCDF")])
def test_empty_or_foreign_file(tmp_path, content, cause):
    save_months(cube(), tmp_path, "pm{:%Y%m}.nc")[2].write_bytes(content)
    assert_refused(f"pm202001.nc: it is {cause}", tmp_path)


def test_file_that_vanishes_before_reading(path):
    lazy = open_raster(save(cube(), path))
    path.unlink()
    with pytest.raises(InputError, match=r"data\.nc: it cannot be opened"):
        lazy.compute()


def test_nothing_to_read(tmp_path):
    assert_refused("absent.nc does not exist", tmp_path / "absent.nc")
    assert_refused("holds no .nc", tmp_path)
    assert_refused("no grid was found", save(xr.Dataset({"a": ("n", [1, 2])}), tmp_path / "a.nc"))


def test_grids_that_cannot_be_mapped(path):
    assert_refused(
        "data.nc: the grid is irregular.*nearest neighbour", save(cube()[:, [0, 1, 2, 4]], path)
    )
    lat, lon = ((("y", "x"), values) for values in np.indices((6, 8)) + np.eye(6, 8))
    curved = xr.DataArray(cube().values, {"lat": lat, "lon": lon}, ("time", "y", "x"), "pm")
    assert_refused("curvilinear.*nearest neighbour", save(curved, path))
    assert_refused("no CRS", save(cube().rename(lat="y", lon="x"), path))
    assert_refused("dimension lev of 2", save(cube().expand_dims(lev=[1, 2]), path))
    assert_refused("dimension lev of 2", save(cube()[0].expand_dims(lev=[1, 2]), path))


def test_boxes_that_cannot_be_used(path):
    save(cube(), path)
    assert_refused("holds no cell.*W S E N 70 20 70.8 20.6", path, bbox=(20, 70, 21, 71))
    assert_refused("not a box", path, bbox=(70, 21, 71, 20))


def test_projected_coordinates_in_kilometres(path):
    data = cube().rename(lat="y", lon="x").assign_attrs(grid_mapping="projection")
    data = data.assign_coords(
        y=("y", 2000.0 + np.arange(6), {"units": "km"}),
        x=("x", 500.0 + np.arange(8), {"units": "km"}),
    )
    mapping = {k: v for k, v in pyproj.CRS(32643).to_cf().items() if k != "crs_wkt"}
    save(data.to_dataset().assign(projection=((), 0, mapping)), path)
    grid = Grid.of(open_raster(path, bbox=(502e3, 0, 504e3, 3e6)))
    assert grid.x.tolist() == [502e3, 503e3, 504e3]
    np.testing.assert_allclose(grid.cell_size_km(grid.y, grid.x), 1, rtol=1e-3)


def test_fixed_field_beside_the_series(path):
    save(xr.Dataset({"area": cube()[0].drop_vars("time"), "pm": cube()}), path)
    assert_same(open_raster(path), cube())
