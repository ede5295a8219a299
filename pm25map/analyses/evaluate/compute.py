"""Set a product beside monitors, site by site and by distance."""

from itertools import pairwise
from typing import Any

import numpy as np

from pm25map.analyses.common.analysis import Result
from pm25map.analyses.common.attributes import subject_of
from pm25map.analyses.evaluate import EvaluationOptions
from pm25map.analyses.evaluate.dependence import by_distance
from pm25map.analyses.evaluate.matching import Matched, match
from pm25map.analyses.evaluate.result import EVALUATION_FORMAT, Evaluation
from pm25map.analyses.evaluate.verdict import CAUTIONS, judge, noise_share, trusted_from, verdict
from pm25map.io.monitors.arrays import distances_km
from pm25map.io.raster.dates import cadence
from pm25map.models.site_pairs import BAND_EDGES_KM, BandedPairs
from pm25map.record.land import exceeds
from pm25map.record.record import Record
from pm25map.version import __version__


def compute(record: Record, options: EvaluationOptions) -> Result:
    matched = match(record, options)
    above = exceeds(matched.ranks, options.tau)
    valid = np.isfinite(matched.values[0]).astype(np.float32)
    usable = valid @ valid.T >= 2 * matched.min_steps / 3
    pairs = BandedPairs(distances_km(matched.sites), usable)
    months = np.array([date.month for date in matched.dates])
    seasonal = matched.preparation.deseasonalize
    bands = by_distance(pairs, matched.anomalies, above, months if seasonal else None)
    in_one_cell = pairs.total(np.equal(*matched.cells[np.array(pairs.ends)]))
    for band, count in zip(bands, in_one_cell, strict=True):
        band |= {"pairs_in_one_cell": int(count), "agreement": judge(band, options.tolerance)}
    bands = _with_empty(bands)
    sites, shared = _by_site(matched, above), {"cadence": cadence(matched.dates)}
    for end, place in (("start", 0), ("end", -1)):
        shared[f"time_coverage_{end}"] = matched.dates[place].isoformat()
    if faults := matched.sites.attrs.get("faults_left_out"):
        shared["faults_left_out"] = faults
    every_pair = len(sites) * (len(sites) - 1) // 2
    check = Evaluation(
        pm25map_evaluation_format=EVALUATION_FORMAT,
        pm25map_version=__version__,
        units=matched.units,
        shows=matched.preparation.shows,
        options={
            "deseasonalize": matched.preparation.deseasonalize,
            "detrend": matched.preparation.detrend,
            "tau": options.tau,
            "min_steps": matched.min_steps,
            "min_coverage": options.min_coverage,
            "tolerance": options.tolerance,
        },
        steps=len(matched.dates),
        **subject_of(record) | shared,
        sites_left_out=matched.sites_left_out,
        left_out=matched.left_out
        | {"pairs that share too few steps": every_pair - int(pairs.counts.sum())},
        overall=_overall(sites),
        sites=sites,
        dependence=bands,
        noise_share=noise_share(bands),
        trusted_from_km=trusted_from(bands),
        cautions=list(CAUTIONS),
        verdict=verdict(bands, options.tolerance),
    )
    return Result(check)


def _with_empty(bands: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Every band as far as the last that has pairs."""
    found = {band["from_km"]: band for band in bands}
    empty: dict[str, Any] = dict.fromkeys(bands[0] if bands else (), np.nan)
    empty |= {"pairs": 0, "pairs_in_one_cell": 0, "agreement": "no pairs"}
    return [
        found.get(low, empty | {"from_km": low, "to_km": high})
        for low, high in pairwise(BAND_EDGES_KM)
        if low <= max(found, default=-1)
    ]


def _by_site(matched: Matched, above: np.ndarray) -> list[dict[str, Any]]:
    means, spreads = np.nanmean(matched.values, axis=2), np.nanstd(matched.anomalies, axis=2)
    covariance = np.nanmean(matched.anomalies.prod(axis=0), axis=1)
    comparable = 1 if matched.are_comparable else np.nan
    columns = {
        **{name: matched.sites[name].values for name in ("site", "lon", "lat")},
        "steps": np.isfinite(matched.values[0]).sum(axis=1),
        "mean_raster": means[0],
        "mean_monitor": means[1],
        "bias": comparable * (means[0] - means[1]),
        "correlation": (covariance / spreads.prod(axis=0)).clip(-1, 1),
        "spread_ratio": comparable * spreads[0] / spreads[1],
        "extremes": above[1].sum(axis=1),
        "extremes_caught": above.all(axis=0).sum(axis=1),
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _overall(sites: list[dict[str, Any]]) -> dict[str, float]:
    """Medians over the sites, and totals of their extremes."""
    found = {
        name: float(np.median([site[name] for site in sites]))
        for name in ("bias", "correlation", "spread_ratio")
    }
    found |= {name: sum(site[name] for site in sites) for name in ("extremes", "extremes_caught")}
    return found | {"share_caught": found["extremes_caught"] / found["extremes"]}
