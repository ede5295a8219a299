"""`levels`: how high each cell's values get."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.options import LevelOptions, Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.levels import QUESTION, job, monitors
from pm25map.analyses.levels.held_out import held_out
from pm25map.io.raster.arrays import RasterLike
from pm25map.options import takes_options


@dataclass(frozen=True, kw_only=True)
class _LevelArguments(LevelOptions, Run):
    pass


@takes_options(_LevelArguments)
def levels(raster: RasterLike, options: _LevelArguments) -> xr.Dataset:
    """Map how high each cell's values get, in the data's units.

    The T-year level is the one that a single step passes once in T years on average, if every year
    were like `year`. With an `output`, a stopped call goes on where it was.

    Parameters
    ----------
    raster
        Dated steps on a regular grid, or at monitors, over four years or more.
    {options}

    Returns
    -------
    Dataset
        A map on the data's cells, or a value for each site, with `level_10y` and so on and, given
        a threshold, `steps_above`. Each has a 95% interval, from `NAME_lower` to `NAME_upper`, that
        allows for serial dependence. `poor_fit` is 1 where the fit disagrees with the record's own
        counts.

    Examples
    --------
    >>> high = pm25map.levels(raster[:, :8, :8], return_period=[2, 10], threshold=50)
    >>> bool((high["level_10y"] > high["level_2y"]).all()), high["level_10y"].units
    (True, 'ug m-3')
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.levels.figure import plot_levels  # matplotlib is slow to import

    return plot_levels(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    levels,
    plan=job.plan_levels,
    figure=_draw,
    held_out=held_out,
    for_monitors={
        "check": monitors.usable_sites,
        "compute": monitors.compute,
    },
    summarize=job.summarize,
)
