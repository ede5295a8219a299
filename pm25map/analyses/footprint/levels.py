"""The level that a footprint is asked for, and the one at which its record is fitted."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pm25map.analyses.footprint import FootprintOptions
from pm25map.errors import InputError
from pm25map.models.regional.persistence import fitted_level
from pm25map.models.windows.metadata import rarity_of
from pm25map.record.calendar import Calendar
from pm25map.record.land import exceeds
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_FEWEST_STEPS = 30


class Levels(NamedTuple):
    tau: float
    """The quantile that was asked for, perhaps as a return period."""
    fitted: Preparation
    """Its tau is that one, or a lower one if the record has too few extremes there."""

    @classmethod
    def of(cls, record: Record, options: FootprintOptions) -> "Levels":
        if len(record) < _FEWEST_STEPS:
            raise InputError(
                f"A footprint needs {_FEWEST_STEPS} steps, but there are {len(record)}: give a "
                "longer record."
            )
        years = options.return_period
        tau = options.tau if years is None else _quantile_of(years, record)
        steps = len(record)
        if record.has_sites and record.counts.any():  # monitors come and go
            steps = int(np.median(record.counts[record.counts > 0]))
        return cls(tau, replace(options.preparation, tau=fitted_level(tau, steps)))

    @property
    def are_apart(self) -> bool:
        return self.fitted.tau < self.tau

    def facts(self, ranks: np.ndarray) -> dict[str, Any]:
        """The result's attributes, given the place's ranks."""
        extremes = int(exceeds(ranks, self.tau).sum())
        return {"tau": self.tau, "fitted_tau": self.fitted.tau, "extremes": extremes}


def _quantile_of(years: float, record: Record) -> float:
    steps_a_year = Calendar.of_all(record.dates).steps_a_year
    return 1 - rarity_of(years, steps_a_year, commonest=0.5, known_to="a footprint")
