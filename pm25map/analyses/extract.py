"""Give the values of each region or place, by step, month or year.

The table has a row for each of --polygons or --points and each time: the mean, the greatest value,
and the share that has data. Cells count by their area in the region, or by their --population.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import geopandas
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from pm25map.analyses.common.analysis import Analysis, Format, Question, Result
from pm25map.analyses.common.areas import (
    Weighing,
    features_of,
    names_of,
    population_of,
    share_matrix,
    weights_in_block,
)
from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.common.options import RegionOptions, Run
from pm25map.analyses.common.running import answer
from pm25map.argument_types import Shapes
from pm25map.engine.plan import Sample, Tile
from pm25map.errors import InputError
from pm25map.io.results.legends import shown_units, spell_units
from pm25map.monitors.stations import read_stations
from pm25map.options import named, option, takes_options
from pm25map.raster.arrays import RasterLike
from pm25map.raster.dates import (
    Season,
    add_months,
    cadence,
    make_date,
    to_coordinate,
    usual_days,
)
from pm25map.record.land import cells_with_data, count_values, note_codes
from pm25map.record.places import cells_of
from pm25map.record.record import Record
from pm25map.report.summary import Column, Note, Summary, Table
from pm25map.units import in_micrograms

_MOST_ROWS = 200_000_000
_LONGEST_STEP = {"month": 31, "year": 366}  # days
_SUMMARIZED_ROWS = 25_000


@dataclass(frozen=True, kw_only=True)
class ExtractOptions(RegionOptions):
    points: Shapes | pd.DataFrame | None = option(
        None, "path", "Places, in place of regions: CSV, Excel or a vector file.", "FILE"
    )
    per: str = option("step", "name", "The period of each row.", choices=("step", "month", "year"))
    zero_cells: str | None = option(
        None,
        "name",
        "Whether cells that are zero at every step have no data, or clean air. By default the "
        "other cells' values decide, which takes two steps or more.",
        choices=("missing", "clean"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("polygons", "population"):
            if self.points is not None and getattr(self, name) is not None:
                raise InputError(f"{named(name)} is for regions: drop it, or {named('points')}.")


class _Periods(NamedTuple):
    times: np.ndarray
    """When each begins."""
    first_steps: np.ndarray
    step_shares: np.ndarray
    """The share of its period that each step stands for."""


def _periods(record: Record, per: str) -> _Periods:
    steps, dates = np.arange(len(record)), record.dates
    if per == "step":
        return _Periods(record.data["time"].values if dates else steps, steps, np.ones(len(steps)))
    if not dates or not 0 < usual_days(dates) <= _LONGEST_STEP[per]:
        raise InputError(
            f"{named('per', per)} needs two or more dated steps of a {per} or less: give such a "
            f"record, or use {named('per', 'step')}."
        )
    season = Season.of(record.data)
    if per == "month":
        months, beginnings = 1, [(date.year, date.month) for date in dates]
    else:
        months, beginnings = len(season.months), [(y, season.first) for y in season.years(dates)]
    distinct, first_steps, period = np.unique(
        beginnings, return_index=True, return_inverse=True, axis=0
    )
    starts = [make_date(*start, 1, calendar=dates[0].calendar) for start in distinct.tolist()]
    if months_per_step := {"monthly": 1, "annual": 12}.get(cadence(dates)):
        shares = np.full(len(starts), months_per_step / months)
    else:
        shares = usual_days(dates) / np.array([(add_months(s, months) - s).days for s in starts])
    return _Periods(to_coordinate(starts), first_steps, shares[period.ravel()])


class _Locations(NamedTuple):
    """The regions, or the places."""

    names: list[str]
    weights: sparse.csc_array
    """Shaped (locations, cells). A row sums to the share of its location that has values."""
    statuses: list[str]


def _regions(record: Record, options: ExtractOptions, with_values: np.ndarray) -> _Locations:
    weighing = Weighing(record.grid, with_values, with_values, population_of(options, record.grid))
    if options.polygons is None:
        areas = [weighing.whole()]
    else:
        areas = weighing.areas_in(features_of(options.polygons, record))
    weights = share_matrix(areas, with_values) * np.array([[area.covered] for area in areas])
    return _Locations([a.name for a in areas], weights.tocsc(), [a.status for a in areas])


def _place_cells(
    record: Record, options: ExtractOptions
) -> tuple[geopandas.GeoDataFrame, np.ndarray]:
    """The places, and for each the flat index of its cell or else -1."""
    places = read_stations(options.points, record.grid.wkt)
    x, y = (get(places.geometry.to_numpy()) for get in (shapely.get_x, shapely.get_y))
    cells = cells_of(record.grid, x, y, places.crs.to_wkt())
    if (cells < 0).all():
        raise InputError(
            f"No place lies on the grid ({record.grid}): check that their longitudes and latitudes "
            f"are not swapped, and any {named('bbox')}."
        )
    return places, cells


def _places(record: Record, options: ExtractOptions, with_values: np.ndarray) -> _Locations:
    places, cells = _place_cells(record, options)
    counted = (cells >= 0) & with_values.flat[cells]
    entries = np.ones(counted.sum()), (np.flatnonzero(counted), cells[counted])
    statuses = np.select(
        [counted, cells >= 0, places.count_coordinates() > 0],
        ["counted", "no cell with values", "outside the data"],
        "no coordinates",
    )
    weights = sparse.csc_array(entries, (len(cells), with_values.size))
    return _Locations(names_of(places, "Place"), weights, statuses.tolist())


def _check(record: Record, options: ExtractOptions) -> None:
    times = len(_periods(record, options.per).times)
    if options.points is None:
        population_of(options, record.grid)
        locations = len(features_of(options.polygons, record))
    else:
        locations = len(_place_cells(record, options)[0])
    if locations * times > _MOST_ROWS:
        raise InputError(
            f"The table would have {locations * times:,} rows, and the limit is {_MOST_ROWS:,}: "
            f"choose a longer period with {named('per')}, or a part with {named('time')}."
        )


def _sum_block(
    weights: sparse.csc_array, width: int, periods: _Periods, tile: Tile, values: np.ndarray
) -> Sample:
    """One block's part of the weighted sums, for the locations that touch it."""
    locations, weights, values = weights_in_block(weights, width, tile, values)
    known = np.isfinite(values)

    def summed(by_step: np.ndarray) -> np.ndarray:
        by_period = np.add.reduceat(by_step, periods.first_steps, axis=1, dtype=float)
        return (weights @ by_period).astype(np.float32)

    greatest = np.fmax.reduceat(values, periods.first_steps, axis=1)[weights.indices]
    return {
        "locations": locations,
        "sum": summed(np.where(known, values, 0)),
        "weight": summed(known),
        "covered": summed(known * periods.step_shares),
        "max": np.fmax.reduceat(greatest, weights.indptr[:-1], axis=0),
    }


def _locations(record: Record, options: ExtractOptions) -> _Locations:
    """The regions or the places, on the cells that have data."""
    counts, zeros = np.empty((2, *record.shape), int)
    record.fill(count_values, counts, zeros)
    note_codes(record.codes)
    locate = partial(_regions if options.points is None else _places, record, options)
    if options.zero_cells:
        return locate(counts > (zeros if options.zero_cells == "missing" else 0))
    if len(record) > 1:
        return locate(cells_with_data(counts, zeros))
    locations = locate(counts > 0)
    if doubtful := np.count_nonzero(np.diff(locations.weights.indptr)[zeros.ravel() > 0]):
        raise InputError(
            f"{doubtful:,} of the cells asked for are exactly zero, and one step cannot show if "
            f"that marks the sea or clean air: give {named('zero_cells', 'missing')} or "
            f"{named('zero_cells', 'clean')}."
        )
    return locations


def _compute(record: Record, options: ExtractOptions) -> Result:
    periods, of_regions = _periods(record, options.per), options.points is None
    names, weights, statuses = _locations(record, options)
    shape = len(names), len(periods.times)
    sums = {name: np.zeros(shape, np.float32) for name in ("sum", "weight", "covered")}
    greatest = np.full(shape, np.nan, np.float32)
    sum_block = partial(_sum_block, weights, record.shape[1], periods)
    for block in record.over_cells(sum_block, "Extracting"):
        locations = block.read("locations")
        greatest[locations] = np.fmax(greatest[locations], block.read("max"))
        for name, total in sums.items():
            total[locations] += block.read(name)

    def for_each_time(texts: list[str]) -> pd.Categorical:
        return pd.Categorical(texts, list(dict.fromkeys(texts))).repeat(shape[1])

    with np.errstate(invalid="ignore"):
        mean = sums.pop("sum") / sums.pop("weight")
    columns = {
        "region" if of_regions else "place": for_each_time(names),
        "time": np.tile(periods.times, shape[0]),
        "mean": mean.ravel(),
        "max": greatest.ravel(),
        "covered": sums["covered"].ravel().round(5).clip(max=1),
        "status": for_each_time(statuses),
        "units": for_each_time([spell_units(record.units)] * shape[0]),
    }
    table = pd.DataFrame(columns, copy=False)
    weighted_by = "area" if options.population is None else "population"
    settings = {"pm25map_kind": QUESTION.kind, "per": options.per, "units": record.units}
    settings |= {"weighted_by": weighted_by} if of_regions else {}
    reads = options.polygons, options.points, options.population
    table.attrs = attributes(f"Values of {record.name}", record, settings, *reads)
    return Result(table)


def _summarize(table: pd.DataFrame) -> Summary:
    """Each location over the whole record, from the highest mean down."""
    kind, factor = "region" if "region" in table else "place", in_micrograms(table.attrs["units"])
    units = shown_units(table.attrs["units"])
    figures = table[["max", "covered"]].assign(weighted=table["mean"] * table["covered"])
    whole = figures.groupby(table[kind], observed=True).agg(
        greatest=("max", "max"),
        covered=("covered", "mean"),
        weight=("covered", "sum"),
        weighted=("weighted", "sum"),
    )
    whole["mean"] = whole["weighted"] / whole["weight"]
    whole[["mean", "greatest"]] *= factor or 1
    counted = whole.dropna().sort_values("mean", ascending=False)
    columns = [
        Column(kind.capitalize()),
        Column("Mean", "number", units, form=".3g"),
        Column("Greatest value", "number", units, form=".4g"),
        Column("Covered", "share"),
    ]
    rows = [*counted[["mean", "greatest", "covered"]][:_SUMMARIZED_ROWS].itertuples(name=None)]
    title = f"The {len(rows):,} highest means" if len(rows) < len(counted) else "The whole record"
    parts: list[str | Table] = [
        f"The table has {len(table):,} rows: one for each {kind} and {table.attrs['per']}.",
        Table(title, columns, rows, terminal_rows=20, of_regions=kind == "region"),
    ]
    notes = []
    if kind == "region":
        notes.append(Note(f"Means are weighted by {table.attrs['weighted_by']}."))
    if lacking := len(whole) - len(counted):
        notes.append(Note(f"{lacking:,} of the {len(whole):,} {kind}s have no values."))
    return Summary(parts, notes=notes)


@dataclass(frozen=True, kw_only=True)
class _ExtractArguments(Run, ExtractOptions):
    pass


@takes_options(_ExtractArguments)
def extract(raster: RasterLike, options: _ExtractArguments) -> pd.DataFrame:
    """Give the values of each region or place, by step, month or year.

    A place gets the values of the cell that holds it. A region's cells count by their area within
    it, or by their people. All steps of a period count equally, and missing values are left out.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    {options}

    Returns
    -------
    DataFrame
        A row for each `region` or `place`, in the order given, and for each `time` at which a
        period begins. `mean` is in the data's `units`, and `max` is the greatest value of any one
        cell at any one step. `covered` is the share of the region and of the period that has
        values, and `status` says why a region or place has none.

    Examples
    --------
    >>> from shapely import box
    >>> yearly = pm25map.extract(raster, polygons=box(-133, 1, -132.5, 1.5), per="year")
    >>> len(yearly), list(yearly)
    (20, ['region', 'time', 'mean', 'max', 'covered', 'status', 'units'])
    """
    return answer(ANALYSIS, raster, options)


def _files(path: Path, _: ExtractOptions) -> list[Path]:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path} is no kind of table: end the name in .csv or .parquet.")
    return [path]


QUESTION = Question(
    "extract",
    __doc__,
    ExtractOptions,
    title="What are the values here?",
    output=Format("TABLE.csv", "A CSV file, or NAME.parquet.", _files),
    draws=False,
)
ANALYSIS = Analysis(QUESTION, extract, check=_check, compute=_compute, summarize=_summarize)
