"""What the page holds. `make check-page` uses it in a browser."""

import base64
import json
import os
import re
import zlib
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import climates
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from figure_samples import GRID, made_up
from matplotlib.colors import to_rgba
from samples import assert_refused, run

import pm25map
from pm25map.analyses import NAMES, question_named
from pm25map.layers import WITH_ENDS
from pm25map.raster.crs import WGS84
from pm25map.raster.grid import Axis, Grid
from pm25map.report import map_layers
from pm25map.report.page import content, page
from pm25map.report.summary import Column, Note, Summary, Table, Verdict

MARKUP = '</script><!-- <img src=x> & "$title"'


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], {}
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.tags:
            tag, attrs = self.tags[-1]
            self.texts.setdefault(attrs.get("id", tag), data)

    @property
    def content(self):
        return json.loads(self.texts["content"])


@pytest.fixture(autouse=True)
def coarse_land(monkeypatch):
    monkeypatch.setattr(content, "_LAND_PIXELS", 100)


def shown(*arguments, **options):
    """The page, as a notebook's frame gets it."""
    frame = Parsed(pm25map.explore(*arguments, **options)._repr_html_())
    return Parsed(dict(frame.tags)["iframe"]["srcdoc"])


def values(image):
    planes = np.frombuffer(zlib.decompress(base64.b64decode(image["packed"])), np.uint8)
    return planes.reshape(4, -1).T.copy().view("<f4").reshape(image["shape"])


def layers(shown_map):
    return {layer["name"]: layer for layer in shown_map["layers"]}


def test_every_value_is_exact_and_no_map_is_thinned(monkeypatch):
    monkeypatch.setattr(map_layers, "MAX_PIXELS", 16)
    result = made_up()
    held = shown(result.sortby("lat", ascending=False)).content
    (shown_map,) = held["results"]
    assert shown_map["bounds"] == [69.875, 14.875, 77.875, 20.875] and {*layers(shown_map)} == {
        *result
    }
    for name, layer in layers(shown_map).items():
        np.testing.assert_array_equal(values(layer), result[name])
    assert layers(shown_map)["range"]["intervals"] == {
        "95% interval": ["range_lower", "range_upper"]
    }
    words = {flag: text for flag, (_, text) in layers(shown_map)["flag"]["classes"].items()}
    assert words["1"].startswith("no estimate") and words["32"].startswith("doubtful")
    assert held["area"]["cities"][0][0] == "Mumbai" and "GeoNames" in held["credits"][0]
    assert held["area"]["lines"] and held["area"]["hasSea"]


def test_a_projected_map_keeps_its_grid_and_knows_its_degrees():
    grid = Grid(Axis(3.21e6, 5e4, 4), Axis(4.321e6, 5e4, 5), pyproj.CRS(3035).to_wkt())
    (shown_map,) = shown(made_up(grid), "range", outlines="none").content["results"]
    assert [values(image)[0, 0] for image in shown_map["degrees"]] == pytest.approx(
        [10, 52]
    )  # the origin
    assert [*layers(shown_map)] == ["range", "range_lower", "range_upper", "flag"]


def test_maps_share_a_layers_scale_and_need_no_flag():
    other = made_up(parameters={"range": 3000, "high": 5}, window=8).drop_vars("flag")
    other["high"].attrs |= {"long_name": "10-year level", "units": "ug m-3"}
    first, second = shown([made_up(), other], outlines="none").content["results"]
    assert layers(first)["range"]["high"] == layers(second)["range"]["high"] > 5000
    high = layers(second)["high"]
    assert (second["name"][0], high["heading"], high["units"]) == ("8", "10-year level", "µg/m³")


def test_a_scale_is_at_least_as_wide_as_the_interval():
    result = made_up()
    result["range"][:] = 100 + np.linspace(0, 1, GRID.shape[1])
    result["range_lower"][:], result["range_upper"][:] = result["range"] - 20, result["range"] + 20
    layer = layers(shown(result, "range", outlines="none").content["results"][0])["range"]
    assert layer["high"] - layer["low"] == pytest.approx(40, rel=1e-3)


def test_text_stays_text_and_nothing_is_fetched():
    result = made_up()
    result["range"].attrs["long_name"] = MARKUP
    parsed = shown(result, "range", title=MARKUP, credit=MARKUP, outlines="none")
    assert parsed.texts["h1"] == parsed.content["credits"][0] == MARKUP
    assert layers(parsed.content["results"][0])["range"]["heading"] == MARKUP
    assert [tag for tag, _ in parsed.tags].count("script") == 3
    addresses = [attrs[key] for _, attrs in parsed.tags for key in ("src", "href") if key in attrs]
    assert addresses == ["data:,"] and re.search(r"Leaflet \d", parsed.texts["script"])


@pytest.fixture(scope="module")
def air():
    values = climates.record(8, 8, 120).rename("GWRPM25")
    values[:, 3, 3] *= 1.6
    return values.assign_coords(lat=28.35 + np.arange(8) / 10, lon=76.85 + np.arange(8) / 10)


@pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
def test_a_layer_has_the_same_colours_everywhere_and_they_reach_its_peak(air, tmp_path):
    result = pm25map.levels(air, return_period=10, threshold=60)
    by_name = layers(shown(result, outlines="none").content["results"][0])
    pm25map.write_geotiffs(result, tmp_path)
    figure = pm25map.plot_levels(result, outlines="none")
    names = [name + end for name in ("level_10y", "steps_above") for end in WITH_ENDS]
    for name, axes in zip(names, figure.axes, strict=False):
        image, layer = axes.images[0], by_name[name]
        assert image.get_clim() == (layer["low"], layer["high"])
        for stop in ElementTree.parse(tmp_path / f"{name}.qml").iter("item"):
            value = float(stop.get("value"))
            share = (
                np.clip((value - layer["low"]) / (layer["high"] - layer["low"]), 0, 1)
                ** layer["power"]
            )
            for colour in (stop.get("color"), layer["ramp"][min(int(256 * share), 255)]):
                assert to_rgba(colour) == pytest.approx(image.to_rgba(value), abs=0.03)
    assert by_name["level_10y"]["high"] == result["level_10y"].max()
    assert by_name["steps_above"]["units"] == "months a year"
    assert [name for name in by_name if by_name[name]["leads"]] == ["level_10y", "steps_above"]


def test_a_footprint_says_what_it_shows_and_names_its_place(air):
    result = pm25map.footprint(air, (77.23, 28.65))
    (shown_map,) = shown(result).content["results"]
    assert shown_map["about"] == (
        "Based on 120 months of PM2.5, January 2000 to December 2009. An extreme month is one "
        "among a place's own highest 10% for the time of year and the decade."
    )
    assert (
        shown_map["about"].endswith(result.attrs["extreme"])
        and shown_map["mark"]["name"] == "Delhi"
    )
    assert "month of PM2.5 when Delhi has one" in shown_map["layers"][0]["reading"]
    for name in ("quantity", "cadence", "extreme"):  # as in an earlier release
        del result.attrs[name]
    result.attrs["title"] = "Footprint of the extremes of PM2.5"
    assert shown(result, outlines="none").content["results"][0]["about"] == shown_map["about"]


def test_every_declared_sentence_can_be_filled():
    known = {"quantity", "step", "steps", "by_chance", "label", "place", "halfway"}
    stored = {
        "year",
        "extremes",
        "chi_distance_cells",
        "first_period",
        "second_period",
        "finding",
        "limit_words",
    }
    for analysis in map(question_named, NAMES):
        for about in analysis.layers.values():
            assert {*re.findall(r"{(\w+)", about.reading)} <= known | stored, about


def test_sites_are_points_with_their_names(air):
    sites = air[:, ::3, ::3].stack(site=("lat", "lon")).reset_index("site")
    result = pm25map.footprint(sites.assign_coords(site=[MARKUP, *"abcdefgh"]), (77.15, 28.65))
    (shown_map,) = shown(result, outlines="none").content["results"]
    assert [site["name"] for site in shown_map["sites"]] == result["site"].values.tolist()
    assert [site["x"] for site in shown_map["sites"]] == pytest.approx(result["lon"].values)
    np.testing.assert_array_equal(values(layers(shown_map)["chance"]), result["chance"])


@pytest.mark.usefixtures("coarse_figures")
def test_a_workflow_makes_one_page_of_its_files(air, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    air.to_netcdf("a.nc")
    text = "format = 1\ninputs = 'a.nc'\noutput = 'out'\n[levels]\ncredit = 'Ours'\n"
    text += "[exposure]\nthreshold = 60\nfigure = false\n"
    Path("w.toml").write_text(text + "[page]\noutlines = 'none'\nwindow = 8")
    assert_refused(run("run", "w.toml"), "[page]", "window 8")
    Path("w.toml").write_text(text + f"[page]\noutlines = 'none'\ntitle = '{MARKUP}'")
    printed = run("run", "w.toml").stdout
    first = Parsed(Path("out/index.html").read_text("utf-8"))
    high, exposed = first.content["results"]
    assert first.texts["h1"] == MARKUP and "Redistribution" in first.texts["pre"]
    assert first.content["credits"][0] == "Ours" and "Legal limits" in first.content["notes"][0]
    with pm25map.open_map("out/levels.nc") as stored:
        np.testing.assert_array_equal(values(layers(high)["level_10y"]), stored["level_10y"])
    assert high["figure"].startswith("data:image/") and high["name"] == "How high does it get?"
    assert exposed["parts"][0] in printed and exposed["regions"] is None
    (row,) = (row for row in exposed["parts"][1]["rows"] if "10" in row["texts"][0].split())
    assert row["cells"][1][0] == pytest.approx(pd.read_csv("out/exposure.csv")["share_10y"][0])
    assert row["texts"][1] in printed

    run("run", "w.toml", "--figures-only", "--overwrite")
    assert Parsed(Path("out/index.html").read_text("utf-8")).content == first.content
    os.utime("out/exposure.summary.json", (0, 0))  # the summary of an earlier result
    assert_refused(run("run", "w.toml", "--figures-only", "--overwrite"), "exposure.summary.json")


def page_of(summary, grid=None):
    report = page.Report("a.csv", "A", "", summary=summary)
    frame = Parsed(page.make_page([report], "", None, "none", (), grid=grid)._repr_html_())
    return Parsed(dict(frame.tags)["iframe"]["srcdoc"]).content


def test_a_summary_keeps_its_values_its_texts_and_its_audiences(monkeypatch):
    monkeypatch.setattr(content, "_MOST_CELLS", 4)
    columns = [Column("Region"), Column("Cut", "share", interval=True)]
    rows = [[MARKUP, [0.493, 0.4, 0.6]], ["Note:   two", [0.1, 0.05, np.nan]], ["Third", None]]
    summary = Summary(
        ["Note: a sentence", Table("Cuts", columns, rows, total=["All", [0.3, 0.2, 0.4]])],
        verdict=Verdict("No", "it is not met."),
        notes=[Note("For all"), Note("Use --bbox", "operator")],
    )
    stored = Summary.from_dict(json.loads(json.dumps(summary.as_dict())))
    held = page_of(stored)
    (result,) = held["results"]
    sentence, table = result["parts"]
    assert held["area"] is None and result["verdict"]["answer"] == "No"
    assert (result["notes"], result["operatorNotes"]) == (["For all"], ["Use --bbox"])
    assert sentence == "Note: a sentence" and table["omitted"] == 1
    assert table["rows"] == [
        {"cells": rows[0], "texts": [MARKUP, "49% (40% to 60%)"]},
        {"cells": ["Note:   two", [0.1, 0.05, None]], "texts": ["Note:   two", "10% (5% or more)"]},
    ]
    assert table["total"]["texts"] == ["All", "30% (20% to 40%)"]
    assert table["columns"][1]["csvHeadings"][::2] == [
        "Cut (fraction)",
        "Cut (fraction), upper end of the 95% interval",
    ]
    for text in ("49% (40% to 60%)", "10% (5% or more)"):
        assert text in str(summary) and text in summary._repr_html_()


def test_a_terminal_wraps_long_headings():
    columns = [Column("Region"), Column("People above the limit in 2023", "amount")]
    assert str(Table("", columns, [["Goa", 116_400]])).splitlines() == [
        "         People above",
        "         the limit in",
        "Region           2023",
        "Goa           116,000",
    ]


def test_shapes_are_placed_on_a_projected_map_and_across_the_date_line():
    def shapes_on(grid, *geometries):
        shapes = [geometry and geometry.__geo_interface__ for geometry in geometries]
        table = Table("", [Column("Name")], [["a"]] * len(shapes), shapes=shapes)
        (result,) = page_of(Summary([table]), grid)["results"]
        return [row["shape"] for row in result["parts"][0]["rows"]]

    laea = Grid(Axis(3.11e6, 5e4, 5), Axis(4.221e6, 5e4, 5), pyproj.CRS(3035).to_wkt())
    origin, missing, far = shapes_on(laea, shapely.Point(10, 52), None, shapely.box(80, 0, 81, 1))
    assert (origin["x"], origin["y"]) == pytest.approx((4_321_000, 3_210_000))
    assert origin["rings"] is missing is far is None
    pacific = Grid(Axis(-19.5, 1, 10), Axis(175.5, 1, 10))
    point, box = shapes_on(pacific, shapely.Point(-178, -15), shapely.box(-179, -16, -177, -14))
    assert point["x"] == 182 and shapely.Polygon(box["rings"][0]).bounds == (-16, 181, -14, 183)


def test_regions_are_simplified_and_those_off_the_grid_are_left_out():
    disc = shapely.Point(74, 18).buffer(2, quad_segs=5000)
    ring = disc - shapely.box(73.5, 17.5, 74.5, 18.5)
    (region,) = content.regions_content({"Far": shapely.box(0, 0, 1, 1), "Ring": ring}, WGS84, GRID)
    shell, hole = (np.fliplr(points) for points in region["rings"])
    assert region["name"] == "Ring" and len(shell) < 300
    assert shapely.hausdorff_distance(shapely.Polygon(shell, [hole]), ring) < 0.002
    assert ring.contains(shapely.Point(region["x"], region["y"]))


def test_the_command(tmp_path, monkeypatch):
    path, output = pm25map.write_map(made_up(), tmp_path / "map.nc"), tmp_path / "map.html"
    command = ("explore", path, "--outlines", "none", "-o")
    assert run(*command, output).output.startswith(f"Wrote {output} (0.")
    assert Parsed(output.read_text("utf-8")).content["results"][0]["shape"] == list(GRID.shape)
    assert_refused(run(*command, output), "--overwrite")
    assert_refused(run(*command, tmp_path / "a.png"), ".html")
    assert_refused(run(*command, output, "--overwrite", "--layer", "rang"), "choose from", "range")
    disguised = path.rename(tmp_path / "input.html")
    assert_refused(run("explore", disguised, "-o", disguised, "--overwrite"), "is the input")
    monkeypatch.setattr(page, "MOST_VALUES", 1000)
    assert_refused(run("explore", disguised, "-o", output, "--overwrite"), "fewer layers")
