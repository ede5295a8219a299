"""Colour scales in figures, on the page and in QGIS, and the figures of a map's parameters."""

from xml.etree import ElementTree

import numpy as np
import pyproj
import pytest
from figure_samples import GRID, HW, made_up, panels, pixels, titles, words
from samples import concentrations, run

import pm25map
from pm25map.io.results.legends import heading, legends_of
from pm25map.io.results.maps import label_map
from pm25map.raster.grid import Axis, Grid
from pm25map.report import map_figures
from pm25map.report.map_figures import plot_overview


def with_interval(name, low, high, width):
    values = np.linspace(low, high, np.prod(GRID.shape)).reshape(GRID.shape)
    ends = {f"{name}_lower": values - width / 2, f"{name}_upper": values + width / 2}
    return label_map({name: values, **ends}, GRID, {"tau": 0.9})


def qgis_ends(result, name, folder):
    pm25map.write_geotiffs(result, folder)
    shader = ElementTree.parse(folder / f"{name}.qml").find(".//colorrampshader")
    return float(shader.get("minimumValue")), float(shader.get("maximumValue"))


@pytest.mark.parametrize(
    ("low", "high", "width", "ends"),
    [
        (0.29, 0.36, 0.16, (0.2457, 0.4057)),
        (0.01, 0.02, 0.1, (0, 0.1)),
        (0.97, 0.99, 0.1, (0.9, 1)),
        (0.2, 0.7, 0.16, (0.21, 0.7)),  # wide enough: from the 2nd percentile to the highest
    ],
)
def test_a_scale_is_never_narrower_than_the_typical_interval(low, high, width, ends, tmp_path):
    result = with_interval("chi_300km", low, high, width)
    figure = pm25map.plot_map(result, "chi_300km", outlines="none")
    assert panels(figure)[0].images[0].get_clim() == pytest.approx(ends, abs=1e-4)
    assert qgis_ends(result, "chi_300km_upper", tmp_path) == pytest.approx(ends, abs=1e-4)


def test_maps_that_share_a_scale_take_the_widest_interval():
    maps = [with_interval("range", 100, 110, width) for width in (20, 80)]
    for axes in panels(pm25map.plot_windows(maps, "range", outlines="none")):
        assert axes.images[0].get_clim() == pytest.approx((65, 145), abs=0.01)


def test_the_half_distance_is_not_said_to_halve_the_chance():
    result = with_interval("half_distance", 50, 200, 20)
    text = words(pm25map.plot_map(result, "half_distance", outlines="none"))
    legend = legends_of(result)["half_distance"]
    for said in (text, legend.reading(legend.words), pm25map.describe_map(result)):
        assert "55%" in said and "halved" not in said


@pytest.mark.parametrize(("units", "factor"), [("ug m-3", 1), ("kg m-3", 1e-9)])
def test_a_standards_limit_is_marked_and_named(units, factor, tmp_path):
    raster = (concentrations(4, 4) * factor).assign_attrs(units=units)
    result = pm25map.standard(raster, "3 ug/m3")
    figure = pm25map.plot_map(result, ["annual_mean", "chance", "cut"], outlines="none")
    bars = figure.axes[3:]
    (mark,) = [line for bar in bars for line in bar.lines if line.get_gid() == "limit"]
    assert mark.axes is bars[0] and mark.get_xdata() == pytest.approx([3, 3])
    assert bars[0].get_xlim()[0] < 3 < bars[0].get_xlim()[1]
    assert all("3 µg/m³" in " ".join(bar.get_xlabel().split()) for bar in bars)
    for name in ("annual_mean", "chance", "cut"):
        legend = legends_of(result)[name]
        assert "The limit is 3 µg/m³ for the annual mean" in legend.reading(legend.words)
    low, high = qgis_ends(result[["annual_mean"]], "annual_mean", tmp_path)
    assert low < 3 * factor < high


def test_a_daily_limit_is_not_marked_on_the_annual_mean():
    raster = concentrations(2, 2, 1096).assign_attrs(units="ug m-3")
    days = np.datetime64("2019-01-01", "ns") + np.arange(1096) * np.timedelta64(1, "D")
    legends = legends_of(pm25map.standard(raster.assign_coords(time=days), "who-daily"))
    assert (legends["design_value"].limit, legends["annual_mean"].limit) == (15, None)


def test_a_footprints_heading_names_its_place():
    result = label_map({"chance": np.zeros(GRID.shape)}, GRID, {"pm25map_kind": "footprint"})
    assert heading(legends_of(result)["chance"]).endswith("when the place has one")
    assert "when {Goa} has" in heading(legends_of(result.assign_attrs(place="{Goa}"))["chance"])


@pytest.mark.parametrize("grid", [GRID, Grid(Axis(15.0, 0.25, 12), Axis(70.0, 0.25, 32))])
def test_the_five_parameters_are_drawn_in_the_papers_two_rows(grid):
    result = made_up(grid)
    drawn = panels(pm25map.plot_parameters(result, outlines="none"))
    for axes, name in zip(drawn, HW, strict=True):
        np.testing.assert_array_equal(axes.images[0].get_array().filled(np.nan), result[name])
    rows = [round(axes.get_position().y0, 6) for axes in drawn]
    assert rows[0] == rows[2] > rows[3] == rows[4]


def test_the_command_draws_the_parameters_that_a_process_has(tmp_path):
    path = pm25map.write_map(made_up(parameters={"range": 9, "smoothness": 1}), tmp_path / "m.nc")
    assert run("plot", path, "--kind", "parameters", "-o", tmp_path / "p.svg").exit_code == 0
    text = (tmp_path / "p.svg").read_text()
    assert "(b) Smoothness" in text and "Stretch" not in text


def without_values(result):
    return result.assign({name: result[name] * np.nan for name in result if name != "flag"})


ODD_MAPS = {
    "one pixel": lambda: made_up().isel(lat=[-1], lon=[-1]),
    "one row": lambda: made_up(Grid(Axis(15.0, 0.25, 1), Axis(70.0, 0.25, 300))),
    "one column": lambda: made_up(Grid(Axis(15.0, 0.25, 200), Axis(70.0, 0.25, 1))),
    "no value": lambda: without_values(made_up(parameters=HW | {"half_distance": 1})),
    "a user's process": lambda: made_up(parameters={"width": 3}, process="mine"),
    "projected": lambda: made_up(
        Grid(Axis(2e6, 30, 9), Axis(5e5, 30, 9), pyproj.CRS(32643).to_wkt())
    ),
    "polar": lambda: made_up(
        Grid(Axis(-2e6, 1e5, 41), Axis(-2e6, 1e5, 41), pyproj.CRS(3413).to_wkt())
    ),
    "date line": lambda: made_up(Grid(Axis(55.0, 0.5, 30), Axis(165.0, 1.0, 36))),
    "global": lambda: made_up(Grid(Axis(-89.0, 2.0, 90), Axis(1.0, 2.0, 180))),
}


@pytest.mark.parametrize("kind", ODD_MAPS)
def test_the_figure_of_map_can_be_drawn_for_any_map(kind, monkeypatch):
    monkeypatch.setattr(map_figures, "_OVERVIEW_PIXELS", 100)  # so that the long ones are thinned
    figure = plot_overview(ODD_MAPS[kind](), None, None)
    figure.set_dpi(40)
    assert pixels(figure).std() > 0 and 1 <= len(titles(figure)) <= 4
