"""Open users' files as one clean, lazy raster, cropped, masked and coarsened as they ask.

A mask is polygons, or another raster at any resolution and in any CRS.
"""

import hashlib
import json
import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from pm25map.errors import REGRID, InputError, notice
from pm25map.io.files import Traced
from pm25map.io.work_folders import fingerprint
from pm25map.options import named, takes_options
from pm25map.raster.arrays import label_raster, with_account
from pm25map.raster.assembly import assemble, read_mosaic
from pm25map.raster.dates import Season, keep_season
from pm25map.raster.grid import MAX_SHEAR_DEGREES, Axis, Grid, edges_of, in_span, is_geometry
from pm25map.raster.location import Inputs, Location, describe, expand, format_of, locate, stamps
from pm25map.raster.selection import Selection
from pm25map.raster.sources import Source, scan_beside
from pm25map.raster.values import Cause, Tally
from pm25map.raster.variables import check_size, naming, short_name

_NOTABLE_TURN_DEGREES = 5
_LEAST_LAND = 0.5
_COVER_POINTS = 1000  # the most, each way, at which a mask is checked to cover the data
_PATCH = 2048  # cells each way that are read from a mask at once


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
    time = selection.period
    season = None if selection.season is None else str(Season.read(selection.season))
    paths = expand(inputs)
    locations = [location for path in paths for location in locate(path)]
    files = [*paths, *(sidecar for location in locations for sidecar in location.sidecars)]
    mosaic = assemble(locations, selection)
    first = mosaic.sources[0]
    bbox = None if selection.bbox is None else edges_of(selection.bbox, mosaic.grid.wkt)
    grid, rows, columns = _crop(mosaic.grid, bbox)
    check_size(mosaic.length, *grid.shape, f"choose a part with {named('bbox')} or {named('time')}")
    if selection.coarsen > 1:
        grid, rows, columns = _whole_blocks(grid, rows, columns, selection.coarsen)
    _note_distortion(grid)
    options = vars(selection) | {
        "var": first.var,
        "bbox": None if bbox is None else [float(edge) for edge in bbox],
        "time": None if time is None else [None if end is None else str(end) for end in time],
        "season": season,
        "mask": None,
    }
    name = f"read-{fingerprint(stamps(files), options)}"
    values, tally = read_mosaic(mosaic, rows, columns, name)
    tallies = [tally]
    if selection.mask is not None:
        land, options["mask"], mask_files = _land(selection.mask, grid, values.chunks[1:])
        files += mask_files
        tallies.append(outside := Tally(values.npartitions))
        values = values.map_blocks(_keep_land, land, outside, meta=values._meta)
    size = values.size
    if selection.coarsen > 1:
        values = dask.array.coarsen(_average, values, {1: selection.coarsen, 2: selection.coarsen})
        grid = grid.windows(selection.coarsen, selection.coarsen)
    attrs = first.attrs | ({"units": selection.units} if selection.units else {})
    attrs["inputs"] = Traced(describe(paths), files, selection.mask)
    attrs["selection"] = json.dumps(options)
    raster = label_raster(values, grid, mosaic.dates, short_name(first.var), attrs)
    return with_account(keep_season(raster, season), first, mosaic.origin, tallies, size)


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


def _average(blocks: np.ndarray, axis: tuple[int, ...] = ()) -> np.ndarray:
    """The mean of each block along the axes, if it has at least half of its cells.

    So a sliver of coast does not stand for a whole block.
    """
    valid = ~np.isnan(blocks)
    count = valid.sum(axis)
    means = blocks.sum(axis, np.float64, where=valid) / np.maximum(count, 1)
    size = math.prod(blocks.shape[along] for along in axis)
    return np.where(2 * count >= size, means, np.nan).astype(blocks.dtype)


def region_mask(region: Any, grid: Grid, chunks: Any = 1024) -> dask.array.Array:
    """True where the grid's points lie in the polygons of a file or a GeoDataFrame, in any CRS.

    The dask name depends on the polygons themselves, not on their file.
    """
    from pm25map.raster.polygons import read_polygons

    frame = read_polygons(region)
    shapes = frame.geometry.dropna().to_wkb().to_numpy()
    wkt = frame.crs.to_wkt()
    chunks = dask.array.core.normalize_chunks(chunks, grid.shape)
    name = "region-" + fingerprint(wkt, grid, chunks, hashlib.sha256(b"".join(shapes)).hexdigest())
    graph: dict[Any, Any] = {f"shapes-{name}": shapes}
    for (i, j), block in _grid_blocks(grid, chunks).items():
        graph[name, i, j] = (partial(_inside, wkt=wkt, grid=block), f"shapes-{name}")
    return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0), bool))


def _grid_blocks(grid: Grid, chunks: Any) -> dict[tuple[int, int], Grid]:
    """The grid of each block of an array with these chunks."""
    rows, columns = (
        [axis.part(sum(sizes[:i]), size) for i, size in enumerate(sizes)]
        for axis, sizes in zip((grid.rows, grid.columns), chunks, strict=True)
    )
    return {(i, j): Grid(y, x, grid.wkt) for i, y in enumerate(rows) for j, x in enumerate(columns)}


def _land(mask: Any, grid: Grid, chunks: Any) -> tuple[dask.array.Array, str, list[Path]]:
    """True on land, with the mask's name and, if it is a raster, its files."""
    if not isinstance(mask, str | os.PathLike):
        if not is_geometry(mask):
            raise InputError("A mask must be a file or polygons: write this one to a file.")
        return region_mask(mask, grid, chunks), "polygons", []
    path = Path(mask).expanduser().absolute()
    if not path.exists() or format_of(path) in (None, "ZIP"):
        return region_mask(path, grid, chunks), path.name, []
    location = locate(path)[0]
    files = [path, *location.sidecars]
    name = f"mask-{fingerprint(stamps(files), grid, chunks)}"
    return _raster_mask(location, grid, chunks, name), path.name, files


def _keep_land(
    values: np.ndarray, land: np.ndarray, tally: Tally, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    """Make all cells outside the land missing, and count the values that are lost."""
    lost = int(np.count_nonzero(~np.isnan(values[:, ~land])))
    tally.add(block_id, +Counter({Cause(f"outside {named('mask')}"): lost}))
    return np.where(land, values, values.dtype.type(np.nan))


def _inside(shapes: np.ndarray, wkt: str, grid: Grid) -> np.ndarray:
    from pm25map.raster.polygons import points_inside

    inside = np.zeros(grid.shape, dtype=bool)
    for points in points_inside(shapes, wkt, grid):
        inside.flat[points] = True
    return inside


def _raster_mask(location: Location, grid: Grid, chunks: Any, name: str) -> dask.array.Array:
    """Land is where the mask's cell under a point holds at least 0.5, at its first step.

    The points move to the mask's CRS, as they do for polygons, so the mask is never resampled.
    """
    source = scan_beside(location, "mask")
    # In a mask, 255 means land and is no fill value.
    fills = tuple(fill for fill in source.reader.packing.usual if fill != 255)
    source = replace(source, reader=source.reader.with_packing(usual=fills))
    _check_cover(source, grid)
    graph = {
        (name, *key): (partial(_land_of_block, source, block),)
        for key, block in _grid_blocks(grid, chunks).items()
    }
    return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0), bool))


def _check_cover(mask: Source, grid: Grid) -> None:
    """Refuse a mask that misses the data, or has too many cells over them."""
    y, x = (np.linspace(v[0], v[-1], min(v.size, _COVER_POINTS)) for v in (grid.y, grid.x))
    rows, columns, inside = mask.space.grid.cells_at(grid.wkt, y, x)
    if not inside.any():
        raise InputError(
            f"The mask {mask} ({mask.space.grid}) misses the data: give one that covers them."
        )
    with naming(f"The mask {mask}"):
        check_size(1, np.ptp(rows[inside]) + 1, np.ptp(columns[inside]) + 1, "give a coarser mask")
    if not inside.all():
        notice(f"The mask {mask} covers only part of the selection; the rest is not land.")


def _land_of_block(mask: Source, block: Grid) -> np.ndarray:
    """The land of one block of the data. A fine mask is read in patches, to bound the memory."""
    rows, columns, inside = mask.space.grid.cells_at(block.wkt, block.y, block.x)
    patches = np.where(inside, rows // _PATCH * mask.space.columns.size + columns // _PATCH, -1)
    land = np.zeros(block.shape, bool)
    for patch in pd.unique(patches[inside]):
        points = patches == patch
        y, x = rows[points], columns[points]
        values = mask.first_layer(slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1))
        land[points] = values[y - y.min(), x - x.min()] >= _LEAST_LAND
    return land
