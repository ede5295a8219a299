"""Open users' files as one clean, lazy raster, cropped, masked and coarsened as they ask."""

import json
from collections.abc import Sequence
from dataclasses import fields

import dask.array
import numpy as np
import xarray as xr

from pm25map.errors import REGRID, InputError, notice
from pm25map.io.files import Traced
from pm25map.io.raster.arrays import label_raster
from pm25map.io.raster.assembly import assemble
from pm25map.io.raster.chunks import read_mosaic
from pm25map.io.raster.dates.sequence import Season, keep_season
from pm25map.io.raster.formats.location import Inputs, describe, expand, locate, stamps
from pm25map.io.raster.geometries import edges_of
from pm25map.io.raster.grids.grid import MAX_SHEAR_DEGREES, Axis, Grid, in_span
from pm25map.io.raster.inspection import with_account
from pm25map.io.raster.masks import keep_land, land_mask
from pm25map.io.raster.selection import Selection
from pm25map.io.raster.variables import check_size, short_name
from pm25map.io.work_folders import fingerprint
from pm25map.options import named, takes_options

_NOTABLE_TURN_DEGREES = 5


@takes_options(Selection)
def open_raster(inputs: Inputs, selection: Selection) -> xr.DataArray:
    """Open NetCDF, GeoTIFF, GRIB or Zarr data as a lazy (time, lat, lon) or (time, y, x) array.

    In Python, `time` may be a slice with either end open, `bbox` and `mask` geometries,
    `season` a text such as "Oct-Feb", and `select` a dictionary. The array's dask name changes
    whenever a file, a sidecar, the mask or an option does.

    Parameters
    ----------
    inputs
        A file, a folder, a glob or a Zarr store, or several of them.
    {options}

    Returns
    -------
    DataArray
        Floats with NaN for missing, on ascending axes, with the CRS in `spatial_ref`.

    Examples
    --------
    >>> raster.to_netcdf("pm25.nc")
    >>> part = pm25map.open_raster("pm25.nc", bbox=(-133, 1, -132, 3), time=slice("2011", None))
    >>> dict(part.sizes)
    {'time': 120, 'lat': 20, 'lon': 10}
    """
    time, mask, coarsen = selection.period, selection.mask, selection.coarsen
    season = None if selection.season is None else str(Season.read(selection.season))
    paths = expand(inputs)
    locations = [location for path in paths for location in locate(path)]
    files = [*paths, *(sidecar for location in locations for sidecar in location.sidecars)]
    mosaic = assemble(locations, selection)
    first = mosaic.sources[0]
    bbox = None if selection.bbox is None else edges_of(selection.bbox, mosaic.grid.wkt)
    grid, rows, columns = _crop(mosaic.grid, bbox)
    check_size(mosaic.length, *grid.shape, f"choose a part with {named('bbox')} or {named('time')}")
    if coarsen > 1:
        grid, rows, columns = _whole_blocks(grid, rows, columns, coarsen)
    _note_distortion(grid)
    options = {field.name: getattr(selection, field.name) for field in fields(selection)}
    options |= {
        "var": first.var,
        "bbox": None if bbox is None else [float(edge) for edge in bbox],
        "time": None if time is None else [None if end is None else str(end) for end in time],
        "season": season,
        "mask": None,
    }
    name = f"read-{fingerprint(stamps(files), options)}"
    values, tally = read_mosaic(mosaic, rows, columns, name)
    tallies = [tally]
    if mask is not None:
        land = land_mask(mask, grid, values.chunks[1:])
        values, outside = keep_land(values, land.cells)
        options["mask"], files, tallies = land.name, files + land.files, [tally, outside]
    size = values.size
    if coarsen > 1:
        values, grid = _average_blocks(values, grid, coarsen)
    attrs = {"inputs": Traced(describe(paths), files, mask), "selection": json.dumps(options)}
    attrs |= {"units": selection.units} if selection.units else {}
    raster = label_raster(values, grid, mosaic.dates, short_name(first.var), first.attrs | attrs)
    return with_account(keep_season(raster, season), first.layout, mosaic.origin, tallies, size)


def _note_distortion(grid: Grid) -> None:
    """Say so where a projection turns the grid from north, or shears its cells."""
    up, right = grid.bearings(*grid.spaced_points(5))
    turn, shear = (
        np.fmax.reduce(np.abs((angle + 180) % 360 - 180), axis=None, initial=0)
        for angle in (up, right - up - 90)
    )
    if shear > MAX_SHEAR_DEGREES:
        notice(
            f"On the ground, this projection's cells are up to {shear:.0f} degrees from "
            f"rectangular, which distorts ranges and directions: {REGRID}."
        )
    elif turn > _NOTABLE_TURN_DEGREES:
        notice(f"This projection's y axis is up to {turn:.0f} degrees from true north.")


def _crop(grid: Grid, bbox: Sequence[float] | None) -> tuple[Grid, np.ndarray, np.ndarray]:
    """The grid of the cells whose centres lie in the box, and their rows and columns."""
    if bbox is None:
        return grid, np.arange(grid.rows.size), np.arange(grid.columns.size)
    text = named("bbox", *map(float, bbox))
    if len(bbox) != 4 or not np.isfinite(bbox).all() or bbox[1] > bbox[3]:
        raise InputError(f"{text} is not a box: give west, south, east and north, in that order.")
    west, south, east, north = bbox
    rows = _cells_between(grid.rows, south, north, wraps=False)
    columns = _cells_between(grid.columns, west, east, wraps=grid.geographic)
    if not rows.size or not columns.size:
        raise InputError(
            f"{text} holds no cell of the data ({grid}): choose a box within them, in their units."
        )
    if (np.diff(columns) != 1).any() and not grid.columns.circles_globe:
        raise InputError(
            f"{text} cuts two separate pieces from the data ({grid}): "
            "give west before east, or map the pieces one by one."
        )
    across = grid.columns.part(columns[0], columns.size)
    across = across.wrapped() if grid.geographic else across
    return Grid(grid.rows.part(rows[0], rows.size), across, grid.wkt), rows, columns


def _cells_between(axis: Axis, low: float, high: float, wraps: bool) -> np.ndarray:
    """The cells whose centres lie in a span. Around the globe, they are ordered from `low`."""
    slack = 1e-6 * axis.step
    cells = np.flatnonzero(in_span(axis.values, low, high, slack, wraps))
    if wraps and axis.circles_globe:
        return cells[np.argsort((axis.values[cells] - low + slack) % 360)]
    return cells


def _whole_blocks(
    grid: Grid, rows: np.ndarray, columns: np.ndarray, size: int
) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Drop what is left over by blocks of size x size cells from the south-west corner."""
    if size > min(grid.shape):
        raise InputError(
            f"{named('coarsen', size)} is more than the selection ({grid}): choose less."
        )
    height, width = (cells - cells % size for cells in grid.shape)
    part = Grid(grid.rows.part(0, height), grid.columns.part(0, width), grid.wkt)
    return part, rows[:height], columns[:width]


def _average_blocks(
    values: dask.array.Array, grid: Grid, size: int
) -> tuple[dask.array.Array, Grid]:
    """Average size x size cells of a grid that `_whole_blocks` has trimmed."""
    coarse = grid.windows(size, size)
    counts = [np.diff(np.unique(np.cumsum((0, *chunks)) // size)) for chunks in values.chunks[1:]]
    values = values.rechunk((values.chunks[0], *(tuple((n * size).tolist()) for n in counts)))
    chunks = (values.chunks[0], *(tuple(n.tolist()) for n in counts))
    return values.map_blocks(_average, size, chunks=chunks, meta=values._meta), coarse


def _average(values: np.ndarray, size: int) -> np.ndarray:
    """The mean of each block that has at least half of its cells, so that a sliver of coast does
    not stand for a whole block.
    """
    steps, rows, columns = values.shape
    blocks = values.reshape(steps, rows // size, size, columns // size, size)
    valid = ~np.isnan(blocks)
    count = valid.sum(axis=(2, 4))
    total = blocks.sum(axis=(2, 4), dtype=np.float64, where=valid)
    return np.where(2 * count >= size**2, total / np.maximum(count, 1), np.nan).astype(values.dtype)
