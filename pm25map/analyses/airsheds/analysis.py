"""`airsheds`: contiguous regions whose bad steps come together, and their tables and summary."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from pm25map.analyses.airsheds import MOST_CHOSEN, QUESTION, AirshedOptions
from pm25map.analyses.airsheds.cells import LandCells
from pm25map.analyses.airsheds.clustering import divide
from pm25map.analyses.airsheds.held_out import cross_validate, held_out
from pm25map.analyses.common.analysis import Analysis, Result
from pm25map.analyses.common.areas import Area, Weighing, features_of, outline
from pm25map.analyses.common.attributes import attributes, check_kind
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.errors import InputError
from pm25map.io.descriptions import words_of
from pm25map.io.results.maps import MapLike, label_map, using_map
from pm25map.io.results.tables import with_columns
from pm25map.options import takes_options
from pm25map.raster.arrays import RasterLike
from pm25map.raster.grid import Grid
from pm25map.record.land import note_codes
from pm25map.record.record import Record
from pm25map.report.summary import Column, Note, Summary, Table, Verdict

_FEWEST_STEPS = 24
_MOSTLY = 0.75  # of a district


def _check(record: Record, options: AirshedOptions) -> None:
    if len(record) < _FEWEST_STEPS:
        raise InputError(
            f"Airsheds need {_FEWEST_STEPS} steps, and the record has {len(record)}: give more."
        )
    record.timeline.check(options)
    features_of(options.polygons, record)


def _compute(record: Record, options: AirshedOptions) -> Result:
    cells = LandCells(record, options, options.count or 2)
    note_codes(record.codes)
    most = min(MOST_CHOSEN, cells.groups.max() + 1)
    score = cross_validate(cells, [options.count] if options.count else range(2, most + 1))
    regions, stability = _regions_and_stability(cells, score.best_count, options)
    planes = np.full((2, *record.shape), np.nan)
    planes[:, cells.land] = regions + 1, stability

    settings = vars(options) | {
        "pm25map_kind": QUESTION.kind,
        "polygons": None,
        "count": score.best_count,
        "count_chosen": not options.count,
        "distinct": score.sharp == 1,
        "gain": score.explained / max(score.by_blocks, 1e-30) - 1,
        "explained": score.explained,
        "sharp_borders": score.sharp,
        "held_out": "years" if record.has_years else "blocks of steps",
        "cells_left_out": int((cells.with_values & ~cells.land).sum()),
    }
    settings["finding"] = _verdict(settings).reason.capitalize()
    attrs = attributes(f"Airsheds of {record.name}", record, settings, options.polygons)
    result = label_map({"airshed": planes[0], "stability": planes[1]}, record.grid, attrs)
    tables = [airshed_polygons(result)]
    if options.polygons is not None:
        features = features_of(options.polygons, record)
        areas = Weighing(record.grid, cells.land, cells.with_values, None).areas_in(features)
        columns = _district_columns(areas, regions, stability)
        result.coords["district"] = np.array([area.name for area in areas], object)
        for name, column in columns.items():
            result[f"district_{name}"] = "district", column
        tables.append(with_columns(features, {"district": result["district"].values, **columns}))
    return Result(result, [result, *tables])


def _regions_and_stability(
    cells: LandCells, count: int, options: AirshedOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's region, from 0 for the largest, and the share of bootstrap samples of the years
    in which the cell stays in that region."""
    rng = np.random.default_rng(options.seed)
    years, year_of_step = np.unique(cells.years, return_inverse=True)
    draws = rng.integers(len(years), size=(options.resamples, len(years)))
    samples = [np.bincount(drawn, minlength=len(years))[year_of_step] for drawn in draws]
    divisions = divide(cells, [count], [np.ones(len(cells.years)), *samples], "Resampling")

    regions = next(divisions)
    regions = np.argsort(np.argsort(-np.bincount(regions, cells.km2), kind="stable"))[regions]
    stays = np.zeros(len(regions))
    for resampled in divisions:
        # Regions are matched one to one, so that they overlap as much as possible.
        overlaps = np.bincount(regions * count + resampled, cells.km2, count**2).reshape(count, -1)
        stays += optimize.linear_sum_assignment(-overlaps)[1][regions] == resampled
    return regions, stays / options.resamples


def _district_columns(
    areas: list[Area], regions: np.ndarray, stability: np.ndarray
) -> dict[str, np.ndarray]:
    """The airshed that holds most of each district, and its share of the area that has data."""
    figures = np.full((len(areas), 3), np.nan)
    for row, area in zip(figures, areas, strict=True):
        if not area.lack:
            weights = area.weights / area.weights.sum()
            shares = np.bincount(regions[area.cells], weights)
            row[:] = shares.argmax() + 1, shares.max(), weights @ stability[area.cells]
    return {
        **dict(zip(("airshed", "share", "stability"), figures.T.round(4), strict=True)),
        "covered": np.round([float(area.covered) for area in areas], 4),
        "status": np.array([area.status for area in areas], object),
    }


def airshed_polygons(source: MapLike) -> geopandas.GeoDataFrame:
    """Outline the airsheds, so that `exposure` and `standard` can take them as `polygons`.

    Parameters
    ----------
    source
        A result of `airsheds`, or its file.

    Returns
    -------
    GeoDataFrame
        A row for each airshed, with its `name`, its number, its `km2` and its mean `stability`.

    Examples
    --------
    >>> pm25map.airshed_polygons(pm25map.airsheds(raster[:, :4, :4], 2))["name"].tolist()
    ['Airshed 1', 'Airshed 2']
    """
    with using_map(source) as result:
        check_kind(result, "airsheds")
        grid, columns, plane = Grid.of(result), _airshed_columns(result), result["airshed"].values
    shapes = [outline(np.flatnonzero(plane == number), grid) for number in columns["airshed"]]
    return with_columns(geopandas.GeoDataFrame(geometry=shapes, crs=grid.wkt), columns, source)


def _airshed_columns(result: xr.Dataset) -> dict[str, np.ndarray]:
    grid, land = Grid.of(result), result["airshed"].notnull().values
    numbers, regions = np.unique(result["airshed"].values[land].astype(int), return_inverse=True)
    cell_km2 = grid.cell_areas_km2(grid.y, grid.x)[land]
    km2 = np.bincount(regions, cell_km2)
    stability = np.bincount(regions, cell_km2 * result["stability"].values[land]) / km2
    return {
        "name": np.array([f"Airshed {number}" for number in numbers], object),
        "airshed": numbers,
        "km2": km2.round(2),
        "stability": stability.round(4),
    }


def _verdict(attrs: Mapping[Any, Any]) -> Verdict:
    if attrs["distinct"]:
        return Verdict("Yes", "the air divides into distinct airsheds, with sharp borders.")
    doubt = "of the airsheds' borders could as well lie elsewhere."
    if attrs["sharp_borders"] >= 0.5:
        return Verdict("Partly", f"the air divides sharply only in places, so some {doubt}")
    return Verdict("No", f"the air does not divide into distinct airsheds, so most {doubt}")


def _summarize(result: xr.Dataset) -> Summary:
    attrs, steps = result.attrs, words_of(result.attrs)["steps"]
    parts: list[str | Table] = [
        f"The map shows {attrs['count']} airsheds: areas whose bad {steps} tend to come together."
    ]
    if "district_share" in result:
        parts += _district_summary(result)
    if "airshed" in result and "stability" in result:
        names, _, km2, stability = _airshed_columns(result).values()
        columns = [Column("Airshed"), Column("Area", "amount", "km²"), Column("Stability", "share")]
        total = "All", km2.sum(), km2 @ stability / max(km2.sum(), 1e-30)
        rows = [*zip(names, km2, stability, strict=True)]
        parts.append(Table("The airsheds", columns, rows, total=total))

    sharp = attrs["sharp_borders"] if attrs["distinct"] else min(attrs["sharp_borders"], 0.99)
    explained, gain = attrs["explained"], attrs["gain"]
    notes = [
        Note("Stability is how often a place stays in its airshed when the years are resampled."),
        Note("Airsheds say nothing of whose emissions go where."),
        Note(
            f"On {attrs['held_out']} that were not used to draw them, {sharp:.0%} of the borders "
            f"are sharp. The airsheds explain {explained:.1%} of the variance of the extremes, and "
            f"as many compact blocks {explained / (1 + gain or 1):.1%}: a gain of {gain:+.1%}."
        ),
    ]
    if gain <= 0:
        notes.append(Note("Compact blocks, drawn without the data, do as well as the airsheds."))
    if attrs["count_chosen"]:
        why = "has the most distinct airsheds" if attrs["distinct"] else "gains most"
        text = (
            f"Of the counts that were tried, {attrs['count']} {why}. The gain is for counts that "
            f"were chosen without the {attrs['held_out']} that score them."
        )
        notes.append(Note(text, "operator"))
    if left_out := attrs["cells_left_out"]:
        notes.append(
            Note(f"Cells with too few values, or that never vary, are left out: {left_out:,}.")
        )
    return Summary(parts, verdict=_verdict(attrs), notes=notes)


def _district_summary(result: xr.Dataset) -> list[str | Table]:
    columns = {
        "district": Column("District"),
        "district_airshed": Column("Airshed", "number"),
        "district_share": Column("Share in that airshed", "share"),
        "district_stability": Column("Stability", "share"),
        "district_covered": Column("Area with data", "share"),
    }
    columns = {name: column for name, column in columns.items() if name in result}
    districts = pd.DataFrame({name: result[name].values for name in columns})
    counted = districts.dropna().sort_values([*columns][1::-1])  # by airshed, and then by name
    sentence = f"{len(counted):,} of {len(districts):,} districts have data."
    if split := (counted["district_share"] < _MOSTLY).sum():
        sentence += f" For {split:,} of them, no one airshed holds {_MOSTLY:.0%} of the area."
    title, rows = "The airshed that holds most of each district", counted.to_numpy(object)
    return [sentence, Table(title, [*columns.values()], rows, terminal_rows=40, of_regions=True)]


@dataclass(frozen=True, kw_only=True)
class _AirshedArguments(Run, AirshedOptions):
    pass


@takes_options(_AirshedArguments)
def airsheds(raster: RasterLike, options: _AirshedArguments) -> xr.Dataset:
    """Group cells whose bad steps come together into contiguous regions.

    A smooth field can be cut anywhere, so read the verdict in `summarize` of the result. An
    `output` gets NAME-polygons.gpkg beside it and, with `polygons`, NAME-districts.csv.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    {options}

    Returns
    -------
    Dataset
        A map of each cell's `airshed`, from 1 for the largest, and its `stability`. The attribute
        `gain` says how much better than compact blocks they do on held-out years, and `distinct`
        is 1 if all borders are sharp in those years. For each of the `polygons`,
        `district_airshed` is the airshed that holds most of it, and `district_share` says how much.

    Examples
    --------
    >>> regions = pm25map.airsheds(raster[:, :8, :8], 3)
    >>> int(regions["airshed"].max()), regions.attrs["distinct"]
    (3, 0)
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.airsheds.figure import plot_airsheds  # matplotlib is slow to import

    return plot_airsheds(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    airsheds,
    check=_check,
    compute=_compute,
    figure=_draw,
    held_out=held_out,
    summarize=_summarize,
)
