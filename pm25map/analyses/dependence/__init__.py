"""`map`: the dependence of extremes in every window."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import Analysis, Deferred
from pm25map.argument_types import PathLike
from pm25map.engine.options import Cluster
from pm25map.layers import POOLED_LAYERS, WINDOW_LAYERS
from pm25map.models.pooling.options import ReachOptions
from pm25map.options import option, takes_options

if TYPE_CHECKING:
    import xarray as xr

    from pm25map.io.raster.arrays import RasterLike


@dataclass(frozen=True, kw_only=True)
class _LazyOptions(ReachOptions):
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
class _FileOptions(ReachOptions, Cluster, _Destination):
    overwrite: bool = option(False, "switch", "Replace the file if it exists.")
    progress: bool = option(False, "switch", "Show a progress bar.")


@takes_options(_LazyOptions)
def map_dependence(raster: "RasterLike", options: _LazyOptions) -> "xr.Dataset":
    """Fit the dependence of extremes in every window of a raster.

    A cell's extremes are those for the season and the decade: both are removed before ranking,
    unless `deseasonalize` and `detrend` are False.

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
        A pixel per window. `half_distance` in km and `chi_100km` and its like say how far extremes
        reach. They, `chi_10y`, and the `prob_` and `_pooled` layers depend on the whole raster.
        `mean_range` in km and `azimuth` from true north describe the local shape. Intervals run
        from `NAME_lower` to `NAME_upper`; a sound window's `flag` is 0.

    Examples
    --------
    >>> result = pm25map.map_dependence(raster, stride=4).compute()
    >>> sound = result["mean_range"].where(result["flag"] == 0)
    >>> sound.shape, sound.units
    ((3, 3), 'km')
    """
    from pm25map.analyses.dependence.job import lazy_map

    return lazy_map(raster, options, options.scratch, options.progress)


@takes_options(_FileOptions)
def map_to_file(raster: "RasterLike", options: _FileOptions) -> Path:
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
    from pm25map.analyses.common.running import answer

    answer(ANALYSIS, raster, options, output=options.path)
    return Path(options.path)


ANALYSIS = Analysis(
    "map",
    """Map the dependence of extremes in a raster time series.

    INPUT is a file, several, a folder, a glob or a Zarr store. A stopped run goes on where it
    was when the same command is given again.
    """,
    ReachOptions,
    question="How far do extremes reach?",
    layers=WINDOW_LAYERS | POOLED_LAYERS,
    plan=Deferred(__name__, "job:plan_map"),
    summary=Deferred(__name__, "summary:summarize"),
    function=map_dependence,
    stored_as="",
)
