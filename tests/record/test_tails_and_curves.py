"""The batched tail against scipy, held-out departures against refits, and whole ranks."""

import numpy as np
import pytest
from samples import concentrations, spoiled
from scipy import stats

from pm25map.models.margins.fitting import fit_pareto, pareto_excess
from pm25map.record.options import Preparation
from pm25map.record.places import records_of
from pm25map.record.preparation import prepare, uniform_ranks
from pm25map.record.timeline import Timeline


@pytest.mark.parametrize("shape", [-0.25, 0, 0.3, 1])
def test_the_tail_is_scipys(shape):
    excesses = stats.genpareto.rvs(shape, scale=2, size=(3, 80), random_state=1)
    scale, found = fit_pareto(excesses)
    expected = np.array([stats.genpareto.fit(row, floc=0) for row in excesses])
    np.testing.assert_allclose(found, expected[:, 0], atol=1e-3)
    np.testing.assert_allclose(scale, expected[:, 2], rtol=1e-3)
    np.testing.assert_allclose(
        pareto_excess(0.01, scale, found), stats.genpareto.isf(0.01, found, scale=scale)
    )


def test_a_prior_draws_the_shape_and_equal_excesses_do_no_harm():
    excesses = stats.genpareto.rvs(0.5, size=(20, 30), random_state=0)
    free, drawn = fit_pareto(excesses)[1], fit_pareto(excesses, (0, 0.1))[1]
    assert (np.abs(drawn) < np.abs(free)).all()
    assert np.isfinite(fit_pareto(np.array([[0.0] * 5, [1.0] * 5]), (0, 0.1))).all()


@pytest.mark.parametrize("anomalies", [False, True])
def test_whole_ranks_are_those_that_maps_censor(anomalies):
    raster = spoiled(concentrations(steps=129))  # so that a rank falls on tau itself
    values, timeline = records_of(raster), Timeline.of(raster)
    preparation = Preparation(deseasonalize=anomalies, detrend=anomalies)
    u = uniform_ranks(values, preparation, timeline).u
    censored = prepare(values, preparation, timeline).uniform()
    np.testing.assert_allclose(u * (u > np.float32(0.9)), censored, atol=1e-6)
