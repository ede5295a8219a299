"""Write simulated events as CF NetCDF, with the names that CLIMADA's raster reader expects."""

import math
import shutil
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from pm25map.errors import OutputError
from pm25map.io.files import atomic
from pm25map.io.results.maps import storable
from pm25map.io.results.streaming import disk_errors
from pm25map.options import named
from pm25map.raster.dates import Date, to_coordinate
from pm25map.raster.grid import Grid
from pm25map.raster.netcdf import LOCK

EVENTS_FORMAT = 1


def check_room(path: Path, events: int, grid: Grid) -> None:
    folder = next(filter(Path.exists, path.absolute().parents))  # the rest are yet to be made
    needed, free = 4 * events * math.prod(grid.shape), shutil.disk_usage(folder).free
    if needed > free:
        raise OutputError(
            f"{events:,} events need {needed / 1e9:,.1f} GB, and {path.parent} has "
            f"{free / 1e9:,.1f}: ask for fewer, use {named('coarsen')}, or choose another place."
        )


@dataclass(frozen=True)
class EventSet:
    """Simulated steps, which are drawn only as they are written."""

    grid: Grid
    dates: list[Date]
    frequency: np.ndarray
    """The steps a year that each event stands for."""
    labels: Mapping[str, Any]
    """The attributes of the values."""
    attrs: Mapping[str, Any]
    blocks: Iterable[np.ndarray]
    """Consecutive events, shaped (events, rows, columns). A block must stay unchanged until the
    next one has been drawn, because it is written meanwhile."""


def write_events(events: EventSet, path: Path, overwrite: bool) -> None:
    """Write them uncompressed, since compressing takes several times as long as simulating."""
    grid, dates, attrs = events.grid, events.dates, events.attrs
    about = {"long_name": "Steps a year that the event stands for", "units": "year-1"}
    names = np.arange(1, len(dates) + 1).astype(str)  # CLIMADA needs distinct names
    frame = xr.Dataset(
        {
            "frequency": ("time", events.frequency, about),
            "event_name": ("time", names, {"long_name": "Event"}),
        },
        {
            **grid.coords(),
            "time": ("time", to_coordinate(dates), {"standard_name": "time", "axis": "T"}),
        },
        storable({**attrs, "Conventions": "CF-1.11", "pm25map_events_format": EVENTS_FORMAT}),
    ).reset_coords()
    dims = ("latitude", "longitude") if grid.geographic else grid.dims
    frame = frame.rename(dict(zip(grid.dims, dims, strict=True))) if grid.geographic else frame
    time = {"units": f"seconds since {dates[0].year:04}-01-01", "dtype": "f8", "_FillValue": None}
    with atomic(path, overwrite, [frame.assign_attrs(attrs)]) as temporary, disk_errors():
        frame.to_netcdf(temporary, engine="netcdf4", encoding={"time": time})
        with LOCK, netCDF4.Dataset(temporary, "a") as file, ThreadPoolExecutor(1) as writer:
            file.set_fill_off()
            stored = file.createVariable(
                "intensity", "f4", ("time", *dims), fill_value=np.nan, contiguous=True
            )
            stored.setncatts({**events.labels, "grid_mapping": "spatial_ref"})
            stored.set_auto_maskandscale(False)
            start, writing = 0, writer.submit(lambda: None)
            for block in events.blocks:
                writing.result()
                writing = writer.submit(stored.__setitem__, slice(start, start + len(block)), block)
                start += len(block)
            writing.result()
