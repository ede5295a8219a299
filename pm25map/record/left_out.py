"""Count the cells or sites that have values but are left out, and say why."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from pm25map.errors import notice
from pm25map.options import named
from pm25map.record.land import has_enough

_PARTS = 20  # of the steps, in which missing shares are counted


def count_left_out(
    count: np.ndarray, land: np.ndarray, steps: int, max_missing: float
) -> Counter[str]:
    """Of cells with `count` values. The counts of several tiles can be summed."""
    enough = has_enough(count, steps, max_missing)
    missing = -(-_PARTS * (steps - count[(count > 0) & ~enough]) // steps)
    found = Counter(f"missing {parts}" for parts in missing.tolist())
    return found + Counter(
        {"with values": int((count > 0).sum()), "tied": int((enough & ~land).sum())}
    )


def why_left_out(counts: Mapping[str, float], max_missing: float) -> list[str]:
    """A clause for each cause."""
    gappy = {n: cells for n in range(_PARTS + 1) if (cells := counts.get(f"missing {n}", 0))}
    causes = []
    if gappy:
        causes.append(
            f"{sum(gappy.values()):,.0f} miss over {max_missing:.0%} of their steps, and "
            f"{named('max_missing', max(gappy) / _PARTS)} would keep them"
        )
    if tied := counts.get("tied", 0):
        causes.append(f"{tied:,.0f} are constant, or too often at their highest value")
    return causes


def keep_sites(
    sites: np.ndarray, causes: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Which sites no cause applies to, and the others' ids by the first that does."""
    kept, left_out = np.ones(len(sites), bool), {}
    for cause, unfit in causes.items():
        if (kept & unfit).any():
            left_out[cause] = sites[kept & unfit].tolist()
        kept &= ~unfit
    return kept, left_out


def note_left_out(counts: Mapping[str, float], causes: list[str], places: str = "cells") -> None:
    if causes:
        notice(
            f"Of {counts['with values']:,.0f} {places} with values, some are left out: "
            f"{'; '.join(causes)}."
        )
