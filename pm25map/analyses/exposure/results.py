"""Exposure as a Dataset and as a table, with the record's own history beside it."""

from typing import Any

import geopandas
import numpy as np
import xarray as xr

from pm25map.analyses.exposure.areas import Area
from pm25map.analyses.exposure.options import VARIABLES
from pm25map.analyses.exposure.summary import TABULATED
from pm25map.analyses.levels.cautions import note_threshold
from pm25map.analyses.levels.job import period_label
from pm25map.layers import ENDS, WITH_ENDS
from pm25map.models.regional import shares
from pm25map.outputs.tables import with_columns
from pm25map.record.calendar import Calendar
from pm25map.record.record import Record

_KEPT = slice(9, None, 10)  # of `shares.SHARES`: every hundredth
_COLUMNS: tuple[str, ...] = (*WITH_ENDS, "_observed")


def history_of(record: Record, land: np.ndarray, areas: list[Area], limit: float) -> xr.DataArray:
    """The share of each area above the limit at each step, if half of the area has a value."""
    values = record.load()[:, land]
    above, seen, found = values > limit, np.isfinite(values), []
    cells = np.unique(np.concatenate([area.cells for area in areas]))
    note_threshold(limit, above[:, cells].sum(), seen[:, cells].sum(), record.units)
    for area in areas:
        weights = (area.weights / area.weights.sum()).astype(np.float32)
        known = np.einsum("tc,c->t", seen[:, area.cells], weights)
        share = np.einsum("tc,c->t", above[:, area.cells], weights)
        found.append(share / np.where(known >= 0.5, known, np.nan))
    return xr.DataArray(
        np.array(found, float), {"time": record.data["time"].variable}, ("region", "time")
    )


def label_exposure(
    areas: list[Area],
    rates: np.ndarray,
    history: xr.DataArray,
    calendar: Calendar,
    attrs: dict[str, Any],
) -> xr.Dataset:
    """`rates` is shaped (areas, estimate and its interval's ends, shares)."""
    counted = []
    for own in history.values:
        seen = own[np.isfinite(own)]
        each = len(own) / calendar.length / max(len(seen), 1)
        counted.append(shares.rates(seen + 1e-6, np.full(len(seen), each)))
    rates = np.concatenate([rates, np.array(counted)[:, None]], axis=1)
    periods = np.array(attrs.pop("return_period"))
    reached = shares.share_at(rates, periods)
    reached[:, -1, periods > calendar.length + 1e-6] = np.nan
    total = np.array([area.weights.sum() for area in areas])
    variables: dict[str, Any] = {
        "total": ("region", total),
        "covered": ("region", [area.covered for area in areas]),
        "history": history,
    }
    for place, end in enumerate(_COLUMNS):
        variables[f"share{end}"] = ("region", "return_period"), reached[:, place]
        variables[f"amount{end}"] = ("region", "return_period"), reached[:, place] * total[:, None]
        variables[f"steps_per_year{end}"] = ("region", "at_least"), rates[:, place, _KEPT]
    coords = {
        "region": [area.name for area in areas],
        "feature": ("region", [area.feature for area in areas]),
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
    return result


def exposure_table(result: xr.Dataset, features: geopandas.GeoDataFrame) -> geopandas.GeoDataFrame:
    """A row per region, after its polygon's own columns."""
    unit = result["total"].attrs["units"]
    columns = {
        "region": result["region"],
        unit: result["total"].round(),
        "covered": result["covered"],
    }
    for period in result["return_period"].values:
        row, label = result.sel(return_period=period), period_label(period)
        columns |= {f"share_{label}{end}": row[f"share{end}"] for end in _COLUMNS}
        columns |= {f"{unit}_{label}{end}": row[f"amount{end}"].round() for end in _COLUMNS}
    for share in TABULATED:
        row = result.sel(at_least=share, method="nearest")
        name = f"steps_per_year_{100 * share:.0f}pct"
        columns |= {name + end: row[f"steps_per_year{end}"] for end in _COLUMNS}
    plain = {k: v.values.round(4) if v.dtype == float else v.values for k, v in columns.items()}
    plain |= {name: result.attrs[name] for name in ("threshold", "year")}
    return with_columns(
        features.iloc[result["feature"].values], plain, xr.Dataset(attrs=result.attrs)
    )
