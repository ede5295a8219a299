"""People are conserved, from any grid, and polygons take their share of cells."""

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from rasterio.transform import from_origin

from pm25map import InputError, Pm25mapWarning
from pm25map.analyses.exposure.areas import areas_in
from pm25map.raster.grids.axes import Axis
from pm25map.raster.grids.grid import Grid
from pm25map.raster.population import Population

GRID = Grid(Axis(20.05, 0.1, 10), Axis(70.05, 0.1, 20))  # 70 to 72 east, 20 to 21 north
LAND = np.ones(GRID.shape, bool)


def write(path, values, west, north, step, crs="EPSG:4326", unit=None):
    values = np.asarray(values, np.float32).reshape(-1, *np.shape(values)[-2:])
    count, height, width = values.shape
    where = {"crs": crs, "transform": from_origin(west, north, step, step)}
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype="float32", **where) as file:
        file.write(values)
        file.units = [unit] * count
    return path


def km2(*box):
    outline = shapely.box(*box).segmentize(0.05)
    return abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0]) / 1e6


@pytest.mark.parametrize("step", [0.5, 0.25, 0.1, 0.01])
def test_counts_are_conserved_on_any_grid(tmp_path, step):
    values = np.random.default_rng(0).uniform(0, 255, (round(2 / step), round(3 / step))).round()
    people = Population(write(tmp_path / "count.tif", values, 69.5, 21.5, step), None, GRID).on(
        LAND
    )
    inside = values[round(0.5 / step) : -round(0.5 / step), round(0.5 / step) : -round(0.5 / step)]
    assert people.sum() == pytest.approx(inside.sum())
    assert people[5:, :5].sum() == pytest.approx(
        inside[: round(0.5 / step), : round(0.5 / step)].sum()
    )


def test_a_cell_that_is_partly_outside_gives_its_part_and_the_sea_gives_all(tmp_path):
    path = write(tmp_path / "count.tif", [[1000, 0], [0, 0]], 69.5, 21, 1)
    land = LAND.copy()
    land[:, :3] = False
    people = Population(path, None, GRID).on(land)
    assert people.sum() == pytest.approx(500) == people[:, 3:5].sum()


def test_fine_people_offshore_move_to_the_coast_or_are_told(tmp_path):
    land, path = LAND.copy(), write(tmp_path / "count.tif", np.ones((100, 200)), 70, 21, 0.01)
    land[:, :3] = False
    with pytest.warns(Pm25mapWarning, match=r"1,000 people \(5.0%\)"):
        people = Population(path, None, GRID).on(land)
    np.testing.assert_allclose(people[:, 3:5], [[300, 100]] * 10)


def test_density_is_per_km2_of_land_in_any_crs_and_across_the_date_line(tmp_path):
    land = LAND.copy()
    land[:, :2] = False
    globe = write(tmp_path / "a.tif", np.full((180, 360), 7), 0, 90, 1, unit="people/km2")
    assert Population(globe, None, GRID).on(land).sum() == pytest.approx(
        7 * km2(70.2, 20, 72, 21), rel=0.005
    )
    crossing = Grid(GRID.rows, Axis(-0.95, 0.1, 20))
    assert Population(globe, None, crossing).on(LAND).min() > 7 * 110
    utm = write(tmp_path / "b.tif", np.full((60, 90), 7), 5e5, 24e5, 5000, "EPSG:32642")
    for kind, per_km2 in (("density", 7), ("counts", 7 / 25)):
        assert Population(utm, kind, GRID).on(LAND).sum() == pytest.approx(
            per_km2 * km2(70, 20, 72, 21), rel=0.01
        )


@pytest.mark.parametrize(
    ("name", "kind"),
    [("gpw_density_2020", "density"), ("ind_pd_2020", "density"), ("ind_ppp_2020", "counts")],
)
def test_the_kind_is_read_from_the_name(tmp_path, name, kind):
    path = write(tmp_path / f"{name}.tif", np.ones((3, 3)), 70, 22, 1)
    assert Population(path, None, GRID).kind == kind


def test_what_is_unclear_or_wrong_is_told(tmp_path):
    ones = np.ones((3, 3))
    with pytest.warns(Pm25mapWarning, match="taken as people per cell"):
        Population(write(tmp_path / "country.tif", ones, 70, 22, 1), None, GRID)
    with pytest.warns(Pm25mapWarning, match="no value on 50% of the land"):
        Population(write(tmp_path / "a.tif", ones, 71, 22, 1), "counts", GRID).on(LAND)
    for path, words in [
        (write(tmp_path / "count1.tif", ones, 10, 50, 1), "nobody on the land"),
        (write(tmp_path / "count2.tif", 0 * ones, 70, 22, 1), "nobody on the land"),
        (write(tmp_path / "count3.tif", [ones, ones], 70, 22, 1), "2 steps or bands"),
        (write(tmp_path / "b.tif", ones, 70, 22, 1, unit="people per hectare"), "convert"),
        (tmp_path / "absent.tif", "does not exist"),
    ]:
        with pytest.raises(InputError, match=words):
            Population(path, None, GRID).on(LAND)


def test_polygons_take_their_share_of_cells():
    boxes = [(70.03, 20.2, 70.47, 20.66), (71.5, 20, 72.5, 21), (0, 0, 1, 1), (71, 20, 71.1, 20.1)]
    names = {"id": [4, 3, 2, 1], "NAME_1": ["A", "B\n", "C", "A"], "country_name": ["x"] * 4}
    frame = geopandas.GeoDataFrame(names, geometry=[shapely.box(*b) for b in boxes], crs=4326)
    with pytest.warns(Pm25mapWarning, match="Only part of B has data"):
        areas = areas_in(frame.to_crs(3857), GRID, LAND, None)
    assert [(area.name, area.feature) for area in areas] == [("A 1", 0), ("B", 1), ("A 4", 3)]
    assert areas[0].weights.sum() == pytest.approx(km2(*boxes[0]), rel=0.01)
    assert areas[1].covered == pytest.approx(0.5, abs=0.01)
    with pytest.raises(InputError, match="No polygon holds"):
        areas_in(frame[2:3], GRID, LAND, None)


def test_a_coasts_people_all_belong_to_the_polygon_there():
    land = LAND.copy()
    land[:, 0] = False
    frame = geopandas.GeoDataFrame(geometry=[shapely.box(70.17, 20, 70.45, 21)], crs=4326)
    assert areas_in(frame, GRID, land, 1.0 * land)[0].weights.sum() == pytest.approx(35)
