"""What real records have and simulations lack: rounding, coasts and gaps.

Records are shaped (rows, columns, steps).
"""

import numpy as np

from pm25map.processes.textures import smooth_fields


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
    """A land mask with about this share of land: a straight or ragged shore, islands or lakes."""
    reach = float(np.exp(rng.uniform(np.log(0.5), np.log(size))))
    height = smooth_fields(size, 1, reach, rng)[..., 0] * np.exp(rng.uniform(-3, 1))
    if rng.random() < 0.7:
        angle = rng.integers(4) * np.pi / 2 if rng.random() < 0.3 else rng.uniform(0, 2 * np.pi)
        north, east = np.mgrid[:size, :size] * 4 / size
        height = height + north * np.cos(angle) + east * np.sin(angle)
    sea = min(max(round((1 - share) * size**2), 1), size**2 // 2)
    return height > np.sort(height, axis=None)[sea - 1]


def straight_edge(size: int, rng: np.random.Generator) -> np.ndarray:
    """A land mask that a box or a border cuts off, often at exactly half of the window.

    Then some lags have no pair of land cells at all, which a ragged shore hardly ever brings.
    """
    north, east = np.mgrid[:size, :size]
    across = north if rng.random() < 0.7 else north + east
    least = np.sort(across, axis=None)[size**2 // 2 - 1]
    last = least if rng.random() < 0.5 else rng.integers(least, across.max())
    return np.rot90(across <= last, int(rng.integers(4)))


def gaps(size: int, steps: int, most: float, rng: np.random.Generator) -> np.ndarray:
    """Where values are missing, in at most the share `most` of each cell's steps.

    They are scattered, in clouds, in some cells only, or whole steps.
    """
    kind = rng.choice(["scattered", "clouds", "cells", "steps"], p=[0.4, 0.3, 0.2, 0.1])
    usual = int(most * min(rng.uniform(0.1, 1.15) ** 2, 1) * steps)
    if kind == "steps":
        return np.broadcast_to(rng.permutation(steps) < usual, (size, size, steps))
    if kind == "clouds":
        chance = smooth_fields(size, steps, float(np.exp(rng.uniform(0, np.log(size)))), rng)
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
