"""What a result says, in a few lines."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pm25map.layers import split_name
from pm25map.mapping import report
from pm25map.mapping.attributes import ENDS
from pm25map.notices import table
from pm25map.outputs.legends import finite, sample_of, spell_units
from pm25map.outputs.maps import MapLike, has_estimate, layer_names, using_map
from pm25map.raster.grids.grid import Grid
from pm25map.risk.areas import WELL_COVERED

TABULATED = (0.1, 0.25, 0.5, 0.75, 0.9)
"""The shares whose steps a year are in an exposure table."""
_MOST_REGIONS = 40


def describe_map(source: MapLike) -> str:
    """The lines that end a command, for a map or for any other result.

    For a map of dependence they count its estimates and flags, and say if its steps show a season,
    a trend or memory.

    Parameters
    ----------
    source
        A result, or the file of any but an exposure.

    Returns
    -------
    str
        Text to print.

    Examples
    --------
    >>> print(pm25map.describe_map(result))
    Estimated 25 of 25 windows...
    """
    if isinstance(source, xr.Dataset) and source.attrs.get("pm25map_kind") == "exposure":
        return "\n".join(_exposure(source))
    with using_map(source) as result:
        own = {"levels": _levels, "footprint": _footprint, "change": _change}
        kind = result.attrs.get("pm25map_kind")
        return "\n".join(own[kind](result)) if kind in own else report.describe_map(result)


def threshold_words(attrs: Mapping[Any, Any]) -> str:
    return f"{attrs['threshold']:g} {spell_units(attrs.get('threshold_units', ''))}".rstrip()


def roughly(amount: Any, digits: int = 3) -> str:
    return f"{float(f'{float(amount):.{digits}g}'):,.0f}"


def region_name(one: xr.Dataset) -> str:
    name = "".join(letter for letter in str(one["region"].item())[:30] if letter.isprintable())
    return name + " (part)" * bool(one["covered"] < WELL_COVERED)


def _levels(result: xr.Dataset) -> list[str]:
    rows = [[f"If every year were like {result.attrs['year']}", "5% of cells", "median", "95%"]]
    for name in layer_names(result):
        if not split_name(name)[1] and (values := finite([sample_of(result[name])])).size:
            units = spell_units(result[name].attrs["units"]) * name.startswith("level")
            form = ".3g" if name.startswith("level") else ".2f"
            label = result[name].attrs["long_name"] + f" ({units})" * bool(units)
            rows.append([label, *(format(v, form) for v in np.percentile(values, [5, 50, 95]))])
    return table(rows)


def _footprint(result: xr.Dataset) -> list[str]:
    grid, attrs = Grid.of(result), result.attrs
    areas = grid.cell_areas_km2(grid.y, grid.x)
    reached = {
        end: roughly(areas[result[name].values >= 0.5].sum(), 2)
        for end in ENDS
        if (name := f"chance{end}") in result
    }
    lines = [
        f"The place had {attrs['extremes']:,} extremes; "
        f"unrelated cells have a chance of {1 - attrs['tau']:.2g}."
    ]
    if len(reached) == 3:
        lines.append(
            f"The chance is one half or more over {reached['']} km2 of the selection "
            f"({reached['_lower']} to {reached['_upper']} at the ends of its interval)."
        )
    return lines


def _change(result: xr.Dataset) -> list[str]:
    kept, attrs = has_estimate(result), result.attrs
    rows = [[f"From {attrs['first_period']}, to {attrs['second_period']}", "median change"]]
    for name in ("chi_fitted", "mean_range", "smoothness", "delta", "axis_ratio"):
        if (change := result.get(f"{name}_change")) is not None and kept.any():
            units = spell_units(change.attrs["units"])
            rows.append(
                [name + f" ({units})" * bool(units), f"{np.nanmedian(change.values[kept]):+.3g}"]
            )
    lines = table(rows)
    if "p_value" in result and kept.any():
        small = np.mean(result["p_value"].values[kept] <= 0.05)
        lines.append(f"{small:.1%} of windows have p <= 0.05; chance alone gives up to 5%.")
    if "discovery" in result and kept.any():
        wider, narrower = (np.mean(result["discovery"].values[kept] == sign) for sign in (1, -1))
        lines.append(
            f"Of {kept.sum():,} windows, extremes became wider in {wider:.1%} and more local in "
            f"{narrower:.1%}, at a false discovery rate of {100 * attrs['false_discoveries']:g}%."
        )
    return lines


def _cell(row: xr.Dataset, name: str, form: str) -> str:
    value, lower, upper = (format(row[name + end].item(), form) for end in ENDS)
    observed = row[f"{name}_observed"].item()
    history = "" if np.isnan(observed) else f" [{observed:{form}}]"
    return f"{value} ({lower} to {upper}){history}"


def _exposure(result: xr.Dataset) -> list[str]:
    result = result if "region" in result.dims else result.expand_dims("region")
    return [
        f"Above {threshold_words(result.attrs)} at once, if every year were like "
        f"{result.attrs['year']}, with (95% intervals) and [the record as it was].",
        *(_one_region(result.isel(region=0)) if result.sizes["region"] == 1 else _regions(result)),
    ]


def _one_region(one: xr.Dataset) -> list[str]:
    rows = [
        ["Once in (years)", "share", f"{one['total'].attrs['units']}, of {roughly(one['total'])}"]
    ]
    for period in one["return_period"].values:
        row = one.sel(return_period=period)
        rows.append([f"{period:g}", _cell(row, "share", ".0%"), roughly(row["amount"])])
    often = [["At least", "steps a year"]]
    for share in TABULATED:
        row = one.sel(at_least=share, method="nearest")
        often.append([f"{share:.0%}", _cell(row, "steps_per_year", ".2f")])
    return [*table(rows), *table(often)]


def _regions(result: xr.Dataset) -> list[str]:
    period = result["return_period"].sel(return_period=10, method="nearest").item()
    unit, more = result["total"].attrs["units"], result.sizes["region"] - _MOST_REGIONS
    rows = [["Region", unit, f"share once in {period:g} years", "steps a year with half or more"]]
    for place in np.argsort(-result["total"].values, kind="stable")[:_MOST_REGIONS]:
        row = result.isel(region=place).sel(return_period=period, at_least=0.5)
        cells = _cell(row, "share", ".0%"), _cell(row, "steps_per_year", ".2f")
        rows.append([region_name(row), roughly(row["total"]), *cells])
    return [*table(rows), *[f"The table has {more:,} smaller regions too."] * (more > 0)]
