"""The comparison of periods against two plain maps, a plain test, and scipy."""

import json

import climates
import numpy as np
import pytest
from samples import as_raster, assert_refused, concentrations, run, uniform
from scipy import special, stats

from pm25map import Pm25mapWarning, compare, map_dependence, open_map, plot_change, summarize
from pm25map.analyses.compare import permutation
from pm25map.models.windows.windows import Windows
from pm25map.record.ranks import rank_and_censor

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
PERIODS, BOTH = (2000, 2009, 2010, 2019), {"deseasonalize": True, "detrend": True}


@pytest.fixture(scope="module")
def raster():
    """Forty separate windows under a season and a trend. In the last ten the range falls."""
    later = [8] * 30 + [2] * 10
    fields = [
        np.concatenate([uniform(8, 8, 120, seed), uniform(8, 8, 120, 99 + seed, range=later_range)])
        for seed, later_range in enumerate(later)
    ]
    time = np.arange(240)[:, None, None]
    scores = special.ndtri(np.concatenate(fields, axis=2))
    return as_raster(scores + np.cos(np.pi * time / 6) + time / 100)


@pytest.fixture(scope="module")
def change_map(raster):
    return compare(raster, PERIODS, 8, stride=8, bootstrap=20, **BOTH)


def test_changes_are_those_of_two_maps(raster, change_map):
    a, b = (
        map_dependence(part, 8, stride=8, bootstrap=20, **BOTH).compute()
        for part in (raster[:120], raster[120:])
    )
    for name in ("chi_fitted", "mean_range", "delta"):
        np.testing.assert_allclose(change_map[f"{name}_change"], b[name] - a[name], 1e-3, 1e-4)
    spread = np.hypot(a["delta_boot_sd"], b["delta_boot_sd"])
    np.testing.assert_allclose(change_map["delta_change_boot_sd"], spread, 1e-3)
    np.testing.assert_array_equal(change_map["flag"], a["flag"] | b["flag"])
    assert np.abs(change_map["azimuth_change"]).max() <= 90
    assert change_map["mean_range_change"].attrs["units"] == "km"


def test_it_finds_the_changes_and_few_others(change_map):
    p, marked = change_map["p_value"].values[0], change_map["discovery"].values[0]
    assert (p[:30] <= 0.05).sum() <= 3 and (marked[30:] == -1).sum() >= 9
    np.testing.assert_allclose(change_map["q_value"][0], stats.false_discovery_control(p), 1e-5)
    np.testing.assert_array_equal(marked != 0, change_map["q_value"][0] <= 0.05)


def test_the_verdict_follows_the_share_of_the_area_that_changed(change_map):
    parts = {"No": slice(0, 30), "Partly": slice(None), "Yes": slice(30, None)}
    for answer, windows in parts.items():
        part = change_map.isel(lon=windows)
        part = part.isel(lon=part["discovery"].values[0] == 0) if answer == "No" else part
        verdict = summarize(part).verdict
        assert verdict.answer == answer and ("more local" in verdict.reason) == (answer != "No")


def test_the_p_value_is_that_of_a_plain_loop():
    values = uniform(8, 8, 96, range=4).transpose(1, 2, 0)
    periods = [rank_and_censor(part, 0.8) for part in np.split(values, 2, axis=-1)]
    above = np.concatenate([data.score > 0 for data in periods], axis=-1).reshape(8, 8, 8, 12)

    def parting(years):
        logs = []
        for d in (2, 4):
            one = above[:, :, years]
            pairs = [(one[d:], one[:-d]), (one[:, d:], one[:, :-d])]
            apart = sum((a ^ b).sum() for a, b in pairs)
            logs.append(np.log(apart / sum(a.sum() + b.sum() for a, b in pairs)))
        return np.mean(logs)

    later = permutation.shuffles(4, 4, 199, 0)
    changes = np.array([parting(years) - parting(~years) for years in later.T.astype(bool)])
    yearly = [
        permutation.yearly_discordance(d, Windows((8, 8), 8), np.arange(5) * 12) for d in periods
    ]
    change, reached = permutation.permutation_test(np.concatenate(yearly, axis=-1), later)
    assert change == pytest.approx(changes[0], abs=0.005)
    assert reached == pytest.approx((np.abs(changes) >= abs(changes[0]) - 1e-9).sum(), abs=8)


@pytest.mark.parametrize(
    ("steps", "factor", "anomalies"),
    [(slice(163, 166), 10, True), (slice(-12, None), 3, True), (slice(24, 36), 20, False)],
)
def test_one_wild_year_makes_no_discovery(steps, factor, anomalies):
    raster = climates.record(16, 24, 192, range=4)
    raster[steps] *= factor
    options = {"stride": 8, "permutations": 399, "deseasonalize": anomalies, "detrend": anomalies}
    with pytest.warns(Pm25mapWarning, match="The test leaves out"):
        change = compare(raster, (2000, 2007, 2008, 2015), window=8, **options)
    assert (change["discovery"] == 0).all() and change["p_value"].median() > 0.1


def test_it_warns_of_the_product_and_names_its_eras(raster):
    noisy = (raster[..., :16] + 2 * (raster["time.month"] == 1)).rename("pm25")
    noisy[:36] += np.random.default_rng(0).normal(size=noisy[:36].shape)
    with pytest.warns(Pm25mapWarning, match="product's own.*2000 to 2002 .rougher") as standardized:
        result = compare(noisy, PERIODS, 8, stride=8, deseasonalize=False)
    assert any("deseasonalize" in str(one.message) for one in standardized)
    eras = json.loads(result.attrs["roughness_by_year"])
    bars = plot_change(result).axes[-1].patches
    assert [bar.get_height() for bar in bars] == list(eras.values()) and len(bars) == 20


def test_the_command_gives_the_same_from_tiles(raster, change_map, tmp_path):
    raster.to_netcdf(tmp_path / "a.nc")
    options = [
        "--window",
        "8",
        "--stride",
        "8",
        "--tile",
        "15",
        "--deseasonalize",
        "--detrend",
        "--no-figure",
    ]
    result = run(
        "compare", tmp_path / "a.nc", "-o", tmp_path / "c.nc", "--periods", *PERIODS, *options
    )
    assert f"more local in {(change_map['discovery'] == -1).mean():.1%}" in result.stdout
    with open_map(tmp_path / "c.nc") as stored:
        for name in ("p_value", "q_value", "discovery"):
            np.testing.assert_allclose(stored[name], change_map[name], atol=2e-3)


@pytest.mark.parametrize(
    ("periods", "words"),
    [
        ("2000 2005 2005 2009", ["overlap", "inclusive"]),
        ("2000 2003 2004 2009", ["2000-01 to 2003-12", "48"]),
        ("2000 2001 2004 2009", ["3 whole years"]),
        ("2000 2004 2015 2020", ["No step lies in --periods 2015 2020"]),
        ("2000 2004 2005 soon", ["not a date"]),
    ],
)
def test_refusals(tmp_path, periods, words):
    concentrations(16, 16).to_netcdf(tmp_path / "a.nc")
    command = "compare", tmp_path / "a.nc", "-o", tmp_path / "c.nc", "--periods"
    assert_refused(run(*command, *periods.split()), *words)
