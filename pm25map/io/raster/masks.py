"""Lazy masks on a grid, from polygons or from another raster at any resolution and in any CRS."""

import hashlib
import os
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np

from pm25map.errors import InputError, notice
from pm25map.io.raster.chunks import Decoding, lazy_array
from pm25map.io.raster.formats.location import Location, format_of, locate, stamps
from pm25map.io.raster.geometries import is_geometry
from pm25map.io.raster.grids import crs
from pm25map.io.raster.grids.grid import Axis, Grid
from pm25map.io.raster.sources import Source, scan_beside
from pm25map.io.raster.values.missing import Cause, Tally
from pm25map.io.raster.variables import check_size, naming
from pm25map.io.work_folders import fingerprint
from pm25map.options import named

_LEAST_LAND = 0.5
_PATCH = 2048
"""Cells each way that are read at once from a mask in another CRS."""


def region_mask(region: Any, grid: Grid, chunks: Any = 1024) -> dask.array.Array:
    """True where the grid's points lie in the polygons of a file or a GeoDataFrame, in any CRS.

    The dask name depends on the polygons themselves, not on their file.
    """
    from pm25map.io.raster.polygons import read_polygons

    frame = read_polygons(region)
    shapes, wkt = frame.geometry.dropna().to_wkb().to_numpy(), frame.crs.to_wkt()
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


class Land(NamedTuple):
    """`cells` is True on land. `name` describes the mask, and `files` are a raster mask's files."""

    cells: dask.array.Array
    name: str
    files: list[Path]


def land_mask(mask: Any, grid: Grid, chunks: Any) -> Land:
    """The land of a raster file or of polygons."""
    if not isinstance(mask, str | os.PathLike):
        if not is_geometry(mask):
            raise InputError("A mask must be a file or polygons: write this one to a file.")
        return Land(region_mask(mask, grid, chunks), "polygons", [])
    path = Path(mask).expanduser().absolute()
    if not path.exists() or format_of(path) in (None, "ZIP"):
        return Land(region_mask(path, grid, chunks), path.name, [])
    location = locate(path)[0]
    files = [path, *location.sidecars]
    name = f"mask-{fingerprint(stamps(files), grid, chunks)}"
    return Land(_raster_mask(location, grid, chunks, name), path.name, files)


def keep_land(values: dask.array.Array, land: dask.array.Array) -> tuple[dask.array.Array, Tally]:
    """Make all cells outside the land missing, and count the values that are lost."""
    tally = Tally(values.npartitions)
    return values.map_blocks(_keep, land, tally, meta=values._meta), tally


def _keep(
    values: np.ndarray, land: np.ndarray, tally: Tally, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    lost = int(np.count_nonzero(~np.isnan(values[:, ~land])))
    tally.add(block_id, +Counter({Cause(f"outside {named('mask')}"): lost}))
    return np.where(land, values, values.dtype.type(np.nan))


def _inside(shapes: np.ndarray, wkt: str, grid: Grid) -> np.ndarray:
    from pm25map.io.raster.polygons import points_inside

    inside = np.zeros(grid.shape, dtype=bool)
    for points in points_inside(shapes, wkt, grid):
        inside.flat[points] = True
    return inside


def _raster_mask(location: Location, grid: Grid, chunks: Any, name: str) -> dask.array.Array:
    """Land is where the mask's cell under a point holds at least 0.5, at its first step.

    The points move to the mask's CRS, as they do for polygons, so the mask is never resampled.
    """
    source = scan_beside(location, "mask")
    packing = source.reader.packing
    # In a mask, 255 means land and is no fill value.
    fills = tuple(fill for fill in packing.usual if fill != 255)
    source = replace(source, reader=source.reader.with_packing(usual=fills))
    mask_grid = source.layout.space.grid
    if not crs.same(mask_grid.wkt, grid.wkt):
        rows, columns, inside = cells_at(mask_grid, grid.wkt, *grid.spaced_points(201))
        _check_cover(source, rows[inside], columns[inside], inside.all())
        graph = {
            (name, *key): (partial(_land_of_block, source, block),)
            for key, block in _grid_blocks(grid, chunks).items()
        }
        return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0), bool))
    rows, in_rows = _cells_under(mask_grid.rows, grid.y, False)
    columns, in_columns = _cells_under(mask_grid.columns, grid.x, grid.geographic)
    _check_cover(source, rows[in_rows], columns[in_columns], in_rows.all() and in_columns.all())
    y, x = (np.arange(cells.min(), cells.max() + 1) for cells in (rows, columns))
    step = source, int(source.layout.time.positions[0])
    land = lazy_array([step], y, x, name, Decoding(packing.dtype))[0] >= _LEAST_LAND
    land = land[rows - rows.min()][:, columns - columns.min()] & in_rows[:, None] & in_columns
    return land.rechunk(chunks)


def _check_cover(source: Source, rows: np.ndarray, columns: np.ndarray, covers_all: Any) -> None:
    """Refuse a mask that misses the data or is too large. `rows` and `columns` are its cells under
    the data.
    """
    if not rows.size or not columns.size:
        raise InputError(
            f"The mask {source} ({source.layout.space.grid}) misses the data: "
            "give one that covers them."
        )
    with naming(f"The mask {source}"):
        check_size(1, int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1, "give a coarser mask")
    if not covers_all:
        notice(f"The mask {source} covers only part of the selection; the rest is not land.")


def _land_of_block(source: Source, block: Grid) -> np.ndarray:
    """The land of one block of the data, from a mask in another CRS that is read in patches."""
    space, reader = source.layout.space, source.reader
    rows, columns, inside = cells_at(space.grid, block.wkt, block.y, block.x)
    patches = np.where(inside, rows // _PATCH * space.grid.columns.size + columns // _PATCH, -1)
    land = np.zeros(block.shape, bool)
    for patch in np.unique(patches[inside]):
        points = patches == patch
        y, x = rows[points], columns[points]
        box = space.rows[y.min() : y.max() + 1], space.columns[x.min() : x.max() + 1]
        values, _ = reader.read([source.layout.time.positions[:1], *box], reader.packing.dtype)
        land[points] = values[0, y - y.min(), x - x.min()] >= _LEAST_LAND
    return land


def cells_at(grid: Grid, wkt: str, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """A grid's row and column at each (y[i], x[j]) of another CRS, and whether there is one."""
    east, north = crs.transformer(wkt, grid.wkt).transform(*np.meshgrid(x, y))
    exists = np.isfinite(east) & np.isfinite(north)
    rows, in_rows = _cells_under(grid.rows, np.where(exists, north, 0), False)
    columns, in_columns = _cells_under(grid.columns, np.where(exists, east, 0), grid.geographic)
    return rows, columns, exists & in_rows & in_columns


def _cells_under(axis: Axis, points: np.ndarray, wraps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The nearest cell to each point, and whether the point lies in it."""
    distance = points - axis.at(-0.5) + 1e-6 * axis.step
    cells = np.floor((distance % 360 if wraps else distance) / axis.step).astype(int)
    return cells.clip(0, axis.size - 1), (cells >= 0) & (cells < axis.size)
