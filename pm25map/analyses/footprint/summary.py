"""The summary of a footprint."""

import numpy as np
import xarray as xr

from pm25map.errors import roughly
from pm25map.io.descriptions import words_of
from pm25map.layers import WITH_ENDS
from pm25map.models.site_pairs import BAND_EDGES_KM, band_name
from pm25map.raster.grid import Grid
from pm25map.report.cities import place_name
from pm25map.report.summary import Column, Note, Summary, Table

_CHANCES = (0.75, 0.5, 0.25)


def summarize(result: xr.Dataset) -> Summary:
    words, grid = words_of(result.attrs), None if "site" in result.dims else Grid.of(result)
    place = words.get("place") or place_name(grid, words)
    if years := words.get("return_period"):
        event = f"passes its {years:,g}-year level"
        count = f"{words['extremes']:,} extremes above its {years:,g}-year level"
    else:
        event, count = f"has an extreme {words['step']}", f"{words['extremes']:,} extremes"
    parts: list[str | Table] = [
        f"In this record, {place} had {count}. Somewhere unrelated would share each of them with "
        f"a chance of {words['by_chance']}."
    ]
    title = f"The chance of an extreme when {place} {event}"
    if grid is None and {"chance", "distance"} <= {*result}:
        parts.append(_chances_by_distance(result, title))
    elif grid is not None and {f"chance{end}" for end in WITH_ENDS} <= {*result}:
        km2 = grid.cell_areas_km2(grid.y, grid.x)
        chances = [result[f"chance{end}"].values for end in WITH_ENDS]
        reached = {least: [km2[chance >= least].sum() for chance in chances] for least in _CHANCES}
        area, lower, upper = (roughly(amount) for amount in reached[0.5])
        headline = (
            f"When {place} {event}, {area} km² of the mapped area have at least an even chance "
            f"of the same (from {lower} to {upper} km², at the ends of the 95% intervals)."
        )
        columns = [
            Column("Chance of at least", "share"),
            Column("Area", "amount", "km²", interval=True),
        ]
        parts = [headline, *parts, Table(title, columns, list(reached.items()))]
    notes = []
    if words.get("fitted_tau", 1) < words["tau"]:
        notes.append(
            Note(
                "The record has too few extremes that are so rare. The chances are fitted to each "
                f"place's highest {100 * (1 - words['fitted_tau']):.3g}% of values, and "
                "extrapolated from there."
            )
        )
    return Summary(parts, notes=notes)


def _chances_by_distance(result: xr.Dataset, title: str) -> Table:
    is_other = (result["site"] != result.attrs["at_site"]) & result["chance"].notnull()
    chances, km = (result[name].values[is_other] for name in ("chance", "distance"))
    bands, rows = np.digitize(km, BAND_EDGES_KM[1:-1]), []
    for band in np.unique(bands):
        name, in_band = band_name(*BAND_EDGES_KM[band : band + 2]), chances[bands == band]
        rows.append([name, len(in_band), *np.percentile(in_band, [0, 50, 100])])
    spread = (Column(f"{which} chance", "share") for which in ("Lowest", "Median", "Highest"))
    return Table(title, [Column("Distance"), Column("Sites", "number"), *spread], rows)
