"""`evaluate`: a product beside monitors, and from which distance its dependence can be trusted."""

from typing import Any

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.running import answer
from pm25map.analyses.evaluate import QUESTION, EvaluationOptions, compute, matching
from pm25map.analyses.evaluate.result import Evaluation
from pm25map.io.raster.arrays import RasterLike
from pm25map.options import takes_options
from pm25map.report.summary import Summary


@takes_options(EvaluationOptions)
def evaluate(raster: RasterLike, options: EvaluationOptions) -> Evaluation:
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
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.evaluate.figure import plot_evaluation  # matplotlib is slow to import

    return plot_evaluation(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    evaluate,
    check=matching.check,
    compute=compute.compute,
    figure=_draw,
    summarize=lambda result: Summary([str(result)]),
)
