"""Score the margins on every fifth year, each in turn left out of the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pm25map.errors import InputError
from pm25map.mapping.options import Cluster
from pm25map.mapping.tiling.gathering import gather
from pm25map.margins.years import Years
from pm25map.risk.margins import MarginsJob, Tile
from pm25map.validation.losses import pinball

QUANTILES, _FOLDS = (0.9, 0.99), 5


@dataclass(frozen=True, eq=False)
class _HeldOutJob(MarginsJob):
    folds: list[tuple[np.ndarray, Years, np.ndarray]]
    """The steps to fit, their years, and the steps to score."""

    @property
    def layers(self) -> tuple[str, ...]:
        return ("land",)

    def measure(self, tile: Tile) -> tuple[np.ndarray, dict[str, float]]:
        own, sums = tile.cells[tile.own], np.zeros((len(QUANTILES), 2, 3))
        months = np.array([date.month for date in self.years.dates])
        for kept, years, held in self.folds:
            fitted = Tile(years, tile.land, tile.cells[:, kept], tile.inner).fit()
            dated = fitted.on(years.at([self.years.dates[step] for step in held]))
            plain = np.full((len(QUANTILES), len(own), len(held)), np.nan)
            for month in np.intersect1d(months[held], months[kept]):
                found = _quantiles(own[:, kept[months[kept] == month]])
                plain[:, :, months[held] == month] = found[..., None]
            seen = np.isfinite(own[:, held] + plain[0])
            values = own[:, held][seen]
            for p, totals, monthly in zip(QUANTILES, sums, plain, strict=True):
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


def level_scores(
    raster: xr.DataArray, max_missing: float, cluster: Cluster, label: str
) -> list[dict[str, Any]]:
    """Per quantile, beside each calendar month's own. None where the record is too short."""
    try:
        whole, folds = Years.of(raster), []
        fold = np.unique(whole.numbers, return_inverse=True)[1] % _FOLDS
        for number in range(_FOLDS):
            kept = np.flatnonzero(fold != number)
            years = Years.of(raster[kept, :1, :1])
            covered = np.isin(whole.part_of_year(whole.timeline), years.seasons)
            folds.append((kept, years, np.flatnonzero((fold == number) & covered)))
    except InputError:
        return []
    job = _HeldOutJob(whole, max_missing, [own for own in folds if own[2].size])
    _, counts = gather(raster, job.plan(raster), cluster, label)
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
