"""Risk, bias and coverage of estimates against the truth."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

Columns = Mapping[str, ArrayLike]


def score(estimates: Columns, truth: Columns) -> dict[str, dict[str, float]]:
    """Per parameter: mean absolute error and its standard error, root mean squared error, bias,
    and the share of 95% intervals that hold the truth."""
    scores = {}
    for name in truth:
        true = np.asarray(truth[name], float)
        lower, centre, upper = (np.asarray(estimates[name + s]) for s in ("_lower", "", "_upper"))
        error = centre - true
        scores[name] = {
            "mae": float(np.abs(error).mean()),
            "mae_se": float(np.abs(error).std() / np.sqrt(error.size)),
            "rmse": float(np.sqrt(np.square(error).mean())),
            "bias": float(error.mean()),
            "coverage": float(((lower <= true) & (true <= upper)).mean()),
        }
    return scores
