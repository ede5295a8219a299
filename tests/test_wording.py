"""Messages name arguments in Python, and flags in commands and workflows."""

import pickle

import pytest
from raster_samples import cube, read, save
from samples import assert_refused, run

import pm25map
from pm25map.wording import worded


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Try a smaller --window, or --min-land 0.5.", "Try a smaller `window`, or min_land=0.5."),
        (
            "a.nc exists: replace it with --overwrite.",
            "a.nc exists: replace it with overwrite=True.",
        ),
        ("The nearest is --at -1.5 2e+06.", "The nearest is at=(-1.5, 2e+06)."),
        ("None in --time 2030 2031-02: end.", 'None in time=("2030", "2031-02"): end.'),
        ("As in --select band=PM 2.5, or not.", 'As in select="band=PM 2.5", or not.'),
        ("Use --device cpu.", 'Use device="cpu".'),
        ("--crs 'x --tau 1' is not understood.", "`crs` 'x --tau 1' is not understood."),
        ("Drop --tau, or `pm25map train --tau`.", "Drop `tau`, or `pm25map train --tau`."),
        ("The file's --var, the files' --crs.", "The file's `var`, the files' `crs`."),
    ],
)
def test_flags_become_arguments(message, expected):
    assert worded(message) == expected


NAMES = ["--time.nc", "a--tau.nc", "run --tau 0.9.nc", "old --time series", "a, --detrend, b.nc"]


@pytest.mark.parametrize("name", NAMES)
def test_names_of_files_are_left_alone(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(pm25map.InputError) as absent:
        pm25map.open_raster(name)
    assert str(absent.value).startswith(f"{name} does not exist")
    save(cube().to_dataset().assign(other=cube()), name)
    with pytest.raises(pm25map.InputError) as several:
        pm25map.open_raster(name)
    for error in (several.value, pickle.loads(pickle.dumps(several.value))):
        assert f"{name}: it holds" in str(error) and str(error).endswith("choose one with `var`.")


def test_one_mistake_in_python_in_a_command_and_in_a_workflow(tmp_path):
    data = save(cube(), tmp_path / "a.nc")
    (workflow := tmp_path / "w.toml").write_text("format = 1\n[map]\nmin-land = 2")
    assert_refused(run("map", data, "--min-land", 2, "-o", tmp_path / "m.nc"), "--min-land is 2")
    with pytest.raises(pm25map.InputError) as caught:
        pm25map.run_workflow(workflow, inputs=[str(data)], output=tmp_path)
    assert "[map]: --min-land is 2" in str(caught.value)
    with pytest.raises(pm25map.InputError, match=r"^`min_land` is 2"):
        pm25map.map_dependence(cube(), min_land=2)


def test_one_notice_in_python_and_in_a_command(tmp_path):
    data = save(cube(), tmp_path / "a.nc")
    assert "Note: --dates replaces" in run("inspect", data, "--dates", "2000", "1day").output
    assert read(data, dates=("2000", "1day"))[1].startswith("`dates` replaces")
