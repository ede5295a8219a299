"""What a catalogue of episodes says."""

from typing import Any

import geopandas
import numpy as np
import shapely

from pm25map.errors import roughly, significant
from pm25map.options import named
from pm25map.report.cities import CREDIT
from pm25map.report.summary import Column, Note, Summary, Table

_MOST_ROWS = 100
_NEAR_KM = 50
_OUTLINE_DETAIL = 40  # an outline is right to within its width over this
_REMARKS = {
    "beyond_record": (
        "Worst on record",
        "nothing in the record is worse, so it may be far rarer than its return period says",
    ),
    "cut_short": (
        "Cut short",
        "it may have begun earlier or ended later, at a time for which there are no values",
    ),
}


def date_text(date: Any, cadence: str) -> str:
    """A date that is no more precise than the steps."""
    length = {"annual": 4, "monthly": 7}.get(cadence, 16 if cadence.endswith(" h") else 10)
    return str(date)[:length]


def place_text(row: Any) -> str:
    if row.city_km < _NEAR_KM:
        return f"near {row.city}"
    return f"{roughly(row.city_km, 2)} km from {row.city}"


def summarize(worst: geopandas.GeoDataFrame) -> Summary:
    attrs, count = worst.attrs, worst.attrs["count"]
    years = attrs["record_years"]
    length = f"{significant(years, 2):g} years" if years > 1.05 else "a year or less"
    parts: list[str | Table] = [
        f"The record has {count:,} episode{'' if count == 1 else 's'} in {length}. In an episode, "
        f"concentrations across at least {roughly(attrs['min_area'])} km² were "
        f"{attrs['thresholds']}."
    ]
    left_out = {
        "share_left_out": "{:.1%} of the high values are in patches too small to be episodes.",
        "cells_left_out": "{:,} cells are left out, since they have too few values or never vary.",
        "values_filled": "{:,} missing values count as high, since those before and after are.",
    }
    counts = [Note(text.format(attrs[name])) for name, text in left_out.items() if attrs.get(name)]
    if worst.empty:
        advice = Note(f"To find some, lower the threshold or {named('min_area')}.", "operator")
        return Summary(parts, notes=[*counts, advice])
    worst = worst[:_MOST_ROWS]
    parts += [*filter(None, [attrs.get("trend")]), _table(worst)]
    notes = [
        "Episodes are ranked by their excess over the threshold, summed over "
        f"{attrs['weights']} and days. Each is named by the city nearest to its peak ({CREDIT}).",
        "The return period is the mean time between episodes at least as severe, anywhere in the "
        "mapped area. It needs a year of values or more.",
        *(f"{word}: {meaning}." for name, (word, meaning) in _REMARKS.items() if worst[name].any()),
        *filter(None, [attrs.get("population_description")]),
    ]
    return Summary(parts, notes=[*map(Note, notes), *counts])


def _table(worst: geopandas.GeoDataFrame) -> Table:
    rows, cadence = [*worst.itertuples()], worst.attrs["cadence"]
    periods = worst[["return_period", "return_period_lower", "return_period_upper"]]
    cells = {
        Column("Episode"): [f"No. {row.rank}, {place_text(row)}" for row in rows],
        Column("Start"): [date_text(row.start, cadence) for row in rows],
        Column("End"): [date_text(row.end, cadence) for row in rows],
        Column("Main regions"): worst.get("regions"),
        Column("Length", "number", "days", form=",.5g", in_terminal=False): worst["duration_days"],
        Column("Peak", "number", worst.attrs["units"], form=",.5g"): worst["peak"],
        Column("Largest area", "amount", "km²"): worst["area_km2"],
        Column("Most people at once", "amount"): worst.get("people"),
        Column("Return period", "number", "years", form=",g", digits=2, interval=True): (
            periods.to_numpy()
        ),
        Column("Remark"): [
            ", ".join(word for name, (word, _) in _REMARKS.items() if getattr(row, name))
            for row in rows
        ],
    }
    given = {column: values for column, values in cells.items() if values is not None}
    outlines = worst.geometry.to_numpy()
    tolerance = np.sqrt(shapely.area(outlines)) / _OUTLINE_DETAIL
    simple = geopandas.GeoSeries(outlines, crs=worst.crs).simplify(
        tolerance, preserve_topology=False
    )
    in_degrees = shapely.transform(simple.to_crs(4326).to_numpy(), lambda points: points.round(4))
    shapes = [None if shape.is_empty else shapely.geometry.mapping(shape) for shape in in_degrees]
    by_row = [*zip(*given.values(), strict=True)]
    return Table("The worst episodes", [*given], by_row, terminal_rows=10, shapes=shapes)
