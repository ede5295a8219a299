"""Score the margins on years that their fit has not seen.

Every fifth year is left out in turn, and each of the later years is predicted from those before it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from tqdm import tqdm

from pm25map.analyses.common.held_out import Figures, pinball
from pm25map.engine.plan import Tile
from pm25map.models.margins.distributions import Dated
from pm25map.models.margins.fitting import Cells, SiteMargin, site_margins, trials
from pm25map.models.margins.job import MarginsJob
from pm25map.raster.values import without_codes
from pm25map.record.calendar import FEWEST_YEARS
from pm25map.record.land import has_enough
from pm25map.record.options import Preparation
from pm25map.record.ranks import row_quantiles
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline

QUANTILES = (0.9, 0.99)
_SUMS = (2, len(QUANTILES), 2, 3)
"""The shape of the sums of `_score`, for years within the fit and for later ones."""
_SUM_NAMES = [f"sum {number}" for number in range(np.prod(_SUMS))]
_MOST_TRIALS = 8  # of each kind, as each costs a fit


def held_out(record: Record, options: Preparation) -> Figures:
    if record.has_sites:
        by_site = _score_sites(record, options.max_missing)
        places, sums = int(by_site.any(axis=(1, 2, 3, 4)).sum()), by_site.sum(axis=0)
        if not places:
            return {}
    else:
        plan = _HeldOutJob(record.calendar, options.max_missing).plan(record)
        ((_, counts),) = record.engine.gather(record.data, [plan], "Levels")
        places, sums = counts["land"], np.reshape([counts[name] for name in _SUM_NAMES], _SUMS)
    return {
        name: [
            {
                "quantile": quantile,
                "cells": places,
                "loss_over_monthly": model[0] / monthly[0],
                "passed": model[1] / model[2],
                "monthly_passed": monthly[1] / monthly[2],
            }
            for quantile, (model, monthly) in zip(QUANTILES, by_quantile, strict=True)
            if monthly[0] > 0
        ]
        for name, by_quantile in zip(("levels", "levels_next_year"), sums.tolist(), strict=True)
    }


@dataclass(frozen=True, eq=False)
class _HeldOutJob(MarginsJob):
    @property
    def layers(self) -> tuple[str, ...]:
        return ("land",)

    def measure(self, cells: Cells, values: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        sums, parts, years = np.zeros(_SUMS), self.calendar.parts, cells.years
        for later, kept, held in _trials(years):
            held = held & np.isin(parts, parts[kept])
            if held.any() and len(np.unique(years[kept])) >= FEWEST_YEARS - 1:
                timeline, others = cells.timeline.split(kept, held)
                dated = _predict(cells.take(kept, timeline), others, years[kept], years[held])
                sums[later] += _score(dated, values, self.calendar.months, kept, held)
        return np.ones((len(values), 1)), dict(zip(_SUM_NAMES, sums.ravel().tolist(), strict=True))


def _score_sites(record: Record, max_missing: float) -> np.ndarray:
    """Each site's sums. They are zero for a site that is too short to be scored."""
    calendar, years = record.calendar, record.calendar.numbers
    enough = has_enough(record.counts, len(record), max_missing)
    margins = site_margins(calendar, without_codes(record.load().T[enough]))
    sums = np.zeros((len(margins), *_SUMS))
    progress = tqdm(margins, "Levels", unit="site", disable=not record.engine.progress)
    for site, whole in enumerate(progress):
        has_value = np.isfinite(whole.values)
        for later, kept, held in _trials(years):
            part = SiteMargin(calendar, np.where(kept, whole.values, np.nan))
            if (held := held & has_value).any() and not part.lacks:
                others = part.at(calendar.timeline.take(held))
                dated = _predict(part.cells, others, years[kept & has_value], years[held])
                sums[site, later] += _score(dated, whole.values[None], calendar.months, kept, held)
    return sums


def _trials(years: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each trial: 1 if it predicts a later year or else 0, the steps to fit, and to score."""
    for later in (0, 1):
        for kept, held in trials(years, bool(later))[-_MOST_TRIALS:]:
            yield later, kept, held


def _predict(cells: Cells, others: Timeline, fitted_years: np.ndarray, years: np.ndarray) -> Dated:
    """The cells' distributions at other steps, which lie in these `years`."""
    within = (fitted_years[0] < years) & (years < fitted_years[-1])
    widening = np.empty((cells.wanted.sum(), len(within)))
    for inside in np.unique(within):
        widening[:, within == inside] = cells.widening("within" if inside else "beyond")
    return cells.fit().on(others, widening)


def _score(
    dated: Dated, records: np.ndarray, months: np.ndarray, kept: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """The pinball loss, the number of values above the level, and the number of all values.

    They are given by quantile, first for the model and then for each calendar month's quantile.
    """
    by_month = np.full((len(QUANTILES), len(records), held.sum()), np.nan)
    for month in np.unique(months[held]):
        quantiles = row_quantiles(records[:, kept & (months == month)], QUANTILES)
        by_month[:, :, months[held] == month] = quantiles[..., None]
    seen = np.isfinite(records[:, held] + by_month[0])
    values, sums = records[:, held][seen], []
    for p, monthly in zip(QUANTILES, by_month, strict=True):
        errors = (values - level[seen] for level in (dated.value(special.ndtri(p)), monthly))
        sums.append([(pinball(e, p).sum(), (e > 0).sum(), len(e)) for e in errors])
    return np.array(sums)
