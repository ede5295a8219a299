"""The model and the estimator for irregular sites, against closed forms and plain twins."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from networks import RANGE_KM, SHARED, network, write_wide
from samples import assert_refused, run
from scipy import stats

import pm25map
from pm25map.io.estimator_files import write_estimator
from pm25map.models.site_pairs import (
    FEWEST_SHARED,
    correlation_of,
    pair_correlations,
    pair_counts,
    pair_moments,
)
from pm25map.models.sites.band_network import read_network
from pm25map.models.sites.band_statistics import SiteLayout, contrasts, neighbours, summarize_sites
from pm25map.models.sites.site_fit import estimate_sites, on_plane
from pm25map.models.sites.site_model import Noise, chi_at, scaled_distances, simulate_sites
from pm25map.monitors.arrays import distances_km
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.ranks import rank_and_censor
from pm25map.record.timeline import Timeline
from pm25map.training import monitors as site_training
from pm25map.training.monitors import (
    draw_places,
    draw_valid,
    posterior_of,
    site_loss,
    train_site_network,
    widen_intervals,
)
from pm25map.training.trainer import Trainer

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
TRUTH = {"mean_range": 250, "smoothness": 1.0, "delta": 0.45, "nugget": 0.15}
TRUTH |= {"axis_ratio": 2.5, "azimuth": 60}
FIELD = ("mean_range", "smoothness", "nugget")


def simulated(places, steps, seed=0, **changes):
    noise = Noise.draw(len(places), steps, (0.4, 0.2, 0.4), np.random.default_rng(seed))
    return simulate_sites(TRUTH | changes, places, noise)


def estimate(values, places):
    data = rank_and_censor(values, 0.9)
    return estimate_sites(data, SiteLayout(places, data.valid), read_network()[0])


@cache
def scattered():
    places = np.random.default_rng(1).uniform(0, 1000, (80, 2))
    values = simulated(places, 1500)
    values[::3, :500] = np.nan
    return values, places


def test_the_field_has_its_correlations_and_the_process_its_chi():
    along, across = np.array([[3**0.5, 1], [-1, 3**0.5]]) / 2
    places = np.array([[0, 0], [0, 0], 250 * 2.5**0.5 * along, 250 / 2.5**0.5 * across])
    log_w = simulated(places, 100_000, delta=0, smoothness=0.5).clip(1e-6)
    found = np.corrcoef(stats.norm.isf(np.exp(-log_w.astype(float))))[0, 1:]
    np.testing.assert_allclose(found, 0.85 * np.exp([0, -1, -1]), atol=0.012)
    above = (z := simulated(places, 100_000)) > np.quantile(z, 0.9)
    expected = chi_at(TRUTH, scaled_distances(TRUTH, places)[0, 1:], 0.9)
    np.testing.assert_allclose(above[1:, above[0]].mean(axis=1), expected, atol=0.02)


def test_the_plane_keeps_distances_and_north_across_the_date_line():
    lon, lat = np.array([178.0, -178, 180, 180]), np.array([-17.0, -17, -15, -19])
    places = on_plane(lon, lat)
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    np.testing.assert_allclose(apart, distances_km({"lon": lon, "lat": lat}), rtol=1e-3)
    assert places[1, 0] > 200 and places[2, 1] > 200


def test_the_truth_and_its_ellipse_are_recovered():
    found = estimate(*scattered())
    for name, value in TRUTH.items():
        assert found[f"{name}_lower"] <= value <= found[f"{name}_upper"], name
    assert found["mean_range_upper"] < 4 * found["mean_range_lower"]
    assert found["delta_upper"] - found["delta_lower"] < 0.2


def test_a_high_delta_is_fitted_through_a_season_and_gaps_that_neighbours_share():
    places, years = scattered()[1], np.arange(1096) / 365.25
    timeline, valid = Timeline.dated(years, years % 1), np.ones((80, 1096), bool)
    valid[places[:, 0] < 350, :365] = valid[places[:, 1] < 350, 800:] = False
    layout, errors, covered = SiteLayout(places, valid, timeline.phase), [], []
    for seed in range(20):
        values = (1 + simulated(places, 1096, seed, delta=0.8)) * (2 + np.cos(2 * np.pi * years))
        anomalies = Preparation(deseasonalize=True, max_missing=1.0)
        data = prepare(np.where(valid, values, np.nan), anomalies, timeline)
        found = estimate_sites(data, layout, read_network()[0])
        errors.append([np.log(found["mean_range"] / 250), found["nugget"] - 0.15])
        covered += [found[f"{k}_lower"] <= TRUTH[k] <= found[f"{k}_upper"] for k in FIELD]
    assert (np.abs(errors).mean(axis=0) < [0.35, 0.04]).all() and np.mean(covered) >= 0.85


def test_sites_on_a_line_tell_no_direction():
    places = scattered()[1] * [1, 0]
    assert "azimuth" not in estimate(simulated(places, 600), places)


def test_estimates_follow_the_layouts_turn_and_size_but_not_its_order():
    values, places = scattered()
    found, order = estimate(values, places), np.random.default_rng(2).permutation(80)
    cos, sin = np.cos(np.radians(40)), np.sin(np.radians(40))
    moved = estimate(values[order], 0.1 * places[order] @ [[cos, -sin], [sin, cos]] + 7)
    expected = found | {"mean_range": found["mean_range"] / 10, "azimuth": found["azimuth"] + 40}
    assert [moved[name] for name in TRUTH] == pytest.approx([expected[k] for k in TRUTH], rel=5e-3)


def test_no_value_below_tau_is_seen():
    values, places = scattered()
    low = values < np.nanquantile(values, 0.89, axis=1, keepdims=True)
    layout = SiteLayout(places, np.isfinite(values))
    summaries = (
        summarize_sites(rank_and_censor(own, 0.9), layout)
        for own in (values, np.where(low, -values, values))
    )
    for first, second in zip(*summaries, strict=True):
        np.testing.assert_array_equal(first, second)


def test_contrasts_show_the_field_through_the_errors_that_unequal_gaps_cause():
    """Two sites at one place have the same values, but other gaps. A third is far from them."""
    places, steps = scattered()[1][:40].copy(), 3000
    places[:3] = [[0, 0], [0, 0], [1000, 1000]]
    values = simulated(places, steps, delta=0.9, nugget=0, mean_range=30)
    values[0, :1500] = values[1, 2250:] = np.nan
    data = rank_and_censor(values, 0.9)
    share = (data.score > 0).sum(axis=0) / data.valid.sum(axis=0)
    activity = share + data.score.sum(axis=0) / data.valid.sum(axis=0)
    _, squares, gap = contrasts(data, activity, share, np.zeros(steps), np.ones(40)).products
    variogram = (gap + gap.T) / (squares + squares.T)
    assert variogram[0, 1] < 0.15 and variogram[1, 2] == pytest.approx(1, abs=0.2)


def test_neighbours_are_those_of_a_plain_search():
    points = np.random.default_rng(3).normal(size=(30, 3))
    nearest = np.argsort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, 1:5]
    expected = {(min(i, j), max(i, j)) for i, own in enumerate(nearest) for j in own}
    assert [*zip(*neighbours(points), strict=True)] == sorted(expected)


def test_in_synthetic_networks_near_sites_share_more_of_their_gaps():
    rng, unshared = np.random.default_rng(4), []
    for _ in range(60):
        places = draw_places(40, rng)
        valid = draw_valid(places, 500, rng)
        nearest = np.argsort(np.linalg.norm(places[:, None] - places, axis=2), axis=1)
        unshared.append([(valid != valid[nearest[:, k]]).mean() for k in (1, -1)])
    near, far = np.mean(unshared, axis=0)
    assert near < 0.92 * far


def test_a_gaussian_network_is_fitted_and_what_is_left_out_is_named():
    monitors = network(32, 1096).copy()
    monitors[40:, 0], monitors[:, 2], monitors[100:110] = np.nan, 7, np.nan
    with pytest.warns(pm25map.Pm25mapWarning, match="1 with under 48 values; 1 that are constant"):
        fit = pm25map.fit_window(monitors, deseasonalize=True)
    assert [*fit["sites_left_out"].values()] == [["000"], ["002"]]
    assert (fit["sites"], fit["steps"]) == (30, 1086)
    found = fit["estimates"]
    assert found["mean_range_lower"] < RANGE_KM < found["mean_range_upper"]
    assert found["nugget_lower"] < 1 - SHARED < found["nugget_upper"] and found["delta"] < 0.25
    for band in fit["dependence"]:
        if band["pairs"] > 30 and band["tau"] == 0.9:
            assert band["chi_fitted"] == pytest.approx(band["chi_empirical"], abs=0.05)


def test_sites_with_a_wrong_clock_are_a_misfit():
    monitors = network(20, 800, gaps=False)
    assert pm25map.fit_window(monitors, deseasonalize=True)["flag"] == 0
    monitors[:, :4] = np.roll(monitors.values[:, :4], 9, axis=0)
    fit = pm25map.fit_window(monitors, deseasonalize=True)
    assert "misfit" in fit["flag_meanings"]
    assert fit["pair_scatter"] > 1.5 * fit["pair_scatter_simulated"]


def test_a_small_network_does_not_claim_to_bound_a_long_range():
    monitors = network(10, 400, gaps=False)
    values = simulated(on_plane(monitors.lon.values, monitors.lat.values), 400, mean_range=50_000)
    with pytest.warns(pm25map.Pm25mapWarning, match="cannot rule out a longer range"):
        pm25map.fit_window(monitors.copy(data=values.T))


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda m: m[:, :7], {}, "There are 7 usable sites"),
        (lambda m: m[:40], {}, "12 sites with under 48 values"),
        (lambda m: network(8, 8001), {}, "average hours"),
        (lambda m: m.assign_coords(lon=m.lon * 0, lat=m.lat * 0), {}, "one place"),
        (lambda m: m.where(np.arange(720)[:, None] // 60 == np.arange(12)), {}, "overlap"),
        (lambda m: m, {"tau": 0.99}, "not trained at"),
        (lambda m: m, {"method": "likelihood"}, "does not apply to monitors"),
        (lambda m: m, {"window": 8}, "does not apply to monitors"),
    ],
)
def test_what_the_estimator_cannot_take_is_refused(change, options, words):
    with pytest.raises(pm25map.Pm25mapError, match=words):
        pm25map.fit_window(change(network(12, 720, gaps=False)), **options)


@pytest.mark.usefixtures("coarse_figures")
def test_the_command_writes_what_the_function_gives(tmp_path):
    monitors = network(10, 200)
    given = "fit", *write_wide(monitors, tmp_path), "-o", tmp_path / "fit.json"
    assert "Pairs of sites" in run(*given, "--title", "Mine").stdout
    fit = json.loads((tmp_path / "fit.json").read_text())
    assert fit["estimates"] == pytest.approx(pm25map.fit_window(monitors)["estimates"])
    assert (tmp_path / "fit.png").exists() and len(pm25map.plot_fit(fit).axes) == 2
    assert_refused(run(*given), "exists")


def test_training_learns_resumes_and_is_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(site_training, "SHARD", 16)
    sets = site_training.stored_sets(tmp_path, range(5, 6))
    recipe = pm25map.Recipe(sets=16, epochs=5, learning_rate=0.02)
    save, losses = Trainer.save, []

    def save_then_stop(trainer):
        save(trainer)
        losses.append(site_loss(trainer.network, sets).item())
        if len(losses) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Trainer, "save", save_then_stop)
    with pytest.raises(KeyboardInterrupt):
        train_site_network(sets, sets, recipe, tmp_path / "state")
    trained = train_site_network(sets, sets, recipe, tmp_path / "state")
    assert len(losses) == 5 and losses[-1] < 0.9 * losses[0]
    write_estimator({"takes": "monitors"}, trained.state_dict(), tmp_path / "net", False)
    stored = read_network(tmp_path / "net")[0]
    assert site_loss(stored, sets).item() == pytest.approx(site_loss(trained, sets).item())

    narrow = read_network(tmp_path / "net")[0]
    narrow.widening *= 0.05
    widen_intervals(narrow, sets)
    lower, _, upper = posterior_of(narrow, sets).quantiles.unbind(dim=1)
    inside = (lower <= sets["truth"][:, :-1]) & (sets["truth"][:, :-1] <= upper)
    assert set(inside.sum(dim=0).tolist()) <= {15, 16} and not inside.all()


def test_pairs_have_the_correlations_and_counts_of_their_shared_steps():
    rng = np.random.default_rng(6)
    u = np.where(rng.random((5, 60)) < 0.25, np.nan, rng.random((5, 60)))
    u[3, 15:], u[4] = np.nan, 0.5  # too few steps, and a constant
    expected = pd.DataFrame(u.T).corr(min_periods=FEWEST_SHARED)
    np.testing.assert_allclose(pair_correlations(u)[0], expected)
    halves = pair_moments(u[:, :25]) + pair_moments(u[:, 25:])
    np.testing.assert_allclose(correlation_of(halves), expected)
    both, given = pair_counts(u, 0.7)
    assert both[0, 1] == ((u[0] > 0.7) & (u[1] > 0.7)).sum()
    assert given[0, 3] == ((u[0] > 0.7) & np.isfinite(u[3])).sum()
