"""The models' chi(tau) = P(U2 > tau | U1 > tau), for two sites a given separation apart."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pm25map.errors import InputError
from pm25map.processes.gaussian import matern
from pm25map.processes.geometry import distance
from pm25map.processes.huser_wadsworth import survival
from pm25map.processes.names import WITH_CHI

_ANGLES, _DELTAS, _NODES = 17, 65, 24  # sizes of the Huser-Wadsworth table and its quadrature
_NEGLIGIBLE = 16.0  # a unit exponential exceeds this with probability 1e-7


def chi(
    process_name: str,
    parameters: Mapping[str, ArrayLike],
    east: ArrayLike,
    north: ArrayLike,
    tau: float,
) -> np.ndarray | None:
    """Chi(tau) at a separation in the range's units, or None for a process without a formula.

    Parameters and separations broadcast against each other, and NaN gives NaN. The
    Huser-Wadsworth value is read from a table, within 0.002; the others are exact.
    """
    if process_name not in WITH_CHI:
        return None
    if not 0 < tau < 1:
        raise InputError(f"tau is {tau:g}: give a level between 0 and 1, such as 0.9.")
    given = {name: np.asarray(value, dtype=float) for name, value in parameters.items()}
    h = distance(east, north, given.get("stretch", 1.0), given.get("rotation", 0.0))
    h = h / given["range"]
    if process_name in ("gp", "hw"):
        angle = np.arccos(np.where(np.isnan(h), np.nan, matern(h, given["smoothness"])))
        if process_name == "hw":
            return _interpolate(_table(float(tau)), angle / (np.pi / 2), given["delta"])
        return 1 - _only_first_exceeds(1 - tau, angle) / (1 - tau)
    coefficient = 2 * special.ndtr(np.sqrt(h ** given["smoothness"] / 2))
    if process_name == "brown-resnick":
        return (1 - 2 * tau + tau**coefficient) / (1 - tau)
    return (1 - tau) ** (coefficient - 1)


def _only_first_exceeds(p: ArrayLike, angle: np.ndarray) -> np.ndarray:
    """P(U1 > 1 - p >= U2) for a Gaussian pair whose correlation is cos(angle)."""
    return 2 * special.owens_t(special.ndtri(p), np.tan(angle / 2))


@lru_cache(maxsize=16)
def _table(tau: float) -> np.ndarray:
    """Huser-Wadsworth chi over angles from 0 to pi / 2 (rows) and delta from 0 to 1 (columns).

    Given log R = r, a site exceeds its level x where log W > (x - delta r) / (1 - delta).
    """
    angles = np.linspace(0, np.pi / 2, _ANGLES)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    levels = np.linspace(0, 2 - 2 * np.log1p(-tau), 400)
    table = np.ones((_ANGLES, _DELTAS))
    for column, delta in enumerate(np.linspace(1e-9, 1, _DELTAS)[:-1]):
        x = np.interp(-np.log1p(-tau), -np.log(survival(levels, delta)), levels)
        low = max(0.0, (x - _NEGLIGIBLE * (1 - delta)) / delta)
        high = min(x / delta, _NEGLIGIBLE)
        r = low + (high - low) * (nodes + 1) / 2
        apart = _only_first_exceeds(np.exp((delta * r - x) / (1 - delta)), angles)
        table[:, column] -= apart @ (weights * np.exp(-r)) * (high - low) / 2 / (1 - tau)
    return table


def _interpolate(table: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Read a table bilinearly, at coordinates that run from 0 to 1."""
    row, column = row * (table.shape[0] - 1), column * (table.shape[1] - 1)
    i = np.clip(np.nan_to_num(row), 0, table.shape[0] - 2).astype(int)
    j = np.clip(np.nan_to_num(column), 0, table.shape[1] - 2).astype(int)
    near, far = (table[k, j] + (column - j) * (table[k, j + 1] - table[k, j]) for k in (i, i + 1))
    return near + (row - i) * (far - near)
