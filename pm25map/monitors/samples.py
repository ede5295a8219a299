"""Turn each instrument's rows into distinct samples, each with a local start and a length."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from pm25map.errors import InputError, notice
from pm25map.monitors import faults
from pm25map.monitors.measurements import Measurements, Rows
from pm25map.monitors.options import MonitorSelection
from pm25map.monitors.times import zone_named
from pm25map.options import named
from pm25map.raster.dates import DAY, HOUR, duration

_SHORTEST_DAY, _LONGEST_DAY = 18 * HOUR, 36 * HOUR  # what still counts as a daily sample
_STEP_WINDOW = 97  # gaps in the running median that gives the step, so 49 in a row change it


class Instrument(NamedTuple):
    site: int
    is_reference: bool
    """Whether US law counts it."""
    name: str


class Samples(NamedTuple):
    """One instrument's measurements, in order of time. Times and lengths are in seconds."""

    starts: np.ndarray
    """Since 1970 in local time. Each lies in the hour or the day to which its sample belongs."""
    lengths: np.ndarray
    measured: np.ndarray
    """How much of its length each sample was measured for."""
    values: np.ndarray


class _Stated(NamedTuple):
    """What the descriptions of rows say, as numbers. Times are in seconds."""

    length: np.ndarray
    offset: np.ndarray
    """How far the clock is ahead of UTC."""
    ahead: np.ndarray
    """How far local time is ahead of that clock."""
    factor: np.ndarray
    """Converts values to the record's units. NaN marks invalid values."""
    share: np.ndarray
    """The part of the sample's length that was measured."""


def take(arrays: Any, index: np.ndarray) -> Any:
    """The same entries of each array in a named tuple."""
    return arrays._make(array[index] for array in arrays)


def samples_of(
    measurements: Measurements, rows: Rows, longitudes: pd.Series
) -> Iterator[tuple[Instrument, Samples]]:
    """The samples of each series. One instrument may have several, such as its days and its hours.

    Samples that are left out stay as NaN, so that they still count for the record's dates.
    """
    options = measurements.options
    notes = measurements.notes
    instruments = [*map(_instrument, rows.descriptions.itertuples())]
    numeric = _as_numbers(rows.descriptions)
    series = _series(rows, instruments, numeric.length >= DAY)
    gaps = (np.diff(np.unique(rows.stamps.seconds[rows.time[indices]])) for indices in series)
    least_gap = min((gap.min() for gap in gaps if len(gap)), default=DAY)
    firsts = np.array([*rows.files])
    conventions = _conventions(rows, options)
    for indices in (at.astype(int) for at in series):
        described = rows.description[indices].astype(int)
        instrument = instruments[described[0]]
        stated = take(numeric, described)
        in_files = conventions[:, np.searchsorted(firsts, indices, "right") - 1]
        lon = longitudes.iloc[instrument.site]
        starts, lengths = _timed(rows, indices, stated, in_files, least_gap, lon, options)
        values = np.where(np.isfinite(stated.factor), rows.value[indices], np.nan)
        notes[faults.CODES] += int((is_code := faults.usual_codes(values)).sum())
        values = np.where(is_code, np.nan, values * stated.factor).astype("f4")
        order = np.argsort(starts, kind="stable")
        samples = take(Samples(starts, lengths, lengths * stated.share, values), order)
        _drop_copies(samples, rows, indices[order], longitudes.index[instrument.site], measurements)
        if not options.keep_faults:
            faults.drop_codes_and_runs(samples.values, samples.starts, samples.lengths, notes)
        yield instrument, samples


def _instrument(description: Any) -> Instrument:
    code = " 88502" if "88502" in description.pollutant else ""
    is_airnow = "airnow" in (description.source + description.layout.name).lower()
    return Instrument(description.column, not (code or is_airnow), description.instrument + code)


def _as_numbers(table: pd.DataFrame) -> _Stated:
    lengths, offsets = zip(*((n.length, n.utc_offset) for n in table["layout"]), strict=True)
    length = np.fmax(table["duration"].map(_seconds_in), lengths)
    offset = np.where(table["clock_zone"] == "UTC", 0, offsets)
    ahead = HOUR * pd.to_numeric(table["zone"], "coerce").fillna(0)
    return _Stated(*np.array([length, offset, ahead, table["factor"], table["share"]], "f4"))


def _series(rows: Rows, instruments: list[Instrument], is_daily: np.ndarray) -> list[np.ndarray]:
    """The indices of the rows in each series, with each instrument's preferred series first.

    Longer samples are preferred. The EPA also lists a day again for each method, and with its
    exceptional events "Included" as well as with "None".
    """
    table = rows.descriptions
    forms = pd.DataFrame(instruments)
    forms["longest_first"] = -table["duration"].map(_seconds_in).fillna(0)
    forms["variant"] = (table["events"] + table["method"]).where(is_daily, "")
    numbers = (forms.groupby([*forms]).ngroup() + 1).where(forms["site"] >= 0, 0).to_numpy()
    numbers = numbers.astype(np.min_scalar_type(numbers.max()))[rows.description]
    numbers *= np.isfinite(rows.stamps.seconds)[rows.time]  # 0 is for rows that are not used
    order = np.argsort(numbers, kind="stable").astype(np.min_scalar_type(len(numbers)))
    return [at for at in np.split(order, np.bincount(numbers).cumsum())[1:] if len(at)]


def _conventions(rows: Rows, options: MonitorSelection) -> np.ndarray:
    """For each file, whether it has dates without clocks, and whether its times mark ends."""
    conventions = []
    any_hour_24 = (rows.stamps.clock == DAY).any()
    for first, times in zip(rows.files, np.split(rows.time, [*rows.files][1:]), strict=True):
        seconds, clock, *_ = take(rows.stamps, pd.unique(times))
        earliest, latest = np.fmin.reduce(seconds), np.fmax.reduce(seconds)
        marks = options.time_marks or rows.descriptions["time_marks"].iat[rows.description[first]]
        if (clock == DAY).any() or (not marks and any_hour_24 and (clock != 0).all()):
            marks = "end"
        elif not marks and earliest % DAY == HOUR and latest % DAY == 0:
            raise InputError(
                f"The hours of {rows.files[first]} run from 01:00 to 00:00, so each time may mark "
                f"the end of its hour: give {named('time_marks', 'end')} if it does, or else "
                f"{named('time_marks', 'start')}."
            )
        conventions.append((np.isnan(clock).all() and earliest < latest, marks == "end"))
    return np.array(conventions).T


def _timed(
    rows: Rows,
    indices: np.ndarray,
    stated: _Stated,
    conventions: np.ndarray,
    least_gap: float,
    lon: float,
    options: MonitorSelection,
) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of one series' rows. Days and months follow the calendar."""
    seconds, clock, offset, lengths = take(rows.stamps, rows.time[indices].astype(int))
    is_date, ending = conventions
    has_end = np.isfinite(lengths)
    lengths = np.where(has_end, lengths, stated.length)
    lengths[is_date & (lengths < DAY)] = DAY
    for unknown, gap in ((is_date, max(least_gap, DAY)), (~is_date, least_gap)):
        if (unknown := unknown & np.isnan(lengths)).any():
            has_value = np.isfinite(rows.value[indices[unknown]])
            lengths[unknown] = _lengths_from_spacing(seconds[unknown], has_value, ending.any(), gap)
    lengths[(lengths >= _SHORTEST_DAY) & (lengths <= _LONGEST_DAY)] = DAY
    is_short = lengths < DAY

    offset = np.where(np.isnan(offset) & ~is_date, stated.offset, offset)
    seconds = _local(seconds + stated.ahead, offset + stated.ahead, is_short, lon, options)
    # A date without a time means that day, unless the user says that daily rows mark their end.
    dates_end = options.time_marks == "end" and least_gap >= _SHORTEST_DAY
    ending = ending & ~has_end & (is_short | np.isfinite(clock) | dates_end)
    seconds[ending] -= lengths[ending].clip(max=HOUR) / 2  # into the hour that holds most of it
    seconds[has_end & ~is_short] += DAY / 2 - 1  # into the day that holds most of the sample
    starts = seconds.astype(int)
    starts -= starts % np.select([~is_short, stated.length == HOUR], [DAY, HOUR], 1)
    for unit, shortest in (("M", 28 * DAY), ("Y", 365 * DAY)):
        is_period = ~has_end & (lengths >= shortest)
        starts[is_period] = starts[is_period].astype("M8[s]").astype(f"M8[{unit}]").astype("M8[s]")
    return starts, lengths


def _seconds_in(text: str) -> float:
    """The length that a text such as "24-HR BLK AVG", "1 Hr" or "day" begins with, or NaN."""
    match = re.match(r"\d*[ -]*[A-Za-z]+", text)
    length = duration(match[0]) if match else None
    return length[1] if length and length[1] else np.nan


def _lengths_from_spacing(
    seconds: np.ndarray, has_value: np.ndarray, ending: bool, least_gap: float
) -> np.ndarray:
    """The lengths of samples that state none, from the gaps between them.

    `least_gap` is the shortest gap of any instrument. If that is under a day, samples count as
    daily only where three in a row are each alone in their day, and lie at midnight or at the only
    time of day that the instrument uses.
    """
    times, places = np.unique(seconds, return_inverse=True)
    gaps = np.diff(times)
    dates = times.astype("M8[s]")
    step = gaps.min(initial=np.inf)
    is_monthly = len(gaps) > 1 and step > DAY and (dates == dates.astype("M8[M]")).all()
    if (spacing := step if is_monthly else least_gap) >= 28 * DAY:
        periods = dates.astype("M8[Y]" if spacing >= 365 * DAY else "M8[M]")
        return ((periods + 1).astype("M8[s]") - periods).astype(float)[places]
    if least_gap >= _SHORTEST_DAY:
        return np.full(len(seconds), DAY)
    if step < HOUR:
        gaps = np.append(gaps[0], gaps) if ending else np.append(gaps, gaps[-1])
        lengths = np.minimum(gaps, ndimage.median_filter(gaps, _STEP_WINDOW)).clip(max=HOUR)
    else:
        is_regular = len(gaps) > 2 and step < _SHORTEST_DAY and np.median(gaps) == step
        lengths = np.full(len(times), step if is_regular else HOUR, float)
    filled = np.flatnonzero(np.bincount(places, has_value))
    is_apart = np.diff(times[filled], prepend=-np.inf, append=np.inf) >= _SHORTEST_DAY
    clock = times[filled] % DAY
    only_clock = times[0] % DAY if step >= _SHORTEST_DAY else 0
    is_daily = is_apart[1:] & is_apart[:-1] & (((clock + 60) % DAY <= 60) | (clock == only_clock))
    if is_daily.any():
        lengths[filled[ndimage.binary_opening(is_daily, np.ones(3))]] = DAY
    return lengths[places]


def _local(
    seconds: np.ndarray,
    offset: np.ndarray,
    is_short: np.ndarray,
    lon: float,
    options: MonitorSelection,
) -> np.ndarray:
    """Convert times to the zone that defines a day.

    A daily mean that is stamped 00:00 or 23:59 keeps its date in any zone. One that is stamped in
    UTC, near the site's own midnight, belongs to the day that starts then.
    """
    if np.isnan(offset).all() and not options.timezone:
        return seconds
    clock = seconds % DAY
    movable = np.isfinite(offset) & (is_short | ((clock + 60) % DAY > 60))
    if options.timezone or options.step == "hour":
        moments = pd.to_datetime((seconds - offset)[movable].astype(int), unit="s", utc=True)
        local = moments.tz_convert(zone_named(options.timezone or "UTC")).tz_localize(None)
        seconds[movable] = local.as_unit("s").astype("i8")
        if options.timezone and (is_short & ~movable).any():
            notice(f"Times that name no zone are taken to be in {options.timezone} already.")
    elif (in_utc := movable & (offset == 0)).any():
        hours_ahead = ((lon + 180) % 360 - 180) / 15
        midnight = ((seconds + hours_ahead * HOUR) / DAY).round() * DAY
        is_near = (abs(seconds + hours_ahead * HOUR - midnight) < 3.5 * HOUR) & (clock != DAY / 2)
        seconds = np.where(in_utc & ~is_short & is_near, midnight, seconds)
        if (in_utc & is_short).any() and abs(hours_ahead) > 0.5:
            notice(f"Days run from midnight UTC: for local days give {named('timezone')}.")
    return seconds


def _drop_copies(
    samples: Samples, rows: Rows, indices: np.ndarray, site: str, measurements: Measurements
) -> None:
    """Drop the copies of a sample, and refuse different values for it.

    Only the hour in which clocks change, on a Sunday night in spring or autumn, may come twice.
    """
    if np.diff(samples.starts).all():
        return
    table = pd.DataFrame({"start": samples.starts, "short": samples.lengths < DAY})
    mantissa, exponent = np.frexp(samples.values.astype(float))
    table["value"] = np.ldexp(mantissa.round(5), exponent)  # converting units may have rounded it
    is_copy = table.duplicated().to_numpy() & np.isfinite(samples.values)
    measurements.notes["copies of a row count once"] += int(is_copy.sum())
    samples.values[is_copy] = np.nan
    table = table[np.isfinite(samples.values)]
    repeat = table.groupby(["start", "short"]).cumcount()
    night = pd.to_datetime(table["start"] + HOUR, unit="s").dt
    is_sunday_night = (night.day_of_week == 6) & (night.hour < 5)
    clocks_change = is_sunday_night & night.month.isin([3, 4, 9, 10, 11])
    if not (conflicts := table[repeat > (clocks_change & table["short"])]).empty:
        start, short = conflicts.iloc[0, :2]
        both = indices[table.index[(table["start"] == start) & (table["short"] == short)][:2]]
        values = " and ".join(f"{rows.value[row]:g} in {rows.file_of(row)}" for row in both)
        time = pd.Timestamp(rows.stamps.seconds[rows.time[both[0]]], unit="s")
        unused = [*measurements.layouts.values()][-1].partition("not used: ")[2] or "none is left"
        raise InputError(
            f"The site {site!r} has different values for {time:%F %R}, "
            f"{values}: keep one, or name the column that tells such rows apart ({unused}) with "
            f"{named('column', 'ROLE=HEADING')}, as a site, pollutant, instrument, time or clock."
        )
    measurements.notes["times come twice as clocks change, and both count"] += int(repeat.sum())
