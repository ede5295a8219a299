"""The words in which results and places are described."""

import pytest

from pm25map.io.descriptions import product_of, quantity_of, words_of
from pm25map.raster.crs import WGS84
from pm25map.raster.grid import Axis, Grid
from pm25map.report.cities import cities_within, nearest_city, place_name


@pytest.mark.parametrize(
    ("name", "long_name", "right"),
    [
        ("GWRPM25", r"Hybrid PM_2_._5 [\mug/m^3]", "PM2.5"),
        ("pm2p5", None, "PM2.5"),
        ("pm25", "PM10", "PM10"),
        ("DUSMASS25", "Dust Surface Mass - PM 2.5", "Dust Surface Mass - PM 2.5"),
        ("pm25", "Simulated PM2.5", "simulated PM2.5"),
        ("o3", "Ozone", "Ozone"),
        (None, None, ""),
    ],
)
def test_only_the_whole_of_a_pollutant_gets_its_name(name, long_name, right):
    assert quantity_of(name, {"long_name": long_name}) == right


def test_a_result_of_an_earlier_release_is_known_by_its_title():
    titles = "Return levels of GWRPM25 for 2022", "Exposure to x", "Extremes of simulated_pm25"
    found = [words_of({"title": title})["quantity"] for title in titles]
    assert found == ["PM2.5", "values", "simulated pm25"]


def test_a_product_is_what_its_files_names_share():
    assert product_of("3 files, V5GL04.HybridPM25.Asia.199801.nc to x") == "ACAG V5.GL.04"
    assert product_of("24 files, cams_2019-01.nc to cams_2020-12.nc") == "cams"
    assert product_of("air.nc") == "air.nc" and product_of("a.nc, b.nc") == ""


def test_cities_are_those_that_people_know():
    names = [city.name for city in cities_within(WGS84, (68, 8, 90, 30), 100)]
    assert {*names[:2]} == {"Mumbai", "Delhi"} and "Rajkot" in names
    assert not {"New Delhi", "Navi Mumbai", "Howrah", "Thane"} & {*names}
    assert nearest_city(77.43, 28.67) == ("Delhi", pytest.approx(19.5, abs=1))  # in a suburb


@pytest.mark.parametrize(
    ("at", "name"),
    [
        ((77.25, 28.65), "Delhi"),
        ((77.25, 28.55), "a place near Delhi"),  # Delhi's own point lies in the next cell
        ((73.05, 26.55), "26.55°N 73.05°E near Jodhpur"),
        ((85.05, 15.05), "15.05°N 85.05°E"),
    ],
)
def test_only_one_cell_has_a_citys_name(at, name):
    grid = Grid(Axis(10.05, 0.1, 200), Axis(70.05, 0.1, 200))
    assert place_name(grid, {"at": at}) == name
    assert "°N" in place_name(grid, {"at": at}, named=False)


def test_a_site_is_named_with_its_city():
    assert place_name(None, {"at": (24.1, 56.95), "at_site": "A"}) == "the site A in Riga"
