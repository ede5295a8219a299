"""The scorecard against two plain maps of the halves, and on records with known faults."""

import json
import re
import warnings
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from samples import as_raster, assert_refused, concentrations, run, uniform
from scipy import special, stats

from pm25map import (
    airsheds,
    episodes,
    fit_margins,
    footprint,
    map_dependence,
    plot_scorecard,
    summarize,
    validate,
)
from pm25map.engine import staging
from pm25map.models.regional.footprints import Footprint


@pytest.fixture(scope="module")
def patches():
    """Twelve regions whose smoothness differs widely, and whose delta does not."""
    kinds = enumerate(np.geomspace(0.3, 2, 12))
    fields = [uniform(16, 16, 240, seed, smoothness=k, range=3) for seed, k in kinds]
    return as_raster(special.ndtri(np.concatenate(fields, axis=2)))


@pytest.fixture(scope="module")
def card(patches):
    return validate(patches, stride=16, detrend=True)


def outcomes(card):
    (table,) = (p for p in summarize(card).parts if not isinstance(p, str) and "tested" in p.title)
    return {row[0]: row[1] for row in table.rows}


def test_the_figures_are_those_of_two_maps_of_alternate_years(patches, card):
    odd = patches["time.year"] % 2 == 1
    a, b = (
        map_dependence(patches[half], stride=16, detrend=True).compute() for half in (odd, ~odd)
    )
    assert (card["windows"], card["steps"]) == (12, [120, 120])
    repeats = stats.spearmanr(a["smoothness"][0], b["smoothness"][0]).statistic
    assert card["layers"]["smoothness"]["repeats"] == pytest.approx(repeats)
    variance = sum(((m["delta_upper"] - m["delta_lower"]) / 3.92) ** 2 for m in (a, b))
    z = ((a["delta"] - b["delta"]) ** 2 / variance).mean().item() ** 0.5
    assert card["layers"]["delta"]["rms_z"] == pytest.approx(z, rel=1e-2)
    for key, name in (("model_error", "chi_fitted"), ("counting_error", "chi_empirical")):
        misses = [one[name] - other["chi_empirical"] for one, other in ((a, b), (b, a))]
        assert card["chi"][0][key] == pytest.approx(np.sqrt(np.square(misses).mean()), rel=1e-2)
    assert card["chi"][1]["level"] == 0.97 and abs(card["chi"][1]["model_bias"]) < 0.1


def test_it_ends_with_the_layers_and_the_window_to_use(card):
    use, avoid = (
        next(line for line in card["verdict"] if line.startswith(s)) for s in ("Use", "Do not")
    )
    assert "smoothness" in use and "delta" in avoid
    assert [size["window"] for size in card["sizes"]] == [4, 8, 16]
    assert card["best_window"] in (8, 16)  # within a region, more cells are better
    assert str(card).splitlines()[-1].startswith(f"Use window={card['best_window']}")
    assert "No year is much rougher" in str(card)


def test_the_regulators_answers_are_scored_as_their_own_functions_give_them(patches, card):
    scores = {(s["measure"].split(":")[0], s["plain_method"]): s for s in card["regulatory"]}
    attrs = airsheds(patches, 6, resamples=2).attrs
    blocks = scores["airsheds", "compact blocks"]
    assert blocks["value"] / blocks["plain"] - 1 == pytest.approx(attrs["gain"])
    longest = scores["episodes", "connected cells"]
    assert longest["value"] == (episodes(patches, top=9999)["duration_days"].max() / 30.4).round()
    assert longest["value"] <= longest["plain"]
    assert "Forecasts against a limit: Brier score" in str(card)


@pytest.fixture
def sound(card):
    """A scorecard of which every figure is as it should be."""
    levels = [{"quantile": 0.9, "passed": 0.1, "monthly_passed": 0.1, "loss_over_monthly": 0.9}]
    errors = {"level": 0.9, "model_error": 0.1, "model_bias": 0, "counting_error": 0.2}
    exposure = {
        "quantile": 0.9,
        "passed": {"model": 0.1, "history": 0.1},
        "loss": {"model": 1, "history": 1},
    }
    coverage = {"measure": "standard: in the 95% interval", "value": 0.95, "best": 0.95}
    return card | {
        "layers": {"half_distance": {"repeats": 0.9, "rms_z": 0.5}},
        "chi": [errors | {"smoothed_error": 0.11}],
        "reach": [],
        "levels": levels,
        "levels_next_year": deepcopy(levels),
        "footprints": [errors],
        "exposure": [exposure],
        "regulatory": [coverage | {"plain": 0.5, "plain_method": "last ten years' range"}],
    }


@pytest.mark.parametrize(
    ("key", "entry", "change", "opening", "words"),
    [
        ("chi", 0, {}, "Yes", "also held in other years."),
        ("chi", 0, {"smoothed_error": 0.098}, "Yes", "did slightly better for the maps"),
        ("chi", 0, {"smoothed_error": 0.09}, "Partly", "the maps of reach fell short"),
        ("layers", "half_distance", {"repeats": 0.6}, "Partly", "the maps of reach fell short"),
        ("layers", "half_distance", {"rms_z": 1.5}, "Partly", "the maps of reach fell short"),
        ("levels", 0, {"passed": 0.2}, "Partly", "the return levels fell short"),
        ("footprints", 0, {"model_bias": -0.1}, "Partly", "the footprints fell short"),
        ("exposure", 0, {"loss": {"model": 2, "history": 1}}, "Partly", "the exposure fell short"),
        ("regulatory", 0, {"value": 0.8}, "Partly", "the forecasts fell short"),
    ],
)
def test_the_verdict_follows_from_the_figures(sound, key, entry, change, opening, words):
    sound[key][entry] |= change
    verdict = summarize(sound).verdict
    assert verdict.answer == opening and words in verdict.reason


def test_results_that_were_not_tested_earn_no_yes(sound):
    sound["separate_windows"] = 2
    assert (
        summarize(sound).verdict.answer == "Partly"
        and outcomes(sound)["Maps of reach"] == "not tested"
    )
    sound |= {"levels": [], "levels_next_year": [], "exposure": []}
    sound["regulatory"][0]["value"], sound["footprints"][0]["model_bias"] = 0.5, 0.2
    assert summarize(sound).verdict.answer == "No"


def test_only_the_operator_is_given_names_of_layers_and_options(card):
    summary = summarize(card)
    for_readers = [note for note in summary.notes if note.audience == "reader"]
    text = "\n".join(map(str, [summary.verdict, *summary.parts, *for_readers]))
    assert not re.search("[_=`]|--|rms", text)
    assert "<table" in card._repr_html_()


def test_an_era_stands_out(patches):
    raster = patches[..., -32:].copy()
    raster[24:60] += 0.3 * np.random.default_rng(0).normal(size=raster[24:60].shape)
    card = validate(raster, 8)
    assert [year for year, value in card["roughness_by_year"].items() if value > 1.5] == [
        "2002",
        "2003",
        "2004",
    ]
    assert "2002 to 2004 (rougher" in str(card)


@pytest.mark.usefixtures("coarse_figures")
def test_the_command_writes_json_and_a_figure_which_the_json_can_draw_again(tmp_path):
    concentrations(steps=130).drop_vars("time").to_netcdf(tmp_path / "a.nc")
    command = "validate", tmp_path / "a.nc", "-o", tmp_path / "s.json", "--bootstrap", 20
    assert "too few separate windows" in run(*command).stdout
    stored = json.loads((tmp_path / "s.json").read_text())
    assert (
        stored["pm25map_scorecard_format"] == 1 and stored["halves"] == "alternate blocks of steps"
    )
    assert "dates" in stored["not_tested"]["levels"] and not stored["levels"]
    assert stored["layers"]["chi_fitted"]["bootstrap_rms_z"] > 0
    assert np.ptp(imread(tmp_path / "s.png")[..., :3], axis=-1).mean() > 0.02  # has colour
    assert "anomalies (detrended)" in plot_scorecard(stored).get_supxlabel()
    assert_refused(run(*command), "--overwrite")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--time 2000 2006", ["halves have 48 and 36 steps", "60"]),
        ("--window 8 --tau 0.5", ["tau"]),
    ],
)
def test_refusals(tmp_path, options, words):
    concentrations().to_netcdf(tmp_path / "a.nc")
    assert_refused(
        run("validate", tmp_path / "a.nc", "-o", tmp_path / "s", *options.split()), *words
    )
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]


def test_held_out_levels_are_those_of_refits():
    raster = concentrations(6, 6, 120)
    losses, passed, fold = np.zeros(2), 0, (raster["time.year"].values - 2000) % 5
    for held in fold == np.arange(5)[:, None]:
        with warnings.catch_warnings(action="ignore"):
            model = fit_margins(raster[~held]).quantile(0.9, raster["time"][held]).values
        monthly = raster[~held].groupby("time.month").quantile(0.9).values
        errors = raster[held].values - np.array([model, np.tile(monthly, (2, 1, 1))])
        losses += np.maximum(0.9 * errors, -0.1 * errors).sum(axis=(1, 2, 3))
        passed += (errors[0] > 0).sum()
    scores = validate(raster, 4)["levels"][0]
    assert scores["loss_over_monthly"] == pytest.approx(losses[0] / losses[1], rel=1e-4)
    assert scores["passed"] == pytest.approx(passed / raster.size, abs=1e-3)


def test_next_years_levels_are_those_of_fits_to_the_years_before():
    raster, errors = concentrations(6, 6, 120), []
    for end in range(60, 120, 12):
        with warnings.catch_warnings(action="ignore"):
            model = fit_margins(raster[:end]).quantile(0.9, raster["time"][end : end + 12])
        monthly = raster[:end].groupby("time.month").quantile(0.9)
        errors.append(raster[end : end + 12].values - np.array([model, monthly]))
    errors, card = np.concatenate(errors, axis=1), validate(raster, 4)
    losses, scores = (
        np.maximum(0.9 * errors, -0.1 * errors).sum(axis=(1, 2, 3)),
        card["levels_next_year"],
    )
    assert scores[0]["loss_over_monthly"] == pytest.approx(losses[0] / losses[1], rel=1e-4)
    assert scores[0]["passed"] == pytest.approx((errors[0] > 0).mean(), abs=1e-3)
    assert "Next year  " in str(card) and outcomes(card)["Next year's levels"] == "holds"


def test_a_record_on_disk_gets_the_same_scorecard(monkeypatch):
    raster = concentrations(10, 12, 144)
    expected = validate(raster, 4)
    monkeypatch.setattr(staging, "IN_MEMORY_BYTES", 0)
    card = validate(raster.chunk(time=50), 4)
    for key in ("chi", "levels", "levels_next_year", "footprints", "exposure", "regulatory"):
        tables = (pd.json_normalize(scores[key]) for scores in (card, expected))
        pd.testing.assert_frame_equal(*tables, rtol=1e-4)
        assert card[key]


def test_four_years_of_days_get_a_scorecard_of_their_anomalies():
    days = {"time": np.arange("2010", "2014", dtype="M8[D]")}
    card = validate(concentrations(4, 4, 1461).assign_coords(days), 4, deseasonalize=True)
    assert card["steps"] == [731, 730]
    assert card["levels"][0]["passed"] == pytest.approx(0.1, abs=0.03)


def test_the_regional_model_beats_counting_and_independence():
    card = validate(concentrations(24, 24, 480, range=4, delta=0), 8)
    assert all(s["model_error"] < 0.9 * s["counting_error"] for s in card["footprints"])
    usual = card["exposure"][0]
    assert usual["passed"]["model"] == pytest.approx(0.1, abs=0.02)
    assert usual["passed"]["independence"] > 0.2
    assert usual["loss"]["model"] < min(
        usual["loss"][k] for k in ("independence", "total_dependence")
    )
    for result in ("Return levels", "Next year's levels", "Footprints", "Exposure"):
        assert outcomes(card)[result] == "holds"


def test_the_footprints_that_are_scored_are_those_that_users_get(monkeypatch):
    raster, scored, chance = concentrations(10, 12, 240, range=4, delta=0.6), [], Footprint.chance

    def noting(place, copula, tau, cells):
        chances, model = chance(place, copula, tau, cells), place.model
        scored.append(
            (model, model.places[place.site], model.places[cells], tau, copula.heavy, chances)
        )
        return chances

    with monkeypatch.context() as patch:
        patch.setattr(Footprint, "chance", noting)
        validate(raster, 4)
    for model, site, cells, tau, _, chances in (heavy := [one for one in scored if one[4]][:2]):
        half = raster.sel(time=model.record.data["time"])
        users = footprint(half, (raster.lon.values[site[1]], raster.lat.values[site[0]]), tau=tau)
        np.testing.assert_allclose(chances, users["chance"].values[*cells.T], atol=1e-3)
    assert heavy and len(half) == 120
