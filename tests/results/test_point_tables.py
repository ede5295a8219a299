"""The table per station, and the files that stations come in."""

import climates
import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
from raster_samples import grid_of, small_map
from samples import assert_refused, run

import pm25map
from pm25map import Flag, InputError, point_table, write_geotiffs, write_map
from pm25map.errors import Pm25mapWarning
from pm25map.monitors.stations import read_stations
from pm25map.raster.grid import Grid

CLEAN = "code,name,lat,lon\n007,Pondichéry,21.5,72.25\n012,Goa,-3.75,-70.5\n"
EARTH = pyproj.Geod(ellps="WGS84")


def holed(grid):
    ds = small_map(grid)
    hole = (np.arange(grid.shape[0])[:, None] > 1) & (np.arange(grid.shape[1]) > 2)
    return ds.where(~hole).assign(flag=ds["flag"].where(~hole, Flag.NOT_ENOUGH_LAND.value))


@pytest.mark.parametrize(
    "place", [(4326, 70, 20, 0.5), (4326, 178, 60, 0.5), (32643, 5e5, 2e6, 1e4)]
)
def test_values_are_gdals_and_distances_the_least_of_all(tmp_path, place):
    ds, (crs, west, south, step) = holed(grid_of(*place, 6, 8)), place
    x, y = np.array([[west], [south]]) + step * np.random.default_rng(0).uniform(-2, 10, (2, 80))
    if crs == 4326:  # on the corners of pixels too
        x[:30], y[:30] = np.round(x[:30] * 2) / 2, np.round(y[:30] * 2) / 2
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    lon, lat = to_degrees(x, y)
    table = point_table(ds, pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat}))
    with rasterio.open(write_geotiffs(ds[["range"]], tmp_path)[0]) as file:
        expected = np.ravel(list(file.sample(zip(x, y, strict=True))))
    np.testing.assert_array_equal(table["range"], expected)
    assert 5 < np.isfinite(expected).sum() < 70
    grid, (rows, columns) = Grid.of(ds), np.nonzero(ds["range"].notnull().values)
    centres = to_degrees(grid.x[columns], grid.y[rows])
    for *at, value, km in zip(lon, lat, expected, table["nearest_km"], strict=True):
        least = EARTH.inv(*(np.full(rows.size, v) for v in at), *centres)[2].min() / 1000
        assert km == pytest.approx(0 if np.isfinite(value) else least, abs=1e-3)


def test_each_station_without_a_value_has_its_reason():
    ds = holed(grid_of(4326, 70, 20, 1, 4, 6))
    points = [*shapely.points([(70.5, 21.5), (70.5, 20.5), (75.5, 23.5), (10, 10)]), None]
    stations = geopandas.GeoDataFrame({"Range": [*"abcde"]}, geometry=points, crs=4326).to_crs(3857)
    table = point_table(ds, stations)
    states = [status.partition(":")[0] for status in table["pixel_status"]]
    assert states == ["estimated", "doubtful", "no estimate", "outside the map", "no coordinates"]
    assert "too few" in table["pixel_status"][2] and table["Range_input"].tolist() == [*"abcde"]
    np.testing.assert_array_equal(table["range"], [1000, 0, np.nan, np.nan, np.nan])
    bare = point_table(ds[["range"]].rename(range="high"), stations)
    assert bare["pixel_status"][:3].tolist() == ["estimated", "estimated", "no estimate"]
    assert bare.attrs["columns"] == {"high": "Range (km)"}
    with pytest.warns(Pm25mapWarning, match="swapped"):
        point_table(ds, pd.DataFrame({"lat": [70.5], "lon": [21.5]}))


def assert_clean(table):
    assert table.iloc[:, :2].to_numpy().tolist() == [["007", "Pondichéry"], ["012", "Goa"]]
    assert shapely.get_coordinates(table.geometry).tolist() == [[72.25, 21.5], [-70.5, -3.75]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        "sep=;\r\n" + CLEAN.replace(",", ";").replace(".", ",").replace("\n", ";\r\n"),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", " | ").replace("\n", "\r"),
        '"Sites, with lat and lon\n\n' + CLEAN + ",,,\n",
        CLEAN.replace("lat,lon\n", "SiteLatitude,LONGITUDE (°E)\n,,degrees_north,degrees_east\n"),
        CLEAN.replace("21.5,72.25", "21°30'N,E 72 15 0").replace(
            "-3.75,-70.5", "3.75 S,\u221270.5"
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_tables_as_people_save_them(tmp_path, content):
    (path := tmp_path / "s.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    assert_clean(read_stations(path))


def test_a_workbook_with_a_cover_sheet_and_a_title(tmp_path):
    rows = [["Sites"], [], ["code", "name", "Lat", "Long"], ["007", "Pondichéry", 21.5, "72,25"]]
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("sites")
    for row in [*rows, ["012", "Goa", -3.75, -70.5]]:
        sheet.append(row)
    book.save(tmp_path / "s.xlsx")
    assert_clean(read_stations(tmp_path / "s.xlsx"))


def test_a_code_page_is_refused_and_the_remedy_works(tmp_path):
    (path := tmp_path / "s.csv").write_text(CLEAN, "cp1252")
    with pytest.raises(InputError, match="not UTF-8: save it as CSV UTF-8"):
        read_stations(path)
    path.write_text(CLEAN, "utf-8-sig")
    assert_clean(read_stations(path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,a,b\nx,1,2", "call two columns longitude and latitude"),
        ("lat,lon\n", "no stations"),
        ("lat,lon\n21,5,72,25", "row 2 has more cells"),
        ("Sites\nlat,lon\n1,2\nabout 3,4", "row 4: the latitude 'about 3' is no angle"),
        ("lat,lon\n116.4,39.9", "swapped"),
        ("lat,lon\n21.5E,72N", "no angle"),
        ("lat,lon\n21 75,72", "no angle"),
        ("lat,Longitude (W)\n40,74", "may be west"),
        ("lat,latitude,lon\n1,2,3", "latitude twice"),
        ('name,lat,lon\n"a,1,2\nb,3,4', "row 2 has a stray quote"),
        ("name lat lon\nNew Delhi 28 77", "one word for each column"),
        ("x,y\n77.2,28.6", "may be degrees"),
        ("x;y\n500,000;2000000", "decimal comma or thousands"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, text, message):
    (path := tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_stations(path, pyproj.CRS(32643).to_wkt())


def test_the_command_writes_both_formats_and_spares_its_input(tmp_path):
    path = write_map(holed(grid_of(4326, 70, 20, 1, 4, 6))[["range", "flag"]], tmp_path / "map.nc")
    (stations := tmp_path / "points.csv").write_text(CLEAN.replace("Goa", "=1+1"), "utf-8")
    command = ("export", path, "--points", stations, "--overwrite", "-o")
    assert_refused(run(*command, tmp_path, "--table-format", "csv"), "is the input")
    assert "points.csv" in run(*command, tmp_path / "out", "--table-format", "csv").output
    _, first, second = (tmp_path / "out" / "points.csv").read_text("utf-8-sig").splitlines()
    assert first == '"Pondichéry","estimated",0,1002,"007",21.5,72.25'
    assert second.startswith('"\'=1+1","outside the map",')
    run(*command, tmp_path / "out")
    again = point_table(path, tmp_path / "out" / "points.gpkg")
    np.testing.assert_array_equal(again[["range", "range_input"]].T, [[1002, np.nan]] * 2)


def test_the_table_of_a_standard_dates_its_forecast_and_keeps_the_observed_years():
    raster = climates.record(3, 3, 72)
    station = shapely.Point(70.1, 20.1)
    row = pm25map.point_table(pm25map.standard(raster, 40), station).iloc[0]
    assert row["forecast_year"] == 2006
    for year, months in raster[:, 1, 1].groupby("time.year"):
        mean = months.weighted(months["time"].dt.days_in_month).mean().item()
        assert row[f"annual_mean_observed_{year}"] == pytest.approx(mean, rel=0.01)
        assert row[f"above_{year}"] == (mean > 40)
