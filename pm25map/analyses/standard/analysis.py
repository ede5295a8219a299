"""`standard`: whether a limit was met, year by year, and whether it will be."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.standard import QUESTION, StandardOptions, compute, summary
from pm25map.analyses.standard.held_out import held_out
from pm25map.io.raster.arrays import RasterLike
from pm25map.options import takes_options
from pm25map.report.summary import Summary


@dataclass(frozen=True, kw_only=True)
class _StandardArguments(Run, StandardOptions):
    pass


@takes_options(_StandardArguments)
def standard(raster: RasterLike, options: _StandardArguments) -> xr.Dataset:
    """Say where a limit was met in each year, and how likely it is to be passed in the next.

    A product's cell is no legal finding. An `output` gets a table beside it, as NAME-years.csv.

    Parameters
    ----------
    raster
        Dated steps on a regular grid, or monitors. A forecast needs three complete years.
    {options}

    Returns
    -------
    Dataset
        For the year after the last complete one: `annual_mean`, with its 95% interval from
        `annual_mean_lower` to `annual_mean_upper`; the `chance` of being above the limit; and the
        `cut`, as a share, that meets it. By `year`: `annual_mean_observed`, `above` and `coverage`.
        A daily or three-year form adds the figure that it limits, as `design_value`. The variables
        `region_*` of a raster hold each region's weighted mean, and its people or km2 above.

    Examples
    --------
    >>> found = pm25map.standard(raster, "who-it1")
    >>> found.attrs["forecast_year"], found["chance"].dims, found["above"].dims
    (2021, ('lat', 'lon'), ('year', 'lat', 'lon'))
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.standard.figure import plot_standard  # matplotlib is slow to import

    return plot_standard(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    standard,
    check=compute.check,
    compute=compute.compute,
    figure=_draw,
    held_out=held_out,
    summarize=lambda result: Summary([summary.summarize(result)]),
)
