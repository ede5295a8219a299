"""`validate`: a scorecard of a user's own data, from alternate years. It needs no truth."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import Analysis, Deferred, Format, json_files
from pm25map.analyses.common.options import Output
from pm25map.analyses.validate.scorecard import Scorecard
from pm25map.engine.options import Cluster
from pm25map.models.pooling.options import ReachOptions
from pm25map.options import like, takes_options
from pm25map.record.options import RAW_VALUES, max_missing_by_record

if TYPE_CHECKING:
    from pm25map.io.raster.arrays import RasterLike


@dataclass(frozen=True, kw_only=True)
class _ValidationOptions(ReachOptions):
    max_missing: float = max_missing_by_record()


@dataclass(frozen=True, kw_only=True)
class _ValidationArguments(_ValidationOptions, Cluster):
    progress: bool = like(Output, "progress")


@takes_options(_ValidationArguments)
def validate(raster: "RasterLike", options: _ValidationArguments) -> Scorecard:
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
    from pm25map.analyses.common.running import answer

    return answer(ANALYSIS, raster, options)


ANALYSIS = Analysis(
    "validate",
    """Say which layers and which window your data support.

    Odd and even years are mapped apart, with the options of `map`, and each half is scored
    against the other. No truth is needed.
    """,
    _ValidationOptions,
    question="Does it hold in other years?",
    parts=Deferred(__name__, "compute:records_of_halves"),
    check=Deferred(__name__, "compute:plan_halves"),
    compute=Deferred(__name__, "compute:compute"),
    figure=Deferred(__name__, "figure:plot_scorecard"),
    summary=str,
    has_verdict=True,
    output=Format("FILE.json", "The scorecard's figures.", json_files, "scorecard.json", False),
    function=validate,
    format_1_defaults=RAW_VALUES,
    distributed=True,
    for_monitors={
        "check": Deferred(__name__, "monitors:check"),
        "compute": Deferred(__name__, "monitors:compute"),
    },
)
