"""The map of dependence: lazy, or into a file."""

from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from pm25map.files import PathLike
from pm25map.mapping.job import plan_map
from pm25map.mapping.options import Cluster, MapOptions
from pm25map.mapping.tiling.graph import lazy_result
from pm25map.mapping.tiling.resuming import run_to_files
from pm25map.options import option, takes_options
from pm25map.raster.arrays import standardize


@dataclass(frozen=True, kw_only=True)
class _LazyOptions(MapOptions):
    scratch: PathLike | None = option(
        None,
        "path",
        "A folder, seen by every worker, in which to stage a selection of over 256 MiB. The "
        "default is the system's temporary folder or, with a Dask client, the workers' memory.",
    )


@dataclass(frozen=True)
class _Destination:
    path: PathLike


@dataclass(frozen=True, kw_only=True)
class _FileOptions(MapOptions, Cluster, _Destination):
    overwrite: bool = option(False, "switch", "Replace the file if it exists.")
    progress: bool = option(False, "switch", "Show a progress bar.")


@takes_options(_LazyOptions)
def map_dependence(raster: xr.DataArray, options: _LazyOptions) -> xr.Dataset:
    """Fit the dependence of extremes in every window of a raster.

    The map is lazy: call `.compute()` once, or pass it to `write_map`. An active Dask client is
    used. `describe_map` says what its flags and checks found.

    Parameters
    ----------
    raster
        Steps on a regular grid, from `open_raster` or of your own.
    {options}

    The region may be a file or a GeoDataFrame, and the estimator a file or a loaded one.
    """
    raster = standardize(raster)
    return lazy_result(raster, plan_map(raster, options), options.scratch)


@takes_options(_FileOptions)
def map_to_file(raster: xr.DataArray, options: _FileOptions) -> Path:
    """Write the map of `map_dependence` as `pm25map map` does, and return its path.

    Finished tiles are kept in PATH.work, so the same call goes on where a stopped one was.

    Parameters
    ----------
    raster
        Steps on a regular grid, from `open_raster` or of your own.
    path
        A NetCDF file, or a Zarr store if the name ends in .zarr.
    {options}
    """
    raster, path = standardize(raster), Path(options.path)
    plans = {path: plan_map(raster, options)}
    run_to_files(raster, plans, options, overwrite=options.overwrite, progress=options.progress)
    return path
