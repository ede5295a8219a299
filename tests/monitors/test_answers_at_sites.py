"""Levels, footprints and scorecards of monitors, against the truth of a simulated network."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
from networks import SPREAD, correlation, log_median, network, write_wide
from samples import assert_refused, concentrations, run
from scipy import optimize, signal, special

import pm25map
from pm25map import InputError, Pm25mapWarning
from pm25map.models.margins.fitting import SiteMargin
from pm25map.models.site_pairs import SitePairs
from pm25map.monitors.arrays import distances_km
from pm25map.record.record import Record

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
MONITORS = network()


def true_chance(km):
    rho = correlation(km)
    return 1 - 2 * special.owens_t(special.ndtri(0.9), np.sqrt((1 - rho) / (1 + rho))) / 0.1


def place(site):
    return MONITORS["lon"].values[site], MONITORS["lat"].values[site]


def test_footprints_beat_counting_and_their_intervals_hold_the_truth():
    actual = [pm25map.footprint(MONITORS, place(site)) for site in range(0, 12, 2)]
    chance, lower, upper, counted, km = (
        np.concatenate([result[name] for result in actual])
        for name in ("chance", "chance_lower", "chance_upper", "chance_counted", "distance")
    )
    truth = true_chance(km)
    assert actual[0]["chance"].dims == ("site",) and chance[0] == counted[0] == 1
    assert np.abs(chance - truth).mean() < 0.8 * np.abs(counted - truth).mean()
    assert ((lower <= truth) & (truth <= upper)).mean() > 0.9
    assert (upper - lower).mean() < 0.2


def test_the_order_of_sites_changes_no_chance():
    u = MONITORS.to_pandas().rank(pct=True).to_numpy("f4").T * 0.999
    km, order = distances_km(MONITORS), np.random.default_rng(0).permutation(12)
    mixed = SitePairs(u[order], km[order][:, order], 0.9).chance
    np.testing.assert_allclose(mixed, SitePairs(u, km, 0.9).chance[order][:, order], atol=1e-5)


def test_sites_that_never_overlap_get_the_chance_of_their_distance():
    apart = MONITORS.copy()
    apart[:730, 0] = apart[730:, 2] = np.nan
    with pytest.warns(Pm25mapWarning, match="1 sites have under 20 steps in common with 000"):
        other = pm25map.footprint(apart, "000").sel(site="002")
    assert other["shared_steps"] == 0 and np.isnan(other["chance_counted"])
    assert other["chance"] == pytest.approx(true_chance(other["distance"].item()), abs=0.07)


@pytest.mark.parametrize(
    ("at", "words"), [((25, 77), "longitude first"), ("A", "No site has the id 'A'")]
)
def test_a_place_without_a_site_is_refused(at, words):
    with pytest.raises(InputError, match=words):
        pm25map.footprint(MONITORS, at)


def test_the_default_share_of_missing_steps_depends_on_the_record_and_a_given_one_does_not():
    assert pm25map.footprint(MONITORS, "000")["chance"].count() == 12
    strict = pm25map.footprint(MONITORS, "000", max_missing=0.1)
    assert strict["chance"].count() == (MONITORS.isnull().mean("time") <= 0.1).sum() < 12
    raster = concentrations(4, 4)
    assert pm25map.footprint(raster, (70, 20)).attrs["max_missing"] == 0.1


def test_levels_agree_with_the_closed_form():
    unrelated = [network(2, seed=seed).values[:, seed % 2] for seed in range(8)]
    few = MONITORS[:, :8].copy(data=np.transpose(unrelated))
    few[:-400, 7] = np.nan
    with pytest.warns(Pm25mapWarning, match=r"Of 8 sites, some get no levels: 1 have .*\(007\)"):
        actual = pm25map.levels(few, return_period=2, threshold=50)
    middle = log_median(pd.date_range("2019", "2019-12-31"))

    def days_above(value):
        return special.ndtr((middle - np.log(value)) / SPREAD).sum()

    level = optimize.brentq(lambda value: days_above(value) - 0.5, 50, 500)
    assert actual["level_2y"][7].isnull()
    for name, truth in (("level_2y", level), ("steps_above", days_above(50))):
        assert actual[name].median() == pytest.approx(truth, rel=0.15)
        assert ((actual[f"{name}_lower"] < truth) & (truth < actual[f"{name}_upper"])).sum() >= 6


@pytest.mark.parametrize("schedule", ["every third day", "its days alone", "twice a week"])
def test_a_monitor_that_samples_some_days_still_gives_days_a_year(schedule):
    whole = network(4, gaps=False)
    days = whole.indexes["time"]
    sampled = days.day_of_week.isin([0, 3]) if "week" in schedule else np.arange(len(days)) % 3 == 0
    sparse = whole[sampled] if "alone" in schedule else whole[sampled].reindex_like(whole)
    rate = pm25map.levels(sparse, threshold=30)["steps_above"]
    truth = special.ndtr((log_median(days[-365:]) - np.log(30)) / SPREAD).sum()
    assert rate.mean() == pytest.approx(truth, rel=0.15) and rate.long_name.startswith("Days")


def test_a_short_record_of_persistent_days_gets_levels_that_hold_in_other_years():
    calendar, rng = Record(MONITORS).calendar, np.random.default_rng(0)
    middle, passed = log_median(MONITORS.indexes["time"]), []
    for z in signal.lfilter([0.6], [1, -0.8], rng.normal(size=(60, len(middle)))):
        margin = SiteMargin(
            calendar, np.where(calendar.numbers < 2018, np.exp(middle + z / 3), np.nan)
        )
        dated = margin.cells.fit().on(margin.at(calendar.timeline), margin.cells.widening("beyond"))
        passed.append(special.ndtr(3 * (middle - np.log(dated.value(special.ndtri(0.9))))).mean())
    assert np.mean(passed) == pytest.approx(0.1, abs=0.015)  # 0.13 if days are taken as independent


@pytest.mark.usefixtures("coarse_figures")
def test_commands_write_draw_and_export(tmp_path):
    inputs = write_wide(MONITORS[:, :4], tmp_path)
    assert "sites" in run("levels", *inputs, "-q", "-o", tmp_path / "levels.nc").output
    run("footprint", *inputs, "--at", *place(0), "-o", tmp_path / "f.nc")
    for kind in ("gpkg", "csv"):
        run("export", tmp_path / "f.nc", "-o", tmp_path / "out", "--table-format", kind)
    chance = pm25map.footprint(MONITORS[:, :4], place(0))["chance"]
    points = geopandas.read_file(tmp_path / "out" / "sites.gpkg")
    table = pd.read_csv(tmp_path / "out" / "sites.csv", dtype={"site": str})
    assert points.geometry.x.tolist() == chance["lon"].values.tolist()
    for exported in (points, table):
        assert exported["site"].tolist() == ["000", "001", "002", "003"]
        np.testing.assert_allclose(exported["chance"], chance, atol=1e-5)
    (drawn,) = pm25map.plot_footprint(tmp_path / "f.nc").axes[0].collections[:1]
    np.testing.assert_allclose(drawn.get_array(), np.sort(chance), atol=1e-5)
    assert (tmp_path / "levels.png").exists()


@pytest.mark.usefixtures("coarse_figures")
def test_the_scorecard_of_monitors(tmp_path):
    inputs = write_wide(MONITORS[:, :6], tmp_path)
    messages = run(
        "validate", *inputs, "--deseasonalize", "-q", "-o", tmp_path / "card.json"
    ).output
    card = json.loads((tmp_path / "card.json").read_text())
    assert "6 sites" in messages and (tmp_path / "card.png").exists()
    assert card["footprints"][0]["model_error"] < card["footprints"][0]["counting_error"]
    assert card["levels"][0]["passed"] == pytest.approx(0.1, abs=0.03)
    assert_refused(run("validate", *inputs, "--window", 8, "--overwrite"), "--window is for maps")


@pytest.mark.parametrize("words", ["map", "exposure --threshold 50", "compare"])
def test_other_analyses_refuse_monitors(words, tmp_path):
    (tmp_path / "daily.csv").touch()
    more = ["--periods", "2016", "2017", "2018", "2019"] * (words == "compare")
    refused = run(*words.split(), *more, tmp_path / "daily.csv", "-o", tmp_path / "out.nc")
    assert_refused(refused, "these are monitors")


@pytest.mark.parametrize("name", ["map_dependence", "fit_margins", "describe_raster"])
def test_other_functions_refuse_monitors(name):
    with pytest.raises(InputError, match="these are monitors"):
        getattr(pm25map, name)(MONITORS)


def test_a_network_that_is_worked_out_in_parts_gives_the_same_footprint(monkeypatch):
    expected = pm25map.footprint(MONITORS, "000")
    monkeypatch.setattr("pm25map.models.site_pairs._SITES_AT_ONCE", 3)
    np.testing.assert_allclose(
        pm25map.footprint(MONITORS, "000").to_array(), expected.to_array(), atol=1e-5
    )
