"""Score the exposure of each half of the years against what the other half counts."""

import numpy as np
from scipy import special, stats

from pm25map.analyses.common.held_out import Figures, halves_in_memory, pinball
from pm25map.models.regional.copula import sample_cells
from pm25map.models.regional.model import RegionalModel
from pm25map.models.regional.simulation import area_noise, share_at, simulate_rates
from pm25map.record.land import VARIES, exceeds
from pm25map.record.options import Preparation
from pm25map.record.record import Record

SHARE_QUANTILES = (0.9, 0.98)
_METHODS = "model", "history", "independence", "total_dependence"
_SQUARE_SIDE = 50  # cells
_MOST_SQUARES, _FEWEST_CELLS = 80, 8


def held_out(record: Record, options: Preparation) -> Figures:
    """Quantiles of the share of a square of cells that is extreme at once, by four methods."""
    models = []
    for half in record.once(halves_in_memory):
        varying = half.land(Preparation(tau=VARIES, max_missing=options.max_missing))
        models.append(RegionalModel.of_anomalies(half, options.max_missing, varying))
    places = np.argwhere(models[0].land & models[1].land)
    square_of = np.unique(places // _SQUARE_SIDE, axis=0, return_inverse=True)[1].ravel()
    sizes = np.bincount(square_of)
    well_filled = np.flatnonzero(sizes >= max(sizes.max(initial=0) / 2, _FEWEST_CELLS))
    squares = np.random.default_rng(0).permutation(well_filled)[:_MOST_SQUARES]
    if not len(squares):
        return {"exposure": []}
    noise = area_noise(0)
    errors = [_errors(models, places[square_of == n], options.tau, noise) for n in squares]
    scores = [
        {
            "quantile": level,
            "regions": len(squares),
            "region_cells": _SQUARE_SIDE,
            "passed": dict(zip(_METHODS, (error > 1e-3).mean(axis=1).tolist(), strict=True)),
            "loss": dict(zip(_METHODS, pinball(error, level).mean(axis=1).tolist(), strict=True)),
        }
        for level, error in zip(SHARE_QUANTILES, np.concatenate(errors, axis=-1), strict=True)
    ]
    return {"exposure": scores}


def _errors(
    models: list[RegionalModel], places: np.ndarray, tau: float, noise: np.ndarray
) -> np.ndarray:
    """Each half's shares less the other half's forecasts, shaped (quantiles, methods, steps)."""
    size, levels, observed = len(places), np.array(SHARE_QUANTILES), []
    for model in models:
        u = model.ranks(model.numbers[*places.T])
        known = np.isfinite(u).sum(axis=0)
        observed.append((exceeds(u, tau).sum(axis=0) / known.clip(1))[2 * known >= size])
    sample, weights = sample_cells(np.ones(size))
    limits, errors = np.full((1, len(sample), 1), special.ndtri(tau)), []
    for model, fitted, held in zip(models, observed, observed[::-1], strict=True):
        tail = model.tail_of(model.numbers[*places[sample].T], weights, model.windows)
        all_steps = np.ones(len(model.record), bool)
        (chances,) = simulate_rates(tail, [all_steps], limits, np.ones(1), noise)
        forecasts = [
            share_at(chances, 1 / (1 - levels)),
            np.quantile(fitted, levels),
            stats.binom.ppf(levels, size, 1 - tau) / size,
            levels > tau + 1e-9,
        ]
        errors.append(held - np.transpose(forecasts)[..., None])
    return np.concatenate(errors, axis=-1)
