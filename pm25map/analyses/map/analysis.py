"""`map`: the dependence of extremes in every window."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.attributes import window_attributes
from pm25map.analyses.common.running import answer, gather_map
from pm25map.analyses.map import QUESTION
from pm25map.analyses.map.summary import summarize
from pm25map.argument_types import PathLike
from pm25map.engine.engine import Engine
from pm25map.engine.options import Cluster
from pm25map.engine.plan import Plan
from pm25map.io.results.maps import label_stack
from pm25map.models.mapping import MapJob, lazy_layers, plan_map
from pm25map.models.windows.options import ReachOptions
from pm25map.options import option, takes_options
from pm25map.raster.arrays import RasterLike, standardize
from pm25map.record.record import Record
from pm25map.record.timeline import note_kept_season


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
def map_dependence(raster: RasterLike, options: _LazyOptions) -> xr.Dataset:
    """Fit the dependence of extremes in every window of a raster.

    Each cell's seasonal cycle and trend are removed before its values are ranked, unless
    `deseasonalize` and `detrend` are False.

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
    with Engine(progress=options.progress, scratch=options.scratch) as engine:
        record = Record(standardize(raster), engine)
        planned = plan(record, options, reads=options.progress)
        note_kept_season(options, record.timeline)
        if options.progress:
            return gather_map(record, planned)
    return label_stack(planned, lazy_layers(record, planned, options.scratch))


@takes_options(_FileOptions)
def map_to_file(raster: RasterLike, options: _FileOptions) -> Path:
    """Write the map of `map_dependence` as `pm25map map` does, and return its path.

    Finished tiles are kept in PATH.work, so the same call resumes a stopped one. No figure is
    drawn.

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
    answer(ANALYSIS, raster, options, output=options.path)
    return Path(options.path)


def plan(record: Record, options: ReachOptions, reads: bool = True) -> Plan[MapJob]:
    planned = plan_map(record, options, reads)
    attrs = window_attributes(record, planned.job.model, options.region)
    if planned.job.pooling and (distances := planned.job.pooling.distances):
        attrs["distance"] = np.array(distances)
    return replace(planned, attrs=attrs)


def _figure(result: Any, **words: str | None) -> Any:
    from pm25map.report.map_figures import plot_overview  # matplotlib is slow to load

    return plot_overview(result, **words)


ANALYSIS = Analysis(QUESTION, map_dependence, plan=plan, summarize=summarize, figure=_figure)
