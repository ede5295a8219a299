"""Open users' files as one clean, lazy raster."""

import json

import dask.array
import numpy as np
import xarray as xr

from pm25map.notices import notice
from pm25map.options import takes_options
from pm25map.provenance import Traced
from pm25map.raster.arrays import label_raster
from pm25map.raster.blocks import lazy_array
from pm25map.raster.grids.cropping import average_blocks, crop
from pm25map.raster.grids.grid import MAX_SHEAR_DEGREES, Grid
from pm25map.raster.masks import land_mask
from pm25map.raster.paths import Inputs, describe, expand, stamps
from pm25map.raster.record import assemble
from pm25map.raster.selection import Selection
from pm25map.work_folders import fingerprint

_NOTABLE_TURN_DEGREES = 5


@takes_options(Selection)
def open_raster(inputs: Inputs, selection: Selection) -> xr.DataArray:
    """Open NetCDF, GeoTIFF or Zarr data as a lazy (time, lat, lon) or (time, y, x) array.

    Parameters
    ----------
    inputs
        A file, a folder, a glob or a Zarr store, or several of them.
    {options}

    The mask may also be a GeoDataFrame. The array's dask name changes whenever a file, the mask
    or an option does.
    """
    bbox, time, mask, coarsen = selection.bbox, selection.time, selection.mask, selection.coarsen
    paths = expand(inputs)
    record = assemble(paths, selection.var, time)
    first = record.sources[0]
    grid, rows, columns = crop(first.layout.grid, bbox)
    _note_distortion(grid)
    options = {
        "var": first.reader.name,
        "bbox": None if bbox is None else [float(edge) for edge in bbox],
        "time": None if time is None else [str(bound) for bound in time],
    }
    values = lazy_array(record, rows, columns, f"read-{fingerprint(stamps(paths), options)}")
    mask_name = None
    if mask is not None:
        land, mask_name = land_mask(mask, grid, values.chunks[1:])
        values = dask.array.where(land, values, values.dtype.type(np.nan))
    if coarsen > 1:
        values, grid = average_blocks(values, grid, coarsen)
    recorded = json.dumps(options | {"mask": mask_name, "coarsen": coarsen})
    attrs = first.attrs | {"inputs": Traced(describe(paths), paths, mask), "selection": recorded}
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
