"""The share of each cell in a polygon, against shapely's intersections."""

import geopandas
import numpy as np
import pytest
import shapely

from pm25map.raster import crs
from pm25map.raster.grid import Axis, Grid
from pm25map.raster.polygons import coverage, on_grid

GRID = Grid(Axis(20.05, 0.1, 8), Axis(179.55, 0.1, 10))


def actual(shape, wkt=crs.WGS84, grid=GRID):
    plane = np.zeros(grid.shape)
    np.put(plane, *coverage(on_grid(shape, wkt, grid), grid))
    return plane


def intersected(shape, grid=GRID):
    (x, y), half = np.meshgrid(grid.x, grid.y), grid.rows.step / 2
    cells = shapely.box(x - half, y - half, x + half, y + half)
    return shapely.area(shapely.intersection(cells, shape)) / shapely.area(cells)


@pytest.mark.parametrize("seed", range(12))
def test_any_polygon_even_one_that_crosses_itself_or_follows_the_cells_edges(seed):
    points = np.random.default_rng(seed).uniform((179.3, 19.9), (180.7, 21), (7, 2))
    shape = shapely.Polygon(points.round(1) if seed % 2 else points)
    np.testing.assert_allclose(actual(shape), intersected(shapely.make_valid(shape)), atol=1e-6)


def test_tiny_overlapping_and_absent_shapes_and_the_other_side_of_the_date_line():
    assert actual(shapely.box(179.701, 20.201, 179.702, 20.202)).sum() == pytest.approx(1e-4, 1e-4)
    twice = shapely.MultiPolygon([shapely.box(179.6, 20, 179.8, 20.1)] * 2)
    assert actual(twice).sum() == pytest.approx(2)
    assert not actual(None).any() and not actual(shapely.Point(179.7, 20.2)).any()
    assert actual(shapely.box(-180, 20, -179.8, 20.1))[0].round(6).tolist()[4:8] == [0, 1, 1, 0]


def test_shapes_and_grids_in_other_crss():
    shape = shapely.box(179.72, 20.13, 180.31, 20.55)
    moved = geopandas.GeoSeries([shape.segmentize(0.01)], crs=4326).to_crs(32660)
    np.testing.assert_allclose(actual(moved[0], moved.crs.to_wkt()), intersected(shape), atol=1e-4)
    grid = Grid(Axis(2.22e6, 1e4, 8), Axis(7.8e5, 1e4, 9), moved.crs.to_wkt())
    np.testing.assert_allclose(actual(shape, grid=grid), intersected(moved[0], grid), atol=1e-4)
    np.testing.assert_allclose(actual(shapely.box(-180, -90, 180, 90), grid=grid), 1, atol=1e-6)
