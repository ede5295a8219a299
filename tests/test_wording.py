"""Messages name arguments in Python, and flags in commands and workflows."""

import ast
import pickle
import re
from pathlib import Path

import pytest
from raster_samples import cube, read, save
from samples import assert_refused, run

import pm25map
from pm25map.cli import COMMANDS, main
from pm25map.options import named, naming_flags


@pytest.mark.parametrize(
    ("given", "argument", "flag"),
    [
        (["min_land"], "`min_land`", "--min-land"),
        (["min_land", 0.5], "min_land=0.5", "--min-land 0.5"),
        (["overwrite", True], "overwrite=True", "--overwrite"),
        (["at", -1.5, 2e6], "at=(-1.5, 2000000)", "--at -1.5 2000000"),
        (["time", "2030", None], 'time=("2030", None)', "--time 2030 None"),
        (["select", "band=PM 2.5"], 'select="band=PM 2.5"', "--select band=PM 2.5"),
    ],
)
def test_an_option_is_named_as_its_reader_types_it(given, argument, flag):
    assert named(*given) == argument
    with naming_flags():
        assert named(*given) == flag


def test_messages_name_only_declared_options_and_spell_no_flag_themselves():
    known = {own.name for name in COMMANDS for own in main.get_command(None, name).params}
    for path in Path(pm25map.__file__).parent.rglob("*.py"):
        text = path.read_text()
        assert set(re.findall(r"\bnamed\([\"'](\w+)", text)) <= known, path
        for node in ast.walk(ast.parse(text)) if not {"cli", "workflow"} & {*path.parts} else ():
            if isinstance(node, ast.Raise):  # whole commands stand in backticks
                assert not re.search("--[a-z]", re.sub("`.*?`", "", ast.unparse(node))), path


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
