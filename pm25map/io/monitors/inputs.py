"""The inputs of a command or a workflow, which are a raster or monitors."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import xarray as xr

from pm25map.errors import InputError
from pm25map.io.monitors.formats import hold_monitors
from pm25map.io.monitors.options import MonitorOptions, MonitorSelection
from pm25map.io.raster.formats.location import Inputs
from pm25map.io.raster.reading import open_raster
from pm25map.io.raster.selection import Selection
from pm25map.options import named, pick


def are_monitors(inputs: Inputs, given: Mapping[str, Any]) -> bool:
    return given.get("sites") is not None or hold_monitors(inputs)


def open_inputs(inputs: Inputs, given: Mapping[str, Any], need_places: bool = True) -> xr.DataArray:
    """Open them with those of the given options that select or read data."""
    if not are_monitors(inputs, given):
        for name, value in pick(given, MonitorOptions).items():
            if value and name != "min_coverage":
                raise InputError(f"{named(name)} is for monitors, not for a raster: drop it.")
        return open_raster(inputs, **pick(given, Selection))
    from pm25map.io.monitors.reading import read_monitors  # Arrow and geopandas are slow to load

    options = pick(given, MonitorSelection)
    for field in fields(Selection):
        is_given = given.get(field.name, field.default) not in (field.default, ())
        if is_given and field.name not in options:
            raise InputError(f"{named(field.name)} is for rasters, not for monitors: drop it.")
    return read_monitors(inputs, MonitorSelection(**options), need_places)
