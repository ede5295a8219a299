"""Each refusal of a list of stations or of an array names a remedy that gives the right values."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from pm25map import InputError, open_monitors
from pm25map.monitors.arrays import clean_monitors
from pm25map.monitors.inputs import open_inputs
from pm25map.monitors.stations import read_stations

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
DAYS = pd.date_range("2020-01-01", periods=3)
TABLE = pd.DataFrame({"date": DAYS, "A": [12.0, 15, 9]})
STATIONS = pd.DataFrame({"id": ["A"], "lon": [-77.25], "lat": [28.5]})
CLEAN = "id,lon,lat|A,-77.25,28.5"
UTM_18 = "EPSG:32618"


def assert_right(monitors):
    assert monitors.sel(site="A").values.tolist() == [12, 15, 9]
    assert (monitors["lon"].item(), monitors["lat"].item()) == (-77.25, 28.5)
    assert (monitors["time"] == DAYS).all()


def written(path, text, encoding="utf-8"):
    path.write_text(text.replace("|", "\n"), encoding)
    return path


@pytest.mark.parametrize(
    ("text", "remedy", "mended"),
    [
        ("id,lon,lat", "add a row for each", CLEAN),
        ("id,a,b|A,-77.25,28.5", "call two columns longitude and latitude", CLEAN),
        ("id,lon,long,lat|A,-77.25,3,28.5", "remove or rename one", "id,lon,n,lat|A,-77.25,3,28.5"),
        ("id,lon,lat|A,,", "fill them in", CLEAN),
        ("id,lon,lat|A,28.5,-177.25", "mend swapped columns", CLEAN),
        ("id,lon W,lat|A,77.25,28.5", "use signs, and rename it", CLEAN),
        ("id,lon,lat|A,77 75 W,28.5", "is no angle: write it as", "id,lon,lat|A,77°15'W,28°30'N"),
        ('id,lon,lat|"A,-77.25,28.5', "close or remove it", 'id,lon,lat|"A",-77.25,28.5'),
        (f"{CLEAN},x", "name every column", "id,lon,lat,note|A,-77.25,28.5,x"),
        ("id lon lat|A -77.25 28.5|B C 1 2", "separate them with commas", f"{CLEAN}|B C,1,2"),
        ("id,lon,lat|Z,-77.25,28.5", "give these ids a column", "id,lon,lat,n|Z,-77.25,28.5,A"),
        (f"{CLEAN}|A,70,20", "give it one place", CLEAN),
    ],
)
def test_a_mended_list_of_stations_places_the_sites(text, remedy, mended, tmp_path):
    with pytest.raises(InputError, match=remedy):
        open_monitors(TABLE, written(tmp_path / "s.csv", text))
    assert_right(open_monitors(TABLE, written(tmp_path / "s.csv", mended)))


def test_a_list_is_read_once_it_exists_and_is_saved_as_a_unicode_table(tmp_path):
    text, path = "id,lon,lat,name|A,-77.25,28.5,Köln", tmp_path / "s.csv"
    shapes = geopandas.GeoDataFrame({"id": ["A"]}, geometry=[shapely.box(-78, 28, -76.5, 29)])
    for stations, remedy in [
        (tmp_path / "absent.csv", "check the path"),
        (written(path, text, "cp1252"), "save it as CSV UTF-8"),
        (written(tmp_path / "s.doc", "stations"), "give a CSV, Excel or vector file"),
        (7, "give a DataFrame or a file"),
        (shapes, "give points"),
        (points := shapes.assign(geometry=shapes.centroid), "assign one"),
    ]:
        with pytest.raises(InputError, match=remedy):
            read_stations(stations)
    for stations in written(path, text), STATIONS, points.set_crs(4326):
        assert_right(open_monitors(TABLE, stations))


@pytest.mark.parametrize(
    ("text", "remedy", "mended", "x"),
    [
        ('x,y|"512,300",3100000', "without a comma", "x,y|512300,3100000", 512300),
        ("x,y|512 km,3100000", "write it as 512300.5", "x,y|512000,3100000", 512000),
        ("x,y|-77.25,28.5", "call the columns longitude and latitude", CLEAN, -77.25),
    ],
)
def test_mended_stations_of_a_projected_map_have_their_places(text, remedy, mended, x, tmp_path):
    with pytest.raises(InputError, match=remedy):
        read_stations(written(tmp_path / "s.csv", text), UTM_18)
    assert read_stations(written(tmp_path / "s.csv", mended), UTM_18).geometry.x.item() == x


@pytest.mark.parametrize(
    ("spoil", "remedy", "mend"),
    [
        (lambda a: a.drop_vars("lon"), "give the coordinates", {"lon": ("site", [-77.25])}),
        (lambda a: a.assign_coords(lat=("site", [np.nan])), "give them", {"lat": ("site", [28.5])}),
        (lambda a: a.assign_coords(time=[1, 2, 3]), "mend that coordinate", {"time": DAYS}),
        (lambda a: a[:, [0, 0]], "its own id", lambda a: a.assign_coords(site=["A", "B"])[:, :1]),
        (lambda a: a.expand_dims("level"), "select or rename", lambda a: a.isel(level=0)),
        (lambda a: xr.Dataset({"pm25": a, "pm10": 2 * a}), "pick one", lambda ds: ds["pm25"]),
    ],
)
def test_a_mended_array_is_taken(spoil, remedy, mend):
    spoiled = spoil(open_monitors(TABLE, STATIONS))
    with pytest.raises(InputError, match=remedy):
        clean_monitors(spoiled)
    assert_right(clean_monitors(mend(spoiled) if callable(mend) else spoiled.assign_coords(mend)))


def test_an_option_for_rasters_is_refused_until_it_is_dropped(tmp_path):
    TABLE.to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match="is for rasters, not for monitors: drop it"):
        open_inputs([path], {"sites": STATIONS, "coarsen": 2})
    assert_right(open_inputs([path], {"sites": STATIONS}))


def test_units_in_the_running_text_of_a_title_are_not_passed_over(tmp_path):
    rows = "date,A|2020-01-01,0.012|2020-01-02,0.015|2020-01-03,0.009"
    path = written(tmp_path / "t.csv", f"Daily dust in mg/m3|{rows}")
    with pytest.raises(InputError, match=r"title of t.csv mentions mg/m3.*units"):
        open_monitors(path, STATIONS)
    assert_right(open_monitors(path, STATIONS, units="mg/m3").round(3))
    path = written(path, f"Dust in µg/m³ and CO in mg/m³|{TABLE.to_csv(index=False)}")
    assert_right(open_monitors(path, STATIONS))
