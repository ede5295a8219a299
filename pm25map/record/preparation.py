"""From values to censored ranks: the one path of maps, single fits, figures and training."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from pm25map.record.anomalies import anomalies, curves_to_remove
from pm25map.record.land import exceeds, find_land
from pm25map.record.options import Preparation
from pm25map.record.ranks import Exceedances, all_ranks, rank_and_censor
from pm25map.record.timeline import Timeline

_REGRID = 2  # rounding steps of the data per rounding step of the anomalies


class Limits(Protocol):
    """What an estimator's training asks of the preparation."""

    @property
    def steps(self) -> tuple[int, int]: ...
    @property
    def max_missing(self) -> float: ...
    @property
    def knows_anomalies(self) -> bool: ...


def prepare(
    values: np.ndarray,
    preparation: Preparation,
    timeline: Timeline,
    limits: Limits | None = None,
    uncensored: bool = False,
) -> Exceedances:
    """Find the land among records (rows, columns, steps), take anomalies, rank and censor."""
    tau, longest = preparation.tau, limits.steps[1] if limits else None
    max_missing = min(preparation.max_missing, limits.max_missing if limits else 1)
    curves = curves_to_remove(preparation, timeline)
    rank = partial(rank_and_censor, tau=tau, longest=longest, uncensored=uncensored)
    if curves is None:
        return rank(values, max_missing=max_missing)

    enough, land = find_land(values, tau, max_missing)
    standardized, step = anomalies(values[land], *curves)
    ranked, rounding = np.full(values.shape, np.nan, np.float32), np.zeros(land.shape)
    if limits and not limits.knows_anomalies:
        # Subtracting a curve breaks the ties of rounded values but keeps their noise, which such
        # an estimator would read as roughness. Rounded again, most of it shows as ties once more.
        ranked[land] = np.rint(standardized / (_REGRID * step[:, None]))
    else:
        ranked[land], rounding[land] = standardized, step
    return replace(rank(ranked), enough=enough, rounding=rounding, removed=preparation.removed)


class Ranks(NamedTuple):
    """The uncensored ranks of the values or anomalies that `prepare` censors."""

    u: np.ndarray
    """Each rank divided by n + 1, shaped (..., steps). Cells that are not land have NaN."""
    rounding: np.ndarray
    """As in `Exceedances`."""

    def crop(self, *cells: slice) -> "Ranks":
        return Ranks(self.u[cells], self.rounding[cells])

    def censor(self, preparation: Preparation, limits: Limits) -> Exceedances:
        """What `prepare` gives to an estimator that knows anomalies."""
        missing = min(preparation.max_missing, limits.max_missing)
        data = rank_and_censor(
            self.u, preparation.tau, max_missing=missing, longest=limits.steps[1]
        )
        return replace(data, rounding=self.rounding * data.enough, removed=preparation.removed)


def uniform_ranks(values: np.ndarray, preparation: Preparation, timeline: Timeline) -> Ranks:
    """Rank the anomalies, or the raw values, of records shaped (..., steps)."""
    _, land = find_land(values, preparation.tau, preparation.max_missing)
    ranks = Ranks(np.full(values.shape, np.nan, np.float32), np.zeros(land.shape))
    cells = values[land]
    if curves := curves_to_remove(preparation, timeline):
        cells, ranks.rounding[land] = anomalies(cells, *curves)
    (u,) = all_ranks(cells)
    u[~exceeds(u, preparation.tau).any(axis=1)] = np.nan
    ranks.u[land] = u
    return ranks
