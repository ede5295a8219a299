"""What a result of `standard` says, in a few lines."""

import numpy as np
import xarray as xr

from pm25map.analyses.common.areas import WELL_COVERED
from pm25map.analyses.standard.forecast import FEWEST_YEARS
from pm25map.analyses.standard.standards import STANDARDS
from pm25map.errors import printable, roughly, table
from pm25map.io.raster.dates import Season
from pm25map.io.results.legends import as_shown
from pm25map.layers import WITH_ENDS

UNFINISHED = "The record stops before the end of {}, so that year cannot meet the limit."
LEGAL_CHANGES = {
    "short_days_left_out": "{:,} daily values have too few hours for this law, and are left out.",
    "short_days_kept": "{:,} short days count, since they are high even with zeros for the rest.",
    "other_methods_left_out": (
        "{:,} values are left out, since they are from AirNow or from no reference or equivalent "
        "method."
    ),
    "sites_without_primary": (
        "At {:,} sites the law takes one primary monitor, which the data do not name, so their "
        "instruments are averaged."
    ),
}
"""The attributes that count what a law changed in the monitors' values, and their sentences."""
_LAST_YEARS, _MOST_REGIONS = 10, 40


def cautions(result: xr.Dataset) -> list[str]:
    lines, season = [], Season.of(result)
    if len(season.months) < 12:
        lines.append(f"A year here is {season}, by its start; the standards are for whole years.")
    if "site" in result.dims:
        cause = "authorities may set days aside, as for fires, or accept an incomplete year"
        return [*lines, f"This is no legal finding: {cause}."]
    return [*lines, "A product's cell is no legal finding: that takes approved monitors."]


def summarize(result: xr.Dataset) -> str:
    attrs, places = result.attrs, "sites" if "site" in result.dims else "cells"
    source = f" ({attrs['references']})" if "references" in attrs else ""
    lines = [f"The limit is {attrs['limit_words']}{source}. A year needs {attrs['completeness']}."]
    if "above" in result and "year" in result.dims:
        lines += _years(result, places)
    if "chance" in result:
        lines += _next_year(result, places)
    if "region" in result.dims:
        lines += _regions(result)
    return "\n".join([*lines, *cautions(result)])


def _years(result: xr.Dataset, places: str) -> list[str]:
    law = STANDARDS.get(result.attrs.get("standard", ""))
    rows = [["Year", f"{places} with a finding", "above the limit"]]
    rows[0] += ["too few earlier years", "too few values"]
    for year in result["year"].values[-_LAST_YEARS:]:
        above, coverage, mean = (
            result[name].sel(year=year).values
            for name in ("above", "coverage", "annual_mean_observed")
        )
        known, failed = np.isfinite(above).sum(), (above == 1).sum()
        undecided = (coverage > 0) & np.isnan(above)
        causes = (undecided & np.isfinite(mean)).sum(), (undecided & np.isnan(mean)).sum()
        share = f" ({failed / known:.0%})" if known else ""
        rows.append([str(year), f"{known:,}", f"{failed:,}{share}", *(f"{n:,}" for n in causes)])
    if law is None or law.years == 1:
        rows = [[*row[:3], row[4]] for row in rows]
    lines = table(rows)
    if "unfinished_year" in result.attrs:
        lines.append(UNFINISHED.format(result.attrs["unfinished_year"]))
    if places == "sites" and law is not None and law.samples_to_fail is not None:
        lines.append(
            "By law an incomplete year counts only if it is high, which raises the shares."
        )
    counts = {name: result.attrs[name] for name in LEGAL_CHANGES if name in result.attrs}
    return lines + [LEGAL_CHANGES[name].format(count) for name, count in counts.items()]


def _next_year(result: xr.Dataset, places: str) -> list[str]:
    year, chance = result.attrs["forecast_year"], result["chance"].values
    if not (known := np.isfinite(chance)).any():
        return [f"There is no chance for {year}: that takes {FEWEST_YEARS} complete years."]
    chance, cut = chance[known], result["cut"].values[known]
    lines = [
        f"In {year}, {chance.mean():.0%} of {known.sum():,} {places} are expected above the limit: "
        f"{(chance > 0.9).mean():.0%} have a chance over 0.9, and {(chance < 0.1).mean():.0%} "
        "under 0.1."
    ]
    if (cut > 0).any():
        lines.append(
            f"To meet it with {result.attrs['confidence']:.0%} confidence, {(cut > 0).mean():.0%} "
            f"need a cut, whose median is {np.median(cut[cut > 0]):.0%}."
        )
    if "coverage" in result and (lost := (result["coverage"].notnull().any("year") & ~known).sum()):
        lines.append(f"{int(lost):,} {places} have too few recent complete years for a chance.")
    return lines


def _regions(result: xr.Dataset) -> list[str]:
    year, unit = result.attrs["forecast_year"], result["region_total"].attrs["units"]
    unit = unit.replace("km2", "km²")
    if year - 1 not in result["year"]:
        return []
    regions = result[[name for name in result.data_vars if str(name).startswith("region_")]]
    lacking = result["region_total"].values == 0
    regions = regions.sel(year=year - 1).isel(region=~lacking)
    columns = {
        str(name).removeprefix("region_"): as_shown(regions[name]).values for name in regions
    }
    heads = f"mean {year - 1}", f"{unit} above", f"mean {year} (95%)", f"{unit} above", "cut"
    rows, notes = [["Region", unit, *heads]], {}
    for place in np.argsort(-columns["total"], kind="stable")[:_MOST_REGIONS]:
        row = {name: column[place] for name, column in columns.items()}
        cells = [
            f"{row['annual_mean_observed']:.1f}",
            roughly(row["above_observed"]),
            "{:.1f} ({:.1f} to {:.1f})".format(*(row[f"annual_mean{end}"] for end in WITH_ENDS)),
            roughly(row["above"]),
            f"{row['cut']:.0%}",
        ]
        name = printable(str(regions["region"].values[place])[:30])
        shares = [row.get(key, 0) for key in ("covered", "forecast_covered")]
        if (covered := min(filter(None, shares), default=1)) < 0.995:
            name += f" ({covered:.0%} covered)"
            notes["covered"] = (
                "Where only part of a region is covered by findings, its figures are for that "
                f"part. It has none if over {1 - WELL_COVERED:.0%} of its cells' weight lacks one."
            )
        if row["status"] != "counted":
            name += " (doubtful)"
            notes["status"] = "(doubtful): the population's cells are too coarse for this region."
        rows.append([name, roughly(row["total"]), *("none" if "nan" in c else c for c in cells)])
    lines = [*table(rows), *notes.values()]
    if (more := regions.sizes["region"] - _MOST_REGIONS) > 0:
        lines.append(f"The table has {more:,} smaller regions too.")
    if lacking.any():
        lines.append(f"{lacking.sum():,} regions have no figures: see their status.")
    return lines
