"""Exposure as a Dataset and as a table, with the record's own history beside it."""

from typing import Any, NamedTuple

import geopandas
import numpy as np
import xarray as xr

from pm25map.analyses.common.amounts import note_threshold
from pm25map.analyses.common.areas import Area
from pm25map.analyses.exposure import VARIABLES
from pm25map.analyses.exposure.summary import TABULATED, TOGETHER
from pm25map.io.results.tables import with_columns
from pm25map.layers import ENDS, WITH_ENDS, period_label
from pm25map.models.regional import shares
from pm25map.record.calendar import Calendar, Year
from pm25map.record.land import count_steps
from pm25map.record.record import Record
from pm25map.units import in_micrograms

_KEPT = slice(9, None, 10)  # of `shares.SHARES`: every hundredth
_COLUMNS: tuple[str, ...] = (*WITH_ENDS, "_observed")
_DOUBTFUL = 0.2  # of an area


class Answer(NamedTuple):
    """That of one area. The rows are the estimate, its interval's ends, and the record's count."""

    rates: np.ndarray
    """The steps a year with at least each hundredth."""
    reached: np.ndarray
    """The share of each return period."""
    status: str

    @classmethod
    def of(
        cls, rates: np.ndarray, counted: np.ndarray, periods: np.ndarray, poor: float
    ) -> "Answer":
        """From rates at `shares.SHARES`, and the area's share that fits poorly."""
        rates = np.vstack([rates, counted])
        reached = np.where(np.isnan(rates[:, :1]), np.nan, shares.share_at(rates, periods))
        status = "doubtful: poor fit" if poor > _DOUBTFUL else "estimated"
        return cls(rates[:, _KEPT].copy(), reached, status)

    @classmethod
    def none(cls, why: str, periods: np.ndarray) -> "Answer":
        sizes = len(shares.SHARES[_KEPT]), len(periods)
        rates, reached = (np.full((len(_COLUMNS), size), np.nan) for size in sizes)
        return cls(rates, reached, f"no estimate: {why}")


def history_of(record: Record, land: np.ndarray, areas: list[Area], limit: float) -> xr.DataArray:
    """The share of each area above the limit at each step, if half of the area has a value."""
    above, seen = (np.empty((*record.shape, len(record)), bool) for _ in range(2))
    record.fill(lambda cells: (cells > limit, np.isfinite(cells)), above, seen)
    above, seen = above[land], seen[land]
    cells = np.unique(np.concatenate([area.cells for area in areas]))
    passed, values = (count_steps(marks)[cells].sum() for marks in (above, seen))
    note_threshold(limit, passed, values, record.units)
    found = np.empty((len(areas), len(record)))
    for row, area in zip(found, areas, strict=True):
        weights = area.weights / area.weights.sum()
        known, share = (np.einsum("ct,c->t", v[area.cells], weights) for v in (seen, above))
        row[:] = share / np.where(known >= 0.5 - 1e-9, known, np.nan)
    return xr.DataArray(found, {"time": record.data["time"].variable}, ("region", "time"))


def counted_rates(history: np.ndarray, calendar: Calendar, year: Year) -> np.ndarray:
    """The record's own steps a year with at least each share. A season counts for its steps in the
    year, however many of them the record has."""
    own, season = history[calendar.kept], np.unique(calendar.parts, return_inverse=True)[1]
    if not (seen := np.isfinite(own)).any():
        return np.full(len(shares.SHARES), np.nan)
    each = (year.steps / np.bincount(season, seen).clip(1))[season[seen]]
    return shares.rates(own[seen], each * year.steps.sum() / each.sum())


def _with_doubt(status: str, area: Area) -> str:
    if not area.doubt:
        return status
    return area.status if status == "estimated" else f"{status}, {area.doubt}"


def label_exposure(
    areas: list[Area],
    answers: list[Answer],
    history: xr.DataArray,
    calendar: Calendar,
    attrs: dict[str, Any],
) -> xr.Dataset:
    rates, reached, status = map(np.array, zip(*answers, strict=True))
    status = np.array([*map(_with_doubt, status, areas)])
    periods = np.array(attrs.pop("return_period"))
    reached[:, -1, periods > calendar.length + 1e-6] = np.nan
    total = np.array([area.weights.sum() for area in areas])
    variables: dict[str, Any] = {
        "total": ("region", total),
        "covered": ("region", [float(area.covered) for area in areas]),
        "history": history,
    }
    for place, end in enumerate(_COLUMNS):
        variables[f"share{end}"] = ("region", "return_period"), reached[:, place]
        variables[f"amount{end}"] = ("region", "return_period"), reached[:, place] * total[:, None]
        variables[f"steps_per_year{end}"] = ("region", "at_least"), rates[:, place]
    coords = {
        "region": [area.name for area in areas],
        "feature": ("region", np.arange(len(areas))),
        "status": ("region", status),
        "return_period": ("return_period", periods, {"units": "year"}),
        "at_least": shares.SHARES[_KEPT],
    }
    unit, steps = "people" if "population" in attrs else "km2", calendar.steps_word.capitalize()
    result, ends = xr.Dataset(variables, coords, attrs), {**ENDS, "_observed": "as observed"}
    for name, about in VARIABLES.items():
        long_name, units = about.long_name.format(steps=steps), about.units.format(unit=unit)
        for end in (end for end in _COLUMNS if name + end in result):
            whole = f"{long_name}, {ends[end]}" if end else long_name
            result[name + end].attrs = {"long_name": whole, "units": units}
    if attrs.get("regions_with_data", 0) < 2:
        return result
    union = result.drop_vars("history").isel(region=-1, drop=True)
    return result.isel(region=slice(-1)).assign({f"{TOGETHER}{n}": v for n, v in union.items()})


def exposure_table(result: xr.Dataset, features: geopandas.GeoDataFrame) -> geopandas.GeoDataFrame:
    """A row per region, after its polygon's own columns."""
    unit = result["total"].attrs["units"]
    digits = 0 if unit == "people" else 2
    columns = {
        "region": result["region"],
        unit: result["total"].round(digits),
        "covered": result["covered"],
    }
    for period in result["return_period"].values:
        row, label = result.sel(return_period=period), period_label(period)
        columns |= {f"share_{label}{end}": row[f"share{end}"] for end in _COLUMNS}
        columns |= {f"{unit}_{label}{end}": row[f"amount{end}"].round(digits) for end in _COLUMNS}
    for share in TABULATED:
        row = result.sel(at_least=share, method="nearest")
        name = f"steps_per_year_{100 * share:.0f}pct"
        columns |= {name + end: row[f"steps_per_year{end}"] for end in _COLUMNS}
    plain: dict[str, Any] = {
        k: v.values.round(4) if v.dtype == float else v.values for k, v in columns.items()
    }
    plain |= {name: result.attrs[name] for name in ("threshold", "year")}
    if factor := in_micrograms(result.attrs.get("threshold_units", "")):
        plain["threshold_ug_m3"] = float(f"{factor * result.attrs['threshold']:.9g}")
    plain["status"] = result["status"].values
    return with_columns(
        features.iloc[result["feature"].values], plain, xr.Dataset(attrs=result.attrs)
    )
