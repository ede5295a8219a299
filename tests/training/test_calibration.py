"""The steps after the main network, on summaries whose truth is made to a known rule."""

import pytest
import torch

from pm25map import Recipe, get_process, train
from pm25map.models.windows.conditions import all_conditions
from pm25map.models.windows.network import Network
from pm25map.training import finishing
from pm25map.training.finishing import Summaries, calibrate_dependence, calibrate_intervals

SETS = 20_000


@pytest.fixture
def case():
    torch.manual_seed(0)
    network = Network(Recipe(window=4).metadata(get_process())).requires_grad_(False)
    summary = 5 * torch.randn(SETS, network.body.summary_size)
    unseen = Summaries(summary, torch.randn(SETS, all_conditions(False)), torch.zeros(SETS, 2))
    return network, unseen, lambda: network.posterior(unseen.summary, unseen.standardized)


def test_each_side_of_an_interval_is_scaled_to_its_own_tail(case):
    network, unseen, posterior = case
    before, z = posterior(), torch.randn(SETS, 5) / 1.96
    reach = torch.where(
        z < 0, 2 * (before.centre - before.lower), 0.7 * (before.upper - before.centre)
    )
    calibrate_intervals(network, unseen, (before.centre + z * reach).sigmoid())
    torch.testing.assert_close(
        network.widen, torch.tensor([[2.0] * 5, [0.7] * 5]), rtol=0.04, atol=0
    )
    torch.testing.assert_close(posterior().centre, before.centre)


def test_an_overconfident_probability_is_tempered(case):
    network, unseen, posterior = case
    network.rescale_dependence(3 / posterior().dependence.std(), 0)
    true = (posterior().dependence * 0.6 - 0.4).sigmoid()
    calibrate_dependence(network, unseen, torch.rand(SETS) < true)
    torch.testing.assert_close(posterior().dependence.sigmoid(), true, atol=0.02, rtol=0)


@pytest.mark.usefixtures("brief_finishing")
def test_training_calibrates_once_it_has_enough_validation_sets(tmp_path, monkeypatch):
    monkeypatch.setattr(finishing, "_FEWEST_TO_CALIBRATE", 16)
    for sets, calibrated in ((8, False), (16, True)):
        recipe = Recipe(window=4, sets=16, validation_sets=sets, test_sets=8, epochs=1)
        estimator = train(get_process("hw", "wide"), recipe, tmp_path / str(sets))
        assert (estimator._weights["widen"] != 1).any() == calibrated
