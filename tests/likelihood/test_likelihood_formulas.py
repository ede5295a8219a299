"""Each likelihood against numerical derivatives of its distribution function, written out here."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special

from pm25map.models.likelihood.full import HuserWadsworthLikelihood, RParetoLikelihood
from pm25map.models.likelihood.pairwise import PAIRS, PairwiseLikelihood
from pm25map.processes.base import Lattice
from pm25map.processes.catalogue import get_process

TAU = 0.9
NODES, WEIGHTS = np.polynomial.legendre.leggauss(48)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2


def normal_cdf(limits, covariance):
    """Nested quadrature over the first variable. `limits` is a list of arrays."""
    spread = np.sqrt(covariance[0, 0])
    if len(limits) == 1:
        return special.ndtr(limits[0] / spread)
    length = np.clip(np.asarray(limits[0])[..., None] / spread, -8, 8) + 8
    z, slope = length * NODES - 8, covariance[1:, 0] / spread
    rest = [np.asarray(b)[..., None] - s * z for b, s in zip(limits[1:], slope, strict=True)]
    inner = normal_cdf(rest, covariance[1:, 1:] - np.outer(slope, slope))
    return (length * np.exp(-(z**2) / 2) * inner) @ WEIGHTS / np.sqrt(2 * np.pi)


def exponent_measure(z, g):
    """The Brown-Resnick V of Huser and Davison (2013)."""
    total = 0
    for j in range(len(z)):
        o = np.delete(np.arange(len(z)), j)
        covariance = g[o, j, None] + g[j, o] - g[np.ix_(o, o)]
        total += normal_cdf(list(g[o, j] + np.log(z[o] / z[j])), covariance) / z[j]
    return total


def huser_wadsworth_cdf(x, correlation, delta):
    r = x.min() / delta * (1 - NODES**3)
    limits = [special.ndtri(-np.expm1((delta * r - v) / (1 - delta))) for v in x]
    weights = WEIGHTS * 3 * NODES**2 * x.min() / delta
    return normal_cdf(limits, correlation) @ (np.exp(-r) * weights)


def copula(name, u, h, parameters):
    """`h` is the matrix of distances over the range. Matern smoothness is 1.5 throughout."""
    correlation, g = (1 + h) * np.exp(-h), h ** parameters["smoothness"]
    if name == "gp":
        return normal_cdf(list(special.ndtri(u)), correlation)
    if name == "brown-resnick":
        return np.exp(-exponent_measure(-1 / np.log(u), g))
    if name == "inverted-brown-resnick":
        return u.sum() - 1 + copula("brown-resnick", 1 - u, h, parameters)
    if name == "r-pareto":
        return 1 - exponent_measure(1 / (1 - u), g)

    def excess(x, level):
        return huser_wadsworth_cdf(np.array([x]), np.eye(1), parameters["delta"]) - level

    x = np.array([optimize.brentq(excess, 0.1, 20, (level,), xtol=1e-14) for level in u])
    return huser_wadsworth_cdf(x, correlation, parameters["delta"])


def numerical(name, u, positions, parameters):
    """The log of the copula at max(u, tau), differentiated in every exceeding coordinate."""
    h = np.abs(np.subtract.outer(positions, positions)) / parameters["range"]
    above, step, total = np.flatnonzero(u > TAU), 1e-4, 0
    for signs in itertools.product((-1, 1), repeat=len(above)):
        point = np.maximum(u, TAU)
        point[above] += step * np.array(signs)
        total += np.prod(signs) * copula(name, point, h, parameters)
    return np.log(total / (2 * step) ** len(above))


TWO = [(0.2, 0.7), (0.93, 0.4), (0.1, 0.97), (0.92, 0.96)]
THREE = [(0.5, 0.2, 0.8), (0.3, 0.94, 0.1), (0.92, 0.5, 0.96), (0.95, 0.93, 0.97)]


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("u", TWO + THREE)
def test_pairwise(name, u):
    u, parameters = np.array(u), {"range": 1.3, "smoothness": 1.5}
    for cutoff in (1, np.inf):
        likelihood = PairwiseLikelihood(u[None, None], PAIRS[name], TAU, 0.8, cutoff, True)
        expected = sum(
            numerical(name, u[[i, j]], 0.8 * np.array([i, j]), parameters)
            for i, j in itertools.combinations(range(len(u)), 2)
            if 0.8 * (j - i) <= cutoff
        )
        assert likelihood.value_and_slopes(parameters)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", PAIRS)
def test_pairs_of_a_grid_are_each_counted_once_and_nan_is_skipped(name):
    u = np.random.default_rng(0).uniform(0.8, 0.99, (1, 2, 3))
    u[0, 1, 1] = np.nan
    parameters = {"range": 0.9, "smoothness": 1.5, "stretch": 2.0, "rotation": -0.5}
    expected, cos, sin = 0, np.cos(-0.5), np.sin(-0.5)
    for a, b in itertools.combinations(np.argwhere(np.isfinite(u[0])), 2):
        north, east = (b - a) * [1, 0.7]
        apart = np.hypot(east * cos - north * sin, (east * sin + north * cos) / 2)
        expected += numerical(name, np.array([u[0, *a], u[0, *b]]), [0, apart], parameters)
    likelihood = PairwiseLikelihood(u, PAIRS[name], TAU, 0.7, np.inf, False)
    assert likelihood.value_and_slopes(parameters)[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", PAIRS)
def test_unlikely_pairs_keep_a_finite_and_falling_likelihood(name):
    gaps = np.geomspace(0.1, 1e-5, 400)
    for other in (0.5, 0.91):
        pairs = PAIRS[name](np.array([0.999]), np.array([other]), TAU)
        scaled = np.array([pairs.log_likelihood(gap) for gap in gaps]) * gaps**2
        assert np.abs(np.diff(np.log(-scaled))).max() < 0.005  # like -c / gap^2, without a jump


@pytest.mark.parametrize(
    ("name", "delta"), [("r-pareto", None), ("hw", 0.15), ("hw", 0.5), ("hw", 0.7)]
)
@pytest.mark.parametrize("u", TWO + THREE)
def test_full(name, delta, u):
    steps = np.array([u, np.full(len(u), 0.3)])  # a quiet step keeps the level at tau
    parameters = {"range": 1.3, "smoothness": 1.5} | ({"delta": delta} if delta else {})
    kind = HuserWadsworthLikelihood if name == "hw" else RParetoLikelihood
    likelihood = kind(steps[:, None], Lattice(1, len(u), 0.8), TAU, 8192, np.random.default_rng(0))
    expected = sum(numerical(name, step, 0.8 * np.arange(len(u)), parameters) for step in steps)
    assert likelihood(parameters) == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("delta", [0.02, 0.5, 0.97])
def test_few_points_suffice_on_a_whole_record(delta):
    parameters, lattice = {"range": 1, "smoothness": 0.7, "delta": delta}, Lattice(4, 4)
    rng = np.random.default_rng(1)
    u = get_process("hw").simulate(parameters, lattice, 200, rng)
    few, many = (HuserWadsworthLikelihood(u, lattice, TAU, n, rng)(parameters) for n in (128, 2048))
    assert few == pytest.approx(many, abs=2)
