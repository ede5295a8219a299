"""Datasets, slices of time, shapely geometries, the accessor and the progress bar."""

import inspect
import json
import re

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from raster_samples import assert_same, cube, grid_of, save, small_map
from samples import assert_same_map, concentrations

import pm25map
import pm25map.accessor
from pm25map import InputError, open_raster, standardize
from pm25map.analyses.compare import ChangeOptions
from pm25map.analyses.compare.analysis import plan_change
from pm25map.record.places import nearest_window
from pm25map.record.record import Record

CUBE = cube()
UTM = grid_of(32643, 700_000, 3_100_000, 10_000, 8, 8)  # around Delhi


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return save(CUBE, tmp_path_factory.mktemp("habits") / "a.nc")


def test_a_datasets_only_series_is_taken_and_none_is_guessed_among_several():
    data = CUBE.to_dataset().assign(height=CUBE[0].drop_vars("time"))
    assert_same(standardize(data), CUBE)
    with pytest.raises(InputError, match=r'several variables \(pm, no2\).*data\["NAME"\]'):
        pm25map.map_dependence(data.assign(no2=2 * CUBE))
    assert_same(standardize(data.assign(no2=2 * CUBE), var="no2"), 2 * CUBE)


def test_a_dataset_gives_the_crs_that_its_variable_alone_lacks():
    coords = {"time": CUBE["time"], "y": UTM.y[:6], "x": UTM.x}
    array = xr.DataArray(CUBE.values, coords, ("time", "y", "x"), attrs={"grid_mapping": "crs"})
    data = xr.Dataset({"pm": array, "crs": ((), 0, {"crs_wkt": UTM.wkt})})
    assert "UTM zone 43N" in standardize(data)["spatial_ref"].attrs["crs_wkt"]
    with pytest.raises(InputError, match=r"crs=.*`standardize` takes"):
        pm25map.map_dependence(data["pm"])


def test_the_file_of_a_dataset_is_never_replaced(tmp_path):
    path = save(concentrations(16, 16), tmp_path / "a.nc")
    with xr.open_dataset(path) as data, pytest.raises(pm25map.OutputError, match="the input"):
        pm25map.map_to_file(data, path, overwrite=True)


@pytest.mark.parametrize(
    "period",
    [
        slice("2019-12", "2020-01"),
        slice("2020", None),
        slice(None, "2019"),
        slice(None),
        slice(pd.Timestamp("2019-12-01"), np.datetime64("2020-01-01")),
    ],
)
def test_a_slice_of_time_keeps_what_xarray_keeps(file, period):
    raster = open_raster(file, time=period)
    assert_same(raster, CUBE.sel(time=period))
    recorded = json.loads(raster.attrs["selection"])["time"]  # as `plot --data` reads it again
    assert_same(open_raster(file, time=recorded), raster)


def test_a_slice_with_a_step_is_refused(file):
    with pytest.raises(InputError, match="`time` cannot skip"):
        open_raster(file, time=slice("2019", "2020", 2))


def test_a_geometry_is_a_box_or_a_mask(file):
    edges = (70.2, 20.2, 70.6, 20.5)
    area, expected = shapely.box(*edges), open_raster(file, bbox=edges)
    assert_same(open_raster(file, bbox=area), expected)
    assert_same(open_raster(file, bbox=geopandas.GeoSeries(area, crs=4326).to_crs(3857)), expected)
    assert open_raster(file, mask=area).count() == expected.count() == 4 * 3 * 4


def test_bare_geometries_are_longitudes_and_latitudes_on_a_projected_grid_too():
    metres = geopandas.GeoSeries(shapely.Point(UTM.x[5], UTM.y[2]), crs=UTM.wkt)
    point, result = metres.to_crs(4326).item(), small_map(UTM)
    assert nearest_window(UTM, point) == nearest_window(UTM, metres) == (2, 5)
    assert pm25map.point_table(result, [point])["range"].item() == 2005
    assert pm25map.polygon_table(result, point.buffer(0.02))["range_median"].item() == 2005
    with pytest.raises(InputError, match=r"longitudes and latitudes.*crs="):
        pm25map.polygon_table(result, metres.item().buffer(2000))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: nearest_window(UTM, shapely.box(77, 28, 78, 29)), "single point"),
        (lambda: nearest_window(UTM, shapely.Point()), "empty"),
        (lambda: nearest_window(UTM, pd.Series({"geometry": shapely.Point(7, 8)})), "lost its CRS"),
        (lambda: nearest_window(UTM, 77), "not a place"),
        (lambda: pm25map.polygon_table(small_map(UTM), shapely.Point(77, 28)), "no polygons"),
        (lambda: pm25map.polygon_table(small_map(UTM), (77, 28, 78, 29)), "tuple cannot be read"),
    ],
)
def test_the_wrong_kind_of_geometry_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_the_accessor_a_dataset_and_a_progress_bar_change_no_value(capsys):
    raster, region = concentrations(17, 18), shapely.box(70, 20, 70.9, 21)
    expected = pm25map.map_dependence(raster, region=region).compute()
    assert expected["range"].count() == 4 and not capsys.readouterr().err
    found = raster.to_dataset(name="pm").pm25.map_dependence(region=region, progress=True)
    assert not found.chunks and "Mapping: 100%" in capsys.readouterr().err
    assert_same_map(found, expected)
    assert found.attrs["region"] == "polygons"


def test_a_footprint_at_a_point_and_periods_as_slices():
    raster = concentrations(5, 5)
    raster[:, 0, 0] = np.nan
    with pytest.raises(InputError, match=r"cell at 70 20 .* at=\(70.1, 20\)"):
        pm25map.footprint(raster, shapely.Point(70, 20))
    for periods in (
        [slice(None, "2004"), slice("2005", None)],
        [(2000, 2004), slice("2005", None)],
    ):
        attrs = plan_change(Record.of(raster), ChangeOptions(periods, 4)).attrs
        assert attrs["first_period"] == "2000-01 to 2004-12"
        assert attrs["second_period"] == "2005-01 to 2009-12"


def test_the_accessor_has_every_function_of_one_raster_or_map():
    functions = [f for name in pm25map.__all__ if inspect.isfunction(f := getattr(pm25map, name))]
    firsts = {f.__name__: next(iter(inspect.signature(f).parameters.values())) for f in functions}
    kinds = re.compile("Dataset|RasterLike|MapLike")
    expected = {name for name, first in firsts.items() if kinds.search(str(first.annotation))}
    assert {*dir(CUBE.pm25)} == expected - {"plot_windows"}
    assert "raster" not in inspect.signature(CUBE.pm25.levels).parameters


def test_the_accessor_hides_no_variable_of_its_name():
    data = CUBE.to_dataset(name="pm25")
    xr.testing.assert_equal(data.pm25, CUBE)
    data["pm25"] = 2 * CUBE
    assert_same(data.pm25.pm25.standardize(), 2 * CUBE)
