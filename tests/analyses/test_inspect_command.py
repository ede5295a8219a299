"""pm25map inspect counts what a plain loop counts."""

import dask.array
import numpy as np
import pytest
from click.testing import CliRunner
from raster_samples import ACAG, cube, needs_acag, save
from scipy.stats import rankdata

from pm25map.cli import main
from pm25map.record.census import Cell, take_census


def inspect(*arguments):
    return CliRunner().invoke(main, ["inspect", *map(str, arguments)])


@pytest.mark.parametrize("chunks", [(40, 12, 14), (3, 2, 5)])
def test_census_equals_plain_counting(chunks):
    rng = np.random.default_rng(0)
    values = rng.integers(0, rng.integers(1, 90, (12, 14)), (40, 12, 14)).astype("f4")
    values[rng.random(values.shape) < 0.04] = np.nan
    ranks = rankdata(values, axis=0, nan_policy="omit")
    valid = np.isfinite(values).sum(axis=0)
    exceeds = ranks / (valid + 1) > 0.9
    land = (valid >= 36) & exceeds.any(axis=0)
    windows = sum(land[i : i + 4, j : j + 4].all() for i in range(9) for j in range(11))
    tops = [values[:, i, j][exceeds[:, i, j]] for i, j in np.argwhere(land)]

    census = take_census(dask.array.from_array(values, chunks), 4, 0.9, 0.1)
    assert 0 < census.windows == windows < 99
    assert census.cells[Cell.LAND] + census.cells[Cell.LAND_WITH_GAPS] == land.sum()
    assert census.cells[Cell.NEVER_EXCEEDS] == ((valid >= 36) & ~land).sum() > 0
    assert census.tied == pytest.approx(np.mean([1 - len(set(top)) / len(top) for top in tops]))


def test_report(tmp_path):
    data = cube(41).drop_isel(time=5)
    data[:, 5, 7] = 3  # constant
    data[:, 5, 6] = np.arange(40) > 20  # so tied that nothing exceeds
    data[:10, 5, 5] = np.nan
    output = inspect(save(data, tmp_path / "a.nc"), "--window", 4).output
    for text in (
        "6 rows x 8 columns of 0.1 x 0.1 degree",
        "40 steps, monthly, 2019-11 to 2023-03",
        "1 step absent, after 2020-03",
        "39 of 48 cells",
        "6 without data, 1 missing over 10% of steps, 2 constant",
        "6 complete 4 x 4 windows, of 15",
    ):
        assert text in output


def test_advice_without_windows_or_dates(tmp_path):
    output = inspect(save(cube().drop_vars("time"), tmp_path / "a.nc")).output
    assert "4 steps without dates" in output
    assert "0 complete 16 x 16 windows, of 0: try a larger area" in output


def test_mistake_is_one_line(tmp_path):
    result = inspect(tmp_path / "absent.nc")
    assert (result.exit_code, result.output.count("\n")) == (1, 1)


@needs_acag
def test_india():
    assert "21,224 complete" in inspect(ACAG, "--bbox", 68, 8, 90, 30, "--time", 1998, 2000).output
