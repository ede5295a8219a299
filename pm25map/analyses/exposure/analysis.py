"""`exposure`: how much of an area, or how many of its people, are above a threshold at once."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.exposure import QUESTION, ExposureOptions, compute, summary
from pm25map.analyses.exposure.held_out import held_out
from pm25map.io.raster.arrays import RasterLike
from pm25map.options import takes_options


@dataclass(frozen=True, kw_only=True)
class _ExposureArguments(Run, ExposureOptions):
    pass


@takes_options(_ExposureArguments)
def exposure(raster: RasterLike, options: _ExposureArguments) -> xr.Dataset:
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
        the region that its total stands for, and `status` says why any has no figures. With
        several regions, `together_share` and so on are for their union.

    Examples
    --------
    >>> from shapely import box
    >>> area = box(-133, 1, -132.5, 1.5)
    >>> exposed = pm25map.exposure(raster[:, :6, :6], threshold=50, polygons=area)
    >>> exposed["share"].dims, exposed["total"].units
    (('region', 'return_period'), 'km2')
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.exposure.figure import plot_exposure  # matplotlib is slow to import

    return plot_exposure(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    exposure,
    check=compute.check,
    compute=compute.compute,
    figure=_draw,
    held_out=held_out,
    summarize=summary.summarize,
    check_files=compute.check_disk,
)
