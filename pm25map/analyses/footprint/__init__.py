"""`footprint`: the chance that each cell is extreme when one place is."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import Analysis, Deferred
from pm25map.analyses.common.options import Output
from pm25map.analyses.footprint.options import FootprintOptions
from pm25map.layers import Layer, probability
from pm25map.options import takes_options

if TYPE_CHECKING:
    import xarray as xr

    from pm25map.io.raster.arrays import RasterLike


_CHANCE = probability(
    "Chance of an extreme when the place has one",
    colours="YlGnBu",
    reading="The chance of an extreme {step} of {quantity} when {place} has one. An unrelated "
    "place has {by_chance}.",
    leads=True,
)
_COUNTED = probability(
    "Share of the place's extremes in which the cell had one",
    "Chance, as plainly counted",
    "YlGnBu",
    reading="Of the {extremes} extreme {steps} at {place}, the share that were extreme here too.",
    leads=True,
)
_LAYERS = {"chance": _CHANCE, "chance_counted": _COUNTED}
_OF_SITES = {
    "distance": Layer("Distance from the site", "km", sign="positive"),
    "shared_steps": Layer("Steps at which both sites have a value", sign="positive"),
}


@dataclass(frozen=True, kw_only=True)
class _FootprintArguments(Output, FootprintOptions):
    pass


@takes_options(_FootprintArguments)
def footprint(raster: "RasterLike", options: _FootprintArguments) -> "xr.Dataset":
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
    from pm25map.analyses.common.running import answer

    return answer(ANALYSIS, raster, options)


ANALYSIS = Analysis(
    "footprint",
    """Map the chance that each cell is extreme when one place is.

    Extremes are those for the season and the decade, unless --no-deseasonalize or --no-detrend.
    """,
    FootprintOptions,
    question="Who shares a place's extremes?",
    layers=_LAYERS,
    check=Deferred(__name__, "compute:locate"),
    compute=Deferred(__name__, "compute:compute"),
    summary=Deferred(__name__, "compute:summarize"),
    figure=Deferred(__name__, "figure:plot_footprint"),
    function=footprint,
    for_monitors={
        "check": Deferred(__name__, "monitors:locate"),
        "compute": Deferred(__name__, "monitors:compute"),
        "summary": Deferred(__name__, "monitors:summarize"),
        "layers": {**_LAYERS, **_OF_SITES},
    },
)
