"""Score the footprints and the exposure of each half against what the other half counts.

Each half is a record of its own, and gets the models that `footprint` and `exposure` give it.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from pm25map.analyses.validate.halves import beyond
from pm25map.analyses.validate.losses import pinball, rms
from pm25map.engine.cluster import in_threads
from pm25map.io.raster.grids.grid import Grid
from pm25map.models.regional import shares
from pm25map.models.regional.footprints import Footprint, counted_chance
from pm25map.models.regional.model import RegionalModel
from pm25map.models.regional.tails import sample_cells
from pm25map.notices import notice
from pm25map.record.land import exceeds
from pm25map.record.options import Preparation
from pm25map.record.record import Record

Figures = dict[str, Any]

APART_KM = (100, 800)
SHARE_QUANTILES = (0.9, 0.98)
MOST_VALUES = 150_000_000
_SITES, _PARTNERS = 80, 80
_BLOCK, _BLOCKS = 50, 80


def part_in_memory(record: Record, centres: Grid, estimated: np.ndarray) -> Record:
    """All of the record or, if that is too large, a square amid the estimated windows."""
    if record.data.size <= MOST_VALUES:
        return record
    windows, side = np.argwhere(estimated), math.isqrt(MOST_VALUES // len(record))
    row, column = windows[np.hypot(*(windows - np.median(windows, axis=0)).T).argmin()]
    middle = record.cell_at((centres.x[column], centres.y[row]))
    first = np.clip(np.subtract(middle, side // 2), 0, np.subtract(record.shape, side).clip(0))
    part = record[:, *(slice(start, start + side) for start in first)]
    notice(f"Footprints and exposure are scored on a part of this large record: {part.grid}.")
    return part


def scores(record: Record, options: Preparation, label: str) -> tuple[list[Figures], list[Figures]]:
    """Those of footprints, and those of exposure."""
    record.load()
    halves = [record[record.years % 2 == half] for half in (0, 1)]
    models = [RegionalModel.of(half, options) for half in halves]
    footprints = _footprint_scores(models, options.tau, label)
    models = [RegionalModel.of_anomalies(half, options.max_missing) for half in halves]
    return footprints, _exposure_scores(models, options.tau)


def _footprint_scores(models: list[RegionalModel], tau: float, label: str) -> list[Figures]:
    """The chance of far cells, at tau and beyond: the model's, a Gaussian copula's, the count."""
    rng, levels, grid = np.random.default_rng(0), (tau, beyond(tau)), models[0].record.grid
    land = models[0].land & models[1].land
    places, numbers = np.argwhere(land), [np.flatnonzero(land[one.land]) for one in models]
    cell_km = np.ravel(grid.cell_size_km(grid.y.mean(keepdims=True), grid.x.mean(keepdims=True)))
    across = np.hypot(*(np.ptp(places, axis=0) * cell_km)) if len(places) else 0
    nearest, calls = min(APART_KM[0], across / 4), []
    deltas = [model.delta for model in models]

    def miss(half: int, site: int, others: np.ndarray) -> np.ndarray:
        model, own = models[half], numbers[half]
        counts = [
            [counted_chance(u[*places[site]], u[*places[others].T], level) for level in levels]
            for u in (model.ranks.u, models[1 - half].ranks.u)
        ]
        copula = model.tail_around(own[site], deltas[half]).copula()
        footprint, gaussian = Footprint(model, own[site]), replace(copula, heavy=0)
        fitted = [
            [footprint.chance(copula, level, own[others]) for level in levels],
            [model.chance(own[site], gaussian, level, own[others]) for level in levels],
        ]
        return np.array([*fitted, counts[0]]) - counts[1]

    for site in rng.permutation(len(places))[: min(_SITES, len(places) // 100 + 1)]:
        km = np.hypot(*((places - places[site]) * cell_km).T)
        if (far := np.flatnonzero((nearest < km) & (km < APART_KM[1]))).size:
            others = rng.choice(far, _PARTNERS)
            calls += [partial(miss, half, site, others) for half in (0, 1)]
    errors = in_threads(calls, label)
    by_level: Any = np.transpose(errors, (2, 1, 0, 3)) if errors else []
    return [
        {
            "level": level,
            "km_apart": [round(nearest), round(min(APART_KM[1], across))],
            **{"model_error": rms(model), "model_bias": float(np.nanmean(model))},
            **{"gaussian_error": rms(gaussian), "gaussian_bias": float(np.nanmean(gaussian))},
            "counting_error": rms(counted),
        }
        for level, (model, gaussian, counted) in zip(levels, by_level, strict=False)
        if rms(counted)
    ]


def _exposure_scores(models: list[RegionalModel], tau: float) -> list[Figures]:
    """Quantiles of the share of a block of cells that is extreme at once, by four methods."""
    rng, land, found = np.random.default_rng(0), models[0].land & models[1].land, []
    places, levels = np.argwhere(land), np.array(SHARE_QUANTILES)
    block = np.unique(places // _BLOCK, axis=0, return_inverse=True)[1].ravel()
    sizes = np.bincount(block)
    chosen = rng.permutation(np.flatnonzero(sizes >= max(sizes.max(initial=0) / 2, 8)))[:_BLOCKS]
    noise = shares.area_noise(0)
    for cells in (block == number for number in chosen):
        size, observed = cells.sum(), []
        for u in (model.ranks.u[*places[cells].T] for model in models):
            known = np.isfinite(u).sum(axis=0)
            observed.append((exceeds(u, tau).sum(axis=0) / known.clip(1))[2 * known >= size])
        for half, model in enumerate(models):
            some, weights = sample_cells(np.ones(size))
            tail = model.tail_of(np.flatnonzero(land[model.land])[cells][some], weights)
            limits, fits = np.full((1, len(some), 1), special.ndtri(tau)), [model.record.years > 0]
            (chances,) = shares.simulate_rates(tail, fits, limits, np.ones(1), noise)
            forecasts = {
                "model": shares.share_at(chances, 1 / (1 - levels)),
                "history": np.quantile(observed[half], levels),
                "independence": stats.binom.ppf(levels, size, 1 - tau) / size,
                "total_dependence": 1.0 * (levels > tau + 1e-9),
            }
            found.append(observed[1 - half] - np.array([*forecasts.values()]).T[..., None])
    if not found:
        return []
    return [
        {
            "quantile": level,
            "regions": len(chosen),
            "region_cells": _BLOCK,
            "passed": dict(zip(forecasts, (errors > 1e-3).mean(axis=1).tolist(), strict=True)),
            "loss": dict(zip(forecasts, pinball(errors, level).mean(axis=1).tolist(), strict=True)),
        }
        for level, errors in zip(SHARE_QUANTILES, np.concatenate(found, axis=-1), strict=True)
    ]
