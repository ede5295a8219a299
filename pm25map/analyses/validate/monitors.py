"""The scorecard of monitors: their footprints and their levels, on years that were not fitted."""

from dataclasses import fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special
from tqdm import tqdm

from pm25map.analyses.common.options import Run
from pm25map.analyses.validate import levels, regulatory
from pm25map.analyses.validate.halves import beyond
from pm25map.analyses.validate.losses import rms
from pm25map.analyses.validate.regional import APART_KM
from pm25map.analyses.validate.scorecard import SITE_SCORECARD_FORMAT, Scorecard
from pm25map.analyses.validate.verdict import verdict
from pm25map.errors import InputError
from pm25map.io.files import write_json
from pm25map.io.raster.values.missing import without_codes
from pm25map.models.margins.sites import SiteMargin, site_margins
from pm25map.models.pooling.options import ReachOptions
from pm25map.models.regional.common_factor import gaussian_chi
from pm25map.models.site_pairs import SitePairs, pair_correlations, pair_counts
from pm25map.models.sites.bands import BAND_EDGES_KM
from pm25map.options import named, naming_flags
from pm25map.record.land import has_enough
from pm25map.record.options import Preparation
from pm25map.record.record import Record
from pm25map.version import __version__

Figures = dict[str, Any]

_FEWEST_SHARED = 100  # steps in each half, for a pair to be scored; or half of a short half's


def check(record: Record, options: ReachOptions) -> list[np.ndarray]:
    """The ranks of each half."""
    for own in fields(options):
        if own.name not in vars(Preparation()) and getattr(options, own.name) != own.default:
            raise InputError(f"{named(own.name)} is for maps on a grid, not for monitors: drop it.")
    return record.once(_halves, options.preparation)


def _halves(record: Record, preparation: Preparation) -> list[np.ndarray]:
    halves = [record.years % 2 == half for half in (0, 1)]
    if (fewest := min(map(np.sum, halves))) * (1 - preparation.tau) < 2:
        raise InputError(f"A half has only {fewest} steps: give a longer record, or a lower tau.")
    record.timeline.check(preparation)
    kept = has_enough(record.counts, len(record), preparation.max_missing)
    parts = (record[steps] for steps in halves)
    ranks = (part.ranks(replace(preparation, max_missing=part.max_missing)) for part in parts)
    return [np.where(kept[:, None], own.u, np.nan) for own in ranks]


def compute(record: Record, options: ReachOptions, run: Run) -> Scorecard:
    halves, km, tau = check(record, options), record.distances, options.tau
    errors = {level: _errors(halves, km, level) for level in (tau, beyond(tau))}
    within = [_scores(own, km, 0, APART_KM[1]) | {"level": level} for level, own in errors.items()]
    bands = [_scores(errors[tau], km, *ends) for ends in pairwise(BAND_EDGES_KM)]
    held_out = _level_sums(record, options.max_missing, run.label("Levels"))
    if not (held_out or any(own["pairs"] for own in bands)):
        raise InputError(
            "No two sites have enough steps in common in both halves, and none is long enough for "
            "levels: give longer records that overlap."
        )
    card = Scorecard(
        pm25map_scorecard_format=SITE_SCORECARD_FORMAT,
        pm25map_version=__version__,
        inputs=str(record.data.attrs.get("inputs", "an array")),
        options=vars(options.preparation),
        shows=options.shows,
        halves="alternate years" if record.has_years else "alternate blocks of steps",
        steps=[u.shape[1] for u in halves],
        sites=len(km),
        sites_in_pairs=int(np.isfinite(errors[tau]["model"]).any(axis=(0, 1)).sum()),
        levels=levels.level_scores(held_out) if held_out else [],
        levels_next_year=levels.level_scores(held_out, next_year=True) if held_out else [],
        footprints=[own for own in within if own["pairs"]],
        footprints_by_distance=[own for own in bands if own["pairs"]],
        regulatory=regulatory.scores(record, options),
    )
    with naming_flags():  # as in the file
        card["verdict"] = verdict(card)
    if run.output is not None:
        write_json(card, run.output, run.overwrite)
    return card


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


def _level_sums(record: Record, max_missing: float, label: str) -> dict[str, float]:
    """What `level_scores` takes; or nothing, where the record is too short."""
    try:
        calendar = record.calendar
    except InputError:
        return {}
    enough = has_enough(record.counts, len(record), max_missing)
    margins = site_margins(calendar, without_codes(record.load().T[enough]))
    sums = np.zeros((len(margins), *levels.SUMS))
    for site, whole in enumerate(tqdm(margins, label, unit="site", disable=not label)):
        for later, kept, held in levels.held_out(calendar.numbers):
            part = SiteMargin(calendar, np.where(kept, whole.values, np.nan))
            if (held := held & np.isfinite(whole.values)).any() and not part.lacks:
                years, fitted = calendar.numbers[held], calendar.numbers[np.isfinite(part.values)]
                others = part.at(calendar.timeline.take(held))
                dated = levels.foretold(
                    part.cells, others, (fitted[0] < years) & (years < fitted[-1])
                )
                own = whole.values[None]
                sums[site, later] += levels.score(dated, own, calendar.months, kept, held)
    sites = int(sums.any(axis=(1, 2, 3, 4)).sum())
    return {"land": sites, **levels.as_counts(sums.sum(axis=0))} if sites else {}
