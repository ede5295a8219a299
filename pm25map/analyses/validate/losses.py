"""The price of a forecast's error."""

import numpy as np


def pinball(error: np.ndarray, level: float) -> np.ndarray:
    """Of values less a forecast. It is least, on average, where that is their quantile."""
    return np.maximum(level * error, (level - 1) * error)


def rms(values: np.ndarray) -> float | None:
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.square(values).mean())) if values.size else None
