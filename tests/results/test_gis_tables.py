"""The table per polygon."""

import sqlite3
from contextlib import closing

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from click.testing import CliRunner
from raster_samples import grid_of, small_map

from pm25map.cli import main
from pm25map.errors import InputError
from pm25map.io.results.map_tables import polygon_table
from pm25map.io.results.maps import write_map
from pm25map.io.results.tables import write_table

NAMES = ["=1+1", 'Tamil "Nādu", south', "-far"]


@pytest.fixture
def ds():
    ds = small_map(grid_of(4326, 70, 20, 1, 4, 6))
    ds["flag"][3], ds["range"][3] = 1, np.nan
    return ds


@pytest.fixture
def provinces():
    shapes = [shapely.box(70, 20, 72, 24), shapely.box(71, 21, 75, 22), shapely.box(0, 0, 1, 1)]
    columns = {"name": NAMES, "code": ["007", "1E5", None], "fid": list("aab"), "Windows": [-1] * 3}
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=4326, index=[5, 5, 2]).to_crs(3857)


def test_summaries_by_hand(ds, provinces):
    table = polygon_table(ds, provinces)
    expected = {
        "windows": [8, 4, 0],
        "windows_estimated": [6, 4, 0],
        "share_flagged": [1 / 3, 0, np.nan],
        "range_median": [1000.5, 1002.5, np.nan],
        "range_iqr": [1750.25 - 250.75, 1.5, np.nan],
        "azimuth_mean": [5, 5, np.nan],  # between 170 and 20, through north
        "Windows_input": [-1, -1, -1],
    }
    np.testing.assert_allclose(table[list(expected)].T, list(expected.values()))
    assert table["azimuth_sd"].iloc[0] == pytest.approx(15, abs=0.5)
    assert table.geometry.equals(provinces.geometry)


def test_polygons_that_miss_the_map(ds, provinces):
    with pytest.raises(InputError, match="No window"):
        polygon_table(ds, provinces[2:])


def test_geopackage_keeps_text(tmp_path, ds, provinces):
    found = geopandas.read_file(write_table(polygon_table(ds, provinces), tmp_path / "t.gpkg"))
    assert (found["name"].tolist(), found["fid"].tolist()) == (NAMES, list("aab"))
    assert (found["code"][0], found.crs.to_epsg()) == ("007", 3857)
    with closing(sqlite3.connect(tmp_path / "t.gpkg")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (10200,)


def test_csv_from_the_command_line(tmp_path, ds, provinces):
    provinces.drop(columns="fid").to_file(shapes := tmp_path / "provinces.gpkg")
    command = ["export", write_map(ds, tmp_path / "map.nc"), "-o", tmp_path, "--polygons", shapes]
    result = CliRunner().invoke(main, [*map(str, command), "--table-format", "csv"])
    assert "polygons.csv" in result.output
    found = pd.read_csv(tmp_path / "polygons.csv")
    assert found["name"].tolist() == ["'=1+1", NAMES[1], "'-far"]
    np.testing.assert_array_equal(found["range_median"], [1000.5, 1002.5, np.nan])
    assert list(found)[:2] == ["name", "windows"]
    assert '"007",-1\n' in (tmp_path / "polygons.csv").read_text("utf-8")
