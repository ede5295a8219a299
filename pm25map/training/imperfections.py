"""What real records have and plain simulations lack: rounding, coasts, gaps, seasons and trends.

Records are shaped (rows, columns, steps).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pm25map.record.options import Preparation
from pm25map.record.timeline import Timeline
from pm25map.training.options import COARSEST_ROUNDING

Texture = Callable[[int], np.ndarray]
"""Draws so many fields with the weather's correlations, shaped (sites, fields)."""


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def smooth_fields(size: int, count: int, reach: float, rng: np.random.Generator) -> np.ndarray:
    """Draw standard normal fields (size, size, count), correlated over about `reach` cells."""
    knots = np.arange(-reach, size + reach, max(reach, 1))
    weights = np.exp(-(((np.arange(size)[:, None] - knots) / reach) ** 2))
    weights = (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)
    noise = rng.standard_normal((len(knots), len(knots) * count), dtype=np.float32)
    return weights @ (weights @ noise).reshape(size, len(knots), count)


def persist(scores: np.ndarray, correlation: float) -> np.ndarray:
    """Turn independent standard normal steps, along the first axis, into an AR(1), in place."""
    if correlation:
        scores[1:] *= math.sqrt(1 - correlation**2)
        reach = 1
        while reach < len(scores) and correlation**reach > 1e-3:  # each pass doubles the memory
            scores[reach:] += correlation**reach * scores[:-reach]
            reach *= 2
    return scores


def round_values(u: np.ndarray, coarseness: float, rng: np.random.Generator) -> np.ndarray:
    """Turn uniform margins into concentrations, and round them.

    `coarseness` is the rounding step over the mean gap between values at the 0.9 quantile. The
    margins' tails vary between records, and their levels between cells.
    """
    size, _, steps = u.shape
    power = rng.uniform(0.3, 1.4)
    exponential = -np.log(np.maximum(1 - u, 1e-8), dtype=np.float32)
    gap = power * np.log(10) ** (power - 1) * 10 / steps
    values = np.exp(power * np.log(exponential.clip(1e-12))) / np.float32(coarseness * gap)
    if rng.random() < 0.7:
        reach, amplitude = np.exp(rng.uniform(np.log([0.5, 0.005]), np.log([2 * size, 0.4])))
        level, scale = np.split(smooth_fields(size, 2, reach, rng) * np.float32(amplitude), 2, -1)
        values = values * np.exp(scale) + level / np.float32(coarseness * gap)
    return np.rint(values + np.float32(rng.random()))


def coast(size: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a land mask with about this share of land: a straight or ragged shore, or lakes."""
    reach = log_uniform(0.5, size, rng)
    height = smooth_fields(size, 1, reach, rng)[..., 0] * np.exp(rng.uniform(-3, 1))
    if rng.random() < 0.7:
        angle = rng.integers(4) * np.pi / 2 if rng.random() < 0.3 else rng.uniform(0, 2 * np.pi)
        north, east = np.mgrid[:size, :size] * 4 / size
        height = height + north * np.cos(angle) + east * np.sin(angle)
    sea = min(max(round((1 - share) * size**2), 1), size**2 // 2)
    return height > np.sort(height, axis=None)[sea - 1]


def straight_edge(size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a land mask that is cut off by a box or a border, often at exactly half of the window.

    Some lags then have no pair of land cells at all, which hardly ever happens with a ragged shore.
    """
    north, east = np.mgrid[:size, :size]
    across = north if rng.random() < 0.7 else north + east
    least = np.sort(across, axis=None)[size**2 // 2 - 1]
    last = least if rng.random() < 0.5 else rng.integers(least, across.max())
    return np.rot90(across <= last, int(rng.integers(4)))


def gaps(size: int, steps: int, most: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a mask of missing values, which covers at most the share `most` of each cell's steps.

    The gaps are scattered, or in clouds, or in some cells only, or whole steps.
    """
    kind = rng.choice(["scattered", "clouds", "cells", "steps"], p=[0.4, 0.3, 0.2, 0.1])
    usual = int(most * min(rng.uniform(0.1, 1.15) ** 2, 1) * steps)
    if kind == "steps":
        return np.broadcast_to(rng.permutation(steps) < usual, (size, size, steps))
    if kind == "clouds":
        chance = smooth_fields(size, steps, log_uniform(1, size, rng), rng)
    else:
        chance = rng.random((size, size, steps), dtype=np.float32)
    ordered = np.sort(chance)
    if kind == "cells":
        affected = coast(size, rng.uniform(0.5, 1), rng) == (rng.random() < 0.3)
        counts = affected * rng.integers(0, usual + 1, (size, size))
    elif rng.random() < 0.3:
        counts = np.full((size, size), usual)
    else:
        counts = np.minimum((chance < ordered[..., usual].mean()).sum(axis=-1), int(most * steps))
    return chance < np.take_along_axis(ordered, counts[..., None], axis=-1)


@dataclass(frozen=True)
class Pattern:
    """A season or a trend: a shift for each cell and step, and a log spread for each step.

    The shift is weights @ terms, in units of the weather's standard deviation.
    """

    weights: np.ndarray
    """Shaped (sites, terms)."""
    terms: np.ndarray
    """Shaped (terms, steps)."""
    log_spread: np.ndarray


@dataclass(frozen=True)
class Climate:
    """Each cell's level, season, trend and spread, which turn weather into concentrations.

    Concentrations are exp(level + width (shift + spread weather)). The sizes span those of ACAG's
    monthly record of Asia. There, in units of the weather's standard deviation, seasons measure 0.5
    to 3.4 and trends 0.2 to 1.5. At every distance, the seasons of two cells differ 0.6 to 1.6
    times as much as their weather does, and their trends 0.2 to 0.7 times as much.
    """

    season: Pattern | None
    trend: Pattern | None

    @classmethod
    def draw(cls, texture: Texture, timeline: Timeline, rng: np.random.Generator) -> "Climate":
        if rng.random() < 0.25:
            return cls(None, None)
        season = _season(texture, timeline, rng) if rng.random() < 0.88 else None
        return cls(season, _trend(texture, timeline, rng) if rng.random() < 0.75 else None)

    def concentrations(self, weather: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Turn normal scores (rows, columns, steps) into concentrations, often rounded."""
        size = len(weather)
        width = np.float32(log_uniform(0.08, 0.6, rng))
        values = weather.reshape(size * size, -1)
        if present := [curves for curves in (self.season, self.trend) if curves]:
            values = values * np.exp(sum(curves.log_spread for curves in present))
            weights = np.hstack([curves.weights for curves in present])
            values += weights @ np.vstack([curves.terms for curves in present])
            # Real seasons seldom span more than a factor of ten or so.
            width = min(width, np.float32(1 / values[0].std()))
        level, scale = _variation(size, 2, rng).T[..., None] * (rng.random() < 0.8)
        values = values * (width * np.exp(scale / 2))
        values += level
        np.exp(values, out=values)
        if rng.random() < 0.6:
            values *= 1 / (log_uniform(0.004, 1.2 * COARSEST_ROUNDING, rng) * width)
            values += np.float32(rng.random())
            np.rint(values, out=values)
        return values.reshape(weather.shape)

    def left_in(
        self, preparation: Preparation, sites: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the shift (sites, steps) and the spread that the preparation leaves in, if any."""
        both = ((self.season, preparation.deseasonalize), (self.trend, preparation.detrend))
        left = [curves for curves, removed in both if curves and not removed]
        if not left:
            return None
        shift = np.sum([curves.weights[sites] @ curves.terms[:, steps] for curves in left], axis=0)
        return shift, np.exp(sum(curves.log_spread[steps] for curves in left))


def _variation(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw differences (sites, count) that are small between neighbours and grow with distance."""
    near = smooth_fields(size, count, log_uniform(0.6, 4, rng), rng) * log_uniform(0.003, 0.2, rng)
    far = smooth_fields(size, count, log_uniform(4, 40, rng), rng) * log_uniform(0.02, 0.5, rng)
    return (near + far).reshape(size * size, count)


def _curves(
    terms: np.ndarray,
    sizes: np.ndarray,
    local: np.ndarray,
    spread: np.ndarray,
    rng: np.random.Generator,
) -> Pattern:
    """Draw each cell's weights on the terms.

    All cells share random weights of these `sizes`. Each adds its `local` departures, scaled so
    that their total effect has unit variance.
    """
    weights = sizes * rng.standard_normal(len(sizes)) + np.zeros_like(local)
    kind = rng.random()
    flatter = sizes**0.6 + 1e-9
    if kind < 0.85:
        weights += (local - local.mean(axis=0)) * flatter / np.sqrt(terms.var(axis=0) @ flatter**2)
    if 0.7 < kind < 0.9:  # unlike the weather, as other products may be
        weights += sizes * _variation(math.isqrt(len(local)), len(sizes), rng)
    return Pattern(*(np.ascontiguousarray(v, np.float32) for v in (weights, terms.T, spread)))


def _season(texture: Texture, timeline: Timeline, rng: np.random.Generator) -> Pattern:
    angles = 2 * np.pi * (timeline.elapsed * (timeline.years or 0))[:, None] * np.arange(1, 5)
    sizes = np.tile(2.8 * rng.random() ** 1.2 * rng.uniform(0.2, 0.6) ** np.arange(4), 2)
    spread = 0.4 * rng.random() ** 1.5 * np.cos(angles[:, 0] + rng.uniform(0, 2 * np.pi))
    local = texture(len(sizes)) * log_uniform(0.4, 1.7, rng)
    return _curves(np.hstack([np.cos(angles), np.sin(angles)]), sizes, local, spread, rng)


def _trend(texture: Texture, timeline: Timeline, rng: np.random.Generator) -> Pattern:
    """Draw a trend from a line, and from as many slow cosines as the record has room for."""
    line = 2 * timeline.elapsed[:, None] - 1
    count = min(timeline.trend().shape[1], 4)
    waves = np.cos(np.pi * timeline.elapsed[:, None] * np.arange(1, count + 1))
    sizes = 1.7 * rng.random() ** 1.2 * np.append(1, rng.random() / np.arange(1, count + 1))
    spread = rng.uniform(-0.2, 0.2) * (rng.random() < 0.5) * line[:, 0]
    local = texture(len(sizes)) * log_uniform(0.15, 0.75, rng)
    return _curves(np.hstack([line, waves]), sizes, local, spread, rng)
