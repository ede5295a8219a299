"""Monitors and their cells, on the same steps, in the same units and with the same gaps."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from pm25map.analyses.evaluate import FEWEST_SHARED, PREFIXED, EvaluationOptions
from pm25map.analyses.evaluate.steps import Pairing, shared_steps
from pm25map.errors import InputError, notice
from pm25map.io.descriptions import quantity_of
from pm25map.io.monitors.arrays import has_sites
from pm25map.io.monitors.inputs import open_monitors
from pm25map.io.raster import crs
from pm25map.io.raster.dates import Date, show, usual_days
from pm25map.io.raster.values import without_codes
from pm25map.options import named, naming_as
from pm25map.record.anomalies import curves_to_remove
from pm25map.record.land import count_codes, keep_sites, note_codes
from pm25map.record.options import AnomalyOptions, Preparation
from pm25map.record.places import cells_of
from pm25map.record.preparation import uniform_ranks
from pm25map.record.record import Record
from pm25map.record.timeline import Curves, Timeline, note_kept_season, with_defaults
from pm25map.units import MICROGRAMS, in_micrograms

_USUAL_STEPS = 24  # with fewer months, some would have no other year to depart from


@dataclass(frozen=True)
class Matched:
    values: np.ndarray
    """Shaped (2, sites, steps): the raster's, then the monitors'. So are the next two."""
    anomalies: np.ndarray
    """Departures from the curve of the mean, in the units of the values."""
    ranks: np.ndarray
    """As every other analysis takes them: of anomalies over the curve of their spread."""
    sites: xr.DataArray
    cells: np.ndarray
    dates: list[Date]
    units: str
    are_comparable: bool
    preparation: Preparation
    min_steps: int
    sites_left_out: dict[str, list[str]]
    left_out: dict[str, int]


def check(record: Record, options: EvaluationOptions) -> None:
    """Read the monitors, but not yet the raster."""
    _overlap(record, _monitors(record, options))


def match(record: Record, options: EvaluationOptions) -> Matched:
    monitors = _monitors(record, options)
    cells, dates, pairings = _overlap(record, monitors)
    values, thin = _values(record, monitors, cells, pairings, options.min_coverage)
    known = np.isfinite(values)
    both = known.all(axis=0)
    steps = both.any(axis=0)
    least = options.min_steps or max(min(_USUAL_STEPS, 3 * int(steps.sum()) // 4), FEWEST_SHARED)
    reasons = {
        "outside the raster": cells < 0,
        "in cells without values": ~known[0].any(axis=1),
        f"with under {least} shared steps": both.sum(axis=1) < least,
    }
    kept = ~np.any([*reasons.values()], axis=0)
    if not kept.any():
        raise InputError(
            f"No monitor shares {least} steps with its cell; the most is {both.sum(axis=1).max()}: "
            f"give longer records, or lower {named('min_steps')} or {named('min_coverage')}."
        )
    steps = both[kept].any(axis=0)
    dates, values = [*compress(dates, steps)], np.where(both, values, np.nan)[..., steps]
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
    left_out = {
        "of the monitors' steps that the raster lacks": int((pairings[1].shared < 0).sum()),
        f"means that have under {options.min_coverage:.0%} of their steps": int(thin[kept].sum()),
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
        least,
        sites_left_out,
        left_out,
    )


def _monitors(record: Record, options: EvaluationOptions) -> Record:
    if has_sites(options.monitors):
        for name, value in _reading(options).items():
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


def _reading(options: EvaluationOptions) -> dict[str, Any]:
    """The options that only `open_monitors` uses, by its names."""
    same = "sites", "timezone", "column", "time_marks", "valid_flags", "encoding", "keep_faults"
    names = {name: name for name in same} | PREFIXED
    return {name: getattr(options, option) for name, option in names.items()}


def _read(_: Record, options: EvaluationOptions) -> Record:
    with naming_as(PREFIXED):
        return Record(
            open_monitors(options.monitors, min_coverage=options.min_coverage, **_reading(options))
        )


def _overlap(record: Record, monitors: Record) -> tuple[np.ndarray, list[Date], list[Pairing]]:
    """Each site's cell or -1, and the shared steps."""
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
        spans = [f"{show(own[0])} to {show(own[-1])}" for own in (record.dates, monitors.dates)]
        raise InputError(
            f"The raster ({spans[0]}) and the monitors ({spans[1]}) share {len(dates)} steps: "
            f"give records that share {FEWEST_SHARED} or more."
        )
    return cells, dates, pairings


def _values(
    record: Record, monitors: Record, cells: np.ndarray, pairings: list[Pairing], coverage: float
) -> tuple[np.ndarray, np.ndarray]:
    """On the shared steps, and where either mean had too few values. Only the monitors' cells
    are held in memory."""
    inside, steps = cells >= 0, [np.flatnonzero(pairing.shared >= 0) for pairing in pairings]
    places = (xr.Variable("site", own) for own in np.divmod(cells[inside], record.shape[1]))
    raster = np.full((len(cells), len(steps[0])), np.nan)
    raster[inside] = record.data[steps[0]].variable[:, *places].values.T
    raster *= _factor(record, monitors) or 1
    sides = raster, monitors.load()[steps[1]].T.astype(float)
    if record.dates and usual_days(record.dates) < 1:
        notice(
            "The raster's steps are shorter than a day, and are matched to the monitors' by the "
            "clock as written: check that both keep the same time zone."
        )
    clean = [*map(without_codes, sides)]
    note_codes(sum(own.sum() for own in map(count_codes, sides, clean)))
    means, thin = zip(*map(Pairing.average, pairings, clean, [coverage] * 2), strict=True)
    return np.array(means), np.any(thin, axis=0)


def _factor(record: Record, monitors: Record) -> float | None:
    """From the raster's units to the monitors'. Monitors that state none are taken as ug/m3."""
    ours, theirs = in_micrograms(record.units), in_micrograms(monitors.units or "ug/m3")
    if ours and theirs:
        return ours / theirs
    return 1.0 if record.units in (monitors.units, "") else None


def _are_comparable(record: Record, monitors: Record) -> bool:
    """Whether the two have the same quantity in the same units. Correlations need neither."""
    ours, theirs = (quantity_of(side.data.name, side.data.attrs) for side in (record, monitors))
    if {ours, theirs} == {"PM2.5", "PM10"}:
        cause = f"holds {ours} and the monitors {theirs}"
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
    return np.array([own - mean.fit(np.nan_to_num(own), np.isfinite(own)) for own in values])
