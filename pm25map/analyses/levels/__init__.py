"""`levels`: how high each cell's values get."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import Analysis, Deferred
from pm25map.analyses.common.options import Run
from pm25map.analyses.levels.options import LevelOptions
from pm25map.layers import Layer
from pm25map.options import takes_options

if TYPE_CHECKING:
    import xarray as xr

    from pm25map.io.raster.arrays import RasterLike


@dataclass(frozen=True, kw_only=True)
class _LevelArguments(LevelOptions, Run):
    pass


@takes_options(_LevelArguments)
def levels(raster: "RasterLike", options: _LevelArguments) -> "xr.Dataset":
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
    from pm25map.analyses.common.running import answer

    return answer(ANALYSIS, raster, options)


ANALYSIS = Analysis(
    "levels",
    """Map how high values get: return levels, and steps above a limit.

    Each cell gets a season, a trend, and a tail shared with its neighbours. Legal limits for PM2.5
    are for daily or annual means, and none is monthly. A stopped run goes on where it was.
    """,
    LevelOptions,
    question="How high does it get?",
    layers={
        "level_*": Layer(
            "{period:g}-year level",
            "{units}",
            "YlOrRd",
            reading="The {label} of {quantity}, which one {step} passes once in that many years "
            "on average, if every year were like {year}.",
            leads=True,
            peaks=True,
        ),
        "steps_above": Layer(
            "{steps} a year above {amount}",
            "year-1",
            "RdPu",
            reading="{label} of {quantity}, on average, if every year were like {year}.",
            leads=True,
            peaks=True,
        ),
        "poor_fit": Layer(
            "1 where the fit disagrees with the record's own counts, or has few values",
            colours="Reds",
            limits=(0, 1),
            meaning="the fit is",
            classes=("sound", "poor"),
            heading="Whether the fit is poor",
            doubt="the fit disagrees with the record's own counts here, or has few values. Go by "
            "the record itself.",
        ),
    },
    plan=Deferred(__name__, "job:plan_levels"),
    summary=Deferred(__name__, "job:summarize"),
    figure=Deferred(__name__, "figure:plot_levels"),
    function=levels,
    for_monitors={
        "check": Deferred(__name__, "monitors:usable_sites"),
        "compute": Deferred(__name__, "monitors:compute"),
    },
)
