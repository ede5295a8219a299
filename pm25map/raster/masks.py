"""Lazy masks on a grid, from polygons or from another raster."""

import hashlib
import os
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from pm25map.errors import InputError
from pm25map.notices import notice
from pm25map.raster.blocks import lazy_array
from pm25map.raster.formats.location import format_of, locate
from pm25map.raster.grids import crs
from pm25map.raster.grids.axes import Axis
from pm25map.raster.grids.grid import Grid
from pm25map.raster.paths import stamps
from pm25map.raster.record import Record
from pm25map.raster.sources import scan
from pm25map.work_folders import fingerprint


def region_mask(region: Any, grid: Grid, chunks: Any = 1024) -> dask.array.Array:
    """True where the grid's points lie in the polygons of a file or a GeoDataFrame, in any CRS.

    The dask name depends on the polygons themselves, not on their file.
    """
    from pm25map.raster.polygons import read_polygons

    frame = read_polygons(region)
    shapes, wkt = frame.geometry.dropna().to_wkb().to_numpy(), frame.crs.to_wkt()
    chunks = dask.array.core.normalize_chunks(chunks, grid.shape)
    name = "region-" + fingerprint(wkt, grid, chunks, hashlib.sha256(b"".join(shapes)).hexdigest())
    rows, columns = (
        [axis.part(sum(sizes[:i]), size) for i, size in enumerate(sizes)]
        for axis, sizes in zip((grid.rows, grid.columns), chunks, strict=True)
    )
    graph: dict[Any, Any] = {f"shapes-{name}": shapes}
    for (i, y), (j, x) in product(enumerate(rows), enumerate(columns)):
        graph[name, i, j] = (partial(_inside, wkt=wkt, grid=Grid(y, x, grid.wkt)), f"shapes-{name}")
    return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0), bool))


def land_mask(mask: Any, grid: Grid, chunks: Any) -> tuple[dask.array.Array, str]:
    """The land of a raster file or of polygons, and a name for it."""
    if not isinstance(mask, str | os.PathLike):
        if not hasattr(mask, "geometry"):
            raise InputError("A mask must be a file or a GeoDataFrame: write this one to a file.")
        return region_mask(mask, grid, chunks), "polygons"
    path = Path(mask).expanduser().absolute()
    if path.exists() and format_of(path) in ("NetCDF", "GeoTIFF", "Zarr"):
        return _raster_mask(path, grid).rechunk(chunks), path.name
    return region_mask(path, grid, chunks), path.name


def _raster_mask(path: Path, grid: Grid) -> dask.array.Array:
    """Land is where the mask's cell under a point holds at least 0.5, at its first step."""
    source = scan(locate(path)[0], None, "give --mask a file with the mask alone")
    own = source.layout.grid
    if not crs.same(own.wkt, grid.wkt):
        raise InputError(
            f"The mask {path.name} has another CRS than the data: reproject it, with gdalwarp."
        )
    rows, in_rows = _cells_under(own.rows, grid.y, False)
    columns, in_columns = _cells_under(own.columns, grid.x, grid.geographic)
    if not in_rows.any() or not in_columns.any():
        raise InputError(
            f"The mask {path.name} ({own}) misses the data: give one that covers them."
        )
    if not in_rows.all() or not in_columns.all():
        notice(f"The mask {path.name} covers only part of the selection; the rest is not land.")
    box = [np.arange(cells.min(), cells.max() + 1) for cells in (rows, columns)]
    name = f"mask-{fingerprint(stamps([path]), grid)}"
    land = lazy_array(Record([(source, 0)]), box[0], box[1], name)[0] >= 0.5
    return land[rows - rows.min()][:, columns - columns.min()] & in_rows[:, None] & in_columns


def _cells_under(axis: Axis, points: np.ndarray, wraps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The nearest cell to each point, and whether the point lies in it."""
    distance = points - axis.at(-0.5) + 1e-6 * axis.step
    cells = np.floor((distance % 360 if wraps else distance) / axis.step).astype(int)
    return cells.clip(0, axis.size - 1), (cells >= 0) & (cells < axis.size)


def _inside(shapes: np.ndarray, wkt: str, grid: Grid) -> np.ndarray:
    from pm25map.raster.polygons import points_inside

    inside = np.zeros(grid.shape, dtype=bool)
    for points in points_inside(shapes, wkt, grid):
        inside.flat[points] = True
    return inside
