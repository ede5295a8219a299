"""`evaluate`: compare a product with monitors, site by site and by distance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pm25map.analyses.common.analysis import Analysis, Result
from pm25map.analyses.common.attributes import subject_of
from pm25map.analyses.common.options import Output
from pm25map.analyses.common.running import answer
from pm25map.analyses.evaluate import QUESTION, EvaluationOptions
from pm25map.analyses.evaluate.matching import Matched, check_overlap, match
from pm25map.analyses.evaluate.summary import (
    CAUTIONS,
    MEASURES,
    Evaluation,
    describe_dependence,
    summarize,
    verdict,
)
from pm25map.engine.options import Cluster
from pm25map.models.jackknife import jackknife_reach
from pm25map.models.site_pairs import BAND_EDGES_KM, BandedPairs, correlation_of, pair_moments
from pm25map.monitors.arrays import distances_km
from pm25map.options import like, takes_options
from pm25map.raster.arrays import RasterLike
from pm25map.raster.dates import cadence
from pm25map.record.land import exceeds
from pm25map.record.record import Record
from pm25map.version import __version__

EVALUATION_FORMAT = 1
_JACKKNIFE_BLOCKS = 12
_FEWEST_FOR_CORRELATION = 4  # steps
_NEAR_KM = 50


def _compute(record: Record, options: EvaluationOptions) -> Result:
    matched = match(record, options)
    above = exceeds(matched.ranks, options.tau)
    sites = _by_site(matched, above)
    bands = _by_distance(matched, above, options.tolerance)
    subject = subject_of(record) | {
        "cadence": cadence(matched.dates),
        "time_coverage_start": matched.dates[0].isoformat(),
        "time_coverage_end": matched.dates[-1].isoformat(),
    }
    if faults := matched.sites.attrs.get("faults_left_out"):
        subject["faults_left_out"] = faults
    unused_pairs = len(sites) * (len(sites) - 1) // 2 - sum(band["pairs"] for band in bands)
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
        **subject,
        sites_left_out=matched.sites_left_out,
        left_out=matched.left_out | {"pairs that share too few steps": unused_pairs},
        overall=_overall(sites),
        sites=sites,
        dependence=bands,
        noise_share=_noise_share(bands),
        trusted_from_km=trusted_from(bands),
        cautions=list(CAUTIONS),
    )
    check["verdict"] = f"{verdict(check)} {describe_dependence(check)}"
    return Result(check)


def _by_site(matched: Matched, above: np.ndarray) -> list[dict[str, Any]]:
    means = np.nanmean(matched.values, axis=2)
    spreads = np.nanstd(matched.anomalies, axis=2)
    covariance = np.nanmean(matched.anomalies.prod(axis=0), axis=1)
    columns = {
        **{name: matched.sites[name].values for name in ("site", "lon", "lat")},
        "steps": np.isfinite(matched.values[0]).sum(axis=1),
        "mean_raster": means[0],
        "mean_monitor": means[1],
        "bias": np.where(matched.are_comparable, means[0] - means[1], np.nan),
        "correlation": (covariance / spreads.prod(axis=0)).clip(-1, 1),
        "spread_ratio": np.where(matched.are_comparable, spreads[0] / spreads[1], np.nan),
        "extremes": above[1].sum(axis=1),
        "extremes_caught": above.all(axis=0).sum(axis=1),
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _overall(sites: list[dict[str, Any]]) -> dict[str, float]:
    """Medians over the sites, and totals of their extremes."""
    medians = {
        name: float(np.median([site[name] for site in sites]))
        for name in ("bias", "correlation", "spread_ratio")
    }
    totals = {name: sum(site[name] for site in sites) for name in ("extremes", "extremes_caught")}
    return medians | totals | {"share_caught": totals["extremes_caught"] / totals["extremes"]}


def _by_distance(matched: Matched, above: np.ndarray, tolerance: float) -> list[dict[str, Any]]:
    """Correlation and chi in each band of distance, up to the last band that has pairs."""
    valid = np.isfinite(matched.values[0]).astype(np.float32)
    pairs = BandedPairs(distances_km(matched.sites), valid @ valid.T >= 2 * matched.min_steps / 3)
    columns = _with_intervals(pairs, matched, above)
    columns["pairs_in_one_cell"] = pairs.total(np.equal(*matched.cells[[*pairs.ends]])).astype(int)
    bands = {}
    for number, label in enumerate(pairs.labels):
        band = label | {name: column[number].item() for name, column in columns.items()}
        bands[band["from_km"]] = band | {"agreement": judge(band, tolerance)}
    empty: dict[str, Any] = dict.fromkeys(["mean_km", *columns], np.nan)
    empty |= {"pairs": 0, "pairs_in_one_cell": 0, "agreement": "no pairs"}
    return [
        bands.get(low, {"from_km": low, "to_km": high} | empty)
        for low, high in pairwise(BAND_EDGES_KM)
        if low <= max(bands, default=-1)
    ]


def _with_intervals(pairs: BandedPairs, matched: Matched, above: np.ndarray) -> dict[str, Any]:
    """Both measures for the raster, the monitors and their gap, with 95% jackknife intervals.

    The jackknife leaves out each of twelve blocks of consecutive steps. That allows for serial
    dependence, and for the steps and sites that pairs share. Removing the season makes the steps of
    one calendar month dependent, so a second jackknife leaves out each month, and the wider
    interval is kept.
    """
    counts = np.isfinite(matched.anomalies[0]).sum(axis=0)
    groupings = [_JACKKNIFE_BLOCKS * (counts.cumsum() - counts) // counts.sum()]
    months = np.array([date.month for date in matched.dates])
    if matched.preparation.deseasonalize and len(set(months)) > 2:
        groupings.append(months)
    raster, monitors = (
        [_jackknife_fits(pairs, matched.anomalies[side], above[side], g) for g in groupings]
        for side in (0, 1)
    )
    sides = {"raster": raster, "monitors": monitors, "gap": [*map(np.subtract, raster, monitors)]}
    columns = {}
    for side, fits in sides.items():
        half_widths = np.max([*map(jackknife_reach, fits, groupings)], axis=0)
        for measure, value, half_width in zip(MEASURES, fits[0][0], half_widths, strict=True):
            lowest = -1 if measure == "correlation" else 0
            limits = (lowest - 1, 1 - lowest) if side == "gap" else (lowest, 1)
            for end, shift in (("", 0), ("_lower", -half_width), ("_upper", half_width)):
                columns[f"{measure}_{side}{end}"] = (value + shift).clip(*limits)
    return columns


def _jackknife_fits(
    pairs: BandedPairs, anomalies: np.ndarray, above: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Correlation and chi, shaped (fits, 2, bands): from all steps, then without each group."""
    scaled = anomalies / np.nanstd(anomalies)  # so that no variance is negligible for its units

    def sums(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = scaled[:, steps]
        counts = pairs.exceedances(above[:, steps], np.isfinite(values))
        first, second = pairs.ends
        return pair_moments(values)[:, first, second], counts

    moments, counts = sums(groups >= 0)
    whole = np.nan_to_num(correlation_of(moments, _FEWEST_FOR_CORRELATION))
    fits = [[pairs.mean(whole), pairs.chi(counts)]]
    for group in np.unique(groups):
        group_moments, group_counts = sums(groups == group)
        rest = correlation_of(moments - group_moments, _FEWEST_FOR_CORRELATION)
        rest = np.where(np.isfinite(rest), rest, whole)  # a pair may have no steps but the group's
        fits.append([pairs.mean(rest), pairs.chi(counts - group_counts)])
    return np.array(fits)


def judge(band: Mapping[str, Any], tolerance: float) -> str:
    """A band "differs" if either gap exceeds the tolerance and its interval excludes zero. It
    "agrees" if both gaps are within the tolerance, and the correlation's interval within twice it.
    """
    gaps = [[band[f"{name}_gap{end}"] for end in ("", "_lower", "_upper")] for name in MEASURES]
    if any(abs(gap) > tolerance and low * high > 0 for gap, low, high in gaps):
        return "differs"
    close = all(abs(gap) <= tolerance for gap, _, _ in gaps)
    return "agrees" if close and all(abs(end) <= 2 * tolerance for end in gaps[0]) else "unclear"


def trusted_from(bands: Sequence[Mapping[str, Any]]) -> int | None:
    """The start of the nearest band that agrees, and beyond which none differs."""
    start = None
    for band in reversed(bands):
        if band["agreement"] == "differs":
            break
        if band["agreement"] == "agrees":
            start = band["from_km"]
    return start


def _noise_share(bands: Sequence[Mapping[str, Any]]) -> float | None:
    """Noise of a share s of the monitors' variance multiplies their correlations by 1 - s. This
    is the s that would explain all of the gap between the nearest sites, if any are near."""
    for band in bands:
        if band["to_km"] <= _NEAR_KM and band["correlation_raster"] > 0.3:
            return min(max(band["correlation_gap"] / band["correlation_raster"], 0.0), 1.0)
    return None


@dataclass(frozen=True, kw_only=True, eq=False)
class _EvaluationArguments(Cluster, EvaluationOptions):
    progress: bool = like(Output, "progress")


@takes_options(_EvaluationArguments)
def evaluate(raster: RasterLike, options: _EvaluationArguments) -> Evaluation:
    """Compare a gridded product with monitors, on the steps that both have.

    The record with the shorter steps is averaged to the other's. Print the result, or draw
    it with `plot_evaluation`. A monitor's own noise lowers its correlations, and a product
    that was calibrated to monitors is not independent of them.

    Parameters
    ----------
    raster
        Dated steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    {options}

    Returns
    -------
    dict
        What `pm25map evaluate` writes as JSON. "sites" has each one's bias, correlation, ratio of
        spreads and extremes caught. "dependence" has correlation and chi in bands of distance, for
        the monitors and for their cells. "trusted_from_km" and "verdict" sum that up.

    Examples
    --------
    >>> cells = raster[:, ::4, ::4].stack(site=("lat", "lon")).reset_index("site")
    >>> check = pm25map.evaluate(raster, cells.assign_coords(site=range(cells.sizes["site"])))
    >>> {band["correlation_gap"] for band in check["dependence"] if band["pairs"]}
    {0.0}
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.evaluate.figure import plot_evaluation  # matplotlib is slow to import

    return plot_evaluation(result, **words)


ANALYSIS = Analysis(
    QUESTION, evaluate, check=check_overlap, compute=_compute, figure=_draw, summarize=summarize
)
