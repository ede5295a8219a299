"""Bring monitors and their cells to the same steps, the same units and the same gaps."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pm25map.analyses.evaluate import FEWEST_SHARED, PREFIXED, EvaluationOptions
from pm25map.engine.plan import Sample, Tile
from pm25map.errors import InputError, notice
from pm25map.io.descriptions import quantity_of
from pm25map.monitors.arrays import has_sites
from pm25map.monitors.inputs import open_monitors
from pm25map.options import named, naming_as
from pm25map.raster import crs
from pm25map.raster.dates import Date, cadence, fields, show, usual_days
from pm25map.raster.values import without_codes
from pm25map.record.anomalies import curves_to_remove
from pm25map.record.land import count_codes, keep_sites, note_codes
from pm25map.record.options import AnomalyOptions, Preparation
from pm25map.record.places import cells_of
from pm25map.record.preparation import uniform_ranks
from pm25map.record.record import Record
from pm25map.record.timeline import Curves, Timeline, note_kept_season, with_defaults
from pm25map.units import MICROGRAMS, in_micrograms

_USUAL_STEPS = 24  # with fewer months, some would have no other year to depart from
_DATE_FIELDS = {"annual": 1, "monthly": 2, "daily": 3}  # how many of (year, month, day) are used
_EPOCH = Date(1970, 1, 1, calendar="proleptic_gregorian")


class Pairing(NamedTuple):
    """How the steps of one record are averaged into the shared steps."""

    shared: np.ndarray
    """For each of the record's steps, the index of its shared step, or -1."""
    capacity: np.ndarray
    """For each shared step, how many of the record's steps it would hold without gaps."""

    def average(self, values: np.ndarray, min_coverage: float) -> dict[str, np.ndarray]:
        """`values` are shaped (sites, steps), without the steps that are not shared.

        It gives the "means" (sites, shared steps), where those are missing because they had
        "too_few" values, and how many "codes" for a missing value each site had.
        """
        clean = without_codes(values)
        known, shared = np.isfinite(clean), self.shared[self.shared >= 0]
        totals, counts = (
            np.array([np.bincount(shared, series, len(self.capacity)) for series in terms])
            for terms in (np.where(known, clean, 0), known)
        )
        enough = (counts > 0) & (counts >= min_coverage * self.capacity - 1e-9)
        return {
            "means": np.where(enough, totals / counts.clip(1), np.nan),
            "too_few": (counts > 0) & ~enough,
            "codes": count_codes(values, clean),
        }


@dataclass(frozen=True)
class Matched:
    """The sites that can be compared, on the steps that they share with the raster."""

    values: np.ndarray
    """Shaped (2, sites, steps), with the raster's values first. So are the next two arrays."""
    anomalies: np.ndarray
    """Departures from the seasonal and trend curve, in the units of the values."""
    ranks: np.ndarray
    """Ranks of the standardized anomalies, as in every other analysis."""
    sites: xr.DataArray
    cells: np.ndarray
    dates: list[Date]
    units: str
    are_comparable: bool
    preparation: Preparation
    min_steps: int
    sites_left_out: dict[str, list[str]]
    left_out: dict[str, int]


def check_overlap(record: Record, options: EvaluationOptions) -> None:
    """Refuse records that share no place or too few steps, without reading the raster."""
    _overlap(record, _monitors(record, options))


def match(record: Record, options: EvaluationOptions) -> Matched:
    monitors = _monitors(record, options)
    cells, dates, pairings = _overlap(record, monitors)
    values, too_few = _values(record, monitors, cells, pairings, options.min_coverage)
    known = np.isfinite(values)
    both = known.all(axis=0)
    three_quarters = 3 * int(both.any(axis=0).sum()) // 4
    min_steps = options.min_steps or max(min(_USUAL_STEPS, three_quarters), FEWEST_SHARED)
    reasons = {
        "outside the raster": cells < 0,
        "in cells without values": ~known[0].any(axis=1),
        f"with under {min_steps} shared steps": both.sum(axis=1) < min_steps,
    }
    kept = ~np.any([*reasons.values()], axis=0)
    if not kept.any():
        raise InputError(
            f"No monitor shares {min_steps} steps with its cell; the most is "
            f"{both.sum(axis=1).max()}: give longer records, or lower {named('min_steps')} or "
            f"{named('min_coverage')}."
        )
    steps = both[kept].any(axis=0)
    dates = [*compress(dates, steps)]
    values = np.where(both, values, np.nan)[..., steps]
    values[:, ~kept] = np.nan
    timeline = Timeline.of_dates(dates)
    preparation = _preparation(options, timeline)
    ranks = uniform_ranks(values, preparation, timeline).u
    reasons["that hardly vary, or whose cells do not"] = np.isnan(ranks).all(axis=2).any(axis=0)
    kept, sites_left_out = keep_sites(monitors.data["site"].values, reasons)
    if not kept.any():
        raise InputError(
            f"No site and its cell both have an anomaly above their {options.tau:g} quantile: "
            f"give longer records that vary, or a lower {named('tau')}."
        )
    sparse_means = int(too_few[kept].sum())
    left_out = {
        "of the monitors' steps that the raster lacks": int((pairings[1].shared < 0).sum()),
        f"means that have under {options.min_coverage:.0%} of their steps": sparse_means,
        "values of monitors whose cells lack that step": int((known[1] & ~known[0])[kept].sum()),
    }
    return Matched(
        values[:, kept],
        _departures(values[:, kept], preparation, timeline),
        ranks[:, kept],
        monitors.data[:, kept],
        cells[kept],
        dates,
        monitors.units or (MICROGRAMS if in_micrograms(record.units) else record.units),
        _are_comparable(record, monitors),
        preparation,
        min_steps,
        sites_left_out,
        left_out,
    )


def _monitors(record: Record, options: EvaluationOptions) -> Record:
    if has_sites(options.monitors):
        for name, value in _reading_options(options).items():
            if not (value is None or value is False):
                raise InputError(
                    f"These monitors are open already: give {named(name)} to `open_monitors`."
                )
        return Record.of(options.monitors)
    if isinstance(options.monitors, xr.DataArray | xr.Dataset):
        raise InputError(
            f"{named('monitors')} has no dimension site: give the raster first, and then monitors."
        )
    return record.once(_read, options)


def _reading_options(options: EvaluationOptions) -> dict[str, Any]:
    """The options that are passed on to `open_monitors`, under their names there."""
    same = "sites", "timezone", "column", "time_marks", "valid_flags", "encoding", "keep_faults"
    names = {name: name for name in same} | PREFIXED
    return {name: getattr(options, option) for name, option in names.items()}


def _read(_: Record, options: EvaluationOptions) -> Record:
    with naming_as(PREFIXED):
        reading = _reading_options(options)
        return Record(open_monitors(options.monitors, min_coverage=options.min_coverage, **reading))


def _overlap(record: Record, monitors: Record) -> tuple[np.ndarray, list[Date], list[Pairing]]:
    """The flat index of each site's cell, or -1 outside the raster, and the shared steps."""
    if not (record.dates and monitors.dates):
        raise InputError(
            f"The raster has no dates: give them, as in {named('dates', '2010-01', '1month')}."
        )
    lon, lat = (monitors.data[name].values for name in ("lon", "lat"))
    cells = cells_of(record.grid, lon, lat, crs.WGS84)
    if (cells < 0).all():
        raise InputError(
            f"No monitor lies in the raster ({record.grid}): they are at longitudes {lon.min():g} "
            f"to {lon.max():g} and latitudes {lat.min():g} to {lat.max():g}. Choose another area."
        )
    dates: list[Date] = []
    if min(len(record), len(monitors)) > 1:
        dates, pairings = shared_steps(record.dates, monitors.dates)
    if len(dates) < FEWEST_SHARED:
        spans = [f"{show(side[0])} to {show(side[-1])}" for side in (record.dates, monitors.dates)]
        raise InputError(
            f"The raster ({spans[0]}) and the monitors ({spans[1]}) share {len(dates)} steps: "
            f"give records that share {FEWEST_SHARED} or more."
        )
    return cells, dates, pairings


def shared_steps(*records: Sequence[Date]) -> tuple[list[Date], list[Pairing]]:
    """The steps that two records share, which are steps of the coarser one.

    Days, months and years are those of the calendar, wherever in them a step's date lies. A step of
    any other length starts at its date.
    """
    coarse = max(records, key=usual_days)
    indices = [_coarse_steps(dates, coarse) for dates in records]
    both = np.setdiff1d(np.intersect1d(indices[0], indices[1]), [-1])
    shared_dates = [coarse[index] for index in both]
    pairings = []
    for dates, index in zip(records, indices, strict=True):
        shared = np.where(np.isin(index, both), np.searchsorted(both, index), -1)
        pairings.append(Pairing(shared, _capacity(shared_dates, coarse, dates)))
    return shared_dates, pairings


def _coarse_steps(dates: Sequence[Date], coarse: Sequence[Date]) -> np.ndarray:
    """The index of the coarse step that holds each date, or -1."""
    if count := _DATE_FIELDS.get(cadence(coarse)):
        index_of = {fields(date)[:count]: index for index, date in enumerate(coarse)}
        return np.array([index_of.get(fields(date)[:count], -1) for date in dates])
    starts, times = _seconds(coarse), _seconds(dates)
    index = np.searchsorted(starts, times, side="right") - 1
    return np.where(times - starts[index] < round(86400 * usual_days(coarse)), index, -1)


def _seconds(dates: Sequence[Date]) -> np.ndarray:
    """Seconds since an epoch, reading the dates of any calendar as Gregorian ones."""
    months = (_EPOCH.replace(year=date.year, month=date.month) - _EPOCH for date in dates)
    within = (timedelta(d.day, 3600 * d.hour + 60 * d.minute + d.second) for d in dates)
    return np.array([(a + b).total_seconds() for a, b in zip(months, within, strict=True)])


def _capacity(shared: Sequence[Date], coarse: Sequence[Date], fine: Sequence[Date]) -> np.ndarray:
    """How many fine steps fit into each shared one."""
    if cadence(fine) == cadence(coarse):
        return np.ones(len(shared))
    if cadence(coarse) == "monthly":
        return np.array([date.daysinmonth for date in shared]) // usual_days(fine)
    steps = 12 if cadence(fine) == "monthly" else round(usual_days(coarse) / usual_days(fine))
    return np.full(len(shared), steps)


def _values(
    record: Record, monitors: Record, cells: np.ndarray, pairings: list[Pairing], coverage: float
) -> tuple[np.ndarray, np.ndarray]:
    """Both sides' means on the shared steps, and where either mean had too few values."""
    if record.dates and usual_days(record.dates) < 1:
        notice(
            "The raster's steps are shorter than a day, and are matched to the monitors' by the "
            "clock as written: check that both keep the same time zone."
        )
    measured = pairings[1].average(monitors.load()[pairings[1].shared >= 0].T, coverage)
    product = {name: np.zeros_like(array) for name, array in measured.items()}
    product["means"][:] = np.nan
    inside = np.flatnonzero(cells >= 0)
    series = _cells_in_a_row(record[pairings[0].shared >= 0], cells[inside])
    average = partial(_average_block, pairings[0], coverage)
    # The engine is called directly, because `Pairing.average` takes out the codes of both sides.
    for block in record.engine.over_cells(series, average, "Reading the monitors' cells"):
        for name, array in product.items():
            array[inside[block.cells[1]]] = block.read(name)
    note_codes(product["codes"].sum() + measured["codes"].sum())
    means = np.array([product["means"] * (_factor(record, monitors) or 1), measured["means"]])
    return means, product["too_few"] | measured["too_few"]


def _cells_in_a_row(record: Record, cells: np.ndarray) -> xr.DataArray:
    """Only these cells, as a lazy raster of one row, so that the engine keeps no other cell."""
    rows, columns = (xr.Variable("lon", index) for index in np.divmod(cells, record.shape[1]))
    values = record.data.variable[:, rows, columns].data[:, None]
    shape = {"lat": 1, "lon": len(cells)}
    axes = {name: (name, np.arange(size), {"step": 1}) for name, size in shape.items()}
    return xr.DataArray(values, axes, ("time", *shape))


def _average_block(pairing: Pairing, min_coverage: float, _: Tile, values: np.ndarray) -> Sample:
    return pairing.average(values[0], min_coverage)


def _factor(record: Record, monitors: Record) -> float | None:
    """Converts the raster's units to the monitors', which are ug/m3 if they state none."""
    source, target = in_micrograms(record.units), in_micrograms(monitors.units or "ug/m3")
    if source and target:
        return source / target
    return 1.0 if record.units in (monitors.units, "") else None


def _are_comparable(record: Record, monitors: Record) -> bool:
    """Whether the two have the same quantity in the same units. Correlations need neither."""
    gridded = quantity_of(record.data.name, record.data.attrs)
    measured = quantity_of(monitors.data.name, monitors.data.attrs)
    if {gridded, measured} == {"PM2.5", "PM10"}:
        cause = f"holds {gridded} and the monitors {measured}"
    elif _factor(record, monitors) is None:
        cause = f"is in {record.units!r} and the monitors in {monitors.units or 'no unit'!r}"
    else:
        return True
    notice(f"The raster {cause}, so there is no bias and no ratio of spreads.")
    return False


def _preparation(options: EvaluationOptions, timeline: Timeline) -> Preparation:
    switches: dict[str, Any] = {"deseasonalize": options.deseasonalize, "detrend": options.detrend}
    asked = AnomalyOptions(**switches, tau=options.tau, max_missing=1.0)
    preparation = with_defaults(asked, timeline).preparation
    timeline.check(preparation)
    note_kept_season(asked, timeline)
    return preparation


def _departures(values: np.ndarray, preparation: Preparation, timeline: Timeline) -> np.ndarray:
    curves = curves_to_remove(preparation, timeline)
    mean = curves[0] if curves else Curves(np.empty((values.shape[-1], 0)))
    return np.array([side - mean.fit(np.nan_to_num(side), np.isfinite(side)) for side in values])
