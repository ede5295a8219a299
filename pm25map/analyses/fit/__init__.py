"""`fit`: one window, by the estimator of maps or by a likelihood; or a network of monitors."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pm25map.analyses.common.analysis import Analysis, Deferred, Format
from pm25map.analyses.fit.options import FitOptions
from pm25map.io.files import check_name
from pm25map.options import takes_options
from pm25map.record.options import RAW_VALUES

if TYPE_CHECKING:
    from pm25map.io.raster.arrays import RasterLike


def _files(path: Path, _: FitOptions) -> list[Path]:
    check_name(path, "JSON")
    return [path]


@takes_options(FitOptions)
def fit_window(raster: "RasterLike", options: FitOptions) -> dict[str, Any]:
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
    from pm25map.analyses.common.running import answer

    return answer(ANALYSIS, raster, options)


ANALYSIS = Analysis(
    "fit",
    """Fit one process to all of INPUT, or to one window of it.

    A neural fit gives what a map has for that window. For a likelihood, choose the process with
    --process; the estimate stays within the bounds of --prior. Monitors get the Huser-Wadsworth
    model with a nugget, and a figure of chi by distance; a window gets no figure.
    """,
    FitOptions,
    compute=Deferred(__name__, "compute:compute"),
    summary=Deferred(__name__, "summary:summarize"),
    output=Format("FILE.json", "Also write the result here.", _files, required=False),
    function=fit_window,
    format_1_defaults=RAW_VALUES,
    for_monitors={
        "question": "How do the monitors' extremes depend on distance?",
        "check": Deferred(__name__, "monitors:usable_sites"),
        "compute": Deferred(__name__, "monitors:compute"),
        "summary": Deferred(__name__, "summary:summarize_network"),
        "figure": Deferred(__name__, "figure:plot_fit"),
    },
)
