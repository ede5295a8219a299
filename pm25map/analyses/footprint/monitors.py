"""The footprint of one monitor among the others."""

import numpy as np

from pm25map.analyses.common.analysis import Planes
from pm25map.analyses.footprint import FootprintOptions
from pm25map.analyses.footprint.compute import note_record
from pm25map.analyses.footprint.levels import Levels
from pm25map.analyses.footprint.summary import place_name
from pm25map.errors import InputError, listing, notice
from pm25map.io.monitors.arrays import distances_km
from pm25map.io.raster import crs
from pm25map.models.jackknife import jackknife_groups
from pm25map.models.regional.footprints import counted_chance
from pm25map.models.regional.persistence import carry_interval, counted_persistence
from pm25map.models.site_pairs import FEWEST_SHARED, SitePairs, site_pairs
from pm25map.options import named
from pm25map.record.places import coordinates_of
from pm25map.record.record import Record

_SAME_KM, _NOTABLE_KM, _FARTHEST_KM = 0.001, 1, 100


def locate(record: Record, options: FootprintOptions) -> int:
    """The number of the site that has this id or is nearest, if its record can be used."""
    fitted = Levels.of(record, options).fitted
    data, usable = record.data, np.isfinite(record.ranks(fitted).u).any(axis=1)
    ids = data["site"].values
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


def compute(record: Record, options: FootprintOptions) -> Planes:
    site, ids = locate(record, options), record.data["site"].values
    levels = Levels.of(record, options)
    pairs: SitePairs = record.once(site_pairs, levels.fitted)
    u, chances = pairs.u, pairs.chances(site)
    if np.isfinite(chances[0]).sum() < 2:
        raise InputError("No two sites have values at the same steps: give records that overlap.")
    if levels.are_apart:
        persistence = counted_persistence(u, pairs.tau, jackknife_groups(record.years))
        chances = carry_interval(chances, pairs.tau, levels.tau, persistence)
    chance, lower, upper = chances
    shared = np.isfinite(u[:, np.isfinite(u[site])]).sum(axis=1)
    if apart := (np.isfinite(chance) & (shared < FEWEST_SHARED)).sum():
        notice(
            f"{apart:,} sites have under {FEWEST_SHARED} steps in common with {ids[site]}, and get "
            "the chance that other pairs have at their distance: see the layer `shared_steps`."
        )
    layers = {"chance": chance, "chance_lower": lower, "chance_upper": upper}
    layers |= {"chance_counted": counted_chance(u[site], u, levels.tau)}
    layers |= {"distance": record.distances[site], "shared_steps": shared}
    note_record(record, levels, (site,))
    facts = {
        "at": [record.data[name].values[site] for name in ("lon", "lat")],
        "at_site": ids[site],
        **levels.facts(u[site]),
    }
    facts["place"] = place_name(None, facts)
    return Planes(f"Footprint of the extremes of {record.name} at {facts['place']}", layers, facts)
