"""`fit`: one window, by the estimator of maps or by a likelihood."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pm25map.analyses.common.analysis import Analysis, Deferred, Format
from pm25map.analyses.fit.options import FitOptions
from pm25map.files import check_name
from pm25map.options import takes_options

if TYPE_CHECKING:
    from pm25map.raster.arrays import RasterLike


def _files(path: Path, _: FitOptions) -> list[Path]:
    check_name(path, "JSON")
    return [path]


@takes_options(FitOptions)
def fit_window(raster: "RasterLike", options: FitOptions) -> dict[str, Any]:
    """Fit one process to a whole small raster, or to one window of a larger one.

    A neural fit has the numbers and the flag that a map has for that window. It needs only as
    much land as its estimator does. Doubts and advice come as warnings.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    {options}

    Returns
    -------
    dict
        What `pm25map fit` writes as JSON. Its "estimates" are in km and from true north.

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
    --process; the estimate stays within the bounds of --prior.
    """,
    FitOptions,
    compute=Deferred(__name__, "compute:compute"),
    summary=Deferred(__name__, "summary:summarize"),
    output=Format("FILE.json", "Also write the result here.", _files, required=False),
    function=fit_window,
)
