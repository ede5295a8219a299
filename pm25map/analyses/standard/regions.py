"""The findings of regions, weighted by people or by area, and the table of years."""

from collections.abc import Mapping
from typing import Any

import geopandas
import numpy as np
import xarray as xr
from scipy import sparse

from pm25map.analyses.common.areas import WELL_COVERED, Area
from pm25map.analyses.standard.findings import Figures, expected
from pm25map.analyses.standard.forecast import Neighbourhoods
from pm25map.analyses.standard.years import Assessment
from pm25map.io.results.legends import as_shown
from pm25map.io.results.tables import with_columns


def of_regions(
    areas: list[Area],
    past: Figures,
    layers: Mapping[str, np.ndarray],
    assessment: Assessment,
    confidence: float,
) -> dict[str, np.ndarray]:
    """Variables shaped (regions) or (regions, years), from the `layers` of the cells.

    A region has a figure only if nearly all of its cells have one, since the missing part may be
    the dirtiest.
    """
    starts = np.cumsum([0, *(len(area.cells) for area in areas)])
    cells, sizes = map(np.concatenate, zip(*((a.cells, a.weights) for a in areas), strict=True))
    weights = sparse.csr_array((sizes, cells, starts), (len(areas), len(past.mean)))
    total = weights.sum(axis=1)

    def mean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = weights @ np.isfinite(values)
        share = (known.T / total.clip(1e-300)).T
        return weights @ np.nan_to_num(values) / np.where(
            share >= WELL_COVERED, known, np.nan
        ), share

    def amount(values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(mean(values)[0]), np.nan, weights @ np.nan_to_num(values))

    series = Figures(*(mean(figures)[0] for figures in past))
    with_data = np.array([area.covered for area in areas])
    return {
        "total": total,
        "covered": with_data[:, None] * mean(layers["above"])[1],
        "forecast_covered": with_data * mean(layers["chance"])[1],
        **{name: mean(layers[name])[0] for name in layers if name.endswith("_observed")},
        "above_observed": amount(layers["above"]),
        **expected(series, Neighbourhoods(len(areas)), assessment, confidence),
        "above": amount(layers["chance"]),
    }


def years_table(result: xr.Dataset, features: geopandas.GeoDataFrame) -> geopandas.GeoDataFrame:
    """A row for each region or site and year, and then one for its forecast. Concentrations are in
    µg/m³, if the data's units are known."""
    dim, prefix = ("site", "") if "site" in result.dims else ("region", "region_")
    years, count = [*result["year"].values, result.attrs["forecast_year"]], result.sizes[dim]
    columns: dict[str, Any] = {"region": result[dim].values.repeat(len(years))} if prefix else {}
    columns["year"] = np.tile(years, count)
    columns["kind"] = np.tile(["observed"] * (len(years) - 1) + ["forecast"], count)
    unit = result["region_total"].attrs["units"] if prefix else ""
    titles = {"total": unit, "above": f"{unit}_above"} if prefix else {}
    for name, variable in result.data_vars.items():
        if dim in variable.dims and variable.dtype.kind == "f":
            short = (
                str(name).removeprefix(prefix).removeprefix("forecast_").removesuffix("_observed")
            )
            rows = columns.setdefault(titles.get(short, short), np.full(count * len(years), np.nan))
            where = slice(-1) if "year" in variable.dims else slice(-1 * (short != "total"), None)
            values = as_shown(variable).transpose(dim, ...).values.astype(float).reshape(count, -1)
            rows.reshape(count, -1)[:, where] = values.round(0 if short in titles else 4)
    columns["limit"] = result.attrs["limit_words"]
    if prefix:
        columns["status"] = result["region_status"].values.repeat(len(years))
    rows = features.iloc[np.arange(count).repeat(len(years))]
    table = with_columns(rows, columns, xr.Dataset(attrs=result.attrs))
    lacking = (
        (result["region_total"].values == 0).repeat(len(years))
        if prefix
        else np.zeros(len(table), bool)
    )
    return table[~lacking | (columns["kind"] == "forecast")]  # one row says why there are no more
