"""`footprint`: the chance that each cell is extreme when one place is."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.footprint import QUESTION, FootprintOptions, compute, monitors
from pm25map.analyses.footprint.held_out import held_out
from pm25map.analyses.footprint.summary import summarize
from pm25map.io.raster.arrays import RasterLike
from pm25map.options import takes_options


@dataclass(frozen=True, kw_only=True)
class _FootprintArguments(Run, FootprintOptions):
    pass


@takes_options(_FootprintArguments)
def footprint(raster: RasterLike, options: _FootprintArguments) -> xr.Dataset:
    """Map the chance that each cell is extreme at a step when one place is.

    Unrelated cells have a chance of 1 - tau, and cells that move with the place have 1. At a
    level that the record passes too seldom, or never, the chances are fitted at a lower one and
    extrapolated. On a raster that averages over the families, as a map does.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own. Or
        monitors, of which the one nearest to `at` is taken; `at` may then be a site's id.
    {options}

    Returns
    -------
    Dataset
        A map on the data's cells with `chance`, its 95% interval from `chance_lower` to
        `chance_upper`, and `chance_counted`, the plain count, which is empty if the place never
        passed the level. For monitors they are indexed by `site`,
        beside `distance` in km and `shared_steps`.

    Examples
    --------
    >>> reach = pm25map.footprint(raster[:, :8, :8], at=(-132.65, 1.35))
    >>> reach["chance"].sel(lon=-132.65, lat=1.35, method="nearest").item()
    1.0
    >>> rare = pm25map.footprint(raster[:, :8, :8], at=(-132.65, 1.35), return_period=100)
    >>> bool((rare["chance"] <= reach["chance"]).all())
    True
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.footprint.figure import plot_footprint  # matplotlib is slow to import

    return plot_footprint(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    footprint,
    check=compute.locate,
    compute=compute.compute,
    figure=_draw,
    held_out=held_out,
    for_monitors={
        "check": monitors.locate,
        "compute": monitors.compute,
    },
    summarize=summarize,
)
