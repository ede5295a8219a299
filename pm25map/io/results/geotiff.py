"""Write the layers of a map as Cloud Optimized GeoTIFFs."""

import errno
import re
import threading
from collections.abc import Sequence
from pathlib import Path

import dask.array
import numpy as np
import rasterio
import rasterio.shutil
import rioxarray  # noqa: F401 (adds .rio)
import xarray as xr
from rasterio._err import CPLE_BaseError
from rasterio.transform import Affine
from rasterio.windows import Window

from pm25map.argument_types import PathLike
from pm25map.errors import InputError
from pm25map.io.files import atomic, check_outputs, together
from pm25map.io.provenance import files_behind
from pm25map.io.raster.grids.grid import Grid
from pm25map.io.results.legends import legends_of
from pm25map.io.results.maps import MapLike, layer_names, using_map
from pm25map.io.results.qgis_styles import qgis_style

MULTIBAND = "all_layers"
_BAND_OF_ROWS = 256


def write_geotiffs(
    map_or_path: MapLike, folder: PathLike, *, multiband: bool = False, overwrite: bool = False
) -> list[Path]:
    """Write `folder/<variable>.tif`, north-up, each with a QGIS style.

    A map that is still to be computed is first computed in memory; write a very large one with
    `write_map` and pass its path.

    Parameters
    ----------
    map_or_path
        A map, or its file.
    folder
        It is made if need be.
    multiband
        Add all_layers.tif, with one named band per variable.
    overwrite
        Replace files that exist. An input is never replaced.

    Returns
    -------
    list of Path
        The .tif files.

    Examples
    --------
    >>> [path.name for path in pm25map.write_geotiffs(result[["mean_range", "flag"]], "tiffs")]
    ['mean_range.tif', 'flag.tif']
    """
    reads = files_behind(map_or_path)
    with using_map(map_or_path) as ds:
        names = layer_names(ds)
        if not names:
            raise InputError("The map has no layers to export: pass the whole map.")
        if unfit := [name for name in names if not re.fullmatch(r"\w[\w .+&-]*", name)]:
            raise InputError(f"The variable {unfit[0]!r} cannot name a file: rename it.")
        files = {Path(folder, f"{stem}.tif"): bands for stem, bands in _stems(names, multiband)}
        check_outputs(paths := geotiff_paths(names, folder, multiband), overwrite, reads)
        legends = legends_of(ds)
        # GDAL keeps a CRS that GeoTIFF has no keys for in a sidecar, which moves with the rest.
        # An earlier file's sidecar goes, or its statistics and CRS would be taken as this one's.
        with together(paths, overwrite):
            for path, bands in files.items():
                with atomic(path, overwrite) as temporary:
                    _write_cog(ds, bands, temporary)
                if style := qgis_style(ds, legends, bands[0]):
                    with atomic(path.with_suffix(".qml"), overwrite) as temporary:
                        temporary.write_bytes(style)
    return list(files)


def geotiff_paths(layers: Sequence[str], folder: PathLike, multiband: bool) -> list[Path]:
    """Every file that `write_geotiffs` may write or replace for a map with these layers."""
    ends = (".tif", ".qml", ".tif.aux.xml")
    return [Path(folder, stem + end) for stem, _ in _stems(layers, multiband) for end in ends]


def _stems(layers: Sequence[str], multiband: bool) -> list[tuple[str, list[str]]]:
    return [*((name, [name]) for name in layers), *[(MULTIBAND, list(layers))] * multiband]


def _write_cog(ds: xr.Dataset, bands: list[str], path: Path) -> None:
    """By way of a draft, so that memory is bounded and the overviews see finished data."""
    draft = path.with_name(f".{path.name}")
    try:
        with rasterio.Env(GDAL_CACHEMAX=128 * 2**20, GDAL_PAM_ENABLED=True):
            _write_tiled(ds, bands, draft)
            # Nearest, because the mean of two azimuths or two flags is neither of them.
            rasterio.shutil.copy(
                draft,
                path,
                driver="COG",
                compress="deflate",
                predictor="yes",
                resampling="nearest",
                bigtiff="if_safer",
                blocksize=256,
            )
            _verify(ds, bands, path)
        draft.unlink()
    except (CPLE_BaseError, rasterio.errors.RasterioError) as error:
        raise OSError(errno.EIO, "GDAL failed; the disk may be full") from error


def _write_tiled(ds: xr.Dataset, bands: list[str], path: Path) -> None:
    grid, whole_numbers = Grid.of(ds), bands == ["flag"]
    kind, planes = np.int16 if whole_numbers else np.float32, []
    for name in bands:
        north_up = (
            ds[name].transpose(*grid.dims)[::-1].variable.chunk({grid.dims[0]: _BAND_OF_ROWS})
        )
        planes.append(north_up.data.astype(kind))
    # Without coordinates, from which rioxarray would take a transform with their rounding.
    stack = xr.DataArray(dask.array.stack(planes), dims=("band", "y", "x"))
    stack.rio.write_crs(grid.wkt, inplace=True)
    stack.rio.write_transform(Affine.from_gdal(*grid.geotransform), inplace=True)
    stack.rio.write_nodata(None if whole_numbers else np.nan, inplace=True)
    labels = [{k: str(v) for k, v in ds[n].attrs.items() if k != "grid_mapping"} for n in bands]
    tags = {str(k): str(v) for k, v in ds.attrs.items() if k != "Conventions"}
    with dask.config.set(scheduler="synchronous"):
        stack.rio.to_raster(
            path,
            tags=tags | {"band_tags": labels},
            lock=threading.Lock(),
            recalc_transform=False,
            tiled=True,
            interleave="band",
            bigtiff="if_safer",
        )
    with rasterio.open(path, "r+") as file:
        file.descriptions, file.units = bands, [own.get("units", "") for own in labels]


def _verify(ds: xr.Dataset, bands: list[str], path: Path) -> None:
    """GDAL can lose its last blocks to a full disk without a word, so read them back."""
    grid = Grid.of(ds)
    with rasterio.open(path) as file:
        for window in _windows(grid):
            for band, name in enumerate(bands, start=1):
                meant = _north_up(ds[name], grid, window).astype(file.dtypes[0])
                if not np.array_equal(file.read(band, window=window), meant, equal_nan=True):
                    raise OSError(errno.EIO, "it was not written whole; the disk may be full")


def _windows(grid: Grid) -> list[Window]:
    height, width = grid.shape
    tops = range(0, height, _BAND_OF_ROWS)
    return [Window(0, top, width, min(_BAND_OF_ROWS, height - top)) for top in tops]


def _north_up(values: xr.DataArray, grid: Grid, window: Window) -> np.ndarray:
    end = grid.rows.size - window.row_off
    return values.transpose(*grid.dims)[end - window.height : end].values[::-1]
