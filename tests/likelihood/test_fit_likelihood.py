"""The search finds the maximum, the maximum is near the truth, and bad input is refused."""

import numpy as np
import pytest
from scipy import optimize

from pm25map.errors import InputError
from pm25map.models.likelihood.fit import fit_likelihood
from pm25map.models.likelihood.pairwise import PAIRS, PairwiseLikelihood
from pm25map.processes.base import Lattice
from pm25map.processes.catalogue import get_process


def simulate(name, truth, lattice, steps):
    return get_process(name).simulate(truth, lattice, steps, np.random.default_rng(5))


def assert_near(fitted, truth, tolerance):
    assert fitted["converged"].item() and not fitted["at_bound"].item()
    assert {name: fitted[name].item() for name in truth} == pytest.approx(truth, rel=tolerance)


@pytest.mark.parametrize("name", PAIRS)
def test_pairwise_recovers_an_ellipse_on_narrow_cells(name):
    truth = {"range": 3.0, "smoothness": 1.3, "stretch": 2.5, "rotation": -0.5}
    u = simulate(name, truth, Lattice(8, 10, 0.6), 3000)
    assert_near(fit_likelihood(u, get_process(name), aspect=0.6), truth, 0.12)


@pytest.mark.parametrize("name", PAIRS)
def test_the_search_agrees_with_another_optimizer(name):
    u = simulate(name, {"range": 4, "smoothness": 1.1}, Lattice(8, 8), 200)
    likelihood = PairwiseLikelihood(u, PAIRS[name], 0.9, 1, np.inf, True)
    best = optimize.minimize(
        lambda p: -likelihood.terms(likelihood.log_gaps({"range": p[0], "smoothness": p[1]})).sum(),
        [4, 1.1],
        method="Nelder-Mead",
    )
    fitted = fit_likelihood(u, name, cutoff=np.inf)
    assert_near(fitted, {"range": best.x[0], "smoothness": best.x[1]}, 2e-3)
    assert fitted["log_likelihood"].item() == pytest.approx(-best.fun, abs=0.01)


@pytest.mark.parametrize(
    ("name", "truth", "size", "steps"),
    [
        ("hw", {"range": 3.0, "smoothness": 0.8, "delta": 0.7}, 3, 6000),
        ("r-pareto", {"range": 3.0, "smoothness": 1.6}, 3, 1500),
        ("r-pareto", {"range": 0.5, "smoothness": 1.2}, 5, 250),  # every step exceeds tau somewhere
    ],
)
def test_full_likelihood_recovers_the_truth(name, truth, size, steps):
    u = simulate(name, truth, Lattice(size, size), steps)
    process = get_process(name, "study", bounds={"range": (0.2, 10)})
    assert_near(fit_likelihood(u, process, points=32), truth, 0.15)


def test_the_search_does_not_stop_on_a_slope():
    """On these data one run of L-BFGS-B reports success at a smoothness of 1.57."""
    process, rng = get_process("gp", "study"), np.random.default_rng([20_240_390, 32])
    truth = process.draw(rng)
    u = process.simulate(truth, Lattice(16, 16), 200, rng)
    likelihood = PairwiseLikelihood(u, PAIRS["gp"], 0.9, 1, 3, True)
    assert fit_likelihood(u, process)["log_likelihood"] > likelihood.value_and_slopes(truth)[0]


def test_sets_are_fitted_apart_and_a_bound_is_reported():
    sets = [simulate("gp", {"range": r, "smoothness": 1}, Lattice(6, 6), 400) for r in (4, 60)]
    fitted = fit_likelihood(sets, "gp")
    assert fitted["at_bound"].values.tolist() == [False, True]
    assert fitted["range"][0] == fit_likelihood(sets[0], "gp")["range"].item()


U = np.random.default_rng(0).random((50, 3, 3))


@pytest.mark.parametrize(
    ("u", "process", "options", "message"),
    [
        (U * 30, "gp", {}, "not on uniform margins"),
        (U / 2, "gp", {}, "both sides of tau"),
        (U[0], "gp", {}, "shaped"),
        (U, "smith", {}, "no process"),
        (U, "gp", {"tau": 1.0}, "tau is 1"),
        (U, "gp", {"aspect": 0}, "width over height"),
        (U, "gp", {"cutoff": 0.5}, "No two cells"),
        (U * np.where(np.arange(9) == 4, 1, np.nan).reshape(3, 3), "gp", {}, "No two cells"),
        (U.reshape(50, 1, 9), get_process("gp"), {"cutoff": 9}, "on one line"),
        (np.eye(9).reshape(9, 3, 3) * 0.95, "r-pareto", {}, "more steps or fewer cells"),
        (U, "gp", {"cutoff": 1}, "too few different"),
        (U, "gp", {"cutoff": np.nan}, "positive distance"),
        (U, "gp", {"points": 64}, "leave out the number"),
        (U, "hw", {"cutoff": 3}, "leave out the cut-off"),
        (U, "hw", {"points": 100}, "power of two"),
        (np.where(U < 0.1, np.nan, U), "hw", {}, "missing values"),
        (np.tile(U, (1, 10, 10)), "r-pareto", {}, "too much memory"),
    ],
)
def test_refusals(u, process, options, message):
    with pytest.raises(InputError, match=message):
        fit_likelihood(u, process, **options)
