"""Chi against direct integration. test_simulators.py compares it with simulations."""

import numpy as np
import pytest
from samples import chi
from scipy import integrate, optimize, stats

from pm25map.errors import InputError


def both_exceed(p, correlation):
    """Plackett's identity: the derivative in the correlation is the bivariate density."""
    z = stats.norm.isf(p)
    return (
        p**2
        + integrate.quad(
            lambda t: np.exp(-(z**2) / (1 + np.sin(t))) / (2 * np.pi), 0, np.arcsin(correlation)
        )[0]
    )


@pytest.mark.parametrize("tau", [0.8, 0.95])
@pytest.mark.parametrize(
    ("correlation", "delta"), [(0.05, 0.47), (0.6, 0.1), (0.97, 0.5), (0.3, 0.83)]
)
def test_huser_wadsworth_table(tau, correlation, delta):
    def over_r(given_r, x):
        def integrand(r):
            return np.exp(-r) * given_r(np.exp((delta * r - x) / (1 - delta)))

        return integrate.quad(integrand, 0, x / delta)[0] + np.exp(-x / delta)

    level = optimize.brentq(lambda x: over_r(lambda p: p, x) - (1 - tau), 0.1, 10)
    expected = over_r(lambda p: both_exceed(p, correlation), level) / (1 - tau)
    exponential = {"range": 1, "smoothness": 0.5, "delta": delta}
    assert chi("hw", exponential, -np.log(correlation), 0, tau) == pytest.approx(
        expected, abs=0.002
    )


def test_gaussian_and_the_ends_of_delta():
    parameters = {"range": 2, "smoothness": 0.5, "delta": np.array([0.0, 1.0])}
    expected = both_exceed(0.1, np.exp(-2.5)) / 0.1
    assert chi("gp", parameters, 3, 4, 0.9) == pytest.approx(expected)
    assert chi("hw", parameters, 3, 4, 0.9) == pytest.approx([expected, 1], abs=0.002)


@pytest.mark.parametrize("name", ["gp", "hw", "brown-resnick", "inverted-brown-resnick"])
def test_arrays_broadcast_and_nan_stays(name):
    parameters = {"range": np.array([4, np.nan]), "smoothness": 1, "delta": np.array([0.3, np.nan])}
    values = chi(name, parameters, np.array([[0], [2], [9]]), 0, 0.9)
    assert np.isnan(values[:, 1]).all()
    assert values[0, 0] == pytest.approx(1)
    assert 1 > values[1, 0] > values[2, 0] > 0.1


def test_no_formula_and_no_level():
    assert chi("r-pareto", {"range": 1, "smoothness": 1}, 1, 0, 0.9) is None
    with pytest.raises(InputError, match="tau"):
        chi("gp", {"range": 1, "smoothness": 1}, 1, 0, 90)
