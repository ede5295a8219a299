"""The nugget's chi, straight edges, and going on from an estimator that had no nugget."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special

from pm25map import Lattice, Recipe, get_process, load_estimator
from pm25map.models.windows.estimator import network_of
from pm25map.models.windows.network import Network
from pm25map.processes.gaussian import add_nugget, chi_with_nugget
from pm25map.training.imperfections import straight_edge
from pm25map.training.train import take_weights


@pytest.mark.parametrize(("delta", "nugget"), [(0, 0.2), (0.3, 0.05), (0.6, 0.01)])
def test_chi_with_a_nugget_is_what_a_long_record_counts(delta, nugget):
    process, rng = get_process(), np.random.default_rng(0)
    parameters = {"range": 8, "smoothness": 1, "delta": delta}
    scores = special.ndtri(process.simulate(parameters, Lattice(1, 2), 300_000, rng))
    above = add_nugget(scores, nugget, rng) > special.ndtri(0.9)
    expected = chi_with_nugget(process.chi(parameters, 1, 0, 0.9), nugget, 0.9)
    assert above.all(axis=-1).mean() / above.mean() == pytest.approx(expected, abs=0.012)


def test_straight_edges_leave_half_or_more_and_often_exactly_half():
    rng = np.random.default_rng(0)
    shares = np.array([straight_edge(16, rng).mean() for _ in range(200)])
    assert shares.min() == 0.5 and shares.max() < 1 and (shares == 0.5).mean() > 0.3


def test_an_estimator_without_a_nugget_passes_on_its_answers():
    start = load_estimator(Path(__file__).parents[1] / "released/13ff338/estimator.safetensors")
    about = Recipe(window=start.metadata.window).metadata(get_process("hw", "wide"))
    old, new = network_of(start), Network(about)
    take_weights(new, about, start)
    sizes = old.body.summary_size, len(old.standardize_conditions.scale)
    inputs = [torch.randn(5, size, generator=torch.Generator().manual_seed(0)) for size in sizes]
    before, after = old.posterior(*inputs), new.posterior(*inputs)
    assert list(about.targets) == [*start.metadata.targets, "nugget"]
    torch.testing.assert_close(after.centre[:, :-1], before.centre)
    torch.testing.assert_close(after.ellipse, before.ellipse)
