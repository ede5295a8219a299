"""What can be read from a workflow file, without its data."""

from pathlib import Path

import pytest

from pm25map.cli import main
from pm25map.errors import InputError
from pm25map.report.request import Request
from pm25map.workflow.workflow_file import keys_of, read_workflow

TOP = 'format = 2\ninputs = "data"\noutput = "out"\n'
SHIPPED = Path(__file__).parents[2] / "workflows" / "maps"


@pytest.mark.parametrize(
    ("table", "without", "extra"),
    [
        ("map", {"output", "quiet"}, set()),
        ("export", {"output"}, set()),
        ("plot", {"data", "mask"}, {"window"}),
    ],
)
def test_keys_are_the_commands_options(table, without, extra):
    options = {
        o[2:]
        for param in main.get_command(None, table).params
        for o in param.opts
        if o.startswith("--")
    }
    assert set(keys_of(table)) == options - without - {"overwrite"} | extra


@pytest.mark.parametrize(("name", "cells"), [("india", (220, 220)), ("arabia", (242, 182))])
def test_shipped_workflows(name, cells):
    workflow = read_workflow(SHIPPED / f"{name}.toml")
    west, south, east, north = workflow.map["bbox"]
    assert (round(10 * (east - west)), round(10 * (north - south))) == cells
    assert (workflow.map["window"], workflow.map["bootstrap"]) == ((4, 8, 16, 24, 32), 1000)
    requests = [
        Request(**{key: value for key, value in table.items() if key not in ("output", "window")})
        for table in workflow.plots
    ]
    assert len({request.kind for request in requests}) == 6
    assert all("van Donkelaar" in request.credit for request in requests)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_values_and_paths(tmp_path, encoding):
    path = tmp_path / "job.toml"
    text = TOP + '[map]\ntime = [1998, 2020-12-31]\nmask = "é.tif"\n[plot]\noutlines = "coasts"\n'
    path.write_text(text, encoding, newline="\r\n")
    workflow = read_workflow(path)
    assert (workflow.inputs, workflow.output) == ((str(tmp_path / "data"),), tmp_path / "out")
    assert workflow.map == {"time": ("1998", "2020-12-31"), "mask": str(tmp_path / "é.tif")}
    assert (workflow.export, workflow.plots) == (None, [{"outlines": "coasts"}])
    replaced = read_workflow(path, ["a.nc"], "here")
    assert (replaced.inputs, replaced.output) == (["a.nc"], Path("here"))


MISTAKES = [
    (TOP + "[map]\nboostrap = 9", "'boostrap' in [map] is not a key: the nearest is 'bootstrap'"),
    (TOP + "[map]\nmin_land = 0.5", "the nearest is 'min-land'"),
    (TOP + "[[plots]]", "the nearest is 'plot'"),
    (TOP + "window = 8", "move it under [map]"),
    (TOP + '[map]\ninputs = "a"', "move it to the top"),
    (TOP + "overwrite = true", "give --overwrite on the command line"),
    (TOP + "export = true", "begin it with a line [export]"),
    (TOP + '[map]\ndeseasonalize = "false"', "give true or false"),
    (TOP + "[map]\nbootstrap = true", "give a whole number"),
    (TOP + "[map]\nwindow = []", "or a list of them"),
    (TOP + "[map]\nbbox = [1, 2, 3]", "four numbers"),
    (TOP + "[map]\ntau = nan", "give a number"),
    (TOP + "[map]\ntau = 0,9", "line 5"),
    (TOP + '[map]\nmask = "data\\new.tif"', "with / between folders"),
    (TOP + '[map]\nmask = "C:\\Data"', "with / between folders"),
    (TOP.replace("2", "3") + "new = 1", "has format 3"),
    (TOP.replace("format", "fromat"), "the nearest is 'format'"),
    ("", "format = 2"),
    ("format = 1", "give --input"),
    (TOP + "# \xe9", "line 4 is not UTF-8"),
    (TOP + "\0" * 50, "not UTF-8"),
    (TOP + "a = " + "[\n" * 5000, "nested too deeply"),
    (TOP + "a." * 20_000 + "a = 1", "line 4 has over 2,000"),
    (TOP + "#\n" * 100_000, "over 100 kB"),
    (TOP + "[[plot]]\n" * 500, "keep to 200"),
]


@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_mistakes_are_named(tmp_path, text, message):
    path = tmp_path / "job.toml"
    path.write_text(text, "latin-1")
    with pytest.raises(InputError) as caught:
        read_workflow(path)
    assert str(caught.value).startswith(f"{path}: ") and "\n" not in str(caught.value)
    assert message in str(caught.value)
