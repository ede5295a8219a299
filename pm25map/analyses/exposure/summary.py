"""The summary of an exposure: a headline, a table of the regions, and the figures for the whole."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pm25map.analyses.common.amounts import NOT_LEGAL
from pm25map.errors import roughly
from pm25map.io.descriptions import words_of
from pm25map.io.results.legends import spell_amount
from pm25map.layers import WITH_ENDS
from pm25map.report.summary import Column, Note, Summary, Table

TABULATED = (0.1, 0.25, 0.5, 0.75, 0.9)
"""The shares for which tables give the steps a year."""
TOGETHER = "together_"
"""The prefix of the variables that are for the union of all regions."""
_HEADLINE_PERIOD = 10  # years, or the nearest return period that was asked for
_WHOLLY_COVERED = 0.995  # which is shown as 100%
_TERMINAL_ROWS = 40
_DOUBTS = {
    "poor fit": "In a region marked 'poor fit', the model disagrees with the record's own counts.",
    "coarse population": "A region marked 'coarse population' is small beside the cells in which "
    "people are counted, so its number of people may be far off.",
}


def threshold_words(attrs: Mapping[Any, Any]) -> str:
    return spell_amount(attrs["threshold"], attrs.get("threshold_units", ""))


def summarize(result: xr.Dataset) -> Summary:
    result = result if "region" in result.dims else result.expand_dims("region")
    regions = result.isel(region=result["total"].values > 0)
    period = result["return_period"].sel(return_period=_HEADLINE_PERIOD, method="nearest").item()
    whole = _whole(regions)
    parts: list[str | Table] = [] if whole is None else [_headline(whole, period)]
    parts += _coverage(regions)
    if len(doubts := _doubts(regions)) == 1 and doubts[0]:
        parts.append(f"These figures are doubtful, and the region is marked '{doubts[0]}'.")
    if result.sizes["region"] > 1 or "regions_with_data" in result.attrs:
        parts.append(_table_of_regions(regions, whole, period))
    if whole is not None:
        parts += _tables_of_whole(whole)
    return Summary(parts, notes=_notes(regions, result.sizes["region"]))


def _whole(regions: xr.Dataset) -> xr.Dataset | None:
    """The figures for all of these regions together. A user's selection of regions has none."""
    count = regions.sizes["region"]
    if count == 1:
        return regions.isel(region=0)
    if count != regions.attrs.get("regions_with_data"):
        return None
    names = {name: name.removeprefix(TOGETHER) for name in map(str, regions) if TOGETHER in name}
    return regions[list(names)].rename(names).assign_coords(region=f"All {count:,} regions")


def _estimate(figures: xr.Dataset, name: str) -> np.ndarray:
    """A variable and the ends of its interval, along a last axis."""
    return np.stack([figures[name + end].values for end in WITH_ENDS], axis=-1)


def _counts_people(figures: xr.Dataset) -> bool:
    return figures["total"].attrs["units"] == "people"


def _amount_column(figures: xr.Dataset, which: str = "", **more: Any) -> Column:
    heading, units = ("People", "") if _counts_people(figures) else ("Area", "km²")
    return Column(f"{heading} {which}".strip(), "amount", units, **more)


def _headline(whole: xr.Dataset, period: float) -> str:
    share, lower, upper = _estimate(whole.sel(return_period=period), "share")
    unit = "people" if _counts_people(whole) else "km²"
    often = "once a year" if period == 1 else f"once in {period:g} years"
    return (
        f"{whole['region'].item()}: {often}, {share:.0%} of {roughly(whole['total'])} {unit} are "
        f"above {threshold_words(whole.attrs)} in the same {words_of(whole.attrs)['step']} (95% "
        f"interval {lower:.0%} to {upper:.0%}), if every year were like {whole.attrs['year']}."
    )


def _coverage(regions: xr.Dataset) -> list[str]:
    """A sentence on the regions that only partly have data, if any do."""
    covered = regions["covered"].values
    if not (partial := int((covered < _WHOLLY_COVERED).sum())):
        return []
    if len(covered) == 1:
        return [f"These figures are for the {covered[0]:.0%} of the region that has usable data."]
    return [
        f"In {partial:,} of the {len(covered):,} regions only a part has usable data, and only "
        "that part is counted."
    ]


def _doubts(regions: xr.Dataset) -> list[str]:
    """For each region, the causes in a status such as "doubtful: poor fit"."""
    return [status.partition(": ")[2] for status in np.ravel(regions["status"]).tolist()]


def _table_of_regions(regions: xr.Dataset, whole: xr.Dataset | None, period: float) -> Table:
    def cells_by_column(figures: xr.Dataset) -> list[np.ndarray]:
        figures = figures.sel(return_period=period, at_least=0.5)
        return [
            figures["region"].values,
            figures["total"].values,
            _estimate(figures, "share"),
            figures["share_observed"].values,
            _estimate(figures, "amount"),
            _estimate(figures, "steps_per_year"),
            figures["steps_per_year_observed"].values,
        ]

    attrs, once = regions.attrs, f"once in {period:g} years"
    steps = words_of(attrs)["steps"].capitalize()
    columns = [
        Column("Region"),
        _amount_column(regions),
        Column(f"Share above {once} like {attrs['year']}", "share", interval=True),
        Column("That share in the record", "share"),
        _amount_column(
            regions, f"above {once} like {attrs['year']}", interval=True, in_terminal=False
        ),
        Column(
            f"{steps} with half or more above, in a year like {attrs['year']}",
            "number",
            form=".2f",
            interval=True,
        ),
        Column(f"Such {steps.lower()} a year in the record", "number", form=".2f"),
        Column("Share with data", "share"),
        Column("Doubt", warns=True),
    ]
    regions = regions.isel(region=np.argsort(-regions["total"].values, kind="stable"))
    several = regions.sizes["region"] > 1
    return Table(
        f"Above {threshold_words(attrs)} at once, if every year were like {attrs['year']}",
        columns,
        list(
            zip(*cells_by_column(regions), regions["covered"].values, _doubts(regions), strict=True)
        ),
        total=[*cells_by_column(whole), None, ""] if whole is not None and several else None,
        terminal_rows=_TERMINAL_ROWS,
        of_regions=True,
    )


def _tables_of_whole(whole: xr.Dataset) -> list[Table]:
    name, steps = whole["region"].item(), words_of(whole.attrs)["steps"].capitalize()
    above = f"Above {threshold_words(whole.attrs)} at once"
    like = f"if every year were like {whole.attrs['year']}"
    by_period: dict[Column, Any] = {
        Column("Once in", "number", "years", form="g"): whole["return_period"].values,
        Column("Share", "share", interval=True): _estimate(whole, "share"),
        _amount_column(whole, interval=True): _estimate(whole, "amount"),
        Column("Share in the record", "share"): whole["share_observed"].values,
    }
    tabulated = whole.sel(at_least=list(TABULATED), method="nearest")
    rates, counted = _estimate(tabulated, "steps_per_year"), tabulated["steps_per_year_observed"]
    by_share: dict[Column, Any] = {
        Column("Share of at least", "share"): TABULATED,
        Column(f"{steps} a year", "number", form=".2f", interval=True): rates,
        Column(f"{steps} a year in the record", "number", form=".2f"): counted.values,
    }
    titles = f"{above}, {like}: {name}", f"How often each share is above, {like}: {name}"
    return [
        Table(title, list(cells), list(zip(*cells.values(), strict=True)))
        for title, cells in zip(titles, (by_period, by_share), strict=True)
    ]


def _notes(regions: xr.Dataset, asked: int) -> list[Note]:
    attrs, doubts = regions.attrs, " ".join(_doubts(regions))
    texts = ["Figures 'in the record' are counted in the data as they were, with their trend."]
    if "population_description" in attrs:
        texts.append(attrs["population_description"])
    if attrs.get("cadence") == "monthly":
        texts.append(f"{NOT_LEGAL}.")
    texts += [meaning for doubt, meaning in _DOUBTS.items() if doubt in doubts]
    if lacking := asked - regions.sizes["region"]:
        texts.append(f"{lacking:,} of the {asked:,} regions have no data, and are not listed.")
    return [Note(text) for text in texts]
