"""`standard`: whether a limit was met, year by year, and whether it will be."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import MAP, Analysis, Deferred
from pm25map.analyses.common.options import Output
from pm25map.analyses.standard.options import LAYERS, StandardOptions, standard_files
from pm25map.options import takes_options

if TYPE_CHECKING:
    import xarray as xr

    from pm25map.io.raster.arrays import RasterLike


@dataclass(frozen=True, kw_only=True)
class _StandardArguments(Output, StandardOptions):
    pass


@takes_options(_StandardArguments)
def standard(raster: "RasterLike", options: _StandardArguments) -> "xr.Dataset":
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
    from pm25map.analyses.common.running import answer

    return answer(ANALYSIS, raster, options)


ANALYSIS = Analysis(
    "standard",
    """Say where a limit was met each year, and the chance for the next.

    The intervals come from the record's own hindcasts. NAME-years.csv has a row for each year and
    each site, or each of --polygons. A product's cell is no legal finding.
    """,
    StandardOptions,
    question="Will the limit be met?",
    layers=LAYERS,
    check=Deferred(__name__, "compute:check"),
    compute=Deferred(__name__, "compute:compute"),
    summary=Deferred(__name__, "summary:summarize"),
    figure=Deferred(__name__, "figure:plot_standard"),
    output=replace(MAP, files=standard_files),
    function=standard,
    for_monitors={},
)
