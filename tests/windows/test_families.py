"""The choice among families, and chi at rare levels. docs/families.md has the measured figures."""

from functools import cache

import numpy as np
import pytest
import torch
from samples import TYPICAL, as_raster, assert_refused, concentrations, run

from pm25map import Flag, InputError, Lattice, Pm25mapError, fit_window, get_process, map_dependence
from pm25map.layers import FAMILY_LAYERS
from pm25map.models.windows.metadata import RARITIES
from pm25map.models.windows.network import TailPosterior
from pm25map.processes.brown_resnick import MaxStableLaw

POWER = {"range": 8.0, "smoothness": 1.0}
CASES = {
    "low delta": ("hw", TYPICAL, "prob_hw", False),
    "high delta": ("hw", TYPICAL | {"range": 4.0, "delta": 0.7}, "prob_hw", True),
    "max-stable": ("brown-resnick", POWER, "prob_max_stable", True),
    "inverted": ("inverted-brown-resnick", POWER | {"range": 20.0}, "prob_inverted", False),
}


@cache
def mapped(case):
    """Three separate windows of 100 years, on square cells."""
    name, parameters, *_ = CASES[case]
    u = get_process(name).simulate(parameters, Lattice(16, 16), 3600, np.random.default_rng(0))
    raster = as_raster(np.concatenate(np.split(u, 3), axis=2), south=-0.75)
    return map_dependence(raster, stride=16, return_period=[10, 1000]).compute()


@pytest.mark.parametrize("case", CASES)
def test_each_family_is_recognized(case):
    result, (*_, layer, dependent) = mapped(case), CASES[case]
    np.testing.assert_allclose(sum(result[name] for name in FAMILY_LAYERS), 1, atol=1e-5)
    assert result[layer].mean() > 0.7
    assert result["prob_dependent"].mean().item() == pytest.approx(float(dependent), abs=0.2)
    flagged = result["flag"] & Flag.OTHER_FAMILY != 0
    assert flagged.equals(result["prob_hw"] < 0.05) and not (layer == "prob_hw" and flagged.any())


@pytest.mark.parametrize("years", [10, 1000])
@pytest.mark.parametrize("case", CASES)
def test_chi_beyond_the_record_is_the_processs_own(case, years):
    result, (name, parameters, *_) = mapped(case), CASES[case]
    truth = get_process(name).chi(parameters, [8, 0], [0, 8], 1 - 1 / (12 * years)).mean()
    lower, chi, upper = (result[f"chi_{years}y{end}"] for end in ("_lower", "", "_upper"))
    assert chi.mean().item() == pytest.approx(truth, abs=0.07)
    assert ((lower < chi) & (chi < upper)).all() and ((lower < truth) & (truth < upper)).sum() >= 2


def test_the_level_follows_the_steps_of_a_year():
    monthly = concentrations(16, 16, 120)
    daily = monthly.assign_coords(time=np.arange("2000-01-01", 120, dtype="M8[D]").astype("M8[ns]"))
    raw = {"deseasonalize": False, "detrend": False}
    # A record of 120 days never has the other seasons, so its year has 120 steps.
    one = map_dependence(monthly, return_period=100, **raw)["chi_100y"]
    np.testing.assert_allclose(map_dependence(daily, **raw)["chi_10y"], one, atol=1e-3)


def test_a_fit_gives_the_maps_values():
    raster = concentrations(16, 16)
    expected = map_dependence(raster, return_period=25).compute()
    estimates = fit_window(raster, return_period=25)["estimates"]
    for name in (*FAMILY_LAYERS, "prob_dependent", "chi_25y", "chi_25y_upper"):
        assert estimates[name] == pytest.approx(expected[name].item(), abs=1e-4)


def test_a_level_that_cannot_be_had_is_refused_unless_it_is_the_default(tmp_path):
    raster = concentrations(16, 16)
    undated = raster.drop_vars("time")
    for data, options, cause in [
        (undated, {"deseasonalize": False}, "need dates"),
        (raster, {"prior": "map"}, "chooses among families"),
    ]:
        assert "chi_10y" not in map_dependence(data, **options)
        with pytest.raises(Pm25mapError, match=cause):
            map_dependence(data, return_period=10, **options)
    with pytest.raises(InputError, match="from 1 to 8,333"):
        map_dependence(raster, return_period=9000)
    assert "chi_8333y" in map_dependence(raster, return_period=8333)
    raster.to_netcdf(tmp_path / "in.nc")
    likelihood = "--method", "likelihood", "--return-period", 10
    assert_refused(run("fit", tmp_path / "in.nc", *likelihood), "--return-period", "neural")


def test_between_its_levels_chi_is_linear_in_logits_and_log_rarity():
    logits = torch.tensor(2 + 0.4 * np.log(RARITIES)).expand(1, 3, -1)
    for rarity in (0.2, 0.03, 1 / 120, 1e-5):
        expected = torch.full((1, 3), 2 + 0.4 * np.log(rarity), dtype=torch.float64).sigmoid()
        torch.testing.assert_close(
            TailPosterior(torch.zeros(1, 3), logits).chi_at(rarity), expected
        )


@pytest.mark.parametrize("inverted", [False, True])
def test_the_extremal_coefficient_follows_from_chi(inverted):
    law, coefficients = MaxStableLaw(inverted), np.linspace(1, 2, 11)
    np.testing.assert_allclose(law.coefficient(law.chi(coefficients, 0.9), 0.9), coefficients)
