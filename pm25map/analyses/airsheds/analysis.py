"""`airsheds`: contiguous regions whose bad steps come together."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from pm25map.analyses.airsheds import QUESTION, AirshedOptions, compute, summary
from pm25map.analyses.airsheds.held_out import held_out
from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.io.raster.arrays import RasterLike
from pm25map.options import takes_options
from pm25map.report.summary import Summary


@dataclass(frozen=True, kw_only=True)
class _AirshedArguments(Run, AirshedOptions):
    pass


@takes_options(_AirshedArguments)
def airsheds(raster: RasterLike, options: _AirshedArguments) -> xr.Dataset:
    """Group cells whose bad steps come together into contiguous regions.

    A smooth field can be cut anywhere, so read `describe_map` of the result. An `output` gets
    NAME-polygons.gpkg beside it and, with `polygons`, NAME-districts.csv.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    {options}

    Returns
    -------
    Dataset
        A map of each cell's `airshed`, from 1 for the largest, and its `stability`. The attribute
        `gain` is over compact blocks on held-out years, and `distinct` is 1 if all borders are
        sharp there. `district_airshed` holds most of each of the `polygons`: its `district_share`.

    Examples
    --------
    >>> found = pm25map.airsheds(raster[:, :8, :8], 3)
    >>> int(found["airshed"].max()), found.attrs["distinct"]
    (3, 0)
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.airsheds.figure import plot_airsheds  # matplotlib is slow to import

    return plot_airsheds(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    airsheds,
    check=compute.check,
    compute=compute.compute,
    figure=_draw,
    held_out=held_out,
    summarize=lambda result: Summary([summary.summarize(result)]),
)
