"""Spatial fields as real records have them: on uneven ground, with calm and rough steps.

On uneven ground, a field is stationary only after its sites are displaced. The displacement has
neither mean nor tilt, so the parameters describe the window as a whole. Calm steps have a longer
range and rough steps a shorter one, and the parameters are their geometric means over time.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import interpolate

from pm25map.processes.base import Lattice, Parameters
from pm25map.processes.brown_resnick import SpectralFunctions
from pm25map.processes.gaussian import matern, square_root
from pm25map.processes.geometry import isotropic
from pm25map.training.imperfections import log_uniform, smooth_fields

_GROUND_CELLS = 16  # smaller windows are cut from ground of this size
_KNOTS, _TABLE = 80, 8192
_NEAREST = 1e-5  # distance over range, below which sites count as that far apart
_TABLE_ERROR = 2e-6  # as a share of the semivariogram's largest value

_FUNCTIONS = 2000
_ARRIVALS_AT_ONCE = 8


@dataclass(frozen=True)
class Regime:
    """One kind of step, calm or rough, on one window's ground."""

    share: float
    parameters: Parameters
    east: np.ndarray
    north: np.ndarray
    """The displaced sites, in row order."""

    @cached_property
    def factor(self) -> np.ndarray:
        """A matrix whose product with white noise is a Matern field."""
        return matern_factor(self.parameters, self.east, self.north)

    def correlation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the correlation between the sites with these indices."""
        return 1 - np.square(self.factor[first] - self.factor[second]).sum(axis=-1) / 2

    def distances(self) -> np.ndarray:
        """Return distance / range between all pairs of sites."""
        return _squared_distances(self.parameters, self.east, self.north).sqrt_().numpy()


def draw_regimes(
    parameters: Parameters, lattice: Lattice, rng: np.random.Generator
) -> list[Regime]:
    """Draw one window's ground, and one or two kinds of step on it."""
    north, east = np.indices((lattice.rows, lattice.columns), dtype=float)
    even = rng.random() < 0.2
    if not even and rng.random() < 0.85:
        north, east = np.stack([north, east]) + displacement(lattice, rng)
    sites = east.ravel() * lattice.aspect, north.ravel()
    kinds = [(1.0, parameters)] if even or rng.random() < 0.15 else _kinds(parameters, rng)
    return [Regime(share, of_kind, *sites) for share, of_kind in kinds]


def displacement(lattice: Lattice, rng: np.random.Generator) -> np.ndarray:
    """Draw how many cells each site is moved north and east, shaped (2, rows, columns)."""
    size = max(lattice.rows, lattice.columns, _GROUND_CELLS)
    moves = smooth_fields(size, 2, log_uniform(0.7, size / 2, rng), rng).astype(float)
    if rng.random() < 0.5:  # some parts of the window are more uneven than others
        patches = smooth_fields(size, 1, log_uniform(1.5, size / 2, rng), rng)
        moves *= np.exp(rng.uniform(0, 0.7) * patches)
    moves = _level(moves)
    slopes = np.concatenate([np.diff(moves, axis=axis).ravel() for axis in (0, 1)])
    moves *= rng.uniform(0, 0.7) / np.sqrt(np.square(slopes).mean())
    return _level(moves[: lattice.rows, : lattice.columns]).transpose(2, 0, 1)


def _level(fields: np.ndarray) -> np.ndarray:
    """Remove the mean and the tilt of fields (rows, columns, count)."""
    fields = fields - fields.mean(axis=(0, 1))
    for place in np.indices(fields.shape[:2], dtype=float):
        place = (place - place.mean())[..., None]
        fields -= place * (place * fields).sum(axis=(0, 1)) / max(np.square(place).sum(), 1e-9)
    return fields


def _kinds(parameters: Parameters, rng: np.random.Generator) -> list[tuple[float, Parameters]]:
    """Draw the shares and parameters of calm and rough steps. Their ellipses may differ too."""
    share = 0.5 if rng.random() < 0.4 else rng.uniform(0.25, 0.85)
    stretch, rotation = parameters.get("stretch", 1.0), parameters.get("rotation", 0.0)
    ellipse = math.log(stretch) * np.exp(2j * rotation)
    apart = rng.uniform(0, 2 * math.log(2))
    turned = 0j
    if rng.random() < 0.4:
        turned = rng.uniform(0, 0.8) * np.exp(2j * np.pi * rng.random())
    kinds: list[tuple[float, Parameters]] = []
    for kind_share, side in ((share, 1 - share), (1 - share, -share)):
        shape = ellipse + side * turned
        changed = {
            "range": parameters["range"]
            * math.exp(side * apart + (math.log(stretch) - abs(shape)) / 2),
            "stretch": math.exp(abs(shape)),
            "rotation": float(np.angle(shape)) / 2,
        }
        kinds.append((kind_share, {**parameters, **changed}))
    return kinds


def _squared_distances(parameters: Parameters, east: np.ndarray, north: np.ndarray) -> torch.Tensor:
    stretch, rotation = parameters.get("stretch", 1.0), parameters.get("rotation", 0.0)
    x, y = (
        torch.from_numpy(values / parameters["range"])
        for values in isotropic(east, north, stretch, rotation)
    )
    return (x[:, None] - x).square_().add_((y[:, None] - y).square_())


def matern_factor(parameters: Parameters, east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """Return a square root of the Matern correlation between any sites, read from a fine table."""
    place = _squared_distances(parameters, east, north).fill_diagonal_(1e300)
    low = math.log(max(float(place.min()), _NEAREST**2))
    high = math.log(float(place.fill_diagonal_(0).max())) + 1e-6
    knots = np.linspace(low - 1e-3, high, _KNOTS)
    gaps = np.maximum(1 - matern(np.exp(knots / 2), parameters["smoothness"]), 1e-15)
    spline = interpolate.make_interp_spline(knots, np.log(gaps), k=5)
    table = torch.from_numpy(1 - np.exp(spline(np.linspace(low, high, _TABLE))))
    place.log_().sub_(low).mul_((_TABLE - 1) / (high - low)).clamp_(0, _TABLE - 1.001)
    below = place.long()
    correlation = table.take(below).addcmul_(table.diff().take(below), place.frac_())
    tolerance = max(_TABLE_ERROR * gaps[-1], 1e-13)
    return square_root(correlation.fill_diagonal_(1).numpy(), tolerance).astype(np.float32)


class MaxLinear:
    """A quick approximation to the Brown-Resnick process with this matrix of semivariances.

    The spectral measure is replaced by a large sample of its functions. The result is a max-linear
    process, which is itself max-stable. It is drawn exactly, with the functions normalized by their
    maxima (Oesting, Schlather and Zhou 2018). On 32 x 32 cells that is several times as fast as the
    exact Brown-Resnick simulator.
    """

    def __init__(self, semivariogram: np.ndarray, rng: np.random.Generator) -> None:
        anchors = rng.permutation(max(_FUNCTIONS, 3 * len(semivariogram))) % len(semivariogram)
        functions = np.exp(SpectralFunctions(semivariogram, rng).draw(anchors).clip(-60, 60))
        functions /= functions.mean(axis=1, keepdims=True)
        functions /= functions.mean(axis=0)  # which makes every margin exactly unit Frechet
        self._peaks = functions.max(axis=1).astype(float)
        self._shapes = functions / functions.max(axis=1, keepdims=True)

    def coefficients(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The extremal coefficients of the pairs of sites with these numbers."""
        larger = np.maximum(self._shapes.take(first, axis=1), self._shapes.take(second, axis=1))
        return (self._peaks.astype(np.float32) @ larger / len(larger)).clip(1, 2).astype(float)

    def draw(self, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Independent fields on unit Frechet margins, shaped (steps, sites)."""
        fields = np.zeros((steps, self._shapes.shape[1]), np.float32)
        cumulative = self._peaks.cumsum()
        arrival = np.zeros(steps)
        unfinished = np.arange(steps)
        while unfinished.size:
            size = _ARRIVALS_AT_ONCE, len(unfinished)
            arrivals = arrival[unfinished] + rng.standard_exponential(size).cumsum(axis=0)
            heights = (self._peaks.mean() / arrivals).astype(np.float32)
            storms = self._shapes[cumulative.searchsorted(rng.random(size) * cumulative[-1])]
            storms *= heights[..., None]
            highest = np.maximum(fields[unfinished], storms.max(axis=0))
            fields[unfinished], arrival[unfinished] = highest, arrivals[-1]
            # Later storms peak below the last one, so they cannot lift a field that is above it.
            unfinished = unfinished[highest.min(axis=1) < heights[-1]]
        return fields


def moving_maximum(fields: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Make independent max-stable fields (steps, sites) serially dependent, and keep their law.

    Steps k apart get the extremal coefficient 2 - shared[k - 1], provided that `shared` is convex
    and decreasing. The result has len(shared) fewer steps than `fields`.
    """
    weights = -np.diff([1, *shared, 0]).astype(np.float32)
    lags = len(shared)
    result = weights[0] * fields[lags:]
    for lag in range(1, lags + 1):
        np.maximum(result, weights[lag] * fields[lags - lag : -lag], out=result)
    return result
