"""Whether data are within what an estimator was trained on."""

import math

import numpy as np

from pm25map.errors import EstimatorError, InputError
from pm25map.models.windows.metadata import MAX_STEPS, Metadata, Support
from pm25map.options import named

_ROUNDING = 1e-6


def check_record(metadata: Metadata, steps: int, tau: float) -> None:
    """Refuse a record length or a censoring level that the network has not been trained on."""
    support = metadata.support
    shortest, longest = support.steps
    if not support.tau[0] - _ROUNDING <= tau <= support.tau[1] + _ROUNDING:
        raise EstimatorError(
            f"tau is {tau:g}, but the estimator supports {span(support.tau)}: "
            f"change {named('tau')}, or train an estimator with `pm25map train --tau`."
        )
    if steps > MAX_STEPS:
        raise InputError(
            f"The record has {steps:,} steps and the limit is {MAX_STEPS:,}: "
            f"select a period with {named('time')}, or average over time first."
        )
    # A long record is split into parts, none of which may be too short.
    can_split = metadata.margins == "ranks"
    part = steps // math.ceil(steps / longest) if can_split and steps else steps
    if not shortest <= part <= longest:
        more = " or more" if can_split and 2 * shortest <= longest else ""
        raise EstimatorError(
            f"The record has {steps} steps, but the estimator needs "
            f"{shortest if more else span(support.steps)}{more}: "
            "give such a record, or train an estimator with `pm25map train --steps`."
        )


def supports_aspect(support: Support, aspect: np.ndarray | float) -> np.ndarray:
    low, high = support.aspect
    return np.logical_and(low * 0.999 <= aspect, aspect <= high * 1.001)


def span(bounds: tuple[float, float]) -> str:
    return f"{bounds[0]:g}" if bounds[0] == bounds[1] else f"{bounds[0]:g} to {bounds[1]:g}"
