import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner

import pm25map
from pm25map.analyses.common import running
from pm25map.cli import main

TOP = 'format = 2\ninputs = "data/*.nc"\noutput = "out"\n'
WHOLE = """
[map]
window = [8, 16]
bootstrap = 10
tau = 0.85
[export]
polygons = "area.geojson"
table-format = "csv"
[[plot]]
layer = "range"
dpi = 50
[[plot]]
kind = "windows"
layer = ["delta"]
output = "sizes.svg"
title = "Side by side"
[[plot]]
kind = "chi"
window = 16
at = [71.0, 21.0]
dpi = 50
"""


@pytest.fixture
def folder(tmp_path):
    """Its name would be a glob's pattern."""
    folder = tmp_path / "job [1]"
    (folder / "data").mkdir(parents=True)
    truth, rng = {"range": 9, "smoothness": 1, "delta": 0.3}, np.random.default_rng(0)
    values = pm25map.get_process().simulate(truth, pm25map.Lattice(18, 18), 120, rng)
    values[:, 0, 0] = np.nan
    cells = 0.05 + 0.1 * np.arange(18)
    dates = pd.date_range("2000-01", periods=120, freq="MS")
    coords = {"time": dates, "lat": 20 + cells, "lon": 70 + cells}
    xr.DataArray(values, coords, list(coords), name="pm").to_netcdf(folder / "data" / "pm.nc")
    geopandas.GeoSeries([shapely.box(70, 20, 72, 22)], crs=4326).to_file(folder / "area.geojson")
    return folder


def run(folder, text, *options):
    (folder / "job.toml").write_text(TOP + text)
    return CliRunner().invoke(main, ["run", str(folder / "job.toml"), "-q", *map(str, options)])


def test_a_whole_workflow_then_its_figures_again(folder):
    done, out = run(folder, WHOLE), folder / "out"
    assert done.exit_code == 0, done.output
    assert {path.name for path in out.iterdir()} == {
        *("map-8.nc", "map-16.nc", "geotiff-8", "geotiff-16"),
        *("map-8.png", "map-16.png", "sizes.svg", "chi-16.png"),
    }
    raster = pm25map.open_raster(folder / "data")
    for window in (8, 16):
        with pm25map.open_map(out / f"map-{window}.nc") as written:
            direct = pm25map.map_dependence(raster, window, bootstrap=10, tau=0.85)
            xr.testing.assert_allclose(written, direct.compute())
        table = pd.read_csv(out / f"geotiff-{window}" / "polygons.csv")
        assert table["windows"].item() == (19 - window) ** 2
    assert "Side by side" in (out / "sizes.svg").read_text()

    made = (out / "map-8.nc").stat().st_mtime_ns
    assert "more outputs: choose" in run(folder, WHOLE).output
    again = '[map]\nwindow = 8\n[[plot]]\nkind = "windows"\noutput = "sizes.svg"\nlayer = "range"'
    assert run(folder, again, "--figures-only", "--overwrite").exit_code == 0
    assert "Side by side" not in (out / "sizes.svg").read_text()
    assert (out / "map-8.nc").stat().st_mtime_ns == made


def test_the_command_line_replaces_inputs_and_output(folder, tmp_path, monkeypatch):
    (folder / "data").rename(tmp_path / "moved")
    monkeypatch.chdir(tmp_path)
    assert "matches no file" in run(folder, "").output
    assert run(folder, "", "--input", "moved", "-o", "here").exit_code == 0
    assert {path.name for path in (tmp_path / "here").iterdir()} == {"map-16.nc", "map-16.png"}


@pytest.fixture
def no_mapping(monkeypatch):
    monkeypatch.setattr(running, "run_to_files", lambda *_, **__: pytest.fail("Mapping began."))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[map]\nwindow = [16, 11]", "pm25map train --window 11"),
        ("[map]\nwindow = [16, 16]", "comes twice"),
        ('[map]\nwindow = [8, 16]\nestimator = "a"', "one estimator per window"),
        ("[map]\ntau = 0.2", "[map]: tau is 0.2"),
        ('[export]\npolygons = "none.gpkg"', "none.gpkg does not exist"),
        ('[export]\ntable-format = "xls"', "choose gpkg or csv"),
        ('[[plot]]\n[[plot]]\nlayer = "rang"', "[[plot]] 2: The map has no layer 'rang'"),
        ("[[plot]]\n[[plot]]", "map-16.png would be written twice"),
        ('[[plot]]\nkind = "elipses"', "choose from map, parameters"),
        ('[[plot]]\nkind = "intervals"\ninterval = "bootstrap"', "--bootstrap"),
        ('[[plot]]\nkind = "field"\ndate = "1980-01"', "matches 0 steps"),
        ('[[plot]]\nkind = "chi"\nat = [21, 71]', "No window is centred near"),
        ('[[plot]]\nkind = "chi"\nat = [70.8, 20.8]', "will have no estimate"),
        ("[[plot]]\nwindow = 8", "no map has the window 8"),
        ('[[plot]]\noutput = "../a.png"', "without a folder"),
        ('[[plot]]\noutput = "a.doc"', "no kind of figure"),
        ('[[plot]]\noutlines = "none.shp"', "none.shp do not exist"),
    ],
)
def test_mistakes_are_found_before_mapping(folder, no_mapping, text, message):
    refused = run(folder, text)
    assert refused.exit_code == 1 and refused.output.count("\n") == 1
    assert message in refused.output
    assert not (folder / "out").exists()


@pytest.mark.parametrize("name", ["map-16.nc", "geotiff-16/delta.qml", "map-16.png"])
def test_any_existing_output_is_found_before_mapping(folder, no_mapping, name):
    mine = folder / "out" / name
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    assert f"{mine} exists" in run(folder, "[export]\n[[plot]]").output
    assert mine.read_text() == "mine"
