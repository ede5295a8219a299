"""Score the footprints of each half of the years against what the other half counts."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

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
from pm25map.models.regional.common_factor import chi_by_table, gaussian_chi
from pm25map.models.regional.copula import unit_vectors
from pm25map.models.regional.footprints import Footprint, counted_chance
from pm25map.models.regional.model import RegionalModel, WindowTails
from pm25map.models.site_pairs import BAND_EDGES_KM, SitePairs, pair_correlations, pair_counts
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_SITES, _PARTNERS = 80, 80
_FEWEST_SHARED = 100  # a scored pair shares so many steps in each half, or half of its steps


def held_out(record: Record, options: Preparation) -> Figures:
    if record.has_sites:
        return _score_sites(record, options)
    models = [RegionalModel.of(half, options) for half in record.once(halves_in_memory)]
    return {"footprints": _score_cells(models, options.tau, record.engine.label("Footprints"))}


def _score_cells(models: list[RegionalModel], tau: float, label: str) -> list[Figures]:
    """The errors of far cells' chances, at tau and beyond it, for some places drawn at random."""
    rng, levels, grid = np.random.default_rng(0), (tau, beyond(tau)), models[0].record.grid
    places = np.argwhere(models[0].land & models[1].land)
    cell_km = np.ravel(grid.cell_size_km(grid.y.mean(keepdims=True), grid.x.mean(keepdims=True)))
    across = np.hypot(*(np.ptp(places, axis=0) * cell_km)) if len(places) else 0
    nearest = min(APART_KM[0], across / 4)
    # The windows are mapped here, before the threads that share them.
    scorers = [
        partial(_errors_of_cells, model, model.windows, other_half, levels)
        for model, other_half in (models, models[::-1])
    ]
    calls = []
    for place in places[rng.permutation(len(places))[: min(_SITES, len(places) // 100 + 1)]]:
        km = np.hypot(*((places - place) * cell_km).T)
        if (far := np.flatnonzero((nearest < km) & (km < APART_KM[1]))).size:
            chosen = np.vstack([place, places[rng.choice(far, _PARTNERS)]])
            calls += [partial(score, chosen) for score in scorers]
    if not calls:
        return []
    errors = np.concatenate(in_threads(calls, label), axis=-1)
    return [
        {
            "level": level,
            "km_apart": [round(nearest), round(min(APART_KM[1], across))],
            "model_error": rms(model),
            "model_bias": float(np.nanmean(model)),
            "gaussian_error": rms(gaussian),
            "gaussian_bias": float(np.nanmean(gaussian)),
            "counting_error": rms(counted),
        }
        for level, (model, gaussian, counted) in zip(levels, errors, strict=True)
        if rms(counted)
    ]


def _errors_of_cells(
    model: RegionalModel,
    windows: WindowTails,
    other_half: RegionalModel,
    levels: Sequence[float],
    places: np.ndarray,
) -> np.ndarray:
    """Three estimates less the other half's count, shaped (levels, 3, cells): the model's, a
    Gaussian copula's and the count. `places` holds the site's row and column, then the cells'."""
    numbers = model.numbers[*places.T]
    footprint, vectors = Footprint(model, numbers[0], windows), unit_vectors(model.scores(numbers))
    copula, correlations = footprint.tail.copula(), vectors[1:] @ vectors[0]
    fitted_ranks, held_ranks = (half.ranks(half.numbers[*places.T]) for half in (model, other_half))
    errors = []
    for level in levels:
        modelled = footprint.chance(copula, level, numbers[1:])
        gaussian = chi_by_table(correlations, np.zeros(()), np.zeros(len(correlations)), level)
        counted, held = (counted_chance(u[0], u[1:], level) for u in (fitted_ranks, held_ranks))
        errors.append(np.array([modelled, gaussian, counted]) - held)
    return np.array(errors)


def _score_sites(record: Record, options: Preparation) -> Figures:
    halves, km, tau = record.once(site_halves, options.preparation), record.distances, options.tau
    errors = {level: _errors_of_pairs(halves, km, level) for level in (tau, beyond(tau))}
    within = [
        _band_scores(errors[level], km, 0, APART_KM[1]) | {"level": level} for level in errors
    ]
    bands = [_band_scores(errors[tau], km, *ends) for ends in pairwise(BAND_EDGES_KM)]
    return {
        "sites_in_pairs": int(np.isfinite(errors[tau]["model"]).any(axis=(0, 1)).sum()),
        "footprints": [score for score in within if score["pairs"]],
        "footprints_by_distance": [score for score in bands if score["pairs"]],
    }


def _errors_of_pairs(halves: list[np.ndarray], km: np.ndarray, tau: float) -> dict[str, np.ndarray]:
    """Each method's chances less the other half's counts, shaped (halves, sites, sites).

    A pair is NaN unless all methods have a chance for it in both halves.
    """
    estimates, scored = [], ~np.eye(len(km), dtype=bool)
    for u in halves:
        both, given = pair_counts(u, tau)
        correlation, shared = pair_correlations(special.ndtri(u))
        modelled = SitePairs(u, km, tau).chance
        estimates.append([modelled, gaussian_chi(correlation, tau), both / given.clip(1)])
        scored &= (shared >= min(_FEWEST_SHARED, u.shape[1] / 2)) & (given > 0)
    scored &= np.isfinite(estimates).all(axis=(0, 1))
    model, gaussian, counted = np.where(scored, estimates, np.nan).swapaxes(0, 1)
    near = scored & (km <= APART_KM[1])
    constant = (counted - gaussian)[:, near].sum(axis=1)[:, None, None] / max(near.sum(), 1)
    methods = {"model": model, "counting": counted, "gaussian": gaussian}
    methods["correlation"] = gaussian + constant
    return {name: chances - counted[::-1] for name, chances in methods.items()}


def _band_scores(errors: dict[str, np.ndarray], km: np.ndarray, low: float, high: float) -> Figures:
    pairs = (low <= km) & (km < high) & np.isfinite(errors["model"][0])
    scores: Figures = {"km_apart": [low, high], "pairs": int(np.triu(pairs | pairs.T).sum())}
    if pairs.any():
        scores |= {f"{name}_error": rms(errors[name][:, pairs]) for name in errors}
        scores |= {f"{n}_bias": float(errors[n][:, pairs].mean()) for n in ("model", "gaussian")}
    return scores
