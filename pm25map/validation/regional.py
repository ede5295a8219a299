"""Score the regional model of each half against what the other half counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from pm25map.mapping.job import MapJob
from pm25map.mapping.places import records_of
from pm25map.margins.land import exceeds
from pm25map.margins.preparation import uniform_ranks
from pm25map.raster.grids.grid import Grid
from pm25map.risk import region, shares
from pm25map.risk.copula import Copula, core_of, unit_vectors
from pm25map.risk.footprints import around, counted_chance
from pm25map.validation.halves import beyond
from pm25map.validation.losses import pinball, rms

Figures = dict[str, Any]

APART_KM = (100, 800)
SHARE_QUANTILES = (0.9, 0.98)
_MOST_CELLS, _MOST_VALUES = 16_000, 40_000_000
_SITES, _PARTNERS = 80, 80
_BLOCK, _BLOCKS, _DRAWS = 50, 80, 1500


@dataclass(frozen=True)
class Sample:
    """Every `spacing`-th land cell. The lists have an entry for each half."""

    places: np.ndarray
    """Rows and columns among the sampled cells."""
    spacing: int
    cell_km: np.ndarray
    ranks: list[np.ndarray]
    """Shaped (steps, cells)."""
    scores: list[np.ndarray]
    """Shaped (cells, steps)."""
    delta: list[np.ndarray]

    @classmethod
    def of(
        cls,
        raster: xr.DataArray,
        halves: Sequence[tuple[np.ndarray, MapJob, np.ndarray]],
        centres: Grid,
    ) -> "Sample":
        """Each half is its steps, its map's job, and its sound deltas at the centres."""
        grid, most = Grid.of(raster), min(_MOST_CELLS, _MOST_VALUES / len(raster))
        spacing = math.ceil(math.sqrt(math.prod(grid.shape) / most))
        values = records_of(raster[:, ::spacing, ::spacing])
        ranks = [
            uniform_ranks(values[..., steps], job.settings, job.timeline).transpose(2, 0, 1)
            for steps, job, _ in halves
        ]
        land = np.all([np.isfinite(half).any(axis=0) for half in ranks], axis=0)
        middle = grid.y.mean(keepdims=True), grid.x.mean(keepdims=True)
        cells = grid.windows(1, spacing)
        return cls(
            np.argwhere(land),
            spacing,
            spacing * np.ravel(grid.cell_size_km(*middle)),
            [half[:, land] for half in ranks],
            [region.scores_of(half, land) for half in ranks],
            [region.at_cells(delta, centres, cells)[land] for _, _, delta in halves],
        )


def footprint_scores(sample: Sample, tau: float) -> list[Figures]:
    """The chance of far cells, at tau and beyond: the model's, a Gaussian copula's, the count."""
    rng, levels, cells = np.random.default_rng(0), (tau, beyond(tau)), len(sample.places)
    across = np.hypot(*(np.ptp(sample.places, axis=0) * sample.cell_km)) if cells else 0
    nearest, errors = min(APART_KM[0], across / 4), []
    for site in rng.permutation(cells)[: min(_SITES, cells // 100 + 1)]:
        km = np.hypot(*((sample.places - sample.places[site]) * sample.cell_km).T)
        if not (far := np.flatnonzero((nearest < km) & (km < APART_KM[1]))).size:
            continue
        others, core = rng.choice(far, _PARTNERS), around(sample.places, site, sample.spacing)
        counts = [
            [counted_chance(u[:, site], u[:, others], level) for level in levels]
            for u in sample.ranks
        ]
        for half, scores in enumerate(sample.scores):
            model = Copula.fit(scores[core], region.mean_delta(sample.delta[half][core]))
            pair = unit_vectors(scores[[site] * _PARTNERS]), unit_vectors(scores[others])
            fitted = [
                [m.chi(*pair, level) for level in levels] for m in (model, replace(model, heavy=0))
            ]
            errors.append(np.array([*fitted, counts[half]]) - counts[1 - half])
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


def exposure_scores(sample: Sample, tau: float) -> list[Figures]:
    """Quantiles of the share of a block of cells that is extreme at once, by four methods."""
    rng, side, found = np.random.default_rng(0), max(_BLOCK // sample.spacing, 4), []
    block = np.unique(sample.places // side, axis=0, return_inverse=True)[1].ravel()
    sizes, levels = np.bincount(block), np.array(SHARE_QUANTILES)
    chosen = rng.permutation(np.flatnonzero(sizes >= max(sizes.max(initial=0) / 2, 8)))[:_BLOCKS]
    noises = [shares.draw_noise(len(u), _DRAWS, rng) for u in sample.ranks]
    for number in chosen:
        core, cells = core_of(block == number), sizes[number] * sample.spacing**2
        known = [np.isfinite(u[:, core]).sum(axis=1) for u in sample.ranks]
        observed = [
            (exceeds(u[:, core], tau).sum(axis=1) / n.clip(1))[2 * n >= len(core)]
            for u, n in zip(sample.ranks, known, strict=True)
        ]
        for half, scores in enumerate(sample.scores):
            delta, limits = (
                region.mean_delta(sample.delta[half][core]),
                np.full((len(core), 1), special.ndtri(tau)),
            )
            rates = shares.rates(*shares.simulate_shares(scores[core], delta, limits, noises[half]))
            forecasts = {
                "model": shares.share_at(rates, 1 / (1 - levels)),
                "history": np.quantile(observed[half], levels),
                "independence": stats.binom.ppf(levels, cells, 1 - tau) / cells,
                "total_dependence": 1.0 * (levels > tau + 1e-9),
            }
            found.append(observed[1 - half] - np.array([*forecasts.values()]).T[..., None])
    if not found:
        return []
    return [
        {
            "quantile": level,
            "regions": len(chosen),
            "region_cells": side * sample.spacing,
            "passed": dict(zip(forecasts, (errors > 1e-3).mean(axis=1).tolist(), strict=True)),
            "loss": dict(zip(forecasts, pinball(errors, level).mean(axis=1).tolist(), strict=True)),
        }
        for level, errors in zip(SHARE_QUANTILES, np.concatenate(found, axis=-1), strict=True)
    ]
