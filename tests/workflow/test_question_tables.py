"""The four questions as tables of a workflow."""

from types import SimpleNamespace

import climates
import numpy as np
import pytest
from samples import assert_refused, run

from pm25map import footprint, open_map

TOP = 'format = 1\ninputs = "a.nc"\noutput = "out"\n'


@pytest.fixture
def raster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = climates.record(6, 6, 120)
    values.to_netcdf("a.nc")
    return values


@pytest.mark.usefixtures("coarse_figures")
def test_every_table_writes_its_files_and_takes_keys_from_the_map(raster, tmp_path):
    (tmp_path / "w.toml").write_text(
        TOP + "[map]\nwindow = 4\ntau = 0.8\n[export]\n[levels]\nreturn-period = 5\n"
        "[[footprint]]\nat = [70, 20]\nfigure = false\n"
        '[[footprint]]\nat = [70.1, 20]\ntau = 0.9\noutput = "b.zarr"\nfigure = false\n'
        "[exposure]\nthreshold = 60\nevents = 5\nfigure = false\n"
        "[compare]\nperiods = [2000, 2004, 2005, 2009-12-31]\nfigure = false\n"
    )
    assert run("run", "w.toml").exit_code == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        *(
            "map-4.nc",
            "map-4.png",
            "levels.nc",
            "levels.png",
            "footprint-1.nc",
            "b.zarr",
            "compare.nc",
        ),
        *("exposure.csv", "exposure-events.nc"),
        *(f"geotiff-{name}" for name in ("4", "levels", "footprint-1", "b", "compare")),
    }
    with open_map("out/footprint-1.nc") as stored, open_map("out/b.zarr") as other:
        expected = footprint(raster, (70, 20), tau=0.8)["chance"]
        np.testing.assert_allclose(stored["chance"], expected, atol=1e-4)
        assert other.attrs["tau"] == 0.9
    redrawn = run("run", "w.toml", "--figures-only", "--overwrite").stdout
    assert redrawn == "Wrote out/map-4.png\nWrote out/levels.png\n"


def test_events_that_the_disk_cannot_hold_stop_it_before_any_work(raster, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=10**6))
    (tmp_path / "w.toml").write_text(TOP + "[levels]\n[exposure]\nthreshold = 60\nevents = 99999")
    assert_refused(run("run", "w.toml"), "[exposure]", "99,999 events need")
    assert not (tmp_path / "out").exists()


def test_questions_alone_make_no_map(raster, tmp_path):
    (tmp_path / "w.toml").write_text(TOP + "[map]\ntime = [2001, 2009]\n[levels]\nfigure = false")
    run("run", "w.toml")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["levels.nc"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[exposure]", ["threshold in [exposure] is missing"]),
        ("[footprint]\nat = [0, 0]", ["[footprint]", "No cell"]),
        ("[compare]\nperiods = [2000, 2006, 2003, 2009]", ["[compare]", "overlap"]),
        ('[footprint]\nat = [70, 20]\noutput = "levels.nc"', ["levels.nc would be written twice"]),
        ('[footprint]\nat = [70, 20]\noutput = "../a.nc"', ["without a folder"]),
        ('[exposure]\nthreshold = 1\npopulation = "p.tif"', ["p.tif does not exist"]),
    ],
)
def test_mistakes_stop_it_before_any_work(raster, tmp_path, text, words):
    (tmp_path / "w.toml").write_text(TOP + "[levels]\n" + text)
    assert_refused(run("run", "w.toml"), *words)
    assert not (tmp_path / "out").exists()
