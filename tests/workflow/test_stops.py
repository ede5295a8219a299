"""A stopped run goes on, leaves nothing behind, and loses nothing."""

import os
import shutil
import threading
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import climates
import numpy as np
import pytest
from samples import assert_refused, run

import pm25map
from pm25map.analyses.common.running import Task
from pm25map.io.files import atomic, together

pytestmark = [
    pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning"),
    pytest.mark.usefixtures("coarse_figures"),
]


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """The folder of a workflow that was stopped after its levels, before its exposure."""
    monkeypatch.chdir(tmp_path)
    climates.record(3, 3, 60).to_netcdf("a.nc")
    tables = "[exposure]\nthreshold = 60\nfigure = false\n[levels]\n"
    Path("w.toml").write_text(f"format = 1\ninputs = 'a.nc'\noutput = 'out'\n{tables}")

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Task, "compute", stop)
        assert run("run", "w.toml").exit_code != 0
    return tmp_path / "out"


def test_the_same_workflow_goes_on_once(stopped):
    before = (stopped / "levels.nc").stat().st_mtime_ns
    assert "Keeping 2 of 3 files" in run("run", "w.toml").stdout
    assert sorted(p.name for p in stopped.iterdir()) == ["exposure.csv", "levels.nc", "levels.png"]
    assert (stopped / "levels.nc").stat().st_mtime_ns == before
    assert_refused(run("run", "w.toml"), "exists")


def test_other_data_do_not_take_over_its_files(stopped):
    climates.record(3, 3, 72).to_netcdf("a.nc")
    assert_refused(run("run", "w.toml"), "exists", "--overwrite")


def test_a_rerun_discards_partial_files_but_not_those_of_a_live_run(tmp_path):
    (folder := tmp_path / ".e-events.nc.0123456789ab.part").mkdir()
    (folder / "e-events.nc").write_text("partial")
    with atomic(tmp_path / "e2.csv", False) as live:
        live.write_text("live")
        with atomic(tmp_path / "e.csv", False) as temporary:
            temporary.write_text("new")
    found = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert found == {"e.csv": "new", "e2.csv": "live"}


WORKFLOW = """format = 2
inputs = "a.nc"
output = "out"
[levels]
figure = false
[standard]
limit = {}
figure = false
[page]
outlines = "none"
"""
COMMANDS = [
    "standard a.nc --limit {} -o out/s.nc --no-figure",
    "levels a.nc --threshold {} -o out/l.nc",
    "exposure a.nc --threshold {} --events 3 -o out/e.csv --no-figure",
    "episodes a.nc --threshold {} -o out/e.gpkg --no-figure",
    "airsheds a.nc --count 2 --resamples 2 --seed {} -o out/a.zarr --no-figure",
    "export {}.nc -o out --points points.csv",
    "run {}.toml",
]


def files_in(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def published_in(folder):
    """Without the work that is under way."""
    files = files_in(folder).items()
    return {path: data for path, data in files if not path.parts[0].endswith((".part", ".work"))}


@pytest.mark.parametrize(("seed", "command"), [*enumerate(COMMANDS), (8, "demo -o out")])
def test_a_command_that_is_stopped_anywhere_gives_the_same_files(
    seed, command, tmp_path, monkeypatch
):
    """The disk is copied before each step that publishes a file, as a kill would leave it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OGR_CURRENT_DATE", "2020-01-01T00:00:00.000Z")
    clock = SimpleNamespace(now=lambda _: datetime(2020, 1, 1))
    monkeypatch.setattr("pm25map.analyses.common.attributes.datetime", clock)
    (raster := climates.record(3, 4, 60)).to_netcdf("a.nc")
    Path("points.csv").write_text("id,lon,lat\nA,70.1,20.1\n")
    for limit in (50, 60):
        Path(f"{limit}.toml").write_text(WORKFLOW.format(limit))
        if command.startswith("export"):
            pm25map.write_map(
                pm25map.levels(raster, threshold=limit)[["steps_above"]], f"{limit}.nc"
            )
    words, rng, earlier = command.format(60).split(), np.random.default_rng(seed), {}
    if seed % 2:  # over an earlier result
        run(*command.format(50).split())
        words, earlier = [*words, "--overwrite"], files_in("out")
    kills = []

    def copying(step):
        def copy_first(*arguments):
            if threading.current_thread() is threading.main_thread():
                kills.append(shutil.copytree("out", f"kill-{len(kills)}"))
            return step(*arguments)

        return copy_first

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", copying(os.fsync))
        patch.setattr(Path, "replace", copying(Path.replace))
        assert run(*words).exit_code == 0
    whole = files_in("out")
    assert len(whole) > 1 and whole != earlier
    for kill in kills if not command.startswith(("run", "demo")) else ():
        visible = published_in(kill).items()
        assert visible <= whole.items() or visible <= earlier.items()
    for kill in (kills[rng.integers(len(kills) - 1)], kills[-1]):
        shutil.rmtree("out")
        shutil.copytree(kill, "out")
        assert run(*words).exit_code == 0
        assert files_in("out") == whole


@pytest.mark.parametrize("failing_move", range(5))
def test_an_error_amid_the_moves_leaves_the_earlier_files(tmp_path, monkeypatch, failing_move):
    paths, moves, replace = [tmp_path / "a", tmp_path / "b"], iter(range(99)), Path.replace
    for path in paths:
        path.write_text("earlier")

    def move(source, target):
        if next(moves) == failing_move:
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", move)
    with pytest.raises(KeyboardInterrupt), together(paths, overwrite=True):
        for path in paths:
            with atomic(path, overwrite=True) as temporary:
                temporary.write_text("new")
    assert files_in(tmp_path) == {Path("a"): b"earlier", Path("b"): b"earlier"}


def test_a_figure_of_too_many_periods_draws_the_longest(monkeypatch):
    monkeypatch.setattr("pm25map.analyses.levels.figure.MAX_PANELS", 3)
    found = pm25map.levels(climates.record(3, 3, 60), return_period=[1, 2, 3])
    images = [axes.images[0] for axes in pm25map.plot_levels(found).axes if axes.images]
    assert len(images) == 3 and (images[0].get_array() == found["level_3y"].values).all()
