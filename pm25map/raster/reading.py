"""Open users' files as one clean, lazy raster."""

import hashlib
import json
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from pm25map.errors import InputError
from pm25map.raster.blocks import lazy_array
from pm25map.raster.cropping import average_blocks, crop
from pm25map.raster.geometry import MAX_SHEAR_DEGREES, Grid
from pm25map.raster.grid import label_raster
from pm25map.raster.masks import land_mask
from pm25map.raster.notices import notice
from pm25map.raster.paths import Inputs, describe, expand, stamps
from pm25map.raster.record import assemble

SELECTION = ("var", "bbox", "time", "mask", "coarsen")
"""The options of `open_raster`."""

_NOTABLE_TURN_DEGREES = 5


def open_raster(
    inputs: Inputs,
    *,
    var: str | None = None,
    bbox: Sequence[float] | None = None,
    time: Sequence[object] | None = None,
    mask: Any = None,
    coarsen: int = 1,
) -> xr.DataArray:
    """Open NetCDF, GeoTIFF or Zarr data as a lazy (time, lat, lon) or (time, y, x) array.

    Parameters
    ----------
    inputs
        A file, a folder, a glob or a Zarr store, or several of them.
    var
        The variable, if the files hold more than one.
    bbox
        West, south, east, north in the grid's units. Cells whose centres lie inside are kept.
    time
        Start and end, inclusive. "2020-12" stands for that whole month.
    mask
        Land: a raster file, a file of polygons or a GeoDataFrame. Other cells become NaN.
    coarsen
        Average this many cells each way, after masking.

    The array's dask name changes whenever a file, the mask or an option does.
    """
    if not isinstance(coarsen, Integral) or coarsen < 1:
        raise InputError(f"--coarsen {coarsen} is not a whole number of cells: give 1 or more.")
    paths = expand(inputs)
    record = assemble(paths, var, time)
    first = record.sources[0]
    grid, rows, columns = crop(first.layout.grid, bbox)
    _note_distortion(grid)
    options = {
        "var": first.reader.name,
        "bbox": None if bbox is None else [float(edge) for edge in bbox],
        "time": None if time is None else [str(bound) for bound in time],
    }
    token = hashlib.sha256(json.dumps([stamps(paths), options]).encode()).hexdigest()[:32]
    values = lazy_array(record, rows, columns, f"read-{token}")
    mask_name = None
    if mask is not None:
        land, mask_name = land_mask(mask, grid, values.chunks[1:])
        values = dask.array.where(land, values, values.dtype.type(np.nan))
    if coarsen > 1:
        values, grid = average_blocks(values, grid, int(coarsen))
    selection = json.dumps(options | {"mask": mask_name, "coarsen": int(coarsen)})
    attrs = first.attrs | {"inputs": describe(paths), "selection": selection}
    return label_raster(values, grid, record.dates, first.reader.name, attrs)


def _note_distortion(grid: Grid) -> None:
    """Say so where a projection turns the grid from north, or shears its cells."""
    y, x = (np.linspace(values[0], values[-1], 5) for values in (grid.y, grid.x))
    up, right = grid.bearings(y, x)
    turn, shear = (
        np.fmax.reduce(np.abs((angle + 180) % 360 - 180), axis=None, initial=0)
        for angle in (up, right - up - 90)
    )
    if shear > MAX_SHEAR_DEGREES:
        notice(
            f"On the ground, this projection's cells are up to {shear:.0f} degrees from "
            "rectangular, which distorts ranges and directions: reproject the data first."
        )
    elif turn > _NOTABLE_TURN_DEGREES:
        notice(f"This projection's y axis is up to {turn:.0f} degrees from true north.")
