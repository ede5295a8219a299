"""From values to censored ranks: the one path of maps, single fits, figures and training."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from pm25map.margins.anomalies import anomalies, curves_to_remove
from pm25map.margins.land import exceeds, find_land
from pm25map.margins.options import Preparation
from pm25map.margins.ranks import Exceedances, all_ranks, rank_and_censor
from pm25map.margins.timeline import Timeline

_REGRID = 2  # rounding steps of the data per rounding step of the anomalies


class Served(Protocol):
    """What an estimator's training asks of the preparation."""

    @property
    def steps(self) -> tuple[int, int]: ...
    @property
    def max_missing(self) -> float: ...
    @property
    def knows_anomalies(self) -> bool: ...


def prepare(
    values: np.ndarray, preparation: Preparation, timeline: Timeline, served: Served | None = None
) -> Exceedances:
    """Find the land among records (rows, columns, steps), take anomalies, rank and censor."""
    tau, longest = preparation.tau, served.steps[1] if served else None
    max_missing = min(preparation.max_missing, served.max_missing if served else 1)
    curves = curves_to_remove(preparation, timeline)
    if curves is None:
        return rank_and_censor(values, tau, max_missing=max_missing, longest=longest)

    enough, land = find_land(values, tau, max_missing)
    found, step = anomalies(values[land], *curves)
    ranked, rounding = np.full(values.shape, np.nan, np.float32), np.zeros(land.shape)
    if served and not served.knows_anomalies:
        # Subtracting a curve breaks the ties of rounded values but keeps their noise, which such
        # an estimator would read as roughness. Rounded again, most of it shows as ties once more.
        ranked[land] = np.rint(found / (_REGRID * step[:, None]))
    else:
        ranked[land], rounding[land] = found, step
    data = rank_and_censor(ranked, tau, longest=longest)
    removed = preparation.deseasonalize, preparation.detrend
    return replace(data, enough=enough, rounding=rounding, removed=removed)


def uniform_ranks(values: np.ndarray, preparation: Preparation, timeline: Timeline) -> np.ndarray:
    """The ranks over n + 1 that `prepare` censors, whole. They are NaN off the land."""
    _, land = find_land(values, preparation.tau, preparation.max_missing)
    cells, curves = values[land], curves_to_remove(preparation, timeline)
    (u,) = all_ranks(anomalies(cells, *curves)[0] if curves else cells)
    u[~exceeds(u, preparation.tau).any(axis=1)] = np.nan
    ranks = np.full(values.shape, np.nan, np.float32)
    ranks[land] = u
    return ranks
