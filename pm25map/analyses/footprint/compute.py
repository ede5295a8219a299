"""A footprint from the regional model, with its jackknife interval and the count beside it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pm25map.analyses.common.analysis import Planes
from pm25map.analyses.footprint import FootprintOptions
from pm25map.analyses.footprint.levels import Levels
from pm25map.analyses.footprint.summary import place_name
from pm25map.engine.cluster import in_threads
from pm25map.errors import InputError, notice
from pm25map.layers import WITH_ENDS
from pm25map.models.jackknife import jackknife_fits, jackknife_groups, jackknife_reach
from pm25map.models.regional.copula import Copula
from pm25map.models.regional.footprints import Footprint, counted_chance
from pm25map.models.regional.model import RegionalModel
from pm25map.models.regional.persistence import carry_interval
from pm25map.models.regional.window_tails import SURROUNDINGS
from pm25map.options import named
from pm25map.record.land import count_left_out, has_enough, note_codes, note_left_out, why_left_out
from pm25map.record.places import coordinates_of
from pm25map.record.record import Record

_MODEL_ERROR = 0.06, 1.0
"""No refit changes the model's form, or delta. So intervals also allow for an angle of this size,
as far as the model counts, and for this share of what the heavy tail adds. Both were set on
simulations."""


def locate(record: Record, options: FootprintOptions) -> tuple[int, ...]:
    """The place's row and column, if it has a record that can be used."""
    fitted = Levels.of(record, options).fitted
    steps, grid = len(record), record.grid
    at, cell = coordinates_of(options.at, grid.wkt), record.cell_at(options.at)
    land = np.isfinite(record.ranks(fitted).u).any(axis=-1)
    if not land[cell]:
        remedy = f"choose a place on land; none is within {SURROUNDINGS} cells"
        others = np.argwhere(land)
        if record.counts[cell] and not has_enough(record.counts[cell], steps, options.max_missing):
            missing = math.ceil(100 * (1 - record.counts[cell] / steps)) / 100
            remedy = f"keep it with {named('max_missing', missing)}"
        elif (away := np.hypot(*(others - cell).T)).min(initial=np.inf) <= SURROUNDINGS:
            y, x = others[away.argmin()]
            remedy = f"the nearest that has is {named('at', grid.x[x], grid.y[y])}"
        raise InputError(
            f"The cell at {at[0]:g} {at[1]:g} has no usable record (it is at sea, "
            f"constant or often missing): {remedy}."
        )
    return cell


def compute(record: Record, options: FootprintOptions) -> Planes:
    cell, levels = locate(record, options), Levels.of(record, options)
    model = RegionalModel.of(record, levels.fitted)
    site, u = model.number_of(*cell), model.ranks.u
    footprint = Footprint(model, site, model.windows_around(site))
    chances = _fitted_chances(footprint, levels.fitted.tau, record.engine.label("Fitting"))
    if levels.are_apart:
        ends = levels.fitted.tau, levels.tau
        chances = carry_interval(chances, *ends, footprint.persistence(*ends))
    layers = {}
    for end, chance in zip(WITH_ENDS, chances, strict=True):
        plane = layers[f"chance{end}"] = np.full(record.shape, np.nan)
        plane[model.land] = chance
        plane[cell], plane[np.isnan(u).all(axis=-1)] = 1, np.nan
    layers["chance_counted"] = counted_chance(u[cell], u, levels.tau)

    note_record(record, levels, cell)
    facts = {"at": [record.grid.x[cell[1]], record.grid.y[cell[0]]], **levels.facts(u[cell])}
    facts["place"] = place_name(record.grid, facts)
    return Planes(f"Footprint of the extremes of {record.name} at {facts['place']}", layers, facts)


def _fitted_chances(footprint: Footprint, tau: float, label: str) -> np.ndarray:
    """Those of all land cells and the ends of their intervals, shaped (3, cells)."""
    groups = jackknife_groups(footprint.model.record.years)
    fits = jackknife_fits(groups)

    def angles(copula: Copula, steps: np.ndarray) -> np.ndarray:
        """The chances, on a scale where their errors hardly depend on their size."""
        some = slice(None) if steps.all() else steps
        return np.arcsin(np.sqrt(footprint.fitted_chance(copula, tau, steps=some)))

    copulas = footprint.model.tail_around(footprint.site, footprint.windows.delta).copulas(fits)
    calls = [partial(angles, *fit) for fit in zip(copulas, fits, strict=True)]
    calls.append(partial(angles, replace(copulas[0], heavy=0), fits[0]))
    *refits, gaussian = in_threads(calls, label)
    centre = refits[0]
    form = _MODEL_ERROR[0] * (1 - footprint.weight_of_counts(tau))
    model_error = np.hypot(form, _MODEL_ERROR[1] * (centre - gaussian))
    reach = np.hypot(jackknife_reach(np.array(refits), groups), model_error)
    return np.sin((centre + np.outer([0, -1, 1], reach)).clip(0, np.pi / 2)) ** 2


def note_record(record: Record, levels: Levels, cell: tuple[int, ...]) -> None:
    """Say what is left out, and what makes this place's footprint doubtful."""
    u, count, max_missing = record.ranks(levels.fitted).u, record.counts, levels.fitted.max_missing
    counts = count_left_out(count, np.isfinite(u).any(axis=-1), len(record), max_missing)
    note_left_out(
        counts, why_left_out(counts, max_missing), "sites" if record.has_sites else "cells"
    )
    note_codes(np.isfinite(record.load()).sum() - count.sum())
    if 0 < (extremes := levels.facts(u[cell])["extremes"]) < 5:
        notice(f"The place has only {extremes} extremes, so the plain count says little.")
