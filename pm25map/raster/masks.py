"""Lazy masks on a grid, from polygons or from another raster."""

import hashlib
import os
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np

from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.formats.location import format_of, locate
from pm25map.raster.geometries import is_geometry
from pm25map.raster.grids.cropping import grid_blocks
from pm25map.raster.grids.grid import Grid
from pm25map.raster.paths import stamps
from pm25map.raster.raster_masks import raster_mask
from pm25map.raster.values.tally import Cause, Tally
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
    graph: dict[Any, Any] = {f"shapes-{name}": shapes}
    for (i, j), block in grid_blocks(grid, chunks).items():
        graph[name, i, j] = (partial(_inside, wkt=wkt, grid=block), f"shapes-{name}")
    return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0), bool))


class Land(NamedTuple):
    """True on land, a name for the mask, and the files of a raster mask."""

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
    return Land(raster_mask(location, grid, chunks, name), path.name, files)


def keep_land(values: dask.array.Array, land: dask.array.Array) -> tuple[dask.array.Array, Tally]:
    """Make all other cells missing, and count the values that go."""
    tally = Tally(values.npartitions)
    return values.map_blocks(_keep, land, tally, meta=values._meta), tally


def _keep(
    values: np.ndarray, land: np.ndarray, tally: Tally, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    gone = int(np.count_nonzero(~np.isnan(values[:, ~land])))
    tally.add(block_id, +Counter({Cause(f"outside {named('mask')}"): gone}))
    return np.where(land, values, values.dtype.type(np.nan))


def _inside(shapes: np.ndarray, wkt: str, grid: Grid) -> np.ndarray:
    from pm25map.raster.polygons import points_inside

    inside = np.zeros(grid.shape, dtype=bool)
    for points in points_inside(shapes, wkt, grid):
        inside.flat[points] = True
    return inside
