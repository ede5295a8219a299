"""What the page holds. `make check-page` uses it in a browser."""

import base64
import json
import re
import zlib
from html.parser import HTMLParser

import numpy as np
import pyproj
import pytest
from figure_samples import GRID, made_up
from samples import assert_refused, run

import pm25map
from pm25map.plotting import map_layers
from pm25map.plotting.explorer import content, page
from pm25map.raster.grids.axes import Axis
from pm25map.raster.grids.grid import Grid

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


def layers(one):
    return {layer["name"]: layer for layer in one["layers"]}


def test_every_value_is_exact_and_no_map_is_thinned(monkeypatch):
    monkeypatch.setattr(map_layers, "MAX_PIXELS", 16)
    result = made_up()
    found = shown(result.sortby("lat", ascending=False)).content
    (one,) = found["maps"]
    assert one["bounds"] == [69.875, 14.875, 77.875, 20.875] and {*layers(one)} == {*result}
    for name, layer in layers(one).items():
        np.testing.assert_array_equal(values(layer), result[name])
    assert layers(one)["range"]["intervals"] == {"95% interval": ["range_lower", "range_upper"]}
    words = {flag: text for flag, (_, text) in layers(one)["flag"]["flags"].items()}
    assert words["1"].startswith("no estimate") and words["32"].startswith("doubtful")
    assert found["cities"][0][0] == "Mumbai" and "GeoNames" in found["credits"][0]
    assert found["lines"] and found["hasSea"]


def test_a_projected_map_keeps_its_grid_and_knows_its_degrees():
    grid = Grid(Axis(3.21e6, 5e4, 4), Axis(4.321e6, 5e4, 5), pyproj.CRS(3035).to_wkt())
    (one,) = shown(made_up(grid), "range", outlines="none").content["maps"]
    assert [values(image)[0, 0] for image in one["degrees"]] == pytest.approx(
        [10, 52]
    )  # the origin
    assert [*layers(one)] == ["range", "range_lower", "range_upper", "flag"]


def test_maps_share_a_layers_scale_and_need_no_flag():
    other = made_up(parameters={"range": 3000, "high": 5}, window=8).drop_vars("flag")
    other["high"].attrs |= {"long_name": "10-year level", "units": "ug m-3"}
    first, second = shown([made_up(), other], outlines="none").content["maps"]
    assert layers(first)["range"]["high"] == layers(second)["range"]["high"] > 5000
    high = layers(second)["high"]
    assert (second["name"][0], high["heading"], high["units"]) == ("8", "10-year level", "µg/m³")


def test_text_stays_text_and_nothing_is_fetched():
    result = made_up()
    result["range"].attrs["long_name"] = MARKUP
    found = shown(result, "range", title=MARKUP, credit=MARKUP, outlines="none")
    assert found.texts["h1"] == found.content["credits"][0] == MARKUP
    assert layers(found.content["maps"][0])["range"]["heading"] == MARKUP
    assert [tag for tag, _ in found.tags].count("script") == 3
    addresses = [attrs[key] for _, attrs in found.tags for key in ("src", "href") if key in attrs]
    assert addresses == ["data:,"] and re.search(r"Leaflet \d", found.texts["script"])


def test_the_command(tmp_path, monkeypatch):
    path, output = pm25map.write_map(made_up(), tmp_path / "map.nc"), tmp_path / "map.html"
    command = ("explore", path, "--outlines", "none", "-o")
    assert run(*command, output).output.startswith(f"Wrote {output} (0.")
    assert Parsed(output.read_text("utf-8")).content["maps"][0]["shape"] == list(GRID.shape)
    assert_refused(run(*command, output), "--overwrite")
    assert_refused(run(*command, tmp_path / "a.png"), ".html")
    assert_refused(run(*command, output, "--overwrite", "--layer", "rang"), "choose from", "range")
    disguised = path.rename(tmp_path / "input.html")
    assert_refused(run("explore", disguised, "-o", disguised, "--overwrite"), "is the input")
    monkeypatch.setattr(page, "MOST_VALUES", 1000)
    assert_refused(run("explore", disguised, "-o", output, "--overwrite"), "fewer layers")
