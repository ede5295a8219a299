"""Correlation and chi by distance, for monitors and for their cells, with intervals."""

from typing import Any

import numpy as np

from pm25map.models.jackknife import jackknife_reach
from pm25map.models.site_pairs import BandedPairs

_BLOCKS = 12


def by_distance(
    pairs: BandedPairs, anomalies: np.ndarray, above: np.ndarray, months: np.ndarray | None
) -> list[dict[str, Any]]:
    """From arrays shaped (2, sites, steps): the raster's, then the monitors', with the same gaps.

    An interval comes from leaving out each of twelve runs of steps, which allows for serial
    dependence and for the steps and sites that pairs share. Removing a season ties the steps of
    one calendar month together, so those `months` are left out in turn too; the wider one holds.
    """
    counts = np.isfinite(anomalies[0]).sum(axis=0)
    groupings = [_BLOCKS * (counts.cumsum() - counts) // counts.sum()]
    if months is not None and len(set(months)) > 2:
        groupings.append(months)
    sides = []
    for own in zip(anomalies, above, strict=True):
        sides.append([_fits(pairs, *own, groups) for groups in groupings])
    sides.append([raster - monitors for raster, monitors in zip(*sides, strict=True)])
    bands: list[dict[str, Any]] = [dict(label) for label in pairs.labels]
    for side, every in zip(("raster", "monitors", "gap"), sides, strict=True):
        fits, reach = every[0], np.max([*map(jackknife_reach, every, groupings)], axis=0)
        for place, (name, least) in enumerate((("correlation", -1), ("chi", 0))):
            limits = (least - 1, 1 - least) if side == "gap" else (least, 1)
            for end, sign in (("", 0), ("_lower", -1), ("_upper", 1)):
                values = fits[0, place] + (sign * reach[place] if sign else 0)
                for band, value in zip(bands, values.clip(*limits).tolist(), strict=True):
                    band[f"{name}_{side}{end}"] = value
    return bands


def _fits(
    pairs: BandedPairs, anomalies: np.ndarray, above: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Correlation and chi (fits, 2, bands) from all steps, and then without each group."""
    valid = np.isfinite(anomalies)
    values, present = np.where(valid, anomalies, 0.0), valid.astype(float)

    def sums(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, known = values[:, steps], present[:, steps]
        first, second = x @ known.T, (x * x) @ known.T
        moments = known @ known.T, x @ x.T, first, first.T, second, second.T
        counted = pairs.exceedances(above[:, steps], known)
        return np.array([moment[pairs.ends] for moment in moments]), counted

    moments, counted = sums(groups >= 0)
    whole = np.nan_to_num(_correlations(moments))
    fits = [[pairs.mean(whole), pairs.chi(counted)]]
    for group in np.unique(groups):
        own_moments, own_counted = sums(groups == group)
        rest = _correlations(moments - own_moments)
        rest = np.where(np.isfinite(rest), rest, whole)  # of a pair that lies within this group
        fits.append([pairs.mean(rest), pairs.chi(counted - own_counted)])
    return np.array(fits)


def _correlations(moments: np.ndarray) -> np.ndarray:
    count, xy, x, y, xx, yy = moments
    spreads = (count * xx - x * x) * (count * yy - y * y)
    known = (count > 3) & (spreads > 0)
    return ((count * xy - x * y) / np.sqrt(np.where(known, spreads, np.nan))).clip(-1, 1)
