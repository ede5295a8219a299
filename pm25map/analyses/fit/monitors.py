"""Fit a network of monitors, by the estimator for irregular sites."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pm25map.analyses.common.analysis import Result
from pm25map.analyses.common.attributes import subject_of
from pm25map.analyses.fit import REPORT_HEADER, FitOptions
from pm25map.errors import EstimatorError, InputError, notice
from pm25map.layers import WITH_ENDS, Flag, flag_words
from pm25map.models.site_pairs import BandedPairs
from pm25map.models.sites.band_network import read_network
from pm25map.models.sites.band_statistics import SiteLayout
from pm25map.models.sites.site_fit import SiteFit, estimate_sites, on_plane
from pm25map.models.sites.site_model import BOUNDS, FEWEST_VALUES, SITES, STEPS, TAUS, from_places
from pm25map.models.windows.doubts import at_prior_bound
from pm25map.options import named, pick
from pm25map.processes.base import Prior
from pm25map.raster.values import without_codes
from pm25map.record.land import count_steps, has_enough, keep_sites, note_codes
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.ranks import Exceedances
from pm25map.record.record import Record

_PARAMETERS = ("mean_range", "smoothness", "delta", "nugget")
_FEWEST_LEVELS = 8  # distinct values among a site's exceedances, if most of them are tied
_FARTHEST_KM = 4500  # from the centre, where the plane stretches distances by up to 9%
_LEAST_KM = 0.1  # from the centre, for the farthest site


def usable_sites(record: Record, options: FitOptions) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Which sites are fitted, and the ids of the others by cause.

    Options and records that the estimator was not trained for are refused.
    """
    options.refuse(
        vars(options).keys() - vars(options.preparation).keys(),
        "monitors, which are all fitted by one neural estimator: leave it out. To fit a part, "
        f"choose it with {named('bbox')}",
    )
    if not TAUS[0] <= options.tau <= TAUS[1]:
        raise EstimatorError(
            f"The estimator for monitors was not trained at {named('tau', options.tau)}: give "
            f"{TAUS[0]} to {TAUS[1]}."
        )
    ranked = np.isfinite(record.ranks(options).u)
    too_gappy = ~has_enough(record.counts, len(record), options.max_missing)
    causes = {
        f"with under {FEWEST_VALUES} values": record.counts < FEWEST_VALUES,
        f"that miss over {options.max_missing:.0%} of the steps": too_gappy,
        "that are constant, or too often at their highest value": ~ranked.any(axis=1),
    }
    kept, left_out = keep_sites(record.data["site"].values, causes)
    sites, steps = kept.sum(), ranked[kept].any(axis=0).sum()
    if sites < SITES[0] or steps < STEPS[0]:
        others = "".join(f", and {len(ids):,} sites {cause}" for cause, ids in left_out.items())
        raise InputError(
            f"A fit needs {SITES[0]} sites and {STEPS[0]} steps. There are {sites} usable sites "
            f"with {steps:,} steps{others}: give more sites, or longer records."
        )
    if sites > SITES[1] or steps > STEPS[1]:
        raise InputError(
            f"One fit takes {SITES[1]} sites and {STEPS[1]:,} steps, and there are {sites:,} and "
            f"{steps:,}: choose a part with {named('bbox')} or {named('time')}, or average hours "
            "to days."
        )
    return kept, left_out


def compute(record: Record, options: FitOptions) -> Result:
    kept, left_out = usable_sites(record, options)
    steps = np.isfinite(record.ranks(options).u[kept]).any(axis=0)
    used = record[np.flatnonzero(steps), np.flatnonzero(kept)]
    timeline = record.timeline.take(steps)
    preparation = replace(options.preparation, max_missing=1.0)
    data = prepare(without_codes(used.load().T.copy()), preparation, timeline)
    layout = SiteLayout(_places(used), data.valid, timeline.phase)
    pairs = BandedPairs(used.distances, layout.by_step.T @ layout.by_step >= FEWEST_VALUES / 2)
    if pairs.counts.sum() < SITES[0]:
        raise InputError("Too few sites have values at the same steps: give records that overlap.")
    network, checksum = read_network()
    estimates = estimate_sites(data, layout, network)
    site_fit = SiteFit(network, layout, pairs, preparation, timeline)
    check = site_fit.check(data, estimates, record.engine.progress)
    bounds = from_places(np.outer([0, 1], np.ones(len(BOUNDS))), layout.scale)
    prior = {name: (float(bounds[name][0]), float(bounds[name][1])) for name in _PARAMETERS}
    flag = _doubts(data, estimates, prior, check["misfit"])
    names = (name + end for name in (*_PARAMETERS, "axis_ratio", "azimuth") for end in WITH_ENDS)
    report = {
        **REPORT_HEADER,
        "method": "neural",
        "process": "hw",
        **{name: text for name, text in subject_of(record).items() if name != "product"},
        "sites": int(kept.sum()),
        "sites_left_out": left_out,
        "steps": len(used),
        **pick(vars(options), Preparation),
        "prior": prior,
        "estimator_checksum": checksum,
        "estimates": {name: estimates[name] for name in names if name in estimates}
        | {"misfit": check.pop("misfit")},
        "flag": int(flag),
        "flag_meanings": flag_words(flag),
        **check,
    }
    note_codes(record.codes)
    if left_out:
        causes = (f"{len(ids):,} {cause}" for cause, ids in left_out.items())
        notice(f"Of {len(kept):,} sites, some are left out: {'; '.join(causes)}.")
    return Result(report)


def _places(record: Record) -> np.ndarray:
    """The sites' positions on the model's plane, in km from their centre."""
    places = on_plane(record.data["lon"].values, record.data["lat"].values)
    from_centre = np.hypot(*places.T)
    if from_centre.max() < _LEAST_KM:
        raise InputError("These sites are all at one place: check their coordinates.")
    if (far := from_centre > _FARTHEST_KM).any():
        notice(
            f"{far.sum():,} sites, such as {record.data['site'].values[far][0]}, lie over "
            f"{_FARTHEST_KM:,} km from the centre, where the model's plane distorts distances: "
            f"check their coordinates, or choose a region with {named('bbox')}."
        )
    return places


def flag_bounds(estimates: Mapping[str, Any], prior: Prior) -> Flag:
    """Warn of any estimates that are near a bound of the prior, and give the flag for that."""
    near = [name for name, at_bound in at_prior_bound(estimates, prior).items() if at_bound.any()]
    if not near:
        return Flag(0)
    notice(f"Against a bound of the prior, so the truth may lie beyond: {', '.join(near)}.")
    return Flag.AT_PRIOR_BOUND


def _doubts(data: Exceedances, estimates: dict[str, Any], prior: Prior, misfit: float) -> Flag:
    """Warn of each doubt about the estimates, and give their flag."""
    flag = flag_bounds(estimates, prior)
    if estimates["autocorrelation"] > 0.97 * BOUNDS["autocorrelation"][1]:
        notice(
            "Extremes persist as long as in any record that the estimator was trained on, or "
            "longer, so the intervals may be too narrow: average the steps to longer ones."
        )
    if estimates["mean_range_upper"] > 0.9 * (longest := prior["mean_range"][1]):
        notice(
            f"The mean range's interval ends at the prior's bound of {longest:,.0f} km, which "
            "follows from the network's size: these sites cannot rule out a longer range."
        )
    levels = np.mean(count_steps(data.above) * (1 - data.ties))
    if data.ties.mean() > 0.5 and levels < _FEWEST_LEVELS:
        flag |= Flag.TOO_MANY_TIES
        notice("Doubt these estimates: the values are too coarsely rounded (too many ties).")
    if misfit > 1:
        flag |= Flag.MISFIT
        notice(
            "These monitors are unlike the model's simulations (about 5% would be by chance), so "
            'the intervals are too narrow: compare counted and fitted chi in "dependence".'
        )
    return flag
