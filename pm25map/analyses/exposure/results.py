"""Exposure as a Dataset and as a table."""

from collections.abc import Sequence
from typing import Any

import geopandas
import numpy as np
import xarray as xr

from pm25map.analyses.common.areas import Area
from pm25map.analyses.exposure import VARIABLES
from pm25map.analyses.exposure.summary import TABULATED, TOGETHER
from pm25map.errors import significant
from pm25map.io.results.tables import with_columns
from pm25map.layers import ENDS, WITH_ENDS, period_label
from pm25map.models.regional.simulation import SHARES, share_at
from pm25map.record.record import Record
from pm25map.units import in_micrograms

_HUNDREDTHS = slice(9, None, 10)  # of `SHARES`
_COLUMNS: tuple[str, ...] = (*WITH_ENDS, "_observed")
_DOUBTFUL_SHARE = 0.2  # an area is doubtful if its margins fit poorly in more of it


def _status(area: Area, poor_share: float) -> str:
    if area.lack:
        return f"no estimate: {area.lack}"
    poor_fit = "poor fit" if poor_share > _DOUBTFUL_SHARE else ""
    doubts = ", ".join(filter(None, [poor_fit, area.doubt]))
    return f"doubtful: {doubts}" if doubts else "estimated"


def label_exposure(
    record: Record,
    areas: list[Area],
    rates: np.ndarray,
    history: np.ndarray,
    poor_shares: Sequence[float],
    periods: Sequence[float],
    attrs: dict[str, Any],
) -> xr.Dataset:
    """`rates` is shaped (areas, 4, `SHARES`): the estimate, its interval's ends, and the record's
    count. If several regions have data, the last area is their union."""
    years = np.array(periods)
    reached = np.where(np.isnan(rates[..., :1]), np.nan, share_at(rates, years))
    reached[:, -1, years > record.calendar.length + 1e-6] = np.nan
    rates = rates[..., _HUNDREDTHS].copy()
    total = np.array([area.weights.sum() for area in areas])
    variables: dict[str, Any] = {
        "total": ("region", total),
        "covered": ("region", [float(area.covered) for area in areas]),
        "history": (("region", "time"), history),
    }
    for place, end in enumerate(_COLUMNS):
        variables[f"share{end}"] = ("region", "return_period"), reached[:, place]
        variables[f"amount{end}"] = ("region", "return_period"), reached[:, place] * total[:, None]
        variables[f"steps_per_year{end}"] = ("region", "at_least"), rates[:, place]
    coords = {
        "region": [area.name for area in areas],
        "feature": ("region", np.arange(len(areas))),
        "status": ("region", list(map(_status, areas, poor_shares))),
        "return_period": ("return_period", years, {"units": "year"}),
        "at_least": SHARES[_HUNDREDTHS],
        "time": record.data["time"].variable,
    }
    result = xr.Dataset(variables, coords, attrs)
    meanings = {**ENDS, "_observed": "as observed"}
    for name, about in VARIABLES.items():
        long_name = about.long_name.format(steps=record.calendar.steps_word.capitalize())
        units = about.units.format(unit="people" if "population" in attrs else "km2")
        for end in (end for end in _COLUMNS if name + end in result):
            full_name = f"{long_name}, {meanings[end]}" if end else long_name
            result[name + end].attrs = {"long_name": full_name, "units": units}
    if attrs.get("regions_with_data", 0) < 2:
        return result
    union = result.drop_vars("history").isel(region=-1, drop=True)
    return result.isel(region=slice(-1)).assign({f"{TOGETHER}{n}": v for n, v in union.items()})


def exposure_table(result: xr.Dataset, features: geopandas.GeoDataFrame) -> geopandas.GeoDataFrame:
    """A row for each region, with its polygon's own columns."""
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
        plain["threshold_ug_m3"] = significant(factor * result.attrs["threshold"], 9)
    plain["status"] = result["status"].values
    return with_columns(
        features.iloc[result["feature"].values], plain, xr.Dataset(attrs=result.attrs)
    )
