"""The study workflow at a tiny size, and the estimators that are committed with it."""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from pm25map.models.windows.estimator import load_estimator
from pm25map.processes.base import Lattice
from pm25map.processes.catalogue import PROCESSES, get_process
from pm25map.training import simulation

ROOT = Path(__file__).parents[2]


def study(work, sets):
    command = importlib.import_module("workflows.study.__main__").main
    only = ["--only", "gp-16-0.9_neural", "--only", "gp-16-0.9_pairwise-cut-off-3"]
    result = CliRunner().invoke(command, ["--work", str(work), "--sets", str(sets), *only])
    assert result.exit_code == 0, result.output
    return [pd.read_csv(path) for path in sorted((work / "fits").iterdir())]


@pytest.mark.usefixtures("coarse_figures")
def test_a_second_run_goes_on_and_the_table_follows_from_the_fits(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    _, earlier = study(tmp_path, 2)
    neural, pairwise = study(tmp_path, 4)
    pd.testing.assert_frame_equal(pairwise[:2], earlier)  # with their times, so not fitted again
    pd.testing.assert_series_equal(neural["true_range"], pairwise["true_range"])
    risks = pd.read_csv(tmp_path / "risks.csv").set_index(["estimator", "parameter"])
    row = risks.loc["pairwise, cut-off 3", "range"]
    errors = np.abs(pairwise["range"] - pairwise["true_range"]).to_numpy()
    expected = [4, errors.mean(), errors.std(ddof=1) / 2, (errors**2).mean()]
    columns = ["sets", "absolute", "absolute_se", "squared"]
    assert row[columns].tolist() == pytest.approx(expected, rel=1e-3)
    assert (tmp_path / "recovery.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", PROCESSES)
def test_a_committed_estimator_recovers_its_process(name):
    estimator = load_estimator(ROOT / "workflows" / "estimators" / f"{name}.safetensors")
    process, rng = get_process(name, "study"), np.random.default_rng(11)
    assert (estimator.metadata.process, estimator.metadata.margins) == (name, "exact")
    truths = [process.draw(rng) for _ in range(4)]
    fitted = estimator.estimate([process.simulate(t, Lattice(16, 16), 200, rng) for t in truths])
    for parameter, (low, high) in process.prior.items():
        error = np.abs(fitted[parameter] - [truth[parameter] for truth in truths]).mean()
        assert error < 0.1 * (high - low)  # the prior's median scores 0.25


@pytest.mark.usefixtures("brief_finishing")
def test_a_series_shares_simulations_and_a_fresh_task_has_other_sets(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    design, runs = (importlib.import_module(f"workflows.study.{n}") for n in ("design", "runs"))
    monkeypatch.setattr(simulation, "CHUNK", 8)
    simulate, made = simulation._simulate_chunk, []
    monkeypatch.setattr(simulation, "_simulate_chunk", lambda *a: made.append(a[2]) or simulate(*a))
    small = {"window": 4, "validation_sets": 8, "test_sets": 8, "epochs": 1}
    task, comparisons = design.Task("gp", 4), []
    for sets, fresh in (16, False), (8, True):
        recipe = replace(design.MAIN["gp"].recipe, sets=sets, **small)
        neural = design.Neural("neural", f"gp-{sets}", task, recipe, series="gp")
        comparisons.append((replace(task, fresh=fresh), neural))
    runs.Run(tmp_path, sets=2, few_sets=2, minutes=1, retrain=False).compare(comparisons)

    assert [stream.purpose for stream in made].count("train") == 2
    files = sorted((tmp_path / "estimators").glob("*.safetensors"))
    assert [load_estimator(path).metadata.recipe["sets"] for path in files] == [16, 8]
    fresh, usual = (pd.read_csv(path)["true_range"] for path in sorted(tmp_path.glob("fits/*")))
    assert (len(fresh), len(usual), len({*fresh, *usual})) == (6, 2, 8)
