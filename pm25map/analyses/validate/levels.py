"""Score the margins on every fifth year, each in turn left out of the fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pm25map.analyses.validate.losses import pinball
from pm25map.engine.plan import Plan, Tile
from pm25map.errors import InputError
from pm25map.models.margins.job import Cells, MarginsJob
from pm25map.record.calendar import Calendar
from pm25map.record.record import Record

QUANTILES, _FOLDS = (0.9, 0.99), 5


@dataclass(frozen=True, eq=False)
class _HeldOutJob(MarginsJob):
    folds: list[tuple[np.ndarray, Calendar, np.ndarray]]
    """The steps to fit, their calendar, and the steps to score."""

    @property
    def layers(self) -> tuple[str, ...]:
        return ("land",)

    def measure(self, cells: Cells, own: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        sums = np.zeros((len(QUANTILES), 2, 3))
        months = np.array([date.month for date in self.calendar.dates])
        for kept, calendar, held in self.folds:
            fitted = replace(cells, calendar=calendar, values=cells.values[..., kept]).fit()
            dated = fitted.on(calendar.at([self.calendar.dates[step] for step in held]))
            by_month = np.full((len(QUANTILES), len(own), len(held)), np.nan)
            for month in np.intersect1d(months[held], months[kept]):
                found = _quantiles(own[:, kept[months[kept] == month]])
                by_month[:, :, months[held] == month] = found[..., None]
            seen = np.isfinite(own[:, held] + by_month[0])
            values = own[:, held][seen]
            for p, totals, monthly in zip(QUANTILES, sums, by_month, strict=True):
                for total, level in zip(
                    totals, (dated.value(special.ndtri(p)), monthly), strict=True
                ):
                    error = values - level[seen]
                    total += pinball(error, p).sum(), (error > 0).sum(), len(error)
        return np.ones((len(own), 1)), {str(i): float(v) for i, v in enumerate(sums.flat)}


def _quantiles(cells: np.ndarray) -> np.ndarray:
    """numpy's nanquantile of each row, which itself would loop over them."""
    ordered, count = np.sort(cells, axis=1), np.isfinite(cells).sum(axis=1)
    place = np.multiply.outer(QUANTILES, (count - 1).clip(0))
    low, high = (ordered[np.arange(len(cells)), f(place).astype(int)] for f in (np.floor, np.ceil))
    return low + place % 1 * (high - low)


def plan_levels(record: Record, max_missing: float) -> list[Plan[Any]]:
    """One plan, or none where the record is too short."""
    try:
        whole, folds = record.calendar, []
        fold = np.unique(whole.numbers, return_inverse=True)[1] % _FOLDS
        for number in range(_FOLDS):
            kept = np.flatnonzero(fold != number)
            calendar = record[kept, :1, :1].calendar
            covered = np.isin(whole.part_of_year(whole.timeline), calendar.seasons)
            folds.append((kept, calendar, np.flatnonzero((fold == number) & covered)))
    except InputError:
        return []
    job = _HeldOutJob(whole, max_missing, [own for own in folds if own[2].size])
    return [job.plan(record)]


def level_scores(counts: Mapping[str, float]) -> list[dict[str, Any]]:
    """Per quantile, beside each calendar month's own."""
    sums = np.reshape([counts[str(i)] for i in range(6 * len(QUANTILES))], (-1, 2, 3))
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
