"""Anomalies against a plain least-squares twin, and what they must be blind to."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import RAW, as_raster, uniform
from scipy import special

from pm25map import Flag, describe_map, load_estimator, map_dependence, standardize
from pm25map.record.anomalies import anomalies, curves_to_remove, departures
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.timeline import Timeline

BOTH = Preparation(deseasonalize=True, detrend=True)
MONTHS = pd.date_range("2000", periods=300, freq="MS")
DATES = {
    "months": MONTHS,
    "days": pd.date_range("2000", "2011-12-31"),
    "absent dates": MONTHS.delete(np.r_[40:75, 200:204]),
}


def timeline_of(dates):
    coords = {"time": dates, "lat": [0.0, 1], "lon": [0.0, 1]}
    return Timeline.of(standardize(xr.DataArray(np.zeros((len(dates), 2, 2)), coords)))


def test_monthly_anomalies_equal_a_plain_regression():
    cells = np.random.default_rng(0).gamma(4, size=(3, 300))
    cells[0, ::12] = cells[1, 100:125] = np.nan
    days = (MONTHS - MONTHS[0]).days.to_numpy()
    t, angle = days / days[-1], 2 * np.pi * (MONTHS.month.to_numpy() - 0.5) / 12
    waves = [f(k * angle) for k in (1, 2) for f in (np.cos, np.sin)]
    slow = [t, np.sin(np.pi * t), np.sin(2 * np.pi * t), t * waves[0], t * waves[1]]
    mean = np.column_stack([*(MONTHS.month == k for k in range(1, 13)), *slow])
    spread = np.column_stack([np.ones(300), t, *waves])
    found, _ = anomalies(cells, *curves_to_remove(BOTH, timeline_of(MONTHS)))
    for record, result in zip(cells, found, strict=True):
        seen = np.isfinite(record)
        left = record - mean @ np.linalg.lstsq(mean[seen], record[seen])[0]
        size = spread @ np.linalg.lstsq(spread[seen], abs(left[seen]))[0]
        np.testing.assert_allclose(result, left / size, atol=1e-4)


@pytest.mark.parametrize("kind", DATES)
@pytest.mark.parametrize("seed", range(3))
def test_each_cells_own_line_and_season_change_no_rank(kind, seed):
    dates, rng = DATES[kind], np.random.default_rng(seed)
    timeline, values = timeline_of(dates), rng.normal(size=(2, 3, len(dates)))
    values[0][rng.random(values[0].shape) < 0.05] = np.nan
    level, slope, swing, shift = rng.normal(0, 5, (4, 2, 3, 1))
    line = slope * (dates - dates[0]).days.to_numpy() / 3000
    moved = 3 * values + level + line + swing * np.cos(2 * np.pi * timeline.phase + shift)
    expected = prepare(values, BOTH, timeline)
    np.testing.assert_allclose(prepare(moved, BOTH, timeline).score, expected.score, atol=0.02)
    np.testing.assert_array_equal(expected.valid, np.isfinite(values))


def test_a_smooth_rise_leaves_extremes_spread_over_the_record():
    noise = np.random.default_rng(0).normal(size=(8, 8, 300))
    values = np.exp(0.2 * noise + 0.4 * np.tanh(np.linspace(-2, 2, 300)))
    for timeline in (timeline_of(MONTHS), Timeline.undated(300)):
        for detrend, expected in ((False, 0.0), (True, 0.5)):
            above = prepare(values, Preparation(detrend=detrend), timeline).score > 0
            assert above[..., :150].sum() / above.sum() == pytest.approx(expected, abs=0.06)


def test_rounding_is_measured_or_for_the_papers_estimators_made_ties_again():
    values = np.round(np.random.default_rng(0).normal(size=(1, 3, 300)), 1)
    values[0, 1], values[0, 2] = 3, np.arange(300) % 12
    wide, paper = (
        prepare(values, BOTH, timeline_of(MONTHS), load_estimator(prior=prior).metadata.support)
        for prior in ("wide", "map")
    )
    assert wide.rounding[0, 0] == pytest.approx(0.1 / np.sqrt(2 / np.pi), rel=0.15)
    assert wide.ties[0, 0] == 0 and paper.ties[0, 0] > 0.4
    assert wide.land.tolist() == paper.land.tolist() == [[True, False, False]]
    assert wide.enough.all()


def test_a_trend_is_named_and_can_be_removed():
    scores = special.ndtri(uniform(16, 16, 300))
    plain, rising = (as_raster(scores + k * np.linspace(0, 1, 300)[:, None, None]) for k in (0, 3))
    assert abs(map_dependence(plain)["trend"]) < 0.02
    left_in, removed = (map_dependence(rising, detrend=on).compute() for on in (False, True))
    assert left_in["trend"] > 0.08 and "detrend=True" in describe_map(left_in)
    assert abs(removed["trend"]) < 0.02 and "detrend=True" not in describe_map(removed)
    assert abs(removed["chi_empirical"] - map_dependence(plain)["chi_empirical"]) < 0.05
    assert (removed.attrs["detrend"], left_in.attrs["detrend"]) == (1, 0)


def seasonal_scores(swing, seed=11):
    """Normal scores of one field, with a season of so many standard deviations."""
    season = swing * np.cos(2 * np.pi * np.arange(240) / 12)
    return special.ndtri(uniform(32, 32, 240, seed)) + season[:, None, None]


def mapped(values):
    return map_dependence(as_raster(values), stride=8).compute()


@pytest.mark.parametrize("swing", [0, 0.5])
@pytest.mark.parametrize("kind", ["uniform", "percent", "zeros", "floor"])
def test_values_that_are_packed_at_an_end_keep_their_reach(kind, swing):
    ratios, delta_errors = [], []
    for seed in (11, 12, 13):
        values = np.exp(scores := seasonal_scores(swing, seed))
        packed = {
            "uniform": special.ndtr(scores),
            "percent": 100 * special.ndtr(scores),
            "zeros": (values - np.quantile(values, 0.85)).clip(0),
            "floor": values.clip(np.quantile(values, 0.8)),
        }[kind]
        ours, expected = mapped(packed).mean(), mapped(np.exp(0.4 * scores)).mean()
        ratios.append(ours["half_distance"] / expected["half_distance"])
        delta_errors.append(ours["delta"] - expected["delta"])
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
    assert swing or abs(np.mean(delta_errors)) < 0.025


def test_the_floor_is_never_extreme_and_a_season_at_the_floor_is_missing():
    values = (np.exp(seasonal_scores(2)[:, :4, :4]) - 7).clip(0).transpose(1, 2, 0)
    data = prepare(values, BOTH, timeline_of(MONTHS[:240]))
    assert data.land.all() and not (data.score[values == 0] > 0).any()
    assert data.valid[..., ::12].all() and data.valid[..., 6::12].mean() < 0.2


def test_smoke_of_one_season_has_the_joint_extremes_of_the_air_behind_it():
    values, is_summer = np.exp(0.4 * seasonal_scores(0)), MONTHS[:240].month.isin([6, 7, 8, 9])
    smoke = (values - 1).clip(0) * is_summer[:, None, None]
    data = prepare(smoke.transpose(1, 2, 0), BOTH, timeline_of(MONTHS[:240]))
    assert data.valid[..., is_summer].all() and data.valid[..., ~is_summer].mean() < 0.1
    summers = map_dependence(as_raster(values[is_summer]), stride=8, **RAW)
    assert abs(mapped(smoke)["chi_empirical"].mean() - summers["chi_empirical"].mean()) < 0.04


@pytest.mark.parametrize(
    ("zeros", "swing", "flagged"),
    [(0.85, 0, False), (0.7, 0.5, False), (0.35, 2, False), (0.85, 1, True), (0.65, 2, True)],
)
def test_zeros_with_a_season_keep_their_reach_and_their_smoothness_or_a_flag(zeros, swing, flagged):
    values = np.exp(0.4 * seasonal_scores(swing, seed=14))
    ours, expected = mapped((values - np.quantile(values, zeros)).clip(0)), mapped(values).mean()
    assert ((ours["flag"] & Flag.TOO_MANY_TIES != 0) == flagged).all()
    assert ours["half_distance"].mean() == pytest.approx(expected["half_distance"].item(), rel=0.1)
    assert flagged or abs(ours["smoothness"].mean() - expected["smoothness"]) < 0.1


@pytest.mark.parametrize("months", [6, 9])
def test_months_that_are_always_zero_are_left_out_however_full_the_others(months):
    has_smoke = MONTHS[:240].month <= months
    values = np.exp(0.4 * seasonal_scores(0)[:, :4, :4]).transpose(1, 2, 0) * has_smoke
    assert (prepare(values, BOTH, timeline_of(MONTHS[:240])).valid == has_smoke).all()


def test_as_many_gaps_as_land_may_have_are_not_taken_for_a_floor():
    values = np.exp(0.4 * seasonal_scores(1))
    values[5::10] = values[:, :5, :5] = np.nan
    result = map_dependence(as_raster(values), stride=8, min_land=0.5).compute()
    assert result["smoothness"].notnull().all() and not (result["flag"] & Flag.TOO_MANY_TIES).any()


@pytest.mark.parametrize(("share", "flagged"), [(0.01, False), (0.08, True), (0.13, True)])
def test_a_cap_that_holds_most_extremes_is_flagged(share, flagged):
    values = np.exp(0.4 * seasonal_scores(0))
    capped = np.minimum(values, np.quantile(values, 1 - share, axis=0))
    assert ((mapped(capped)["flag"] & Flag.TOO_MANY_TIES != 0) == flagged).all()


@pytest.mark.parametrize("step", [0.001, 0.1, 2])
@pytest.mark.parametrize("steps", [40, 240])
def test_ordinary_records_have_their_plain_departures(step, steps):
    values = np.rint(20 * np.exp(0.4 * seasonal_scores(1)).reshape(240, -1).T / step) * step
    values, curves = values[:, :steps], curves_to_remove(BOTH, timeline_of(MONTHS[:steps]))
    np.testing.assert_allclose(
        anomalies(values, *curves)[0], departures(values, *curves)[0], atol=1e-5
    )
