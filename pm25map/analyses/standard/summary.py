"""What a result of `standard` says. Users may have dropped variables, and old results lack some."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pm25map.analyses.common.areas import WELL_COVERED
from pm25map.analyses.standard import STANDARDS
from pm25map.analyses.standard.forecast import FEWEST_YEARS
from pm25map.errors import percent
from pm25map.io.results.legends import as_shown, spell_units
from pm25map.layers import WITH_ENDS
from pm25map.raster.dates import Season
from pm25map.raster.grid import Grid
from pm25map.report.summary import Column, Note, Summary, Table, Verdict

UNFINISHED = "The record stops before the end of {}, so that year cannot meet the limit."
LEGAL_CHANGES = {
    "short_days_left_out": "{:,} daily values have too few hours for this law, and are left out.",
    "short_days_kept": (
        "{:,} days with too few hours still count, since they are high even with zeros for the "
        "missing hours."
    ),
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
_NEARLY_ALL = 0.95


class Weights(NamedTuple):
    """How much each cell or site counts in the shares."""

    values: xr.DataArray
    units: str
    whole: str
    """What the shares are of, such as "the people in these regions"."""

    @classmethod
    def of(cls, result: xr.Dataset) -> "Weights":
        if "site" in result.dims:
            return cls(
                xr.DataArray(np.ones(result.sizes["site"]), dims="site"), "sites", "the sites"
            )
        if "weight" in result:
            stored = result["weight"]
            units = stored.attrs["units"].replace("km2", "km²")
            return cls(stored.fillna(0).astype(float), units, stored.attrs["shares_of"])
        grid = Grid.of(result)
        km2 = xr.DataArray(grid.cell_areas_km2(grid.y, grid.x), dims=grid.dims)
        return cls(km2, "km²", "the mapped area")

    def total(self, marks: xr.DataArray) -> Any:
        """The weighted sum over the places: one number, or one for each year."""
        return xr.dot(marks, self.values).values

    def share(self, marks: xr.DataArray, among: xr.DataArray) -> Any:
        """The weighted share of the marked places among those that have a value in `among`."""
        with np.errstate(invalid="ignore"):
            return self.total(marks) / self.total(among.notnull())


def summarize(result: xr.Dataset) -> Summary:
    attrs, weights = result.attrs, Weights.of(result)
    source = f" ({attrs['references']})" if "references" in attrs else ""
    parts: list[str | Table] = [f"The limit is {attrs['limit_words']}{source}."]
    notes: list[str] = []
    verdict = None
    if {"chance", "cut"} <= result.keys():
        parts += _next_year(result, weights)
        verdict = _verdict_on_next_year(result, weights)
    has_regions = "region_total" in result and result["region_total"].dims == ("region",)
    if has_regions and attrs["forecast_year"] - 1 in result.indexes.get("year", ()):
        table, notes = _regions(result)
        parts.append(table)
    if {"above", "coverage", "annual_mean_observed"} <= result.keys() and "year" in result.dims:
        parts.append(_years(result, weights))
        verdict = verdict or _verdict_on_last_year(result, weights)
    notes += [*_rules(result), *cautions(result)]
    return Summary(parts, verdict=verdict, notes=[*map(Note, notes)])


def _verdict_on_next_year(result: xr.Dataset, weights: Weights) -> Verdict | None:
    year, chance = result.attrs["forecast_year"], result["chance"]
    if np.isnan(likely := weights.share(chance > 0.5, chance)):
        return None
    if likely > 0:
        return _exceeded(f"in {year} the limit is expected to be", likely, weights)
    if weights.total(result["cut"] > 0) > 0:
        doubt = "some places are too close to it to be sure"
        return Verdict("Partly", f"in {year} the limit will probably be met, but {doubt}.")
    return Verdict(
        "Yes", f"in {year} the limit is expected to be met wherever there are enough data."
    )


def _verdict_on_last_year(result: xr.Dataset, weights: Weights) -> Verdict | None:
    """For a record that is too short for a forecast."""
    shares = weights.share(result["above"] == 1, result["above"])
    if not (judged := np.flatnonzero(np.isfinite(shares))).size:
        return None
    opening = f"in {result['year'].values[judged[-1]]}, the last year with a finding, the limit was"
    if shares[judged[-1]] > 0:
        return _exceeded(opening, shares[judged[-1]], weights)
    return Verdict("Yes", f"{opening} met wherever there are enough data.")


def _exceeded(opening: str, share: float, weights: Weights) -> Verdict:
    if share >= _NEARLY_ALL:
        return Verdict("No", f"{opening} exceeded for all or nearly all of {weights.whole}.")
    portion = "most" if share > 0.5 else "some"
    return Verdict(
        "Partly", f"{opening} exceeded for {portion} of {weights.whole}, but not for all."
    )


def _next_year(result: xr.Dataset, weights: Weights) -> list[str]:
    year, chance, cut = result.attrs["forecast_year"], result["chance"], result["cut"]
    if not weights.total(chance.notnull()):
        return [f"There is no forecast for {year}: that takes {FEWEST_YEARS} complete years."]
    expected, nearly_certain, unlikely, needing_cut = (
        percent(weights.share(marks, chance))
        for marks in (chance.fillna(0), chance > 0.9, chance < 0.1, cut > 0)
    )
    sentences = [
        f"In {year}, the chance of exceeding the limit is above 90% for {nearly_certain} of "
        f"{weights.whole}, and below 10% for {unlikely}. Counting each place by its chance, the "
        f"expected share above the limit is {expected}."
    ]
    if (needed := ((cut > 0) & (weights.values > 0)).values).any():
        sizes = weights.values.values[needed]
        median = np.quantile(cut.values[needed], 0.5, weights=sizes, method="inverted_cdf")
        sentences.append(
            f"To meet the limit with {result.attrs['confidence']:.0%} confidence, a cut is needed "
            f"for {needing_cut} of {weights.whole}. The median of those cuts is {median:.0%}."
        )
    if "coverage" in result and "year" in result.dims:
        with_values = result["coverage"].max("year")
        if left_out := weights.share(with_values.notnull() & chance.isnull(), with_values):
            sentences.append(
                f"These shares leave out {percent(left_out)} of {weights.whole}, for which there "
                "are too few recent complete years for a forecast."
            )
    return sentences


def _years(result: xr.Dataset, weights: Weights) -> Table:
    above, has_mean = result["above"], result["annual_mean_observed"].notnull()
    undecided = (result["coverage"] > 0) & above.isnull()

    def amount(heading: str, marks: xr.DataArray) -> tuple[Column, Any]:
        kind: Any = "number" if weights.units == "sites" else "amount"
        return Column(heading, kind, weights.units), weights.total(marks)

    entries = [
        (Column("Year", "number", form="d"), result["year"].values),
        amount("With a finding", above.notnull()),
        amount("Above the limit", above == 1),
        (Column("Share above", "share"), weights.share(above == 1, above)),
        amount("Too few values", undecided & ~has_mean),
    ]
    if (law := STANDARDS.get(result.attrs.get("standard", ""))) and law.years > 1:
        entries.append(amount("Too few earlier years", undecided & has_mean))
    columns, cells = zip(*entries, strict=True)
    rows = [*zip(*cells, strict=True)][::-1]
    return Table(f"Each year, for {weights.whole}", columns, rows, terminal_rows=10)


def _regions(result: xr.Dataset) -> tuple[Table, list[str]]:
    """The regions that have data, largest first, and the notes that their table needs."""
    year, sizes = result.attrs["forecast_year"], result["region_total"]
    order = np.argsort(-sizes.values, kind="stable")[: np.count_nonzero(sizes)]
    last_year = result.sel(year=year - 1)
    regions = last_year.isel(region=order)
    by_people = sizes.attrs["units"] == "people"
    size, units = ("People", "") if by_people else ("Area", "km²")
    figure = "design_value" if "region_design_value" in result else "annual_mean"
    label = "Mean" if figure == "annual_mean" else "Design value"
    shown = spell_units(as_shown(result[f"region_{figure}"]).attrs["units"]).removeprefix("1")
    variables = {
        Column(size, "amount", units): ["total"],
        Column(f"{label} in {year - 1}", "number", shown, form=".1f"): [f"{figure}_observed"],
        Column(f"{size} above in {year - 1}", "amount", units, in_terminal=False): [
            "above_observed"
        ],
        Column(f"{label} in {year}", "number", shown, form=".1f", interval=True): [
            figure + end for end in WITH_ENDS
        ],
        Column(f"{size} above in {year}", "amount", units): ["above"],
        Column(f"Cut needed in {year}", "share"): ["cut"],
    }

    def cells_of(source: xr.Dataset, prefix: str) -> list[np.ndarray]:
        """Each column's values. Those of an interval have a last axis of three."""
        stacks = (
            np.stack([as_shown(source[prefix + name]).values for name in names], axis=-1)
            for names in variables.values()
        )
        return [stack if stack.shape[-1] > 1 else stack[..., 0] for stack in stacks]

    columns = [Column("Region"), *variables]
    cells = [regions["region"].values, *cells_of(regions, "region_")]
    notes = [
        f"Each region's figures are means over its {'people' if by_people else 'area'}, and those "
        f"for {year} are forecasts. A region's cut is the fall in concentrations that would bring "
        f"its {label.lower()} within the limit with {result.attrs['confidence']:.0%} confidence. "
        "Its most polluted places need a larger cut."
    ]
    if figure == "design_value":
        notes.append(
            f"The design value is the figure that is limited: {result.attrs['limit_words']}."
        )
    shares = [regions.get(f"region_{name}", np.nan) for name in ("covered", "forecast_covered")]
    covered = np.fmin(*(np.where(share > 0, share, np.nan) for share in shares))
    if (covered < 0.995).any():
        columns.append(Column("Covered", "share"))
        cells.append(covered)
        notes.append(
            "Where a region is only partly covered, its figures are for that part. It has none if "
            f"over {1 - WELL_COVERED:.0%} of the part that has data lacks a finding."
        )
    if (doubtful := regions["region_status"].values != "counted").any():
        columns.append(Column("Doubt", warns=True))
        cells.append(np.where(doubtful, "Coarse population", ""))
        notes.append(
            "Coarse population: the region is small beside the population's cells, so its number "
            "of people may be far off."
        )
    if lacking := len(sizes) - len(order):
        notes.append(f"{lacking:,} of the {len(sizes):,} regions have no data, and are not listed.")
    total: list[Any] | None = None
    if "overall_total" in result and len(order) > 1:
        total = ["All regions", *cells_of(last_year, "overall_")]
        total += [None] * (len(columns) - len(total))
    rows = [*zip(*cells, strict=True)]
    return Table(
        "Each region", columns, rows, total=total, terminal_rows=40, of_regions=True
    ), notes


def _rules(result: xr.Dataset) -> list[str]:
    """Notes on what was counted."""
    attrs, law = result.attrs, STANDARDS.get(result.attrs.get("standard", ""))
    notes = [attrs["population_description"]] if "population_description" in attrs else []
    notes.append(f"For a finding, a year needs {attrs['completeness']}.")
    if "unfinished_year" in attrs:
        notes.append(UNFINISHED.format(attrs["unfinished_year"]))
    if "site" in result.dims and law and law.samples_to_fail is not None:
        notes.append(
            "By law an incomplete year counts only if it is high, which raises the shares."
        )
    return notes + [
        text.format(attrs[name]) for name, text in LEGAL_CHANGES.items() if name in attrs
    ]


def cautions(result: xr.Dataset) -> list[str]:
    """The notes that the figure repeats."""
    notes, season = [], Season.of(result)
    if len(season.months) < 12:
        notes.append(
            f"A year here is {season}, and is named by the year in which it starts. The standards "
            "are for whole years."
        )
    reason = "that takes approved monitors, not the cells of a grid"
    if "site" in result.dims:
        reason = "authorities may set days aside, as for fires, or accept an incomplete year"
    return [*notes, f"This is no legal finding: {reason}."]
