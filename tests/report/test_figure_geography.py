import socket
from functools import cache

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
from figure_samples import HW, colour_at, line, made_up, pixels, words
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.text import Text

from pm25map import plot_ellipses, plot_map
from pm25map.errors import InputError
from pm25map.io.results.legends import NO_VALUE
from pm25map.raster.grid import Axis, Grid
from pm25map.report import geography
from pm25map.report.geography import SEA, land_within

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
    geography._shipped_points.cache_clear()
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
    axes = plot_map(made_up(INDIA), "range", outlines="coasts", cities=False).axes[0]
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
    axes = plot_map(made_up(INDIA), "range", outlines=tmp_path / "own.gpkg", cities=False).axes[0]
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


@pytest.mark.parametrize(
    ("grid", "land", "water"),
    [
        (INDIA, [(78, 21), (80.7, 7.5)], [(70, 12), (88, 15)]),
        (BERING, [(179.9, 67.2), (-179.9, 67.2), (-161, 65)], [(180, 58), (-170, 69)]),
        (EUROPE, [(-3.7, 40.4), (2.3, 48.8)], [(-5, 45.5), (6, 41)]),
        (Grid(Axis(-3, 0.5, 10), Axis(30, 0.5, 14)), [(36, -1)], [(33, -1)]),  # Lake Victoria
    ],
)
def test_land_and_water(grid, land, water):
    image = land_within("coasts", grid.wkt, grid.bounds, (200, 200))
    x, y = to_degrees(grid.wkt).transform(*np.transpose(land + water), direction="INVERSE")
    west, south, east, north = grid.bounds
    across = (x - west) % 360 if grid.geographic else x - west
    at = 200 * np.array([(y - south) / (north - south), across / (east - west)])
    assert image[*at.astype(int)].tolist() == [True] * len(land) + [False] * len(water)


def test_sea_differs_from_land_without_an_estimate_and_cities_are_in_place():
    figure = plot_map(made_up(INDIA).where(lambda m: m["lat"] > 25), "range")
    image, axes = pixels(figure), figure.axes[0]
    assert colour_at(image, axes, 87, 14) == pytest.approx(to_rgb(SEA))
    assert colour_at(image, axes, 82, 20) == pytest.approx(to_rgb(NO_VALUE))
    places = {text.get_text(): text.xy for text in axes.texts}
    assert places["Mumbai"] == pytest.approx((72.88, 19.07), abs=0.1)
    assert "GeoNames" in words(figure) and "Sea or lake" in words(figure)


def sample(axes, name):
    """The shape in a corner, its width on the page in the map's units, and the km of its label."""
    (box,) = [artist for artist in axes.artists if artist.get_gid() == name]
    drawing, label = box.get_child().get_children()
    shape, text = drawing.findobj(Patch)[0], label.findobj(Text)[0].get_text()
    corners = axes.transData.inverted().transform(shape.get_window_extent())
    return np.ptp(corners[:, 0]), float(text.partition(" km")[0].split()[-1].replace(",", ""))


@pytest.mark.parametrize("grid", [BERING, EUROPE])
def test_the_scale_bar_and_the_ellipse_key_have_the_length_that_they_state(grid):
    figure = plot_ellipses(made_up(grid), outlines="none")
    pixels(figure)
    axes, reduction = figure.axes[0], float(words(figure).split("at 1/")[1].split()[0])
    x, y = np.mean(axes.get_xlim()), np.mean(axes.get_ylim())
    for name, factor in (("scale", 1), ("range", reduction / 2)):
        width, km = sample(axes, name)
        ends = on_earth(axes, np.array([[x - width / 2, y], [x + width / 2, y]]))
        assert EARTH.line_length(*ends) / 1000 * factor == pytest.approx(km, rel=0.02)


def test_the_strongest_corner_keeps_its_ellipses():
    result = made_up(INDIA)
    result["range"][-6:, :6] *= 3
    (drawn,) = plot_ellipses(result, outlines="none", hatch=False).axes[0].collections
    centres = np.array([path.vertices[:-1].mean(axis=0) for path in drawn.get_paths()])
    assert np.hypot(*(centres - (INDIA.x[0], INDIA.y[-1])).T).min() < 1
