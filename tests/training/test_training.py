from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from samples import RAW, as_raster, assert_refused, concentrations, run, uniform
from scipy import special

from pm25map import Lattice, Process, Recipe, get_process, load_estimator, map_dependence, train
from pm25map.errors import EstimatorError, InputError
from pm25map.training import imperfections, simulation
from pm25map.training.assessment import reliability, score
from pm25map.training.simulation import Stream, simulate_sets
from pm25map.training.trainer import RotatedAdam, Trainer

TINY = Recipe(
    window=4,
    steps=(60, 60),
    tau=(0.8, 0.8),
    imperfections=False,
    sets=64,
    validation_sets=16,
    test_sets=8,
    epochs=3,
    batch_size=32,
)


class CommonShock(Process):
    """A user's own process: every pair of cells has the correlation `share`."""

    name = "common-shock"

    def simulate(self, parameters, lattice, steps, rng):
        own = rng.normal(size=(steps, lattice.rows, lattice.columns))
        common, share = rng.normal(size=(steps, 1, 1)), parameters["share"]
        return special.ndtr(share**0.5 * common + (1 - share) ** 0.5 * own)


SHOCK = CommonShock({"share": (0, 1)})


@pytest.mark.parametrize(
    ("architecture", "loss"), [("pooled", "absolute"), ("cnn", "squared"), ("warped", "absolute")]
)
@pytest.mark.usefixtures("brief_finishing")
def test_a_users_process_is_learned_and_mapped(tmp_path, architecture, loss):
    recipe = replace(
        TINY, sets=480, test_sets=96, learning_rate=0.01, architecture=architecture, loss=loss
    )
    estimator = train(SHOCK, recipe, tmp_path / "e.safetensors")
    assert estimator.metadata.test["parameters"]["share"]["mae"] < 0.1  # the prior's median: 0.25
    assert [path.name for path in tmp_path.iterdir()] == ["e.safetensors"]

    u = SHOCK.simulate({"share": 0.7}, Lattice(6, 7), 60, np.random.default_rng(0))
    raster = as_raster(u, south=-0.25)
    found = map_dependence(raster, estimator=estimator, tau=0.8, bootstrap=20, **RAW).compute()
    cut_out = [u[:, i : i + 4, j : j + 4] for i in range(3) for j in range(4)]
    twin = estimator.estimate(cut_out, tau=0.8)["share"]
    np.testing.assert_allclose(found["share"].values.ravel(), twin, atol=1e-3)
    assert twin.mean() == pytest.approx(0.7, abs=0.15)
    assert (found["share_boot_sd"] > 0).all()


@pytest.mark.usefixtures("brief_finishing")
def test_a_stopped_run_resumes_to_the_same_weights(tmp_path, monkeypatch):
    recipe = replace(TINY, pretrain=(20,), refresh_data=1, refresh_parameters=2)
    whole = train(SHOCK, recipe, tmp_path / "whole")
    save, epochs = Trainer.save, []

    def save_then_stop(self):
        save(self)
        epochs.append(self.progress.epoch)
        if self.progress.epoch == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Trainer, "save", save_then_stop)
    with pytest.raises(KeyboardInterrupt):
        train(SHOCK, recipe, tmp_path / "parts")
    assert not (tmp_path / "parts").exists()
    resumed = train(SHOCK, recipe, tmp_path / "parts")
    assert epochs == [1, 2, 3, 4]
    for name, weights in whole._weights.items():
        np.testing.assert_allclose(resumed._weights[name], weights, atol=1e-6, err_msg=name)
    other = train(SHOCK, replace(recipe, seed=1, pretrain=(), epochs=1), tmp_path / "other")
    assert not np.allclose(other._weights["head.0.weight"], whole._weights["head.0.weight"])


@pytest.mark.usefixtures("brief_finishing")
def test_training_stops_early_when_validation_worsens(tmp_path):
    recipe = replace(TINY, sets=8, epochs=500, patience=2)
    assert train(SHOCK, recipe, tmp_path / "e").metadata.recipe["epochs_run"] < 500


def test_workers_simulate_the_same_sets_as_one_process(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "CHUNK", 8)
    monkeypatch.setattr(simulation, "connect", lambda _: nullcontext())  # threads stand in
    alone = simulate_sets(SHOCK, TINY, Stream("train"), 20)
    shared = simulate_sets(SHOCK, TINY, Stream("train"), 20, tmp_path, workers=2)
    assert len(list(tmp_path.iterdir())) == 3
    assert torch.equal(alone.truth, shared.truth)
    assert torch.equal(alone.batch.rows, shared.batch.rows)


@pytest.mark.usefixtures("brief_finishing")
def test_a_teacher_passes_on_its_answers_to_a_network_that_reads_less(tmp_path):
    teacher = load_estimator(Path(__file__).parents[1] / "released/db01fe1/estimator.safetensors")
    size, wide = teacher.metadata.window, get_process("hw", "wide")
    sizes = {"sets": 16, "validation_sets": 48, "test_sets": 8, "steps": (100, 140)}
    recipe = Recipe(window=size, epochs=1, learning_rate=1e-7, **sizes)
    student = train(wide, recipe, tmp_path / "e", teacher=teacher._path)
    assert student.metadata.architecture.thin and not teacher.metadata.architecture.thin
    fields = [uniform(size, size, range=scale) for scale in (2, 8, 40)]
    ours, theirs = (one.estimate(fields)["chi_fitted"] for one in (student, teacher))
    np.testing.assert_allclose(ours, theirs, atol=0.05)
    with pytest.raises(EstimatorError, match="cannot teach"):
        train(SHOCK, TINY, tmp_path / "other", teacher=teacher._path)


def test_refreshing_renews_data_or_parameters_and_purposes_share_nothing():
    first, again, data, parameters, test = (
        simulate_sets(SHOCK, TINY, stream, 8)
        for stream in (
            *[Stream("train")] * 2,
            Stream("train", data=1),
            Stream("train", 1),
            Stream("test"),
        )
    )
    assert torch.equal(first.batch.fixed, again.batch.fixed)
    assert torch.equal(first.truth, data.truth)
    assert not torch.equal(first.batch.fixed, data.batch.fixed)
    assert not np.intersect1d(first.truth, torch.cat([parameters.truth, test.truth])).size


def test_shared_huser_wadsworth_records_have_the_simulators_distribution():
    process = get_process(bounds={"range": (2, 2.001), "smoothness": (1, 1.001)}, anisotropic=False)
    rng, lattice = np.random.default_rng(0), Lattice(2, 3)
    for parameters, u in process.related_records(lattice, [20_000] * 4, rng, rng):
        own = process.simulate(parameters, lattice, 20_000, rng)
        assert (u > 0.9).mean() == pytest.approx(0.1, abs=0.01)
        joint = [(x.min(axis=(1, 2)) > 0.8).mean() for x in (u, own)]
        assert joint[0] == pytest.approx(joint[1], abs=0.015)


@pytest.mark.parametrize("seed", range(20))
def test_imperfections_stay_within_what_is_supported(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(4, 20)
    assert 0.5 <= imperfections.coast(size, rng.uniform(0.45, 1), rng).mean() < 1
    assert imperfections.gaps(size, 100, 0.1, rng).mean(axis=-1).max() <= 0.1
    ordered = np.sort(rng.random((size, size, 100), dtype=np.float32))
    assert (np.diff(imperfections.round_values(ordered, 1.0, rng)) >= 0).all()


def test_the_optimizer_solves_a_badly_conditioned_regression():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(200, 1, generator=generator) + 0.02 * torch.randn(200, 4, generator=generator)
    truth, weights = torch.tensor([[1.0, -1.0, 0.5, 0.0]]), torch.zeros(1, 4, requires_grad=True)
    optimizer = RotatedAdam([weights])
    for step in range(400):
        optimizer.descend((x @ (weights - truth).T).square().mean(), 0.03 * (1 - step / 400))
    torch.testing.assert_close(weights, truth, atol=0.02, rtol=0)


def test_scores_and_reliability_on_a_worked_case():
    estimates = {"a": [1.0, 5.0], "a_lower": [0.0, 4.0], "a_upper": [3.0, 6.0]}
    expected = {"mae": 2, "mae_se": 0.5**0.5, "rmse": 5**0.5, "bias": 1, "coverage": 0.5}
    assert score(estimates, {"a": [2.0, 2.0]})["a"] == pytest.approx(expected)
    assert reliability([0.02, 0.08, 1.0], [0, 1, 1]) == [
        {"sets": 2, "stated": pytest.approx(0.05), "observed": 0.5},
        {"sets": 1, "stated": 1.0, "observed": 1.0},
    ]


def test_a_simulator_with_other_margins_is_refused(tmp_path):
    class Wrong(CommonShock):
        def simulate(self, *arguments):
            return special.ndtri(super().simulate(*arguments))

    with pytest.raises(InputError, match="uniform margins"):
        train(Wrong(SHOCK.prior), TINY, tmp_path / "e")


def test_starting_from_an_estimator_with_other_layers_is_refused(tmp_path):
    with pytest.raises(EstimatorError, match="other sizes"):
        train(SHOCK, TINY, tmp_path / "e", start_from=load_estimator()._path)


@pytest.mark.parametrize("margins", ["ranks", "exact"])
@pytest.mark.usefixtures("brief_finishing", "coarse_figures")
def test_the_commands_train_assess_and_map_another_process(tmp_path, margins):
    file, small = tmp_path / "gp.safetensors", "--sets 16 --validation-sets 8 --test-sets 8"
    options = f"--process gp --prior study --window 5 --margins {margins} --epochs 1 {small}"
    assert "smoothness" in run("train", "-o", file, *options.split()).output
    assessed = run("assess", "--estimator", file, "--sets", 9, "-o", tmp_path / "a.png")
    assert "9 data sets of 276 steps" in assessed.output
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    concentrations(6, 6).to_netcdf(tmp_path / "in.nc")
    mapped = run("map", tmp_path / "in.nc", "-o", tmp_path / "m.nc", "--estimator", file)
    if margins == "exact":
        assert_refused(mapped, "exact margins", "--margins ranks")
    else:
        assert "Estimated 4 of 4" in mapped.output


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--window 2", ["4 to 64"]),
        ("--window 5 --architecture cnn", ["no CNN"]),
        ("--tau 0.9 0.8", ["smallest value first"]),
        ("--steps 10 10", ["No rank"]),
        ("--sets 0", ["sets is 0"]),
        ("--bound colour 0 1", ["colour"]),
    ],
)
def test_impossible_recipes_are_refused(tmp_path, options, words):
    assert_refused(run("train", "-o", tmp_path / "e", *options.split()), *words)
    assert not list(tmp_path.iterdir())
