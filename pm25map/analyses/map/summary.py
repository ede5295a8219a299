"""What a map says: how far extremes reach, and what its flags and checks found."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pm25map.errors import roughly
from pm25map.io.descriptions import words_of
from pm25map.io.results.legends import halfway_chance
from pm25map.io.results.maps import MapLike, has_estimate, using_map
from pm25map.layers import NO_ESTIMATE, Flag, distance_of
from pm25map.models.pooling.fay_herriot import FEWEST_WINDOWS
from pm25map.options import named
from pm25map.raster.grid import Grid
from pm25map.report.advice import REASONS, STRONG_STRUCTURE, advice
from pm25map.report.summary import Note, Summary

_WINDOWS_AT_ONCE = 4_000_000


@dataclass
class _Totals:
    """Counts of windows, and sums over the estimated ones, gathered a band of rows at a time."""

    estimated: int = 0
    doubtful: int = 0
    beyond_the_map: int = 0
    """Windows whose half distance is too long for the map to show."""
    flagged: Counter[Flag] = field(default_factory=Counter)
    with_value: Counter[str] = field(default_factory=Counter)
    sums: dict[str, float] = field(default_factory=dict)

    def add(self, band: xr.Dataset) -> None:
        estimated = has_estimate(band)
        self.estimated += int(estimated.sum())
        if "flag" in band:
            flag = band["flag"].values
            self.doubtful += int(np.count_nonzero(flag[estimated]))
            self.flagged.update({bit: int(np.count_nonzero(flag & bit)) for bit in Flag})
        for name in map(str, band):
            if name in ("half_distance", *STRONG_STRUCTURE) or distance_of(name):
                values = band[name].values[estimated]
                self.with_value[name] += int(np.isfinite(values).sum())
                self.sums[name] = self.sums.get(name, 0) + np.nansum(values, dtype=float)
        if {"half_distance", "half_distance_lower"} <= band.keys():
            bounded = band["half_distance"].isnull() & band["half_distance_lower"].notnull()
            self.beyond_the_map += int(bounded.values[estimated].sum())

    def mean(self, name: str) -> float:
        return self.sums[name] / self.with_value[name]


def summarize(source: MapLike) -> Summary:
    totals = _Totals()
    with using_map(source) as result:
        grid = Grid.of(result)
        rows = max(_WINDOWS_AT_ONCE // grid.shape[1], 1)
        for start in range(0, grid.shape[0], rows):
            totals.add(result.isel({grid.dims[0]: slice(start, start + rows)}))
    sentences = [f"Estimated {totals.estimated:,} of {math.prod(grid.shape):,} windows."]
    sentences += _reach(result, totals)
    means = {name: total / max(totals.estimated, 1) for name, total in totals.sums.items()}
    for_operator = [*_flags(result, totals), *_blanks(result, totals), *advice(result.attrs, means)]
    notes = [*map(Note, _cautions(result, totals)), *(Note(t, "operator") for t in for_operator)]
    return Summary(sentences, notes=notes)


def _reach(result: xr.Dataset, totals: _Totals) -> list[str]:
    words, sentences = words_of(result.attrs), []
    rings = [name for name, count in totals.with_value.items() if count and distance_of(name)]
    if chances := [f"{totals.mean(name):.0%} at {distance_of(name):,} km" for name in rings]:
        sentences.append(
            f"When a place has an extreme {words['step']}, the chance that another has one too "
            f"is on average {', '.join(chances)}."
        )
    if (count := totals.with_value["half_distance"]) and "tau" in words:
        where = "" if count == totals.estimated else ", where the map can show that distance"
        sentences.append(
            f"The chance of a shared extreme falls to {halfway_chance(words['tau'])} at "
            f"{roughly(totals.mean('half_distance'), 2)} km on average{where}. That is halfway "
            f"from 100% to the {words['by_chance']} of unrelated places."
        )
    return sentences


def _cautions(result: xr.Dataset, totals: _Totals) -> list[str]:
    """For a reader, who knows no layer or option by name."""
    attrs, cautions = result.attrs, []
    if totals.doubtful:
        share = totals.doubtful / totals.estimated
        cautions.append(f"{share:.1%} of the estimates are doubtful. Maps show those hatched.")
    if totals.estimated and "chi_pooled" in result:
        share_of_window = min(attrs.get("stride", 1) / attrs.get("window", 1), 1) ** 2
        cautions.append(
            "The area is small, so the estimates gain little or nothing from their neighbours."
            if totals.estimated * share_of_window <= FEWEST_WINDOWS
            else "The estimates of reach depend on the area mapped: compare places within one map."
        )
    if "seasonality" not in result and not attrs.get("deseasonalize", True):
        cautions.append("No seasonal cycle was removed, so a shared season counts as dependence.")
    return cautions


def _flags(result: xr.Dataset, totals: _Totals) -> list[str]:
    notes = []
    if "flag" not in result:
        notes.append("The flag layer was dropped, so it is not known which windows are doubtful.")
    for bit, reason in REASONS.items():
        count, reason = totals.flagged[bit], reason.format(min_land=named("min_land"))
        if count and bit & NO_ESTIMATE:
            notes.append(f"No estimate: {count:,} windows {reason}.")
        elif count:
            share = count / max(totals.estimated, 1)
            notes.append(f"Doubtful: {count:,} windows ({share:.1%}) {reason}.")
    if cells := result.attrs.get("cells_without_exceedance"):
        notes.append(f"{cells:,} cells are constant or too tied to exceed tau, so are left out.")
    return notes


def _blanks(result: xr.Dataset, totals: _Totals) -> list[str]:
    """Why windows that have an estimate lack a layer of reach."""
    notes, skips_land = [], result.attrs.get("stride", 1) > result.attrs.get("window", 1)
    skipped = f", or {named('stride')} skips it" if skips_land else ""
    lacking = {name: totals.estimated - count for name, count in totals.with_value.items()}
    for name, count in lacking.items():
        if count and (km := distance_of(name)):
            notes.append(
                f"No {name} in {count:,} windows: the selection has too little land so far "
                f"away{skipped}, or cells of over {km:,} km."
            )
    if totals.beyond_the_map:
        notes.append(
            f"No half_distance in {totals.beyond_the_map:,} windows: the selection is too small "
            "to show it. Select a larger area; half_distance_lower has the least that it can be."
        )
    if others := lacking.get("half_distance", 0) - totals.beyond_the_map:
        notes.append(
            f"No half_distance in {others:,} windows: it is under one cell, or they have no land "
            "half a window apart."
        )
    return notes
