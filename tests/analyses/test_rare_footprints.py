"""Footprints at levels that the record passes seldom or never."""

import climates
import numpy as np
import pytest
from samples import as_raster, chi, run
from scipy import special, stats

import pm25map
from pm25map import InputError, footprint
from pm25map.models.regional.footprints import carry, counted_persistence, persistence_of

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
AT, CENTURY = (70.4, 20.4), 1 - 1 / 1200
NORTH, EAST = np.indices((16, 16)) - 4
FAMILIES = {
    "gp": {"range": 10, "smoothness": 1},
    "brown-resnick": {"range": 10, "smoothness": 1.3},
    "inverted-brown-resnick": {"range": 60, "smoothness": 1.3},
}
WORKFLOW = """format = 2
inputs = ["a.nc"]
output = "out"

[footprint]
at = [70.4, 20.4]
return-period = 50
output = "f.nc"
"""


def record(family, seed, steps=300):
    lattice, rng = pm25map.Lattice(16, 16, 0.94), np.random.default_rng(seed)
    u = pm25map.get_process(family).simulate(FAMILIES[family], lattice, steps, rng)
    return climates.from_scores(special.ndtri(u))


def as_monitors(raster):
    sites = raster[:, ::4, ::4].stack(site=("lat", "lon")).reset_index("site")
    return sites.assign_coords(site=range(sites.sizes["site"]))


@pytest.mark.parametrize(
    ("family", "expected", "tolerance"),
    [("gp", 0, 0.002), ("brown-resnick", 1, 0.002), ("inverted-brown-resnick", -0.7, 0.05)],
)
def test_one_persistence_carries_a_familys_chi_at_every_distance(family, expected, tolerance):
    usual, rare = (chi(family, FAMILIES[family], np.arange(1, 40), 0, t) for t in (0.9, CENTURY))
    persistence = persistence_of(usual[7:8], rare[7:8], 0.9, CENTURY, np.ones(1))
    assert persistence == pytest.approx(expected, abs=max(2 * tolerance, 0.01))
    np.testing.assert_allclose(carry(usual, 0.9, CENTURY, persistence), rare, atol=tolerance)


def test_unrelated_and_identical_cells_stay_so():
    for persistence in (-1.2, 0, 1.1):
        carried = carry(np.array([0, 0.1, 1]), 0.9, 0.999, persistence)
        np.testing.assert_allclose(carried, [0, 0.001, 1], atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_century_level_is_near_each_familys_truth(family):
    """At this level the families' chances are about 0.15, 0.3 and 0.55."""
    truth = chi(family, FAMILIES[family], 0.94 * EAST, NORTH, CENTURY)
    results = [footprint(record(family, seed), AT, return_period=100) for seed in range(4)]
    chance, lower, upper = (
        np.array([result[name] for result in results]) - truth
        for name in ("chance", "chance_lower", "chance_upper")
    )
    assert abs(chance.mean()) < (0.15 if family == "brown-resnick" else 0.06)
    assert (lower * upper <= 0).mean() > 0.8
    assert results[0]["chance_counted"].isnull().all() and results[0].attrs["extremes"] == 0


@pytest.mark.parametrize("family", FAMILIES)
def test_it_agrees_with_the_fit_half_a_window_away(family):
    raster = record(family, 0)
    fit = pm25map.fit_window(raster)["estimates"]
    chance = footprint(raster, AT, return_period=10)["chance"].values
    assert fit["chi_10y_lower"] < (chance[12, 4] + chance[4, 12]) / 2 < fit["chi_10y_upper"]


def test_a_max_stable_tail_is_not_lost_at_the_fitted_level():
    """The correlations alone give a chance that is 0.08 too low."""
    family = "brown-resnick"
    chances = [footprint(record(family, seed, 150), AT)["chance"] for seed in range(10)]
    truth = chi(family, FAMILIES[family], 0.94 * EAST, NORTH, 0.9)
    assert abs(np.mean(chances - truth)) < 0.04


def test_counts_tell_lasting_extremes_from_fading_ones():
    groups = np.arange(3000) % 10
    for family, low, high in (("brown-resnick", 0.6, 1.1), ("inverted-brown-resnick", -1.2, 0)):
        lattice, rng = pm25map.Lattice(5, 5, 3), np.random.default_rng(0)
        u = pm25map.get_process(family).simulate(FAMILIES[family], lattice, 3000, rng)
        centre, lower, upper = counted_persistence(
            stats.rankdata(u, axis=0).reshape(3000, -1).T / 3001, 0.99, groups
        )
        assert low < centre < high and lower < centre < upper


@pytest.mark.parametrize(
    ("part", "lags"),
    [(as_monitors, np.s_[::4, ::4]), (lambda raster: raster[:, 3:6], np.s_[3:6])],
    ids=["monitors", "too narrow for a window"],
)
def test_without_windows_the_interval_holds_the_truth(part, lags):
    truth = chi("gp", FAMILIES["gp"], 0.94 * EAST[lags], NORTH[lags], CENTURY).ravel()
    result = footprint(part(record("gp", 0)), AT, return_period=100)
    lower, upper = (result[f"chance_{end}"].values.ravel() for end in ("lower", "upper"))
    assert ((lower <= truth) & (truth <= upper)).mean() > 0.9 and (upper - lower).mean() < 0.6


def test_a_period_is_a_quantile_and_rarer_levels_are_shared_less():
    raster = climates.record(8, 8, 120)
    by_period, by_tau = (
        footprint(raster, AT, return_period=10),
        footprint(raster, AT, tau=119 / 120),
    )
    np.testing.assert_allclose(by_period.to_array(), by_tau.to_array(), atol=1e-6)
    assert (by_period.attrs["tau"], by_period.attrs["fitted_tau"]) == pytest.approx(
        (119 / 120, 0.9)
    )
    usual, barely = (footprint(raster, AT, tau=tau)["chance"] for tau in (0.9, 0.9001))
    np.testing.assert_allclose(barely, usual, atol=0.002)
    assert (by_period["chance"] <= usual).all()
    with pytest.raises(InputError, match="need dates"):
        footprint(raster.drop_vars("time"), AT, return_period=10)


@pytest.mark.usefixtures("coarse_figures")
def test_the_command_and_a_workflow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    as_raster(climates.record(8, 8, 72).values).to_netcdf("a.nc")
    output = run("footprint", "a.nc", "-o", "f.nc", "--at", *AT, "--return-period", 50).stdout
    assert "0 extremes above its 50-year level" in output and "extrapolated" in output
    (tmp_path / "w.toml").write_text(WORKFLOW)
    assert run("run", "w.toml").exit_code == 0
    with pm25map.open_map("f.nc") as command, pm25map.open_map("out/f.nc") as workflow:
        np.testing.assert_allclose(command["chance"], workflow["chance"], atol=1e-6)
        assert "50-year level" in pm25map.plot_footprint(command).get_suptitle()
