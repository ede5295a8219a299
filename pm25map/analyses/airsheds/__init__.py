"""`airsheds`: contiguous regions whose bad steps come together."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pm25map.analyses.airsheds.options import LAYERS, AirshedOptions, airshed_files
from pm25map.analyses.common.analysis import MAP, Analysis, Deferred
from pm25map.analyses.common.options import Output
from pm25map.options import takes_options

if TYPE_CHECKING:
    import xarray as xr

    from pm25map.io.raster.arrays import RasterLike


@dataclass(frozen=True, kw_only=True)
class _AirshedArguments(Output, AirshedOptions):
    pass


@takes_options(_AirshedArguments)
def airsheds(raster: "RasterLike", options: _AirshedArguments) -> "xr.Dataset":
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
    from pm25map.analyses.common.running import answer

    return answer(ANALYSIS, raster, options)


ANALYSIS = Analysis(
    "airsheds",
    """Group cells whose bad steps come together into regions.

    It says how stable they are, whether they are distinct, and what they gain over compact blocks.
    NAME-polygons.gpkg has their outlines, and NAME-districts.csv the airshed of each of --polygons.
    """,
    AirshedOptions,
    question="Who shares our air?",
    layers=LAYERS,
    check=Deferred(__name__, "compute:check"),
    compute=Deferred(__name__, "compute:compute"),
    summary=Deferred(__name__, "summary:summarize"),
    figure=Deferred(__name__, "figure:plot_airsheds"),
    output=replace(MAP, files=airshed_files),
    function=airsheds,
)
