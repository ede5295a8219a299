"""`footprint`: the chance that each cell or monitor is extreme when one place is."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pm25map.analyses.common.analysis import Analysis, Planes
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.footprint import QUESTION, FootprintOptions
from pm25map.analyses.footprint.held_out import held_out
from pm25map.analyses.footprint.summary import summarize
from pm25map.errors import InputError, listing, notice
from pm25map.layers import WITH_ENDS
from pm25map.models.jackknife import jackknife_groups
from pm25map.models.regional.footprints import (
    SURROUNDINGS,
    Footprint,
    carry_interval,
    counted_chance,
    counted_persistence,
    fitted_level,
    surroundings_of,
)
from pm25map.models.regional.model import RegionalModel
from pm25map.models.site_pairs import FEWEST_SHARED, site_pairs
from pm25map.models.windows.metadata import rarity_of
from pm25map.monitors.arrays import distances_km
from pm25map.options import named, takes_options
from pm25map.raster import crs
from pm25map.raster.arrays import RasterLike
from pm25map.record.calendar import Calendar
from pm25map.record.land import (
    count_left_out,
    exceeds,
    has_enough,
    note_codes,
    note_left_out,
    why_left_out,
)
from pm25map.record.options import Preparation
from pm25map.record.places import coordinates_of, records_of
from pm25map.record.preparation import uniform_ranks
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline
from pm25map.report.cities import place_name

_FEWEST_STEPS = 30
_FEW_EXTREMES = 5
_SAME_KM, _NOTABLE_KM, _FARTHEST_KM = 0.001, 1, 100


class _Levels(NamedTuple):
    tau: float
    """The quantile that was asked for, perhaps as a return period."""
    fitted: Preparation
    """Its tau is that quantile, or a lower one if the record has too few extremes there."""

    @classmethod
    def of(cls, record: Record, options: FootprintOptions) -> "_Levels":
        tau, steps = options.tau, len(record)
        if steps < _FEWEST_STEPS:
            raise InputError(
                f"A footprint needs {_FEWEST_STEPS} steps, but there are {steps}: give a longer "
                "record."
            )
        if (years := options.return_period) is not None:
            steps_a_year = Calendar.of_all(record.dates).steps_a_year
            tau = 1 - rarity_of(years, steps_a_year, commonest=0.5, known_to="a footprint")
        if record.has_sites and record.counts.any():  # monitors come and go
            steps = int(np.median(record.counts[record.counts > 0]))
        record.timeline.check(options)
        return cls(tau, replace(options.preparation, tau=fitted_level(tau, steps)))


def _has_ranks(fitted: Preparation, timeline: Timeline, records: np.ndarray) -> list[np.ndarray]:
    return [np.isfinite(uniform_ranks(records, fitted, timeline).u).any(axis=-1)]


def _check_cell(record: Record, options: FootprintOptions) -> None:
    """Refuse a place whose record cannot be used. Of a large raster only that cell is read."""
    has_ranks = partial(_has_ranks, _Levels.of(record, options).fitted, record.timeline)
    grid, cell = record.grid, record.cell_at(options.at)
    record.load_if_small()
    values = records_of(record.data[:, *(slice(index, index + 1) for index in cell)])
    if has_ranks(values)[0].item():
        return
    count = np.isfinite(values).sum()
    if count and not has_enough(count, len(record), options.max_missing):
        missing = math.ceil(100 * (1 - count / len(record))) / 100
        remedy = f"keep it with {named('max_missing', missing)}"
    else:
        usable, box = np.zeros(record.shape, bool), surroundings_of(cell)
        nearby = np.empty_like(usable[box])
        record[:, *box].fill(has_ranks, nearby)
        usable[box] = nearby
        remedy = f"choose a place on land; none is within {SURROUNDINGS} cells"
        others = np.argwhere(usable)
        if (away := np.hypot(*(others - cell).T)).min(initial=np.inf) <= SURROUNDINGS:
            row, column = others[away.argmin()]
            remedy = f"the nearest that has is {named('at', grid.x[column], grid.y[row])}"
    x, y = coordinates_of(options.at, grid.wkt)
    raise InputError(
        f"The cell at {x:g} {y:g} has no usable record (it is at sea, constant or often missing): "
        f"{remedy}."
    )


def _compute_for_cells(record: Record, options: FootprintOptions) -> Planes:
    levels, cell = _Levels.of(record, options), record.cell_at(options.at)
    model = RegionalModel.of(record, levels.fitted)
    footprint = Footprint(model, model.numbers[cell], model.windows_in(*surroundings_of(cell)))
    has_ranks, cells = model.plane("has_ranks"), np.arange(len(model.places))
    planes = np.full((4, *record.shape), np.nan)
    label = record.engine.label("Chances")
    planes[:3, model.land] = footprint.chance_with_interval(levels.tau, cells, label)
    planes[:3, cell[0], cell[1]] = 1
    planes[3, model.land] = footprint.counted(levels.tau, cells)
    planes[:, ~has_ranks] = np.nan
    _note_left_out(record, options, has_ranks, model.plane("counts"), model.plane("codes").sum())
    layers = dict(zip((f"chance{end}" for end in (*WITH_ENDS, "_counted")), planes, strict=True))
    where = {"at": [record.grid.x[cell[1]], record.grid.y[cell[0]]]}
    return _labelled(record, layers, where, levels, footprint.ranks)


def _find_site(record: Record, options: FootprintOptions, fitted: Preparation) -> int:
    """The number of the site that has this id or is nearest, if its record can be used."""
    data, ids = record.data, record.data["site"].values
    usable = np.isfinite(record.ranks(fitted).u).any(axis=1)
    if isinstance(options.at, str):
        if not (here := ids == options.at).any():
            raise InputError(f"No site has the id {options.at!r}: choose from {listing(ids)}.")
        km = record.distances[here.argmax()]
    else:
        km = distances_km(data, *coordinates_of(options.at, crs.WGS84))
        here = km <= km.min() + _SAME_KM
    if usable.sum() < 2:
        raise InputError(
            "A footprint needs two sites with enough values that vary: give more sites, longer "
            f"records or a higher {named('max_missing')}."
        )
    site = int(np.flatnonzero(usable)[km[usable].argmin()])
    other = named("at", *(data[name].values[site].item() for name in ("lon", "lat")))
    if km.min() > _FARTHEST_KM:
        raise InputError(
            f"No site is within {_FARTHEST_KM} km of that place: give longitude first. The nearest "
            f"is {ids[site]}, so try {other}."
        )
    if not (here & usable).any():
        raise InputError(
            f"The site {ids[here][0]} has no usable record ({record.counts[here][0]:,} values in "
            f"{len(record):,} steps, or constant): try {ids[site]}, with {other}."
        )
    site = int((here & usable).argmax())
    if km[site] > _NOTABLE_KM:
        notice(f"The footprint is that of the nearest site, {ids[site]}, {km[site]:.0f} km away.")
    if (here & usable).sum() > 1:
        notice(f"The sites {listing(ids[here & usable])} share a place, and the first is taken.")
    return site


def _check_site(record: Record, options: FootprintOptions) -> None:
    _find_site(record, options, _Levels.of(record, options).fitted)


def _compute_for_sites(record: Record, options: FootprintOptions) -> Planes:
    levels, data = _Levels.of(record, options), record.data
    site, pairs = _find_site(record, options, levels.fitted), record.once(site_pairs, levels.fitted)
    u, chances, site_id = pairs.u, pairs.chances(site), data["site"].values[site]
    if np.isfinite(chances[0]).sum() < 2:
        raise InputError("No two sites have values at the same steps: give records that overlap.")
    if pairs.tau < levels.tau:
        persistence = counted_persistence(u, pairs.tau, jackknife_groups(record.years))
        chances = carry_interval(chances, pairs.tau, levels.tau, persistence)
    shared = np.isfinite(u[:, np.isfinite(u[site])]).sum(axis=1)
    if apart := (np.isfinite(chances[0]) & (shared < FEWEST_SHARED)).sum():
        notice(
            f"{apart:,} sites have under {FEWEST_SHARED} steps in common with {site_id}, and get "
            "the chance that other pairs have at their distance: see the layer `shared_steps`."
        )
    layers = {f"chance{end}": chance for end, chance in zip(WITH_ENDS, chances, strict=True)}
    layers["chance_counted"] = counted_chance(u[site], u, levels.tau)
    layers |= {"distance": record.distances[site], "shared_steps": shared}
    _note_left_out(record, options, np.isfinite(u).any(axis=1), record.counts, record.codes)
    where = {"at": [data[name].values[site] for name in ("lon", "lat")], "at_site": site_id}
    return _labelled(record, layers, where, levels, u[site])


def _note_left_out(
    record: Record, options: Preparation, usable: np.ndarray, counts: np.ndarray, codes: int
) -> None:
    left_out = count_left_out(counts, usable, len(record), options.max_missing)
    places = "sites" if record.has_sites else "cells"
    note_left_out(left_out, why_left_out(left_out, options.max_missing), places)
    note_codes(codes)


def _labelled(
    record: Record, layers: dict[str, Any], where: dict[str, Any], levels: _Levels, u: np.ndarray
) -> Planes:
    """`where` holds the attributes that locate the place, and `u` its ranks."""
    if 0 < (extremes := int(exceeds(u, levels.tau).sum())) < _FEW_EXTREMES:
        notice(f"The place has only {extremes} extremes, so the plain count says little.")
    place = place_name(None if record.has_sites else record.grid, where)
    facts = {"tau": levels.tau, "fitted_tau": levels.fitted.tau, "extremes": extremes}
    title = f"Footprint of the extremes of {record.name} at {place}"
    return Planes(title, layers, {**where, "place": place, **facts})


@dataclass(frozen=True, kw_only=True)
class _FootprintArguments(Run, FootprintOptions):
    pass


@takes_options(_FootprintArguments)
def footprint(raster: RasterLike, options: _FootprintArguments) -> xr.Dataset:
    """Map the chance that each cell is extreme at a step when one place is.

    Unrelated cells have a chance of 1 - tau, and cells that move with the place have 1. At a
    level that the record passes too seldom, or never, the chances are fitted at a lower one and
    extrapolated. On a raster, the extrapolation averages over the families, as a map does.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own. Or
        monitors, of which the one nearest to `at` is taken; `at` may then be a site's id.
    {options}

    Returns
    -------
    Dataset
        A map on the data's cells with `chance`, its 95% interval from `chance_lower` to
        `chance_upper`, and `chance_counted`, the plain count, which is empty if the place never
        passed the level. For monitors they are indexed by `site`, beside `distance` in km and
        `shared_steps`. The attribute `place` names the city or the monitor.

    Examples
    --------
    >>> reach = pm25map.footprint(raster[:, :8, :8], at=(-132.65, 1.35))
    >>> reach["chance"].sel(lon=-132.65, lat=1.35, method="nearest").item()
    1.0
    >>> rare = pm25map.footprint(raster[:, :8, :8], at=(-132.65, 1.35), return_period=100)
    >>> bool((rare["chance"] <= reach["chance"]).all())
    True
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.footprint.figure import plot_footprint  # matplotlib is slow to import

    return plot_footprint(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    footprint,
    check=_check_cell,
    compute=_compute_for_cells,
    summarize=summarize,
    figure=_draw,
    held_out=held_out,
    for_monitors={"check": _check_site, "compute": _compute_for_sites},
)
