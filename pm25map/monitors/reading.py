"""Open users' tables as one clean array of monitors."""

import json
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pm25map.errors import InputError, listing, notice
from pm25map.io.files import Traced
from pm25map.monitors import faults
from pm25map.monitors.arrays import label_monitors
from pm25map.monitors.averaging import Averaging
from pm25map.monitors.layouts import PM25, pollutant_of
from pm25map.monitors.measurements import Measurements, validate
from pm25map.monitors.options import MonitorSelection
from pm25map.monitors.samples import samples_of
from pm25map.monitors.stations import StationList, in_box, sites_of
from pm25map.monitors.tables import of_frame, of_netcdf, reading, tables_in
from pm25map.monitors.times import zone_named
from pm25map.options import named
from pm25map.raster.dates import dates_of, keep_season, within
from pm25map.raster.location import describe, format_of
from pm25map.raster.selection import ends_of


def read_monitors(
    source: list[Path] | pd.DataFrame, options: MonitorSelection, need_places: bool
) -> xr.DataArray:
    """Read tables into the clean form. Unless `need_places`, the sites may lack coordinates."""
    zone_named(options.timezone or "UTC")  # refuses an unknown zone before the long work
    stations = None if options.sites is None else StationList(options.sites)
    paths = [] if isinstance(source, pd.DataFrame) else source
    if isinstance(options.sites, str | os.PathLike):  # the list may lie in the same folder
        listed = Path(options.sites).expanduser()
        paths = [path for path in paths if not path.samefile(listed)] or paths
    inputs = describe(paths) or "a table"
    measurements = _measure(paths or source, options, stations.likely_ids() if stations else set())
    if not measurements.count:
        raise InputError(f"There are no dated rows in {inputs}: check the download.")
    rows = measurements.gathered(inputs)
    notes = measurements.notes
    var = measurements.options.var
    counts = np.bincount(rows.description[np.isfinite(rows.value)], None, len(rows.descriptions))
    units = validate(rows.descriptions, counts.copy(), measurements.options, notes)
    sites = sites_of(rows.descriptions, counts, stations, measurements.has_site_column, notes)
    if measurements.has_site_column and not (paths and format_of(paths[0])):
        sites = sites.sort_index()  # columns of sites, and a NetCDF file's sites, keep their order
    sites = in_box(sites, options.bbox)
    rows.descriptions["column"] = sites.index.get_indexer(rows.descriptions["site"])
    if need_places and sites["lon"].isna().any():
        remedy = f"give a list of stations with {named('sites')}"
        remedy = "give these ids a column in the list of stations" if stations else remedy
        ids = listing(map(repr, sites.index), 3)
        raise InputError(f"The sites {ids} have no coordinates: {remedy}.")
    samples = samples_of(measurements, rows, sites["lon"])
    dates, arrays = Averaging(sites, options, notes).of(samples)
    values = arrays.pop("values")
    report, faults_left_out = _report(notes)
    if not np.isfinite(values).any():
        raise InputError(f"No value is left in {inputs} ({report or 'all blank'}): check them.")
    if report:
        notice(f"In {inputs}, {report}.")
    given = {key: value for key, value in vars(options).items() if key != "sites"}
    attrs = {
        "inputs": Traced(inputs, paths, options.sites),
        "units": units,
        "layout": "\n".join([*measurements.layouts.values()][:5]),
        "comment": report,
        "faults_left_out": faults_left_out,
        "selection": json.dumps({k: v for k, v in given.items() if v is not None}, default=str),
    }
    attrs = {key: text for key, text in attrs.items() if text}
    is_named = var or rows.descriptions["pollutant"].any()
    name = pollutant_of(var or PM25) if is_named else "concentration"
    if sites["lon"].isna().any():
        return xr.DataArray(values, {"time": dates, "site": [*sites.index]}, None, name, attrs)
    monitors = label_monitors(values, dates, sites.reset_index(), name, attrs, arrays)
    if options.time is not None:
        monitors = monitors[within(dates_of(monitors) or [], ends_of(options.time))]
    return keep_season(monitors, options.season)


def _report(notes: Counter[str]) -> tuple[str, str]:
    """Two texts: all that was left out or changed, and the faults alone."""
    counted = {what: f"{count:,} {what}" for what, count in notes.items() if count}
    faulty = ", ".join(counted.pop(kind) for kind in faults.KINDS if kind in counted)
    counted |= {"faults": f"left out as faults: {faulty}"} if faulty else {}
    return "; ".join(counted.values()), faulty


def _measure(
    source: list[Path] | pd.DataFrame, options: MonitorSelection, listed: set[str]
) -> Measurements:
    """Read all tables. If they hold just one pollutant, which is not PM2.5, read that instead."""
    measurements = Measurements(options, listed)
    if isinstance(source, pd.DataFrame):
        measurements.add(of_frame(source))
    for path in source if isinstance(source, list) else ():
        with reading(path.name):
            if format_of(path) == "NetCDF":
                measurements.add(of_netcdf(path, options.var, measurements.notes))
                continue
            for table in tables_in(path, options.encoding):
                measurements.add(table)
    others = measurements.other_pollutants
    if measurements.count or not others:
        ignored = f"values of other pollutants ({listing(sorted(others), 4)}) are ignored"
        measurements.notes[ignored] += others.total()
        return measurements
    if options.var or len({*map(pollutant_of, others)}) > 1:
        raise InputError(
            f"There is no {options.var or 'PM2.5'} among {listing(others, 12)}: choose one with "
            f"{named('var')}."
        )
    if (other := next(iter(others))) != "concentration":
        notice(f"These are measurements of {other}, and not of PM2.5 by name.")
    return _measure(source, replace(options, var=other), listed)
