"""The map of dependence: lazy, or into a file."""

from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from pm25map.files import PathLike
from pm25map.mapping.job import plan_map
from pm25map.mapping.options import Cluster, MapOptions, Run
from pm25map.mapping.tiling.gathering import run_now
from pm25map.mapping.tiling.graph import lazy_result
from pm25map.mapping.tiling.resuming import run_to_files
from pm25map.options import option, takes_options
from pm25map.raster.arrays import RasterLike, standardize


@dataclass(frozen=True, kw_only=True)
class _LazyOptions(MapOptions):
    scratch: PathLike | None = option(
        None,
        "path",
        "A folder, seen by every worker, in which to stage a selection of over 128 MiB. The "
        "default is the system's temporary folder or, with a Dask client, the workers' memory.",
    )
    progress: bool = option(False, "switch", "Compute the map now, and show a progress bar.")


@dataclass(frozen=True)
class _Destination:
    path: PathLike


@dataclass(frozen=True, kw_only=True)
class _FileOptions(MapOptions, Cluster, _Destination):
    overwrite: bool = option(False, "switch", "Replace the file if it exists.")
    progress: bool = option(False, "switch", "Show a progress bar.")


@takes_options(_LazyOptions)
def map_dependence(raster: RasterLike, options: _LazyOptions) -> xr.Dataset:
    """Fit the dependence of extremes in every window of a raster.

    The map is lazy, unless `progress` is on: call `.compute()` once, or pass it to `write_map`. An
    active Dask client is used. `describe_map` says what its flags and checks found. The region may
    be a file or geometries, and the estimator a file or a loaded one.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    {options}

    Returns
    -------
    Dataset
        A pixel per window, with `chi_fitted`, `mean_range` in km, `azimuth` from true north and the
        other layers. Intervals run from `NAME_lower` to `NAME_upper`; a sound window's `flag` is 0.

    Examples
    --------
    >>> anomalies = pm25map.map_dependence(raster, stride=4, deseasonalize=True, detrend=True)
    >>> anomalies = anomalies.compute()
    >>> sound = anomalies["mean_range"].where(anomalies["flag"] == 0)
    >>> sound.shape, sound.units
    ((3, 3), 'km')
    """
    raster = standardize(raster)
    plan = plan_map(raster, options)
    if options.progress:
        return run_now(raster, plan, Run(progress=True), options.scratch)
    return lazy_result(raster, plan, options.scratch)


@takes_options(_FileOptions)
def map_to_file(raster: RasterLike, options: _FileOptions) -> Path:
    """Write the map of `map_dependence` as `pm25map map` does, and return its path.

    Finished tiles are kept in PATH.work, so the same call goes on where a stopped one was.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    path
        A NetCDF file, or a Zarr store if the name ends in .zarr.
    {options}

    Returns
    -------
    Path
        The map, for `open_map` or any function that takes one.

    Examples
    --------
    >>> pm25map.map_to_file(raster, "coarse.nc", stride=8).name
    'coarse.nc'
    """
    raster, path = standardize(raster), Path(options.path)
    plans = {path: plan_map(raster, options)}
    run_to_files(raster, plans, options, overwrite=options.overwrite, progress=options.progress)
    return path
