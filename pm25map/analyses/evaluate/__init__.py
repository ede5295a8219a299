"""`evaluate`: a product beside monitors, and from which distance its dependence can be trusted."""

from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import Analysis, Deferred, Format, json_files
from pm25map.analyses.evaluate.options import EvaluationOptions
from pm25map.analyses.evaluate.result import Evaluation
from pm25map.options import takes_options

if TYPE_CHECKING:
    from pm25map.io.raster.arrays import RasterLike


@takes_options(EvaluationOptions)
def evaluate(raster: "RasterLike", options: EvaluationOptions) -> Evaluation:
    """Set a product beside monitors, on the steps that both have.

    The one with the shorter steps is averaged to the other's. Print the result, or draw it with
    `plot_evaluation`. A monitor's own noise lowers its correlations, and a product that was
    calibrated to monitors is not independent of them.

    Parameters
    ----------
    raster
        Dated steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    {options}

    Returns
    -------
    dict
        What `pm25map evaluate` writes as JSON. "sites" has each one's bias, correlation, ratio of
        spreads and extremes caught. "dependence" has correlation and chi in bands of distance, for
        the monitors and for their cells. "trusted_from_km" and "verdict" sum that up.

    Examples
    --------
    >>> cells = raster[:, ::4, ::4].stack(site=("lat", "lon")).reset_index("site")
    >>> check = pm25map.evaluate(raster, cells.assign_coords(site=range(cells.sizes["site"])))
    >>> {band["correlation_gap"] for band in check["dependence"] if band["pairs"]}
    {0.0}
    """
    from pm25map.analyses.common.running import answer

    return answer(ANALYSIS, raster, options)


ANALYSIS = Analysis(
    "evaluate",
    """Set a raster beside monitors, and say where its dependence holds.

    On the steps that both have, it gives each site's bias, correlation, ratio of spreads and
    extremes caught, then correlation and chi by distance, for the monitors and for their cells.
    """,
    EvaluationOptions,
    question="Do monitors agree?",
    check=Deferred(__name__, "matching:check"),
    compute=Deferred(__name__, "compute:compute"),
    figure=Deferred(__name__, "figure:plot_evaluation"),
    summary=str,
    has_verdict=True,
    output=Format("FILE.json", "The figures of the check.", json_files, "evaluation.json", False),
    function=evaluate,
    format_1_defaults={"detrend": False},
)
