"""`extract`, against plain means."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from samples import assert_refused, run

import pm25map

SIZE = 0.1  # degrees


def raster_of(times, rows=70, columns=9, seed=0):
    """It has more rows than one block of cells, with gaps, and sea in the south-west."""
    rng = np.random.default_rng(seed)
    values = rng.gamma(4, 10, (len(times), rows, columns)).astype(np.float32)
    values[rng.random(values.shape) < 0.1] = np.nan
    values[:, :2, :2] = np.nan
    coords = {"time": times, "lat": 40 + SIZE * (np.arange(rows) + 0.5)}
    coords["lon"] = 70 + SIZE * (np.arange(columns) + 0.5)
    return xr.DataArray(values, coords, name="pm25", attrs={"units": "ug m-3"})


MONTHS = raster_of(pd.date_range("2001-07", periods=30, freq="MS"))
DAYS = raster_of(pd.date_range("2004-01-11", "2004-04-30"))
BOX = shapely.box(70.3, 45, 70.65, 47)
"""Rows 50 to 69, columns 3 to 5, and half of column 6."""


def box_weights(raster):
    shares = np.zeros(raster.shape[1:])
    shares[50:, 3:6], shares[50:, 6] = 1, 0.5
    return shares * np.cos(np.radians(raster["lat"].values))[:, None]


@pytest.mark.parametrize(
    ("raster", "per", "unit"),
    [(MONTHS, "step", "M"), (MONTHS, "year", "Y"), (DAYS, "month", "M"), (DAYS, "step", "D")],
)
def test_a_region_has_the_plain_weighted_mean(raster, per, unit):
    table, weights = pm25map.extract(raster, polygons=BOX, per=per), box_weights(raster)
    periods = raster["time"].values.astype(f"datetime64[{unit}]")
    np.testing.assert_array_equal(table["time"], np.unique(periods))
    for period, row in zip(np.unique(periods), table.itertuples(), strict=True):
        values = raster.values[periods == period]
        known = np.isfinite(values)
        assert row.mean == pytest.approx(
            np.nansum(values * weights) / (known * weights).sum(), 1e-4
        )
        assert row.max == np.nanmax(values[:, weights > 0])


def test_covered_counts_gaps_absent_steps_and_the_part_beyond_the_grid():
    half_outside = shapely.box(70.6, 41, 71.2, 42)
    years = pm25map.extract(MONTHS.fillna(1), polygons=half_outside, per="year")
    np.testing.assert_allclose(years["covered"], [0.25, 0.5, 0.5], rtol=1e-3)
    months = pm25map.extract(DAYS, points=shapely.Point(70.45, 40.55), per="month")
    days = DAYS[:, 5, 4].resample(time="MS").count().values
    np.testing.assert_allclose(months["covered"], days / [31, 29, 31, 30], atol=1e-5)


def test_a_season_across_the_new_year_is_one_year(tmp_path):
    MONTHS.fillna(1).to_netcdf(tmp_path / "a.nc")
    winters = pm25map.open_raster(tmp_path / "a.nc", season=("Nov", "Feb"))
    table = pm25map.extract(winters, points=shapely.Point(70.45, 40.55), per="year")
    assert table["time"].dt.strftime("%Y-%m").tolist() == ["2001-11", "2002-11", "2003-11"]
    assert table["covered"].tolist() == [1, 1, 0.5]
    assert table["mean"][0] == pytest.approx(MONTHS.fillna(1)[4:8, 5, 4].mean().item())


def test_places_have_their_cells_values_and_keep_their_names_and_order():
    names = ["Note:  <b>007</b>", "At sea", "Far", "North"]
    places = pd.DataFrame({"name": names, "lon": [70.45, 70.05, 9, 70.85]})
    table = pm25map.extract(MONTHS, points=places.assign(lat=[40.55, 40.05, 9, 46.95]))
    by_place = table.set_index("place")
    assert table["place"].unique().tolist() == names
    np.testing.assert_array_equal(by_place.loc[names[0], "mean"], MONTHS[:, 5, 4])
    np.testing.assert_array_equal(by_place.loc["North", "max"], MONTHS[:, 69, 8])
    for name, status in (("At sea", "no cell with values"), ("Far", "outside the data")):
        rows = by_place.loc[name]
        assert rows["mean"].isna().all() and {*rows["covered"], *rows["status"]} == {0, status}
    assert "2 of the 4 places have no values." in pm25map.describe_map(table)


def test_a_place_without_coordinates_says_so():
    places = pd.DataFrame({"name": ["Known", "Unknown"], "lon": 70.45, "lat": [40.55, None]})
    with pytest.warns(pm25map.Pm25mapWarning, match="without coordinates"):
        table = pm25map.extract(MONTHS[:1], points=places)
    assert table["status"].tolist() == ["counted", "no coordinates"]


def test_the_table_keeps_the_datas_units_and_the_summary_has_micrograms():
    in_kilograms = (MONTHS * 1e-9).assign_attrs(units="kg m-3")
    in_latex = MONTHS.assign_attrs(units=r"[\mug/m^3]")
    tables = [pm25map.extract(raster, polygons=BOX) for raster in (in_kilograms, in_latex)]
    assert [table["units"][0] for table in tables] == ["kg m-3", "µg/m³"]
    np.testing.assert_allclose(tables[0]["mean"], tables[1]["mean"] * 1e-9, rtol=1e-5)
    assert pm25map.describe_map(tables[0]) == pm25map.describe_map(tables[1])


def test_cells_count_by_their_people():
    people = xr.ones_like(MONTHS[0].drop_vars("time")).drop_attrs().rename("people")
    people[60:] = 100
    table = pm25map.extract(MONTHS, polygons=shapely.box(70.3, 45, 70.7, 47), population=people)
    expected = MONTHS[:, 50:, 3:7].weighted(people[50:, 3:7]).mean(["lat", "lon"])
    np.testing.assert_allclose(table["mean"], expected, rtol=1e-4)


@pytest.mark.parametrize(("name", "read"), [("t.csv", pd.read_csv), ("t.parquet", pd.read_parquet)])
def test_the_command_writes_the_same_table(tmp_path, name, read):
    MONTHS.to_netcdf(data := tmp_path / "a.nc")
    regions = geopandas.GeoDataFrame({"region": ["Pondichéry, UT"]}, geometry=[BOX], crs=4326)
    regions.to_file(polygons := tmp_path / "regions.gpkg")
    done = run("extract", data, "--polygons", polygons, "--per", "year", "-o", tmp_path / name)
    stored, expected = read(tmp_path / name), pm25map.extract(MONTHS, polygons=BOX, per="year")
    assert "Pondichéry, UT" in done.output and {*stored["region"]} == {"Pondichéry, UT"}
    assert pd.to_datetime(stored["time"]).tolist() == expected["time"].tolist()
    np.testing.assert_allclose(stored[["mean", "max"]], expected[["mean", "max"]], rtol=1e-6)


def test_refusals(tmp_path):
    years = raster_of(pd.date_range("2001", periods=5, freq="YS"))
    with pytest.raises(pm25map.InputError, match='per="step"'):
        pm25map.extract(years, per="month")
    with pytest.raises(pm25map.InputError, match="`polygons` is for regions"):
        pm25map.extract(MONTHS, polygons=BOX, points=shapely.Point(70.45, 40.55))
    with pytest.raises(pm25map.InputError, match="swapped"):
        pm25map.extract(MONTHS, points=shapely.Point(40.55, 70.45))
    MONTHS.to_netcdf(tmp_path / "a.nc")
    assert_refused(run("extract", tmp_path / "a.nc", "-o", tmp_path / "t.nc"), ".csv or .parquet")
