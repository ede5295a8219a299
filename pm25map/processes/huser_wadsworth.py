"""The process Z = R^delta W^(1 - delta) of Huser and Wadsworth (2019), its margin and its chi.

R is unit Pareto, with one value for each step. W is a Matern Gaussian process on unit Pareto
margins. Everything here works with log Z, a weighted sum of two unit exponentials.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pm25map.processes.base import BuiltIn, Lattice, Parameters, WidePrior
from pm25map.processes.gaussian import (
    Gaussian,
    as_record,
    gaussian_fields,
    matern_angle,
    only_first_exceeds,
)

_ANGLES, _DELTAS, _NODES = 17, 65, 24  # sizes of the table and its quadrature
_NEGLIGIBLE = 16.0  # a unit exponential exceeds this with probability 1e-7


def survival(x: np.ndarray, delta: float) -> np.ndarray:
    """P(log Z > x) for x >= 0, in a form that is exact at and near delta = 1/2."""
    heavy, light = max(float(delta), 1 - float(delta)), min(float(delta), 1 - float(delta))
    scaled = x / heavy
    if light < 1e-12:
        return np.exp(-scaled)
    gap = (heavy - light) / light
    if gap > 0.5:  # far enough from 1/2 that nothing cancels, and exp is faster than expm1
        return np.exp(-scaled) * (1 + 1 / gap) - np.exp(x / -light) / gap
    excess = scaled if gap < 1e-12 else np.expm1(scaled * -gap) / -gap
    return np.exp(-scaled) * (1 + excess)


def tabulated_chi(angle: ArrayLike, delta: ArrayLike, tau: float) -> np.ndarray:
    """Chi(tau), within 0.002, where the Gaussian pair's correlation is cos(angle)."""
    return _interpolate(_table(float(tau)), np.divide(angle, np.pi / 2), np.asarray(delta))


def chi_by_level(angles: np.ndarray, delta: float, levels: tuple[float, ...]) -> np.ndarray:
    """`tabulated_chi` at many levels, shaped (levels, angles)."""
    return _interpolate(_tables(levels), angles / (np.pi / 2), np.full(angles.shape, delta))


@lru_cache(maxsize=1)
def _tables(levels: tuple[float, ...]) -> np.ndarray:
    return np.stack([_table(level) for level in levels])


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
        apart = only_first_exceeds(np.exp((delta * r - x) / (1 - delta)), angles)
        table[:, column] -= apart @ (weights * np.exp(-r)) * (high - low) / 2 / (1 - tau)
    return table


def _interpolate(table: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Read a table bilinearly, at coordinates that run from 0 to 1."""
    row, column = row * (table.shape[-2] - 1), column * (table.shape[-1] - 1)
    i = np.clip(np.nan_to_num(row), 0, table.shape[-2] - 2).astype(int)
    j = np.clip(np.nan_to_num(column), 0, table.shape[-1] - 2).astype(int)
    near, far = (
        table[..., k, j] + (column - j) * (table[..., k, j + 1] - table[..., k, j])
        for k in (i, i + 1)
    )
    return near + (row - i) * (far - near)


def _mix(log_w: np.ndarray, delta: float, rng: np.random.Generator) -> np.ndarray:
    """Draw R, and return Z on uniform margins. `log_w` is shaped (sites, steps)."""
    log_r = np.asarray(rng.standard_exponential(log_w.shape[1]), log_w.dtype)
    return 1 - survival(delta * log_r + (1 - delta) * log_w, delta)


class HuserWadsworth(BuiltIn):
    """Parameters: those of the Gaussian process, and delta."""

    name = "hw"
    limits: ClassVar = {**Gaussian.limits, "delta": (0.0, 1.0)}
    priors: ClassVar = {
        "wide": WidePrior(),
        **{name: {**prior, "delta": (0.0, 1.0)} for name, prior in Gaussian.priors.items()},
    }

    @classmethod
    def chi_at(cls, h: np.ndarray, parameters: Mapping[str, np.ndarray], tau: float) -> np.ndarray:
        return tabulated_chi(matern_angle(h, parameters["smoothness"]), parameters["delta"], tau)

    def simulate(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        self.check(parameters)
        fields = gaussian_fields(parameters, lattice, steps, rng).astype(float)
        log_w = -np.log(special.ndtr(-fields))
        return as_record(_mix(log_w, parameters["delta"], rng), lattice)

    def related_records(
        self,
        lattice: Lattice,
        lengths: Sequence[int],
        prior_rng: np.random.Generator,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Parameters, np.ndarray]]:
        """Share one pool of Gaussian fields. Each record has its own sample, signs, R and delta.

        Eight records of 200 steps on 16 x 16 cells come 6 times as fast as from `simulate`.
        """
        import torch  # its erfc is several times faster than scipy's

        shared = self.draw(prior_rng)
        pool = max(*lengths, sum(lengths) // 4)
        fields = torch.from_numpy(gaussian_fields(shared, lattice, pool, rng).T.copy()) * 0.5**0.5
        log_w = -np.log(torch.erfc(torch.cat([fields, -fields])).numpy() / 2)
        for steps in lengths:
            parameters = {**shared, "delta": self.draw(prior_rng)["delta"]}
            picks = rng.permutation(pool)[:steps] + pool * rng.integers(2, size=steps)
            yield parameters, as_record(_mix(log_w[picks].T, parameters["delta"], rng), lattice)
