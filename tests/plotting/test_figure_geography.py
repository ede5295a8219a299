import socket
from functools import cache

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
from figure_samples import HW, line, made_up, pixels, words

from pm25map import plot_ellipses, plot_map
from pm25map.errors import InputError
from pm25map.plotting import outlines
from pm25map.raster.grids.axes import Axis
from pm25map.raster.grids.grid import Grid

INDIA = Grid(Axis(6.0, 0.5, 50), Axis(68.0, 0.5, 50))
BERING = Grid(Axis(55.0, 0.5, 30), Axis(165.0, 1.0, 36))
EUROPE = Grid(Axis(1.6e6, 5e4, 40), Axis(2.6e6, 5e4, 40), pyproj.CRS(3035).to_wkt())
EARTH = pyproj.Geod(ellps="WGS84")


@cache
def to_degrees(wkt):
    return pyproj.Transformer.from_crs(wkt, 4326, always_xy=True)


def on_earth(axes, points):
    """Longitudes and latitudes, by the projection that the axes declare."""
    return to_degrees(axes.projection.to_wkt()).transform(*points.T)


def km_to(axes, name, lon, lat):
    points = line(axes, name)
    drawn = np.isfinite(np.diff(points, axis=0)).all(axis=1)  # a lone point makes no line
    x, y = on_earth(axes, np.vstack([points[:-1][drawn], points[1:][drawn]]))
    return EARTH.inv(x, y, np.full_like(x, lon), np.full_like(y, lat))[2].min() / 1000


@pytest.mark.parametrize(
    ("grid", "cape", "inland"),
    [
        (INDIA, (77.54, 8.08), (78, 21)),  # Kanyakumari
        (BERING, (-169.65, 66.08), (180, 67.2)),  # Cape Dezhnev; Chukotka on the date line
        (EUROPE, (-8.99, 37.02), (-3.7, 40.4)),  # Cape St Vincent
    ],
)
def test_coasts_are_in_place_without_a_network(grid, cape, inland, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("Drawing tried to use the network.")

    monkeypatch.setattr(socket, "socket", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    outlines._shipped.cache_clear()
    figure = plot_map(made_up(grid), "range")
    pixels(figure)
    axes = figure.axes[0]
    assert km_to(axes, "coasts", *cape) < 8
    assert km_to(axes, "coasts", *inland) > 40
    west, east, south, north = axes.images[0].get_extent()
    assert (*axes.get_xlim(), *axes.get_ylim()) == pytest.approx((west, east, south, north))
    corner = to_degrees(grid.wkt).transform(*grid.bounds[:2])
    assert on_earth(axes, np.array([west, south])) == pytest.approx(corner, abs=1e-6)


def test_borders_can_be_left_out():
    axes = plot_map(made_up(INDIA), "range").axes[0]
    assert km_to(axes, "borders", 86.925, 27.988) < 8  # Everest
    axes = plot_map(made_up(INDIA), "range", outlines="coasts").axes[0]
    assert [drawn.get_gid() for drawn in axes.lines] == ["coasts"]


def test_ticks_cross_the_date_line():
    axes = plot_map(made_up(BERING), "range").axes[0]
    labels = [label.get_text() for label in axes.get_xticklabels()]
    assert labels == ["170°E", "180°", "170°W", "160°W"]
    assert on_earth(axes, np.array([axes.get_xticks()[2], 60]))[0] == pytest.approx(-170)


def test_projected_maps_name_their_units_and_their_north():
    text = words(plot_map(made_up(EUROPE), "azimuth", outlines="none"))
    assert all(part in text for part in ("Easting (km)", "3000", "from north"))


def test_own_outlines_in_another_crs(tmp_path):
    shapes = [shapely.box(75, 15, 76, 16), shapely.LineString([(80, 20), (81, 22)])]
    geopandas.GeoSeries(shapes, crs=4326).to_crs(32643).to_file(tmp_path / "own.gpkg")
    axes = plot_map(made_up(INDIA), "range", outlines=tmp_path / "own.gpkg").axes[0]
    assert len(axes.lines) == 1
    assert km_to(axes, "outlines", 76, 16) < 0.1 and km_to(axes, "outlines", 81, 22) < 0.1
    with pytest.raises(InputError, match="no CRS"):
        plot_map(made_up(), outlines=geopandas.GeoSeries(shapes))
    with pytest.raises(InputError, match="no lines or polygons"):
        plot_map(made_up(), outlines=geopandas.GeoSeries([shapely.Point(0, 0)], crs=4326))


@pytest.mark.parametrize(
    ("grid", "azimuth", "stretch"), [(INDIA, 135, 2), (BERING, 60, 0.5), (EUROPE, 100, 2)]
)
def test_ellipses_have_their_direction_and_size_on_the_ground(grid, azimuth, stretch):
    result = made_up(grid, HW | {"stretch": stretch}, azimuth)
    result["range"] = result["range"] * 0 + 500
    figure = plot_ellipses(result, outlines="none")
    axes, reduction = figure.axes[0], float(words(figure).split("at 1/")[1].split()[0])
    (drawn,) = [c for c in axes.collections if c.get_gid() == "ellipses"]
    assert len(drawn.get_paths()) > 100
    for path in drawn.get_paths()[::29]:
        points = path.vertices[:-1]
        centre = on_earth(axes, np.tile(points.mean(axis=0), (len(points), 1)))
        bearing, _, metres = EARTH.inv(*centre, *on_earth(axes, points))
        assert bearing[metres.argmax()] % 180 == pytest.approx(azimuth, abs=2)
        assert metres.max() / 1000 * reduction == pytest.approx(500 * max(stretch, 1), rel=0.03)
        assert metres.max() / metres.min() == pytest.approx(2, rel=0.04)


def test_an_isotropic_map_has_no_ellipses():
    with pytest.raises(InputError, match="anisotropic"):
        plot_ellipses(made_up(parameters={"range": 100, "smoothness": 1}))
