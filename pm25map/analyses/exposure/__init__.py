"""`exposure`: how much of an area, or how many of its people, are above a threshold at once."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import Analysis, Deferred, Format
from pm25map.analyses.common.options import Output
from pm25map.analyses.exposure.options import VARIABLES, ExposureOptions, exposure_files
from pm25map.options import takes_options

if TYPE_CHECKING:
    import xarray as xr

    from pm25map.io.raster.arrays import RasterLike


@dataclass(frozen=True, kw_only=True)
class _ExposureArguments(Output, ExposureOptions):
    pass


@takes_options(_ExposureArguments)
def exposure(raster: "RasterLike", options: _ExposureArguments) -> "xr.Dataset":
    """Say how much of an area, or how many of its people, are above a threshold at once.

    The answers hold if every year were like `year`. The `output` is a table, as CSV or GeoPackage.

    Parameters
    ----------
    raster
        Dated steps on a regular grid, over four years or more.
    {options}

    Returns
    -------
    Dataset
        For each `region`: its `total` in people or km2; the `share` and the `amount` of that which
        one step reaches once per `return_period`; the `steps_per_year` with `at_least` each share;
        and the share's `history`. `NAME_lower` and `NAME_upper` are 95% intervals, and
        `NAME_observed` is counted in the record as it was, trend and all. `covered` is the share of
        the region that its total stands for, and `status` says why any has no figures.

    Examples
    --------
    >>> from shapely import box
    >>> area = box(-133, 1, -132.5, 1.5)
    >>> exposed = pm25map.exposure(raster[:, :6, :6], threshold=50, polygons=area)
    >>> exposed["share"].dims, exposed["total"].units
    (('region', 'return_period'), 'km2')
    """
    from pm25map.analyses.common.running import answer

    return answer(ANALYSIS, raster, options)


ANALYSIS = Analysis(
    "exposure",
    """Say how much area, or how many people, pass a limit at once.

    The table has a row for the selection, or for each of --polygons: the share above --threshold by
    return period, and how often each share is reached, beside the record's own history.
    """,
    ExposureOptions,
    question="How many are exposed at once?",
    layers=VARIABLES,
    check=Deferred(__name__, "compute:check"),
    check_disk=Deferred(__name__, "compute:check_disk"),
    compute=Deferred(__name__, "compute:compute"),
    summary=Deferred(__name__, "summary:summarize"),
    figure=Deferred(__name__, "figure:plot_exposure"),
    output=Format("TABLE.csv", "A CSV file, or a GeoPackage as NAME.gpkg.", exposure_files),
    function=exposure,
)
