"""`pm25map simulate`, read back with plain xarray."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import special

from pm25map.cli import main
from pm25map.processes.catalogue import PROCESSES
from pm25map.raster.reading import open_raster


def simulate(path, options=""):
    return CliRunner().invoke(main, ["simulate", "-o", str(path), *options.split()])


def test_the_range_is_in_km_on_the_ground(tmp_path):
    options = "--process gp --isotropic --range 40 --smoothness 0.5 --at 10 60 --size 3 4"
    assert simulate(tmp_path / "a.nc", f"{options} --steps 20000").exit_code == 0
    ds = xr.load_dataset(tmp_path / "a.nc")
    assert ds["lat"].values == pytest.approx([59.9, 60, 60.1])
    assert ds["lon"].values == pytest.approx([9.85, 9.95, 10.05, 10.15])
    assert (ds.attrs["true_range"], ds.attrs["true_smoothness"]) == (40, 0.5)
    assert "Simulated" in ds.attrs["title"]
    z = special.ndtri(ds["u"].values)
    for other, km in ((z[:, 1, 0], 11.12), (z[:, 0, 1], 5.56)):
        assert np.corrcoef(z[:, 0, 0], other)[0, 1] == pytest.approx(np.exp(-km / 40), abs=0.012)


@pytest.mark.parametrize("name", PROCESSES)
def test_drawn_parameters_are_recorded_and_the_file_is_a_raster(tmp_path, name):
    options = f"--process {name} --prior study --stretch 2 --size 4 5 --steps 30"
    assert "drawn from the prior" in simulate(tmp_path / "a.nc", options).output
    simulate(tmp_path / "b.nc", options)
    first, again = (xr.load_dataset(tmp_path / file) for file in ("a.nc", "b.nc"))
    xr.testing.assert_identical(first, again)
    assert 2 * 11.1 < first.attrs["true_range"] < 10 * 11.2
    assert first.attrs["true_stretch"] == 2 and -np.pi / 2 < first.attrs["true_rotation"] < 0
    np.testing.assert_array_equal(open_raster(tmp_path / "a.nc").values, first["u"].values)


def test_every_process_is_offered():
    for command in ("simulate", "train", "fit"):
        options = {option.name: option for option in main.get_command(None, command).params}
        assert set(options["process"].type.choices) == set(PROCESSES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--size 100 100", "at most 4,096"),
        ("--steps 10000000", "steps"),
        ("--steps 0", "steps"),
        ("--at 0 89", "pole"),
        ("--resolution 0", "resolution"),
        ("--delta 1.2", "delta of 1.2"),
        ("--range -5", "range"),
        ("--process gp --delta 0.5", "no parameter 'delta'"),
        ("--process r-pareto --smoothness 3", "smoothness of 3"),
        ("--isotropic --stretch 2", "isotropic"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(tmp_path, options, message):
    result = simulate(tmp_path / "a.nc", options)
    assert result.exit_code == 1 and message in result.output and result.output.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_an_existing_file_is_kept(tmp_path):
    path = tmp_path / "a.nc"
    path.write_text("mine")
    assert "--overwrite" in simulate(path).output
    assert path.read_text() == "mine"
    assert simulate(path, "--overwrite --steps 3").exit_code == 0
    assert xr.load_dataset(path).sizes["time"] == 3
