"""The wide prior and the records that its estimators are trained on."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from samples import TYPICAL, uniform
from scipy import signal, stats

from pm25map import InputError, Lattice, Recipe, get_process
from pm25map.models.windows.batches import make_batch
from pm25map.models.windows.chi import empirical_chi
from pm25map.models.windows.network import Network, from_point, unit_scale
from pm25map.models.windows.windows import Windows
from pm25map.processes.brown_resnick import FAMILIES, MaxStableLaw
from pm25map.processes.gaussian import matern
from pm25map.processes.geometry import distance, with_mean_range
from pm25map.record.options import Preparation
from pm25map.record.ranks import rank_and_censor
from pm25map.record.timeline import Timeline
from pm25map.training.fields import MaxLinear, displacement, matern_factor, moving_maximum
from pm25map.training.imperfections import Climate, persist
from pm25map.training.losses import ellipse, mirrored_truth
from pm25map.training.realistic import (
    imperfect_removal,
    long_run_chi,
    matching_power_law,
    related_weather,
)

WIDE = get_process("hw", "wide")
ABOUT = Recipe(window=8).metadata(WIDE)


def truths(count):
    rng = np.random.default_rng(0)
    further = {"chi_fitted": 0.5, "nugget": 0.01}
    drawn = [{**with_mean_range(WIDE.draw(rng)), **further} for _ in range(count)]
    return torch.tensor([[one[name] for name in ABOUT.targets] for one in drawn])


def test_the_wide_prior_favours_no_direction_and_is_even_in_logarithms():
    named = dict(zip(ABOUT.targets, truths(2000).T.numpy(), strict=True))
    azimuth = (named["rotation"] + np.pi / 2 * (named["stretch"] < 1)) % np.pi
    for values, low, high in (
        (azimuth, 0, np.pi),
        (1.8 * named["delta"] - 0.8 * named["delta"] ** 2, 0, 1),
        (abs(np.log(named["stretch"])), 0, np.log(5)),
        (np.log(named["mean_range"]), np.log(1.5), np.log(200)),
        (np.log(named["smoothness"]), np.log(0.2), np.log(4)),
    ):
        assert stats.kstest(values, "uniform", (low, high - low)).pvalue > 0.01
    assert all(
        low <= named[n].min() and named[n].max() <= high for n, (low, high) in WIDE.prior.items()
    )


def test_the_wide_prior_takes_bounds_but_no_direction():
    process = get_process("hw", "wide", anisotropic=False, bounds={"range": (3, 4)})
    assert process.prior["range"] == (3, 4) and "stretch" not in process.prior
    with pytest.raises(InputError, match="no direction"):
        get_process("hw", "wide", bounds={"rotation": (-1, 0)})
    with pytest.raises(InputError, match="no prior 'wide' for gp"):
        get_process("gp", "wide")


def test_range_stretch_and_rotation_follow_from_the_mean_range_and_the_ellipse():
    truth = truths(200)
    logits = unit_scale(truth, ABOUT).logit()
    point = torch.cat([logits[:, [1, 2, 5, 6, 7]], ellipse(truth[:, 3], truth[:, 4])], dim=1)
    found = torch.stack(list(from_point(point, ABOUT).values()), dim=1)
    torch.testing.assert_close(found, truth, rtol=1e-3, atol=1e-3)


def test_a_mirrored_set_is_that_of_the_mirrored_field():
    field = uniform(8, 8).transpose(1, 2, 0).copy()
    field[:3, :2] = np.nan
    plain, mirrored = (
        make_batch(Network(ABOUT), [rank_and_censor(values, 0.9)], [0.8])
        for values in (field, field[:, ::-1].copy())
    )
    for name, values in plain.mirrored(8).tensors().items():
        torch.testing.assert_close(values, getattr(mirrored, name), rtol=1e-4, atol=1e-4)
    network = Network(ABOUT)
    narrow = plain.narrowed(network).mirrored(8).rows, mirrored.narrowed(network).rows
    torch.testing.assert_close(*narrow, rtol=2e-3, atol=2e-3)
    truth = truths(20)
    for one, other in zip(truth.numpy(), mirrored_truth(truth, ABOUT).numpy(), strict=True):
        far = [distance(east, 2, *p[3:5]) / p[0] for east, p in ((1, one), (-1, other))]
        assert far[0] == pytest.approx(far[1], rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_the_tabulated_factor_gives_the_matern_semivariogram(seed):
    rng = np.random.default_rng(seed)
    parameters, (east, north) = WIDE.draw(rng), rng.uniform(0, 16, (2, 100))
    h = distance(
        east[:, None] - east, north[:, None] - north, parameters["stretch"], parameters["rotation"]
    )
    expected = 1 - matern(h / parameters["range"], parameters["smoothness"])
    factor = matern_factor(parameters, east, north).astype(float)
    found = np.square(factor[:, None] - factor).sum(axis=-1) / 2
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-5 * expected.max())


@pytest.mark.parametrize("size", [4, 16, 32])
def test_ground_has_no_mean_and_no_tilt(size):
    moves = displacement(Lattice(size, size), np.random.default_rng(size)).reshape(2, -1)
    plane = np.column_stack([np.ones(size**2), *np.indices((size, size)).reshape(2, -1)])
    assert abs(np.linalg.lstsq(plane, moves.T)[0]).max() < 1e-9 < moves.std()


def test_persistence_is_the_autoregressive_filter():
    noise = np.random.default_rng(0).normal(size=(200, 2))
    expected = signal.lfilter([0.6], [1, -0.8], np.vstack([noise[:1] / 0.6, noise[1:]]), axis=0)
    np.testing.assert_allclose(persist(noise, 0.8), expected, atol=5e-3)


@pytest.mark.parametrize(("seed", "family"), list(enumerate([*FAMILIES] * 2)))
def test_the_target_for_chi_is_what_a_very_long_record_counts(seed, family):
    rng, steps = np.random.default_rng(seed), 60_000
    process = get_process("hw", "wide", bounds={"range": (2, TYPICAL["range"]), "delta": (0, 0.6)})
    (weather,) = related_weather(process, Lattice(4, 4), [steps], rng, rng, family)
    assert stats.kstest(weather.scores[0, 0, ::40], "norm").pvalue > 0.001
    years = np.arange(steps) * 25 / steps
    timeline, as_read = Timeline.dated(years, years % 1), Preparation()
    for climate in (Climate(None, None), Climate.draw(weather.texture, timeline, rng)):
        sites = np.arange(16)
        shift, spread = climate.left_in(as_read, sites, np.arange(steps)) or (0, 1)
        values = (shift + spread * weather.scores.reshape(16, -1)).reshape(4, 4, -1)
        targets = long_run_chi(weather, climate, as_read, [0.1, 0.01], 12, rng)
        for tau, target, allowed in zip((0.9, 0.99), targets, (0.04, 0.07), strict=True):
            counted = empirical_chi(rank_and_censor(values, tau), Windows((4, 4), 4)).item()
            assert target == pytest.approx(counted, abs=allowed)


@pytest.mark.parametrize("inverted", [False, True])
def test_a_twin_has_the_huser_wadsworth_chi_one_cell_and_half_a_window_away(inverted):
    parameters = {"range": 12.0, "smoothness": 0.7, "delta": 0.3}
    scale, power = matching_power_law(MaxStableLaw(inverted), parameters, 16)
    twin = get_process("inverted-brown-resnick" if inverted else "brown-resnick")
    matched = {"range": 12 / scale ** (1 / power), "smoothness": power}
    np.testing.assert_allclose(
        twin.chi(matched, [1, 8], 0, 0.9), WIDE.chi(parameters, [1, 8], 0, 0.9), atol=1e-6
    )


def test_max_linear_fields_have_the_brown_resnick_law_also_with_memory():
    rng, places = np.random.default_rng(0), np.arange(6.0)
    semivariogram = np.abs(places[:, None] - places) / 2
    fields = MaxLinear(semivariogram, rng).draw(40_002, rng)
    lasting = moving_maximum(fields, np.array([0.5, 0.2]))
    expected = 2 * stats.norm.cdf(np.sqrt(semivariogram[0] / 2))
    for frechet in (fields, lasting):
        assert stats.kstest(1 / frechet[::10, 3], "expon").pvalue > 0.001
        coefficients = 1 / (1 / np.maximum(frechet[:, :1], frechet)).mean(axis=0)
        np.testing.assert_allclose(coefficients, expected, atol=0.06)
    in_time = [1 / (1 / np.maximum(lasting[k:], lasting[:-k])).mean() for k in (1, 2, 3)]
    np.testing.assert_allclose(in_time, [1.5, 1.8, 2], atol=0.04)


def test_the_target_follows_the_count_where_anomalies_are_imperfect():
    rng, steps = np.random.default_rng(0), 300
    (weather,) = related_weather(WIDE, Lattice(8, 8), [steps], rng, rng)
    none, both = Climate(None, None), Preparation(deseasonalize=True, detrend=True)
    perfect = replace(rank_and_censor(weather.scores, 0.9), removed=(True, True))
    assert imperfect_removal(weather, none, both, perfect) == pytest.approx(0, abs=1e-9)
    noisy = replace(rank_and_censor(rng.normal(size=(8, 8, steps)), 0.9), removed=(True, True))
    counted = empirical_chi(perfect, Windows((8, 8), 8)).item()
    assert counted + imperfect_removal(weather, none, both, noisy) == pytest.approx(0.1, abs=0.03)
