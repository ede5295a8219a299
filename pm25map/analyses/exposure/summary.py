"""What an exposure says, in a few lines."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pm25map.analyses.common.areas import WELL_COVERED
from pm25map.errors import printable, roughly, table
from pm25map.io.descriptions import words_of
from pm25map.io.results.legends import spell_amount
from pm25map.layers import WITH_ENDS

TABULATED = (0.1, 0.25, 0.5, 0.75, 0.9)
"""The shares whose steps a year are in an exposure table."""
_MOST_REGIONS = 40


def threshold_words(attrs: Mapping[Any, Any]) -> str:
    return spell_amount(attrs["threshold"], attrs.get("threshold_units", ""))


def region_name(one: xr.Dataset) -> str:
    name = printable(str(one["region"].item())[:30])
    return name + " (part)" * bool(0 < one["covered"] < WELL_COVERED)


def _cell(row: xr.Dataset, name: str, form: str) -> str:
    if row[name].isnull():
        return "none"
    value, lower, upper = (format(row[name + end].item(), form) for end in WITH_ENDS)
    observed = row[f"{name}_observed"].item()
    history = "" if np.isnan(observed) else f" [{observed:{form}}]"
    return f"{value} ({lower} to {upper}){history}"


def summarize(result: xr.Dataset) -> str:
    result = result if "region" in result.dims else result.expand_dims("region")
    lines = [
        f"Above {threshold_words(result.attrs)} at once, if every year were like "
        f"{result.attrs['year']}, with (95% intervals) and [the record as it was].",
        *(_one_region(result.isel(region=0)) if result.sizes["region"] == 1 else _regions(result)),
    ]
    if result.sizes["region"] == 1 and (covered := result["covered"].item()) < 0.995:
        lines.append(f"These figures are for the {covered:.0%} of the region that has usable data.")
    return "\n".join(lines)


def _one_region(one: xr.Dataset) -> list[str]:
    rows = [
        ["Once in (years)", "share", f"{one['total'].attrs['units']}, of {roughly(one['total'])}"]
    ]
    for period in one["return_period"].values:
        row = one.sel(return_period=period)
        rows.append([f"{period:g}", _cell(row, "share", ".0%"), roughly(row["amount"])])
    often = [["At least", f"{words_of(one.attrs)['steps']} a year"]]
    for share in TABULATED:
        row = one.sel(at_least=share, method="nearest")
        often.append([f"{share:.0%}", _cell(row, "steps_per_year", ".2f")])
    return [*table(rows), *table(often)]


def _regions(result: xr.Dataset) -> list[str]:
    period = result["return_period"].sel(return_period=10, method="nearest").item()
    unit, more = result["total"].attrs["units"], result.sizes["region"] - _MOST_REGIONS
    often = f"{words_of(result.attrs)['steps']} a year with half or more"
    rows = [["Region", unit, f"share once in {period:g} years", often]]
    chosen = result.sel(return_period=period, at_least=0.5)
    for place in np.argsort(-result["total"].values, kind="stable")[:_MOST_REGIONS]:
        row = chosen.isel(region=place)
        cells = _cell(row, "share", ".0%"), _cell(row, "steps_per_year", ".2f")
        rows.append([region_name(row), roughly(row["total"]), *cells])
    return [
        *table(rows),
        *[f"The table has {more:,} more regions, which are smaller or have no figures."]
        * (more > 0),
    ]
