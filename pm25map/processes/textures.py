"""Small random ingredients of realistic records."""

import math

import numpy as np


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def smooth_fields(size: int, count: int, reach: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normal fields (size, size, count) that are correlated over about `reach` cells."""
    knots = np.arange(-reach, size + reach, max(reach, 1))
    weights = np.exp(-(((np.arange(size)[:, None] - knots) / reach) ** 2))
    weights = (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)
    noise = rng.standard_normal((len(knots), len(knots) * count), dtype=np.float32)
    return weights @ (weights @ noise).reshape(size, len(knots), count)


def persist(scores: np.ndarray, correlation: float) -> np.ndarray:
    """Make independent standard normal steps, along the first axis, autoregressive in place."""
    if correlation:
        scores[1:] *= math.sqrt(1 - correlation**2)
        reach = 1
        while reach < len(scores) and correlation**reach > 1e-3:  # each pass doubles the memory
            scores[reach:] += correlation**reach * scores[:-reach]
            reach *= 2
    return scores
