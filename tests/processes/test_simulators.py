"""The five simulators against theory. Tolerances are about four standard errors."""

import math

import numpy as np
import pytest
from samples import chi
from scipy import special, stats

from pm25map.errors import InputError
from pm25map.processes.base import Lattice
from pm25map.processes.catalogue import PROCESSES, get_process
from pm25map.processes.gaussian import matern
from pm25map.processes.geometry import distance
from pm25map.processes.huser_wadsworth import survival

ELLIPSE = {"range": 3.0, "smoothness": 1.2, "stretch": 3.0, "rotation": -math.pi / 4}


def simulate(name, parameters, lattice, steps):
    parameters = {"delta": 0.45, **parameters} if name == "hw" else parameters
    return get_process(name).simulate(parameters, lattice, steps, np.random.default_rng(1))


def joint_exceedance(a, b, tau=0.9):
    return ((a > tau) & (b > tau)).sum() / (a > tau).sum()


@pytest.mark.parametrize(
    ("h", "smoothness", "expected"),
    [
        (0.5, 0.5, 0.6065306597),
        (0.1, 0.1, 0.3843836213),
        (1, 1, 0.6019072302),
        (0.25, 2, 0.9849285796),
        (0.05, 4, 0.9997916992),
        (3, 1.5, 0.1991482735),
    ],
)
def test_matern_formula_and_simulated_correlation(h, smoothness, expected):
    assert matern(h, smoothness) == pytest.approx(expected, abs=1e-9)
    u = simulate("gp", {"range": 2 / h, "smoothness": smoothness}, Lattice(2, 3), 40_000)
    z = special.ndtri(u[:, 0])
    assert np.mean((z[:, 0] - z[:, 2]) ** 2) / 2 == pytest.approx(1 - expected, rel=0.03)


@pytest.mark.parametrize(
    ("east", "north", "expected"),
    [(50, 0, 0.8633096427), (0, 50, 0.9109692431), (50, 50, 0.736888505), (-50, 50, 0.9305880335)],
)
def test_anisotropic_matern_on_cells_25_km_wide_and_50_high(east, north, expected):
    assert matern(distance(east, north, 3, -0.6) / 100, 1) == pytest.approx(expected, abs=1e-9)
    parameters = {"range": 2, "smoothness": 1, "stretch": 3, "rotation": -0.6}
    z = special.ndtri(simulate("gp", parameters, Lattice(2, 5, 0.5), 40_000))
    difference = z[:, 0, 2] - z[:, north // 50, 2 + east // 25]
    assert np.mean(difference**2) / 2 == pytest.approx(1 - expected, rel=0.03)


@pytest.mark.parametrize(
    ("x", "delta", "expected"),
    [
        (2, 0.1, 0.1219140259),
        (2, 0.5, 0.09157819444),
        (2, 0.5000001, 0.09157819444),
        (2, 0.8, 0.1094315315),
        (6, 0.3, 0.0003315216483),
    ],
)
def test_huser_wadsworth_survival(x, delta, expected):
    assert survival(np.array(float(x)), delta) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", ["brown-resnick", "inverted-brown-resnick"])
@pytest.mark.parametrize(
    ("apart", "scale", "smoothness", "expected"),
    [
        (1, 5, 1, 1.248170366),
        (5, 5, 0.5, 1.520499878),
        (10, 2, 0.5, 1.709657819),
        (8, 6, 2, 1.654221414),
    ],
)
def test_extremal_coefficient(name, apart, scale, smoothness, expected):
    parameters = {"range": scale, "smoothness": smoothness}
    u = simulate(name, parameters, Lattice(2, 12), 20_000)[:, 1, [1, 1 + apart]]
    exponential = -np.log(u if name == "brown-resnick" else 1 - u)
    assert 1 / exponential.min(axis=1).mean() == pytest.approx(expected, rel=0.03)
    if name == "brown-resnick":
        assert 2 - chi(name, parameters, apart, 0, 1 - 1e-6) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", PROCESSES)
@pytest.mark.parametrize(("scale", "smoothness"), [(0.3, 1.0), (1.0, 2.0), (8.0, 0.5)])
def test_margins_are_uniform_at_corner_and_centre(name, scale, smoothness):
    u = simulate(name, {"range": scale, "smoothness": smoothness}, Lattice(5, 6, 0.8), 8000)
    assert u.shape == (8000, 5, 6)
    for cell in (u[:, 0, 0], u[:, 2, 3], u[:, 4, 1]):
        assert stats.kstest(cell, "uniform").statistic < 0.03
        assert (cell > 0.9).mean() == pytest.approx(0.1, abs=0.014)
    assert abs(np.corrcoef(u[1:, 2, 3], u[:-1, 2, 3])[0, 1]) < 0.045


@pytest.mark.parametrize("name", PROCESSES)
def test_a_north_west_south_east_ellipse(name):
    u = simulate(name, ELLIPSE, Lattice(4, 4), 30_000)
    falling, rising = (
        joint_exceedance(u[:, 3, 0], u[:, 0, 3]),
        joint_exceedance(u[:, 0, 0], u[:, 3, 3]),
    )
    assert falling > rising + 0.15
    # Above its 90% level, the r-Pareto process has the limiting chi of the max-stable one.
    formula, tau = ("brown-resnick", 1 - 1e-6) if name == "r-pareto" else (name, 0.9)
    expected = chi(formula, {**ELLIPSE, "delta": 0.45}, np.array([-3, 3]), 3, tau)
    assert [falling, rising] == pytest.approx(expected, abs=0.035)


def test_all_sites_jointly_match_plain_spectral_constructions():
    """Rejecting early must not change the law of the whole field, on more sites than are near."""
    rng, sites = np.random.default_rng(2), np.indices((5, 5)).reshape(2, -1).T
    g = np.linalg.norm(sites[:, None] - sites, axis=-1) / 3
    noise = rng.multivariate_normal(np.zeros(25), g[0] + g[:, :1] - g, 200_000)
    y = np.exp(noise - g[rng.integers(25, size=len(noise))])
    share = y / y.sum(axis=1, keepdims=True)
    coefficient = 25 * share.max(axis=1).mean()
    parameters = {"range": 3, "smoothness": 1}

    u = simulate("brown-resnick", parameters, Lattice(5, 5), 20_000)
    assert -1 / np.log(u.max(axis=(1, 2))).mean() == pytest.approx(coefficient, rel=0.03)

    z = share / (1 - rng.random((len(share), 1)))
    z = z[z.max(axis=1) > 1]
    plain = stats.rankdata(z, axis=0) / (len(z) + 1)
    u = simulate("r-pareto", parameters, Lattice(5, 5), 20_000).reshape(-1, 25)
    assert u.max(axis=1).min() == pytest.approx(1 - 1 / coefficient, abs=0.015)
    for summary in (np.min, np.mean, np.std):
        assert stats.ks_2samp(summary(u, axis=1), summary(plain, axis=1)).statistic < 0.025


@pytest.mark.parametrize("name", PROCESSES)
def test_the_nearly_singular_corner_of_the_map_prior(name):
    process = get_process(name)
    corner = {parameter: high for parameter, (_, high) in process.prior.items()}
    corner |= {"delta": 0.0} if name == "hw" else {}
    u = simulate(name, corner, Lattice(16, 16, 0.25), 2000)
    assert ((u > 0) & (u < 1)).all()
    assert stats.kstest(u[:, 7, 7], "uniform").statistic < 0.045
    h = 15 * 0.25 / corner["range"]
    if name in ("gp", "hw"):  # 1 - correlation = h^2 / (4 (smoothness - 1)) to first order
        z, variance = special.ndtri(u), h**2 / 6
    elif name == "r-pareto":
        z, variance = np.log1p(-u), 2 * h**2
    else:
        z, variance = np.log(-np.log(u if name == "brown-resnick" else 1 - u)), 2 * h**2
    assert np.var(z[:, 0, 0] - z[:, 0, 15]) == pytest.approx(variance, rel=0.15)


@pytest.mark.parametrize("name", PROCESSES)
def test_every_corner_of_the_map_prior_gives_values(name):
    process, rng = get_process(name), np.random.default_rng(3)
    for ends in np.ndindex(*[2] * len(process.prior)):
        corner = {
            p: bounds[end] for (p, bounds), end in zip(process.prior.items(), ends, strict=True)
        }
        u = process.simulate(corner, Lattice(4, 4), 20, rng)
        assert ((u > 0) & (u < 1)).all()


@pytest.mark.parametrize("name", ["brown-resnick", "inverted-brown-resnick", "r-pareto", "hw"])
@pytest.mark.parametrize("aspect", [1.0, 0.4])
def test_training_records_have_the_law_of_plain_simulation(name, aspect):
    isotropic = aspect != 1
    wanted = {"range": 3.0, "smoothness": 1.2} if isotropic else ELLIPSE
    wanted = wanted | ({"delta": 0.45} if name == "hw" else {})
    bounds = {parameter: (value, value + 1e-9) for parameter, value in wanted.items()}
    process = get_process(name, anisotropic=not isotropic, bounds=bounds)
    lattice, rng = Lattice(3, 3, aspect), np.random.default_rng(4)
    lengths = [12_000] * 5 + [9_000]
    plain = np.corrcoef(process.simulate(wanted, lattice, 60_000, rng).reshape(-1, 9).T)
    for steps, (_, u) in zip(
        lengths, process.related_records(lattice, lengths, rng, rng), strict=True
    ):
        assert u.shape == (steps, 3, 3)
        assert stats.kstest(u[:, 0, 1], "uniform").statistic < 0.025
        assert np.corrcoef(u.reshape(-1, 9).T) == pytest.approx(plain, abs=0.04)
        assert len(np.unique(u.reshape(-1, 9), axis=0)) == steps


@pytest.mark.parametrize("name", PROCESSES)
def test_a_seed_fixes_the_data_and_one_cell_will_do(name):
    first, again = (simulate(name, ELLIPSE, Lattice(3, 2), 5) for _ in range(2))
    np.testing.assert_array_equal(first, again)
    assert simulate(name, ELLIPSE, Lattice(1, 1), 4000).mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("name", "bounds", "message"),
    [
        ("brown-resnick", {"smoothness": (1, 2.5)}, "smoothness of 2.5"),
        ("r-pareto", {"range": (0, 5)}, "range of 0"),
        ("hw", {"delta": (0.5, 1.5)}, "delta of 1.5"),
        ("gp", {"stretch": (-1, 2)}, "stretch of -1"),
        ("gp", {"delta": (0, 1)}, "no parameter 'delta'"),
        ("inverted-brown-resnick", {"range": (5, 2)}, "lower one first"),
    ],
)
def test_impossible_priors_are_refused(name, bounds, message):
    with pytest.raises(InputError, match=message):
        get_process(name, bounds=bounds)


@pytest.mark.parametrize("name", ["brown-resnick", "inverted-brown-resnick", "r-pareto"])
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"range": 3, "smoothness": 2.1}, "smoothness of 2.1"),
        ({"range": math.nan, "smoothness": 1}, "range of nan"),
        ({"range": 3}, "lacks smoothness"),
        ({"range": 3, "smoothness": 1, "strech": 2}, "no parameter 'strech'"),
    ],
)
def test_impossible_parameters_are_refused(name, parameters, message):
    with pytest.raises(InputError, match=message):
        simulate(name, parameters, Lattice(2, 2), 3)
