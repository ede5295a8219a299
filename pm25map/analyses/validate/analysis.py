"""`validate`: a scorecard of a user's own data, from alternate years. It needs no truth."""

from dataclasses import dataclass
from typing import Any

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.options import Output
from pm25map.analyses.common.running import answer
from pm25map.analyses.validate import QUESTION, ValidationOptions, compute, monitors
from pm25map.analyses.validate.scorecard import Scorecard
from pm25map.engine.options import Cluster
from pm25map.io.raster.arrays import RasterLike
from pm25map.options import like, takes_options
from pm25map.report.summary import Summary


@dataclass(frozen=True, kw_only=True)
class _ValidationArguments(ValidationOptions, Cluster):
    progress: bool = like(Output, "progress")


@takes_options(_ValidationArguments)
def validate(raster: RasterLike, options: _ValidationArguments) -> Scorecard:
    """Map odd and even years apart, and score each half against the other.

    The scorecard says how well each layer repeats, whether the halves' intervals agree, how well
    chi predicts the other years against plain counting and a correlation map, how rough each year
    is, and how the shipped window sizes compare. It scores levels, footprints and exposure too,
    each beside simpler methods. Print it, or draw it with `plot_scorecard`.

    With a stride of 1, windows are taken half a window apart, or further on a large raster.
    Of monitors it scores footprints and levels, and takes no options of windows.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own. Or
        monitors.
    {options}

    Returns
    -------
    Scorecard
        A dictionary with the content of the JSON file of `pm25map validate`.

    Examples
    --------
    >>> card = pm25map.validate(raster[:, :8, :8], 4, stride=2)
    >>> card["halves"], card["steps"]
    ('alternate years', [120, 120])
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.validate.figure import plot_scorecard  # matplotlib is slow to import

    return plot_scorecard(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    validate,
    parts=compute.records_of_halves,
    check=compute.plan_halves,
    compute=compute.compute,
    figure=_draw,
    for_monitors={
        "check": monitors.check,
        "compute": monitors.compute,
    },
    summarize=lambda result: Summary([str(result)]),
)
