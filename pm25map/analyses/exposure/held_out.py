"""Score the exposure of each half of the years against what the other half counts."""

import numpy as np
from scipy import special, stats

from pm25map.analyses.common.held_out import Figures, halves_in_memory, pinball
from pm25map.models.regional import shares
from pm25map.models.regional.model import RegionalModel
from pm25map.models.regional.tails import sample_cells
from pm25map.record.land import exceeds
from pm25map.record.options import Preparation
from pm25map.record.record import Record

SHARE_QUANTILES = (0.9, 0.98)
_BLOCK, _BLOCKS = 50, 80


def held_out(record: Record, options: Preparation) -> Figures:
    halves = record.once(halves_in_memory)
    models = [RegionalModel.of_anomalies(half, options.max_missing) for half in halves]
    return {"exposure": _exposure_scores(models, options.tau)}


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
