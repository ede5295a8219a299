"""Score the margins on years that their fit has not seen.

Those are every fifth year, left out in turn; and each of the later years, from the years before it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from tqdm import tqdm

from pm25map.analyses.common.held_out import Figures, pinball
from pm25map.engine.plan import Tile
from pm25map.io.raster.values import without_codes
from pm25map.models.margins.distributions import Dated
from pm25map.models.margins.fitting import Cells, trials
from pm25map.models.margins.job import MarginsJob
from pm25map.models.margins.sites import SiteMargin, site_margins
from pm25map.record.calendar import FEWEST_YEARS
from pm25map.record.land import has_enough
from pm25map.record.options import Preparation
from pm25map.record.ranks import row_quantiles
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline

QUANTILES = (0.9, 0.99)
SUMS = (2, len(QUANTILES), 2, 3)
"""The shape of the sums of `score`, for years within the fit and for later ones."""
_NEXT_YEARS = 8  # at most, as each costs a fit


@dataclass(frozen=True, eq=False)
class _HeldOutJob(MarginsJob):
    @property
    def layers(self) -> tuple[str, ...]:
        return ("land",)

    def measure(self, cells: Cells, own: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        sums, parts, years = np.zeros(SUMS), self.calendar.parts, cells.years
        for later, kept, held in _trials(years):
            held = held & np.isin(parts, parts[kept])
            if held.any() and len(np.unique(years[kept])) >= FEWEST_YEARS - 1:
                timeline, others = cells.timeline.split(kept, held)
                part = cells.take(kept, timeline)
                within = (part.years[0] < years[held]) & (years[held] < part.years[-1])
                dated = foretold(part, others, within)
                sums[later] += score(dated, own, self.calendar.months, kept, held)
        return np.ones((len(own), 1)), as_counts(sums)


def _trials(years: np.ndarray) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Each trial: 1 if it foretells a later year, the steps to fit, and those to score."""
    return [(later, *own) for later in (0, 1) for own in trials(years, bool(later))[-_NEXT_YEARS:]]


def foretold(part: Cells, others: Timeline, within: np.ndarray) -> Dated:
    """The distributions at other steps, which lie `within` the fitted years or beyond them."""
    widening = np.empty((part.wanted.sum(), len(within)))
    for inside in np.unique(within):
        widening[:, within == inside] = part.widening("within" if inside else "beyond")
    return part.fit().on(others, widening)


def score(
    dated: Dated, own: np.ndarray, months: np.ndarray, kept: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """By quantile, for the model and each month's own: the loss, the passes and the values."""
    by_month = np.full((len(QUANTILES), len(own), held.sum()), np.nan)
    for month in np.unique(months[held]):
        found = row_quantiles(own[:, kept & (months == month)], QUANTILES)
        by_month[:, :, months[held] == month] = found[..., None]
    seen, sums = np.isfinite(own[:, held] + by_month[0]), []
    values = own[:, held][seen]
    for p, monthly in zip(QUANTILES, by_month, strict=True):
        errors = (values - level[seen] for level in (dated.value(special.ndtri(p)), monthly))
        sums.append([(pinball(e, p).sum(), (e > 0).sum(), len(e)) for e in errors])
    return np.array(sums)


def as_counts(sums: np.ndarray) -> dict[str, float]:
    return {str(i): float(v) for i, v in enumerate(sums.flat)}


def level_scores(counts: Mapping[str, float], next_year: bool = False) -> list[dict[str, Any]]:
    """Per quantile, beside each calendar month's own."""
    every = [counts[str(i)] for i in range(12 * len(QUANTILES))]
    sums = np.reshape(every, (2, -1, 2, 3))[int(next_year)]
    return [
        {
            "quantile": p,
            "cells": counts["land"],
            "loss_over_monthly": model[0] / monthly[0],
            "passed": model[1] / model[2],
            "monthly_passed": monthly[1] / monthly[2],
        }
        for p, (model, monthly) in zip(QUANTILES, sums.tolist(), strict=True)
        if monthly[0] > 0
    ]


def _level_sums(record: Record, max_missing: float, label: str) -> dict[str, float]:
    """What `level_scores` takes, for monitors. It is empty if no site is long enough."""
    calendar = record.calendar
    enough = has_enough(record.counts, len(record), max_missing)
    margins = site_margins(calendar, without_codes(record.load().T[enough]))
    sums = np.zeros((len(margins), *SUMS))
    for site, whole in enumerate(tqdm(margins, label, unit="site", disable=not label)):
        for later, kept, held in _trials(calendar.numbers):
            part = SiteMargin(calendar, np.where(kept, whole.values, np.nan))
            if (held := held & np.isfinite(whole.values)).any() and not part.lacks:
                years, fitted = calendar.numbers[held], calendar.numbers[np.isfinite(part.values)]
                others = part.at(calendar.timeline.take(held))
                dated = foretold(part.cells, others, (fitted[0] < years) & (years < fitted[-1]))
                own = whole.values[None]
                sums[site, later] += score(dated, own, calendar.months, kept, held)
    sites = int(sums.any(axis=(1, 2, 3, 4)).sum())
    return {"land": sites, **as_counts(sums.sum(axis=0))} if sites else {}


def held_out(record: Record, options: Preparation) -> Figures:
    if record.has_sites:
        sums = _level_sums(record, options.max_missing, record.engine.label("Levels"))
    else:
        plan = _HeldOutJob(record.calendar, options.max_missing).plan(record)
        ((_, counts),) = record.engine.gather(record.data, [plan], "Levels")
        sums = {name: counts[name] for name in ("land", *as_counts(np.zeros(SUMS)))}
    if not sums:
        return {}
    return {"levels": level_scores(sums), "levels_next_year": level_scores(sums, next_year=True)}
