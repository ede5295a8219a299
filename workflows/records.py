"""Simulated records for testing estimators. They are written apart from the training simulators.

Everything is plain: exact Bessel functions, eigendecompositions and double precision. A record is
a `Process` for `assess`, and an alteration of its Gaussian scores.
"""

import numpy as np
from scipy import ndimage, special

from pm25map import Process
from pm25map.processes.huser_wadsworth import survival

CELL_KM = 11.1195


def distances(parameters, east, north):
    """Between each two sites, over the range, where the field is isotropic."""
    cos, sin = np.cos(parameters["rotation"]), np.sin(parameters["rotation"])
    x, y = east * cos - north * sin, (east * sin + north * cos) / parameters["stretch"]
    return np.hypot(x[:, None] - x, y[:, None] - y) / parameters["range"]


def matern_fields(parameters, east, north, steps, rng, longer=1.0):
    """Gaussian fields (steps, sites) at sites anywhere, with the range `longer` times as long."""
    upper = np.triu_indices(len(east), 1)
    h = distances(parameters, east, north)[upper] / longer
    k, correlation = parameters["smoothness"], np.eye(len(east))
    correlation[upper] = 2 ** (1 - k) / special.gamma(k) * h**k * special.kv(k, h)
    sizes, axes = np.linalg.eigh(correlation, UPLO="U")
    return rng.standard_normal((steps, len(east))) @ (axes * np.sqrt(sizes.clip(0))).T


def huser_wadsworth(fields, common, delta):
    logs = -delta * special.log_ndtr(-common)[:, None] - (1 - delta) * special.log_ndtr(-fields)
    return 1 - survival(logs, delta)


def blurred(shape, reach, rng):
    """A standard normal field, with a correlation of exp(-(d / reach)^2 / 2)."""
    pad = int(3 * reach) + 1
    noise = ndimage.gaussian_filter(rng.normal(size=np.add(shape, 2 * pad)), reach / 2**0.5)
    return noise[pad:-pad, pad:-pad] * reach * (2 * np.pi) ** 0.5


def without_tilt(field):
    plane = np.column_stack([np.ones(field.size), *np.indices(field.shape).reshape(2, -1)])
    return field - (plane @ np.linalg.lstsq(plane, field.ravel())[0]).reshape(field.shape)


class RealLike(Process):
    """The parameters of Asia's anomalies, on warped ground, with calm and rough steps."""

    name = "real-like"

    def __init__(self):
        super().__init__({})

    def draw(self, rng):
        logs = np.log([(55 / CELL_KM, 650 / CELL_KM), (0.45, 1.3), (1 / 3, 3)])
        mean_range, smoothness, stretch = np.exp(rng.uniform(*logs.T))
        return {
            "range": mean_range / stretch**0.5,
            "smoothness": smoothness,
            "delta": rng.uniform(0, 0.55),
            "stretch": stretch,
            "rotation": rng.uniform(-np.pi / 2, 0),
        }

    def moves(self, shape, rng):
        reach = np.exp(rng.uniform(np.log(0.7), np.log(5)))
        moves = np.stack([without_tilt(blurred(shape, reach, rng)) for _ in "ne"])
        slope = np.mean([np.abs(np.diff(moves, axis=axis)).mean() for axis in (1, 2)])
        return moves * rng.uniform(0, 0.55) / slope

    def simulate(self, parameters, lattice, steps, rng):
        shape = lattice.rows, lattice.columns
        north, east = (np.indices(shape) + self.moves(shape, rng)).reshape(2, -1)
        factor, sites = rng.uniform(1, 1.8), (east * lattice.aspect, north)
        calm = matern_fields(parameters, *sites, steps // 2, rng, factor)
        rough = matern_fields(parameters, *sites, steps - steps // 2, rng, 1 / factor)
        fields = rng.permutation(np.vstack([calm, rough]))
        u = huser_wadsworth(fields, rng.normal(size=steps), parameters["delta"])
        return u.reshape(steps, *shape)


class Noisy(RealLike):
    """White noise has 0.1 to 5% of the variance of the normal scores."""

    def draw(self, rng):
        return super().draw(rng) | {"nugget": np.exp(rng.uniform(np.log(0.001), np.log(0.05)))}

    def simulate(self, parameters, lattice, steps, rng):
        z = special.ndtri(super().simulate(parameters, lattice, steps, rng).clip(1e-15, 1 - 1e-15))
        return special.ndtr(nugget(parameters["nugget"], parameters["nugget"])(z, rng))


class Ridged(RealLike):
    """One or two straight ridges, across which cells are up to three cells further apart."""

    def moves(self, shape, rng):
        places = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
        moves = np.zeros((2, *shape))
        for angle in rng.uniform(0, np.pi, rng.integers(1, 3)):
            across = np.array([np.cos(angle), np.sin(angle)])[:, None, None]
            beyond = (places * across).sum(axis=0) > rng.uniform(-0.35, 0.35) * shape[0]
            moves += across * beyond * rng.uniform(0.5, 3)
        return np.stack([without_tilt(move) for move in moves])


def own_climates(z, rng):
    """Give each cell its own level, season, trend and spread. Steps are months."""
    steps, *shape = z.shape
    month, time = np.arange(steps)[:, None, None], np.linspace(0, 1, steps)[:, None, None]

    def varying(mean, share):
        return mean * (1 + share * blurred(shape, rng.uniform(1, 8), rng))

    phase = np.pi * (month / 6 + rng.uniform(0, 2)) + varying(1, 0.1)
    season = varying(rng.uniform(0, 1.2), 0.2) * (np.cos(phase) + 0.3 * np.cos(2 * phase + 1))
    trend = varying(rng.uniform(-0.3, 1.2), 0.2) * np.tanh(3 * (time - rng.uniform(0.3, 0.7))) / 2
    spread = varying(rng.uniform(0.3, 0.7), 0.08) * (1 + 0.2 * np.cos(phase + rng.uniform(0, 6)))
    return varying(1, 0.4) - 1 + season + trend + spread * z


def nugget(least, most):
    """White noise with a share of the variance that is log-uniform between these."""

    def alter(z, rng):
        own = np.exp(rng.uniform(np.log(least), np.log(most)))
        return (1 - own) ** 0.5 * z + own**0.5 * rng.normal(size=z.shape)

    return alter


def unrelated_halves(z, rng):
    half = z.shape[-1] // 2
    return np.concatenate([z[..., :half], rng.permutation(z)[..., half:]], axis=-1)


def repeated_cells(z, rng):
    half = z.shape[-1] // 2
    return z[:, :half, :half].repeat(2, axis=1).repeat(2, axis=2)
