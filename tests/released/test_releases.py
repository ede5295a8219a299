"""The files that each release stored still open, and a program for the last release still runs.

Each folder is named after the commit that wrote its files, and is never edited.
"""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pm25map
from pm25map.report.summary import Summary

RELEASES = sorted(path.parent.name for path in Path(__file__).parent.glob("*/input.nc"))
FIGURES = {"scorecard": "plot_scorecard", "fit": "plot_fit", "evaluation": "plot_evaluation"}
ANOMALIES = ("deseasonalize", "detrend")

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")


@pytest.fixture(params=RELEASES)
def in_release(request, tmp_path, monkeypatch):
    """Work in a copy of a release's folder."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name(request.param), tmp_path / "copy"))


def test_the_command_is_installed():
    command = [Path(sys.executable).with_name("pm25map"), "--version"]
    assert subprocess.check_output(command, text=True).startswith("pm25map")


def test_stored_results_open_whole(in_release):
    datasets = {
        path: xr.load_dataset(path) for path in (*Path().glob("*.nc"), *Path().glob("*.zarr"))
    }
    results = {
        path: stored for path, stored in datasets.items() if "pm25map_format" in stored.attrs
    }
    assert Path("map.nc") in results
    for path, stored in results.items():
        with pm25map.open_map(path) as opened:
            for layer in stored.data_vars.keys() - {"spatial_ref"}:
                np.testing.assert_array_equal(opened[layer], stored[layer])
        assert pm25map.describe_map(path)
    for path in Path().glob("*.summary.json"):
        summary = Summary.from_dict(json.loads(path.read_text("utf-8")))
        assert summary.tables[0].rows and str(summary.verdict) in str(summary)
    for path in set(Path().glob("*.json")) - set(Path().glob("*.summary.json")):
        draw = getattr(pm25map, FIGURES[path.stem.removeprefix("site-")])
        assert draw(json.loads(path.read_text("utf-8"))).axes
        assert pm25map.describe_map(path)


def test_a_stored_estimator_gives_the_estimates_that_it_gave(in_release):
    stored = xr.load_dataset("map.nc")
    again = pm25map.map_dependence(
        pm25map.open_raster("input.nc"),
        estimator="estimator.safetensors",
        stride=int(stored.attrs["stride"]),
        **{name: bool(stored.attrs.get(name)) for name in ANOMALIES},
    ).compute()
    for layer in ("range", "smoothness", "delta", "stretch", "rotation"):
        np.testing.assert_allclose(again[layer], stored[layer], rtol=5e-3, atol=5e-3)


@pytest.mark.usefixtures("brief_finishing")
def test_a_stored_workflow_keeps_its_meaning(in_release):
    """A file of format 1 has anomalies only if it asks for them. Format 2 defaults to them."""
    pm25map.run_workflow("workflow.toml")
    attrs, text = (
        xr.load_dataset(min(Path("results").glob("map-*.nc"))).attrs,
        Path("workflow.toml").read_text(),
    )
    for name in ANOMALIES:
        assert bool(attrs[name]) == (f"{name} = true" in text or "format = 2" in text), name


@pytest.mark.parametrize("in_release", ["b2b3ef6"], indirect=True)
def test_the_program_of_the_last_release_runs(in_release):
    runpy.run_path("program.py")
    assert Path("map.html").exists()
