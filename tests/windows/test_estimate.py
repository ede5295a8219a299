import numpy as np
import pytest
from samples import PARAMETERS, uniform

from pm25map import Pm25mapError, Pm25mapWarning, load_estimator
from pm25map.training.assessment import assess, score


@pytest.mark.parametrize("prior", ["wide", "map"])
def test_estimates_use_only_the_ranks_above_tau(prior):
    """The default estimators also heed the order of the steps, for serial dependence."""
    u, estimator = uniform(16, 16)[None], load_estimator(prior=prior)
    expected = estimator.estimate(u)
    low = u < np.quantile(u, 0.85, axis=1, keepdims=True)
    shuffled = np.random.default_rng(0).permutation(np.where(low, 0, u**3), axis=1)
    found = estimator.estimate(shuffled if prior == "map" else np.where(low, 0, u**3))
    for name in PARAMETERS:
        assert found[name].item() == pytest.approx(expected[name].item(), rel=1e-3)
        assert found[f"{name}_lower"] < found[name] < found[f"{name}_upper"]


def test_the_estimator_of_the_papers_prior_is_accurate_and_calibrated():
    """Loose enough for 200 sets. docs/accuracy.md has the figures."""
    estimates, truth = assess(load_estimator(prior="map"), 200, seed=1)
    scores = score(estimates, truth)
    for name, limit in zip(PARAMETERS, (215, 0.48, 0.11, 0.36, 0.21), strict=True):
        assert scores[name]["mae"] < limit
        assert scores[name]["coverage"] > 0.89
    assert (estimates["misfit"] > 1).mean() < 0.12
    assert ((estimates["prob_dependent"] > 0.5) == (truth["delta"] >= 0.5)).mean() > 0.8


@pytest.mark.parametrize(
    "alter",
    [
        lambda z, rng: z + rng.normal(size=z.shape),
        lambda z, rng: np.concatenate([z[..., :8], rng.permutation(z)[..., 8:]], axis=-1),
        lambda z, rng: z[:, :8, :8].repeat(2, axis=1).repeat(2, axis=2),
    ],
    ids=["white noise", "unrelated halves", "repeated cells"],
)
def test_misfit_fires_on_wrong_data(alter):
    estimates, _ = assess(load_estimator(prior="map"), 40, alter=alter, seed=1)
    assert (estimates["misfit"] > 1).mean() > 0.5


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda u: u[0], {}, "shaped"),
        (lambda u: u[..., :8], {}, "shaped"),
        (lambda u: u * 50, {}, "uniform margins"),
        (lambda u: u[:, :30], {}, "60 or more"),
        (lambda u: u * 0, {}, "only 0% of the cells"),
        (lambda u: u, {"tau": 0.99}, "0.8 to 0.95"),
        (lambda u: u, {"aspect": 3}, "as wide as high"),
    ],
)
def test_unsupported_data_are_refused(change, options, cause):
    with pytest.raises(Pm25mapError, match=cause):
        load_estimator().estimate(change(uniform(16, 16)[None]), **options)


def test_heavy_ties_are_warned_of():
    with pytest.warns(Pm25mapWarning, match="tied"):
        load_estimator().estimate(np.round(uniform(16, 16, 400), 1)[None])
