import json
import re
from pathlib import Path

import numpy as np
import pytest
import rasterio
from samples import assert_refused, assert_same_map, concentrations, run, spoiled

from pm25map import Flag, load_estimator, map_dependence, map_to_file, open_map, summarize

ASIA = Path(__file__).parents[3] / "shared" / "data" / "acag-asia"


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "air quality é.nc"
    spoiled(concentrations()).to_netcdf(path)
    return path


def test_the_file_holds_the_python_map_and_its_provenance(cube, tmp_path):
    result = run("map", cube, "-o", tmp_path / "m.nc", "--bootstrap", 20, "--stride", 2)
    assert result.exit_code == 0
    assert "too little land" in result.output
    assert {path.name for path in tmp_path.iterdir()} == {"m.nc", "m.png"}
    with open_map(tmp_path / "m.nc") as stored:
        expected = map_dependence(spoiled(concentrations()), bootstrap=20, stride=2).compute()
        assert_same_map(stored, expected)
        assert stored.attrs["estimator_sha256"] == load_estimator().checksum
        assert (stored.attrs["bootstrap"], stored.attrs["stride"]) == (20, 2)
        assert cube.name in stored.attrs["inputs"]
        assert json.loads(stored.attrs["selection"])["var"] == "pm25"
        assert stored["range"].attrs["units"] == "km"


def test_the_figure_can_be_left_out_and_python_draws_none(cube, tmp_path):
    assert run("map", cube, "-o", tmp_path / "a.nc", "--stride", 4, "--no-figure").exit_code == 0
    map_to_file(concentrations(16, 16), tmp_path / "b.nc")
    assert {path.name for path in tmp_path.iterdir()} == {"a.nc", "b.nc"}


def test_a_reader_meets_no_name_of_a_layer_or_an_option():
    result = map_dependence(spoiled(concentrations()), stride=2).compute()
    summary = summarize(result)
    texts = {audience: [] for audience in ("reader", "operator")}
    for note in summary.notes:
        texts[note.audience].append(note.text)
    assert not re.search("[_`=]|--", " ".join([*summary.parts, *texts["reader"]]))
    lacking = int((result["flag"] & Flag.NOT_ENOUGH_LAND != 0).sum())
    assert f"No estimate: {lacking} windows have too little land (`min_land`)." in texts["operator"]


def test_gdal_finds_each_value_at_its_windows_centre(cube, tmp_path):
    run("map", cube, "-o", tmp_path / "m.nc", "--min-land", 0.5, "--stride", 3)
    run("export", tmp_path / "m.nc", "-o", tmp_path / "gis")
    raster = spoiled(concentrations())
    for south, west in [(0, 0), (6, 9), (0, 9)]:
        window = raster[:, south : south + 16, west : west + 16]
        expected = map_dependence(window, min_land=0.5)["range"].values.item()
        centre = window["lon"].mean().item(), window["lat"].mean().item()
        for name in (f'netcdf:"{tmp_path / "m.nc"}":range', tmp_path / "gis" / "range.tif"):
            with rasterio.open(name) as file:
                assert file.xy(*file.index(*centre)) == pytest.approx(centre)
                assert next(file.sample([centre]))[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--var no2", ["no2", "pm25"]),
        ("--time 2000-01 2002-12", ["36 steps", "60 or more"]),
        ("--bbox 70 20 71 21", ["no window", "--window"]),
        ("--bbox 69 19 71.65 21.65", ["No complete window", "--min-land"]),
        ("--window 12", ["pm25map train --window 12"]),
        ("--tau 0.99", ["0.8 to 0.95"]),
        ("--tau nan", ["--tau", "a number"]),
        ("--min-land 0.2", ["0.5 or more"]),
        ("--max-missing 0.5", ["0.1 or less"]),
        ("--bootstrap 99999999", ["10,000"]),
        ("--bootstrap 1", ["One resample"]),
        ("--block 3", ["--bootstrap"]),
        ("--bootstrap 9 --block 100", ["--block 30"]),
        ("--stride 0", ["--stride"]),
        ("--tile 0", ["--tile"]),
        ("--device tpu", ["cpu"]),
        ("--estimator nowhere", ["nowhere"]),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", ["only one"]),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(cube, tmp_path, options, words):
    assert_refused(run("map", cube, "-o", tmp_path / "m.nc", "-q", *options.split()), *words)
    assert not list(tmp_path.iterdir())


def test_a_missing_input_is_named(tmp_path):
    assert_refused(run("map", tmp_path / "absent.nc", "-o", tmp_path / "m.nc"), "absent.nc")


def test_an_output_is_replaced_only_when_asked(cube, tmp_path):
    output = tmp_path / "m.nc"
    output.write_text("precious")
    assert_refused(run("map", cube, "-o", output), "--overwrite")
    assert_refused(run("map", cube, "-o", output, "--overwrite", "--tau", 2), "tau")
    assert output.read_text() == "precious"
    assert run("map", cube, "-o", output, "--overwrite").exit_code == 0
    assert output.read_bytes().startswith(b"\x89HDF")


def test_an_input_is_never_replaced_by_its_map(tmp_path):
    concentrations().to_netcdf(tmp_path / "a.nc")
    assert_refused(run("map", tmp_path / "a.nc", "-o", tmp_path / "a.nc", "--overwrite"), "input")


def test_cells_without_an_exceedance_are_counted_once(tmp_path):
    raster = concentrations()
    raster[:, 8:11, 0] = 1
    raster.to_netcdf(tmp_path / "a.nc")
    result = run("map", tmp_path / "a.nc", "-o", tmp_path / "m.zarr", "--tile", 2)
    assert "3 cells are constant" in result.output


def test_deseasonalizing_needs_dates(tmp_path):
    concentrations().drop_vars("time").to_netcdf(tmp_path / "a.nc")
    command = ("map", tmp_path / "a.nc", "-o", tmp_path / "m.nc")
    assert_refused(run(*command, "--deseasonalize"), "dated steps")
    assert run(*command).exit_code == 0


@pytest.mark.skipif(not ASIA.exists(), reason="the ACAG Asia files are not here")
def test_india(tmp_path):
    result = run("map", ASIA, "--bbox", 68, 8, 90, 30, "-o", tmp_path / "india.nc")
    assert "Estimated 21,224 of" in result.output
    with open_map(tmp_path / "india.nc") as india:
        himalaya = india.sel(lat=slice(27.8, 28.8), lon=slice(82, 85))
        centre = india.sel(lat=slice(20, 24), lon=slice(75, 79))
        assert himalaya["range"].median() < centre["range"].median() / 2
        assert np.nanmean(abs(india["chi_fitted"] - india["chi_empirical"])) < 0.04
