"""People are conserved, from any grid, and polygons take their share of cells."""

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from rasterio.transform import from_origin

from pm25map import InputError, Pm25mapWarning
from pm25map.analyses.common.areas import Weighing, names_of
from pm25map.raster.grid import Axis, Grid
from pm25map.raster.population import Population

GRID = Grid(Axis(20.05, 0.1, 10), Axis(70.05, 0.1, 20))  # 70 to 72 east, 20 to 21 north
LAND = np.ones(GRID.shape, bool)


def write(path, values, west, north, step, crs="EPSG:4326", unit=None, dtype="float32"):
    values = np.asarray(values, dtype).reshape(-1, *np.shape(values)[-2:])
    count, height, width = values.shape
    where = {"crs": crs, "transform": from_origin(west, north, step, step)}
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype=dtype, **where) as file:
        file.write(values)
        file.units = [unit] * count
    return path


def km2(*box):
    outline = shapely.box(*box).segmentize(0.05)
    return abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0]) / 1e6


pytestmark = pytest.mark.filterwarnings("ignore:The population .* does not say")


def on(path, land=LAND, kind=None, grid=GRID):
    """The people in each cell."""
    area, people = Weighing(grid, land, land, Population(path, kind, grid)).whole(), 0.0 * land
    people.flat[np.flatnonzero(land)[area.cells]] = area.weights
    return people


def areas_of(shapes, path=None, land=LAND, with_values=LAND, crs=4326):
    frame = geopandas.GeoDataFrame(geometry=shapes, crs=4326).to_crs(crs)
    return Weighing(GRID, land, with_values, path and Population(path, None, GRID)).areas_in(frame)


@pytest.mark.parametrize("step", [0.5, 0.25, 0.1, 0.01])
def test_counts_are_conserved_on_any_grid(tmp_path, step):
    values = np.random.default_rng(0).uniform(0, 255, (round(2 / step), round(3 / step))).round()
    people = on(write(tmp_path / "count.tif", values, 69.5, 21.5, step))
    inside = values[round(0.5 / step) : -round(0.5 / step), round(0.5 / step) : -round(0.5 / step)]
    assert people.sum() == pytest.approx(inside.sum())
    assert people[5:, :5].sum() == pytest.approx(
        inside[: round(0.5 / step), : round(0.5 / step)].sum()
    )


def test_a_cell_that_is_partly_outside_gives_its_part_and_the_sea_gives_all(tmp_path):
    path = write(tmp_path / "count.tif", [[1000, 0], [0, 0]], 69.5, 21, 1)
    land = LAND.copy()
    land[:, :3] = False
    people = on(path, land)
    assert people.sum() == pytest.approx(500) == people[:, 3:5].sum()


def test_fine_people_offshore_move_to_the_coast_or_are_told(tmp_path):
    land, path = LAND.copy(), write(tmp_path / "count.tif", np.ones((100, 200)), 70, 21, 0.01)
    land[:, :3] = False
    with pytest.warns(Pm25mapWarning, match=r"1,000 people \(5.0%\)"):
        people = on(path, land)
    np.testing.assert_allclose(people[:, 3:5], [[300, 100]] * 10)


def test_density_is_per_km2_of_land_in_any_crs_and_across_the_date_line(tmp_path):
    land = LAND.copy()
    land[:, :2] = False
    globe = write(tmp_path / "a.tif", np.full((180, 360), 7), 0, 90, 1, unit="people/km2")
    assert on(globe, land).sum() == pytest.approx(7 * km2(70.2, 20, 72, 21), rel=0.005)
    crossing = Grid(GRID.rows, Axis(-0.95, 0.1, 20))
    assert on(globe, grid=crossing).min() > 7 * 110
    utm = write(tmp_path / "b.tif", np.full((60, 90), 7), 5e5, 24e5, 5000, "EPSG:32642")
    for kind, per_km2 in (("density", 7), ("counts", 7 / 25)):
        assert on(utm, kind=kind).sum() == pytest.approx(per_km2 * km2(70, 20, 72, 21), rel=0.01)


def test_a_name_never_decides_the_kind(tmp_path):
    def named(name, kind=None, value=1e7, step=1, **more):
        path = write(tmp_path / f"{name}.tif", np.full((3, 3), value), 70, 21, step, **more)
        return Population(path, kind, GRID).kind

    for name in ("gpw_density_2020", "ind_pd_2020", "counts_1km2"):
        with pytest.raises(InputError, match=r"name alone cannot decide: give population_kind="):
            named(name)
    with pytest.raises(InputError, match="name alone"):
        named("density", value=9, step=0.01)
    with pytest.warns(Pm25mapWarning, match="name and its low values"):
        assert named("density", value=900) == "density"
    for name in ("ind_ppp_2020", "pop_100km_2015", "pop-1km-2020"):
        with pytest.warns(Pm25mapWarning, match="counts or density"):
            assert named(name) == "counts"
    assert named("density", unit="people per pixel") == named("pd", "counts") == "counts"
    assert named("count", unit="km**-2") == "density"


def test_what_is_unclear_or_wrong_is_told(tmp_path):
    ones = np.ones((3, 3))
    with pytest.warns(Pm25mapWarning, match="taken as people per cell"):
        Population(write(tmp_path / "country.tif", ones, 70, 22, 1), None, GRID)
    with pytest.warns(Pm25mapWarning, match="no value on 50% of the land"):
        on(write(tmp_path / "a.tif", ones, 71, 22, 1), kind="counts")
    for path, words in [
        (write(tmp_path / "count1.tif", ones, 10, 50, 1), "nobody on the land"),
        (write(tmp_path / "count2.tif", 0 * ones, 70, 22, 1), "nobody on the land"),
        (write(tmp_path / "count3.tif", [ones, ones], 70, 22, 1), "2 steps or bands"),
        (write(tmp_path / "b.tif", ones, 70, 22, 1, unit="people per hectare"), "convert"),
        (tmp_path / "absent.tif", "does not exist"),
    ]:
        with pytest.raises(InputError, match=words):
            on(path)


def test_an_array_counts_as_its_file_does(tmp_path):
    values = np.random.default_rng(0).uniform(0, 255, (8, 12)).round()
    values[2:4, 3:6] = 5000  # a plateau, which in a record would be suspected of being a code
    coords = {"lat": 21.375 - 0.25 * np.arange(8), "lon": 69.625 + 0.25 * np.arange(12)}
    array = xr.DataArray(values, coords, name="count")
    from_file = on(write(tmp_path / "count.tif", values, 69.5, 21.5, 0.25))
    for given in (array, array.T.chunk(), array.to_dataset(), array.rename(None)):
        np.testing.assert_allclose(on(given), from_file)
    with pytest.raises(InputError, match="several variables"):
        on(array.to_dataset().assign(other=array))
    with pytest.raises(InputError, match="ndarray cannot be the population"):
        on(values)
    for dated in (
        array.assign_coords(time=np.datetime64("2015-07-01")),
        array.expand_dims(year=[2015]),
        array.assign_attrs(year=2015),
        array.assign_attrs(long_name="Population count in 2015"),
    ):
        assert Population(dated, None, GRID).year == 2015


@pytest.mark.parametrize(
    ("name", "year"),
    [("gpw_rev11_2000_30_min", 2000), ("GHS_POP_E2020_R2023A", 2020), ("a_2000_2020", None)],
)
def test_the_description_gives_the_year_and_the_size_of_the_cells(tmp_path, name, year):
    path = write(tmp_path / f"{name}.tif", np.ones((8, 12)), 69.5, 21.5, 0.25)
    population = Population(path, "counts", GRID)
    assert population.year == year
    assert population.cell_km**2 == pytest.approx(km2(71, 20.5, 71.25, 20.75), rel=0.01)
    assert f"in cells of about 27 km ({name}.tif)" in population.description
    assert str(year or "not stated") in population.description


def test_polygons_take_their_share_of_cells():
    boxes = [(70.03, 20.2, 70.47, 20.66), (71.5, 20, 72.5, 21), (0, 0, 1, 1), (71, 20, 71.1, 20.1)]
    names = {"id": [4, 3, 2, 1], "NAME_1": ["A", "B", "C", "A"], "country_name": ["x"] * 4}
    frame = geopandas.GeoDataFrame(names, geometry=[shapely.box(*b) for b in boxes], crs=4326)
    weighing = Weighing(GRID, LAND, LAND, None)
    with pytest.warns(Pm25mapWarning) as said:
        areas = weighing.areas_in(frame.to_crs(3857))
    assert [str(note.message)[:26] for note in said] == [
        "There are no figures for C",
        "Only part of B has data, a",
    ]
    assert [area.name for area in areas] == ["A 1", "B", "C", "A 4"]
    assert areas[0].weights.sum() == pytest.approx(km2(*boxes[0]), rel=0.01)
    assert [area.covered for area in areas] == pytest.approx([1, 0.5, 0, 1], abs=0.01)
    with pytest.raises(InputError, match="No polygon holds"):
        weighing.areas_in(frame[2:3])


@pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
@pytest.mark.parametrize("crs", [4326, 3857])
def test_overlaps_count_once_in_the_union_and_far_polygons_not_at_all(tmp_path, crs):
    boxes = [(70.03, 20.2, 70.75, 20.6), (70.52, 20.2, 71.24, 20.6), (0, 0, 9, 9)]
    frame = geopandas.GeoDataFrame(geometry=[shapely.box(*b) for b in boxes], crs=4326).to_crs(crs)
    path = write(tmp_path / "a.tif", np.ones((100, 200)), 70, 21, 0.01)
    for population, total in [
        (None, km2(70.03, 20.2, 71.24, 20.6)),
        (Population(path, None, GRID), 121 * 40),
    ]:
        weighing = Weighing(GRID, LAND, LAND, population)
        areas, union = weighing.areas_and_union(frame)
        assert union.weights.sum() == pytest.approx(total, rel=0.005) and union.covered == 1
        for area, alone in zip(areas, weighing.areas_in(frame), strict=True):
            np.testing.assert_array_equal(area.weights, alone.weights)


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"region": ["N", "N", "S"], "name": ["a  b", " <i>", "Note: c"]}, None),
        ({"region": ["N", "N", "N"], "label": ["a", "b", "c"]}, None),
        ({"region_name": ["N", "N", "N"], "district": ["a", "b", "c"]}, None),
        ({"code": ["1", "2", "3"], "region": ["a", "b", "c"]}, None),
        ({"region": ["N", "E", "S"], "NAME_1": ["a", "b", "c"]}, None),
        ({"name": ["Zone", "Zone", "Zone 2"]}, ["Zone 1", "Zone 2 (row 2)", "Zone 2"]),
        ({"name": [None, " ", "Polygon 1"]}, ["Polygon 1 (row 1)", "Polygon 2", "Polygon 1"]),
    ],
)
def test_names_are_unique_and_as_written(columns, names):
    *_, last_column = columns.values()
    assert names_of(geopandas.GeoDataFrame(columns), "Polygon") == (names or last_column)


@pytest.mark.parametrize("step", [0.02, 0.07, 0.3])
def test_a_polygon_has_its_exact_share_of_the_populations_cells(tmp_path, monkeypatch, step):
    monkeypatch.setattr("pm25map.raster.population._POINTS_AT_ONCE", 3000)
    rng = np.random.default_rng(0)
    counts = rng.lognormal(3, 2, (round(1.5 / step), round(2.5 / step))).astype("f4")
    path = write(tmp_path / "a.tif", counts, 69.83, 21.21, step)
    x, y = np.meshgrid(
        69.83 + step * np.arange(counts.shape[1]), 21.21 - step * np.arange(len(counts))
    )
    pixels = shapely.box(x, y - step, x + step, y)
    centres = shapely.points(rng.uniform((70.3, 20.3), (71.7, 20.7), (6, 2)))
    shapes = shapely.buffer(centres, np.geomspace(0.002, 0.3, 6), quad_segs=2)
    for area, shape in zip(areas_of(shapes, path), shapes, strict=True):
        expected = (counts * shapely.area(shapely.intersection(pixels, shape))).sum() / step**2
        assert area.weights.sum() == pytest.approx(expected, rel=1e-5) and area.covered == 1


@pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
def test_people_move_from_the_sea_but_not_from_a_cell_that_is_left_out(tmp_path):
    counts, with_values = np.ones((100, 200)), LAND.copy()
    counts[:, 150:], with_values[:, :4] = 0, False
    land = with_values.copy()
    land[:, 10] = False
    spans = [(70.35, 70.45), (70.95, 71.1), (71.02, 71.08), (70, 70.1), (71.6, 71.7)]
    shapes = [shapely.box(west, 20, east, 21) for west, east in spans] + [None]
    areas = areas_of(shapes, write(tmp_path / "a.tif", counts, 70, 21, 0.01), land, with_values)
    assert [area.weights.sum() for area in areas] == pytest.approx([1000, 500, 0, 0, 0, 0])
    assert [area.covered for area in areas[:2]] == pytest.approx([1, 1 / 3])
    assert [area.lack for area in areas[2:]] == [
        "no usable cell",
        "no cell with values",
        "nobody lives there",
        "no polygon",
    ]


def test_people_beyond_a_polygons_shore_are_counted_in_a_note(tmp_path):
    land, path = LAND.copy(), write(tmp_path / "a.tif", np.full((2, 4), 400), 70, 21, 0.5)
    land[:, 0] = False
    with pytest.warns(Pm25mapWarning, match="100 people are in coastal cells"):
        (area,) = areas_of([shapely.box(70.15, 20, 70.5, 21)], path, land, land)
    assert area.weights.sum() == pytest.approx(700)


@pytest.mark.parametrize(
    ("dtype", "code"),
    [("uint16", 65535), ("uint32", 2**32 - 1), ("float32", 99999), ("uint8", 255)],
)
def test_an_undeclared_code_is_nobody(tmp_path, dtype, code):
    counts = np.full((50, 100), 9.0)
    counts[:5, :4] = code
    with pytest.warns(Pm25mapWarning, match=f"{code} in 20 cells"):
        assert on(write(tmp_path / "a.tif", counts, 70, 21, 0.02, dtype=dtype)).sum() == 9 * 4980
