"""The codes for missing values that an analysis finds in a record."""

import numpy as np

from pm25map.errors import notice
from pm25map.record.land import count_steps


def count_codes(given: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """How many of each record's values `without_codes` took out."""
    if clean is given:
        return np.zeros(given.shape[:-1], int)
    return count_steps(np.isfinite(given)) - count_steps(np.isfinite(clean))


def note_codes(count: float) -> None:
    if count:
        notice(
            f"{count:,.0f} negative values lie apart from the rest of their cells' values, as a "
            "code such as -99 does, and are taken as missing."
        )
