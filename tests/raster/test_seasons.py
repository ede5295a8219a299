"""Any analysis can be kept to a season, which may run across the new year."""

import numpy as np
import pytest
from samples import assert_refused, concentrations, run

import pm25map
from pm25map.record.record import Record

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
WINTER = [10, 11, 12, 1, 2]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("seasons") / "a.nc"
    concentrations(6, 6, 240).to_netcdf(path)
    return path


@pytest.mark.parametrize("season", ["Oct-Feb", "october to FEBRUARY", (10, 2), ["Oct", "2"]])
def test_a_winter_is_of_the_year_in_which_it_starts(stored, season):
    whole, winter = pm25map.open_raster(stored), pm25map.open_raster(stored, season=season)
    np.testing.assert_array_equal(winter, whole[whole["time"].dt.month.isin(WINTER)])
    assert Record.of(winter).years[:8].tolist() == [1999] * 2 + [2000] * 5 + [2001]


@pytest.mark.parametrize("season", ["Oct", (0, 2), (10, 13), "winter", (1, 2, 3), 5, ()])
def test_what_is_no_season_is_refused(season):
    with pytest.raises(pm25map.InputError, match="first and its last month"):
        pm25map.standardize(concentrations(6, 6, 240), season=season)


def test_a_command_and_a_workflow_table_count_only_the_seasons_steps(stored, tmp_path):
    expected = pm25map.levels(pm25map.open_raster(stored, season="Oct-Feb"), threshold=1)
    run("levels", stored, "--season", "Oct", "Feb", "--threshold", 1, "-o", tmp_path / "a.nc")
    text = "format = 1\n[levels]\nthreshold = 1\nseason = [10, 2]\nfigure = false"
    (tmp_path / "w.toml").write_text(text)
    run("run", tmp_path / "w.toml", "--input", stored, "-o", tmp_path)
    for name in ("a.nc", "levels.nc"):
        with pm25map.open_map(tmp_path / name) as actual:
            assert actual.attrs["pm25map_season"] == "October to February"
            np.testing.assert_allclose(actual["steps_above"], expected["steps_above"])
            np.testing.assert_allclose(actual["steps_above"], len(WINTER), atol=0.05)
    refused = run("levels", stored, "--season", "Oct", "Fib", "-o", tmp_path / "b.nc")
    assert_refused(refused, "--season Oct Fib is no season")
