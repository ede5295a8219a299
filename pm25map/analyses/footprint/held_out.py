"""Score the footprints of each half of the years against what the other half counts."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from pm25map.analyses.common.held_out import (
    APART_KM,
    Figures,
    beyond,
    halves_in_memory,
    rms,
    site_halves,
)
from pm25map.engine.cluster import in_threads
from pm25map.models.regional.common_factor import gaussian_chi
from pm25map.models.regional.footprints import Footprint, counted_chance
from pm25map.models.regional.model import RegionalModel
from pm25map.models.site_pairs import BAND_EDGES_KM, SitePairs, pair_correlations, pair_counts
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_SITES, _PARTNERS = 80, 80
_FEWEST_SHARED = 100  # steps in each half, for a pair to be scored; or half of a short half's


def held_out(record: Record, options: Preparation) -> Figures:
    if record.has_sites:
        return _of_monitors(record, options)
    models = [RegionalModel.of(half, options) for half in record.once(halves_in_memory)]
    return {"footprints": _footprint_scores(models, options.tau, record.engine.label("Footprints"))}


def _of_monitors(record: Record, options: Preparation) -> Figures:
    halves, km, tau = record.once(site_halves, options.preparation), record.distances, options.tau
    errors = {level: _errors(halves, km, level) for level in (tau, beyond(tau))}
    within = [_scores(own, km, 0, APART_KM[1]) | {"level": level} for level, own in errors.items()]
    bands = [_scores(errors[tau], km, *ends) for ends in pairwise(BAND_EDGES_KM)]
    return {
        "sites_in_pairs": int(np.isfinite(errors[tau]["model"]).any(axis=(0, 1)).sum()),
        "footprints": [score for score in within if score["pairs"]],
        "footprints_by_distance": [score for score in bands if score["pairs"]],
    }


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


def _errors(halves: list[np.ndarray], km: np.ndarray, tau: float) -> dict[str, np.ndarray]:
    """Each method's chances less the other half's counts, shaped (halves, sites, sites). They are
    NaN but for the pairs that all methods have in both halves."""
    found, scored = [], ~np.eye(len(km), dtype=bool)
    for u in halves:
        (both, given), (own, shared) = pair_counts(u, tau), pair_correlations(special.ndtri(u))
        found.append([SitePairs(u, km, tau).chance, gaussian_chi(own, tau), both / given.clip(1)])
        scored &= (shared >= min(_FEWEST_SHARED, u.shape[1] / 2)) & (given > 0)
    scored &= np.isfinite(found).all(axis=(0, 1))
    model, gaussian, counted = np.where(scored, found, np.nan).swapaxes(0, 1)
    near = scored & (km <= APART_KM[1])
    constant = (counted - gaussian)[:, near].sum(axis=1)[:, None, None] / max(near.sum(), 1)
    methods = {"model": model, "counting": counted, "gaussian": gaussian}
    methods["correlation"] = gaussian + constant
    return {name: own - counted[::-1] for name, own in methods.items()}


def _scores(errors: dict[str, np.ndarray], km: np.ndarray, low: float, high: float) -> Figures:
    pairs = (low <= km) & (km < high) & np.isfinite(errors["model"][0])
    scores: Figures = {"km_apart": [low, high], "pairs": int(np.triu(pairs | pairs.T).sum())}
    if pairs.any():
        scores |= {f"{name}_error": rms(own[:, pairs]) for name, own in errors.items()}
        scores |= {f"{n}_bias": float(errors[n][:, pairs].mean()) for n in ("model", "gaussian")}
    return scores
