"""`fit`: one window, by the estimator of maps or by a likelihood; or a network of monitors."""

from typing import Any

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.running import answer
from pm25map.analyses.fit import QUESTION, FitOptions, compute, monitors, summary
from pm25map.io.raster.arrays import RasterLike
from pm25map.options import takes_options
from pm25map.report.summary import Summary


@takes_options(FitOptions)
def fit_window(raster: RasterLike, options: FitOptions) -> dict[str, Any]:
    """Fit one process to a whole small raster, to one window of a larger one, or to monitors.

    A neural fit has the numbers and the flag that a map has for that window. It needs only as
    much land as its estimator does. Doubts and advice come as warnings.

    Monitors get the Huser-Wadsworth model with a nugget, from an estimator for irregular sites.
    They take only `deseasonalize`, `detrend`, `tau` and `max_missing`.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own. Or
        8 to 700 monitors, from `open_monitors`.
    {options}

    Returns
    -------
    dict
        What `pm25map fit` writes as JSON. Its "estimates" are in km and from true north. For
        monitors they have `axis_ratio` and `azimuth` only where the layout can tell them, and
        "dependence" has chi by distance, counted and fitted, which `plot_fit` draws.

    Examples
    --------
    >>> fit = pm25map.fit_window(raster, at=(-131.8, 2.2))
    >>> found = fit["estimates"]
    >>> found["mean_range_lower"] < found["mean_range"] < found["mean_range_upper"]
    True
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.fit.figure import plot_fit  # matplotlib is slow to import

    return plot_fit(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    fit_window,
    compute=compute.compute,
    for_monitors={
        "check": monitors.usable_sites,
        "compute": monitors.compute,
        "summarize": lambda result: Summary([summary.summarize_network(result)]),
        "figure": _draw,
    },
    summarize=lambda result: Summary([summary.summarize(result)]),
)
