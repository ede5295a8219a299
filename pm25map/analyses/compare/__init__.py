"""`compare`: how the dependence of extremes differs between two periods."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import Analysis, Deferred
from pm25map.analyses.common.options import Run
from pm25map.analyses.compare.options import ChangeOptions
from pm25map.layers import Layer
from pm25map.options import takes_options
from pm25map.record.options import RAW_VALUES

if TYPE_CHECKING:
    import xarray as xr

    from pm25map.io.raster.arrays import RasterLike


@dataclass(frozen=True, kw_only=True)
class _ChangeArguments(ChangeOptions, Run):
    pass


@takes_options(_ChangeArguments)
def compare(raster: "RasterLike", options: _ChangeArguments) -> "xr.Dataset":
    """Map two periods apart, and test each window for a change between them.

    Each period has its own anomalies and ranks, so a change of level is no change here. With an
    `output`, a stopped call goes on where it was. The periods may also be two slices or pairs.

    Parameters
    ----------
    raster
        Dated steps on a regular grid.
    {options}

    Returns
    -------
    Dataset
        A map with `NAME_change`, the second period less the first, for chi and each parameter; the
        `p_value` from shuffling whole years; its `q_value`; and `discovery`, which is 1 where
        extremes became significantly wider, -1 where they became more local, and else 0.

    Examples
    --------
    >>> periods = slice(None, "2010"), slice("2011", None)
    >>> change = pm25map.compare(raster, periods, stride=8, permutations=99)
    >>> change.attrs["first_period"], change["p_value"].shape
    ('2001-01 to 2010-12', (2, 2))
    """
    from pm25map.analyses.common.running import answer

    return answer(ANALYSIS, raster, options)


ANALYSIS = Analysis(
    "compare",
    """Map how dependence differs between two periods, with a test.

    It takes the options of `map`. A change may be the product's own, so the figure shows its eras.
    """,
    ChangeOptions,
    question="Has their reach changed?",
    layers={
        **dict.fromkeys(
            ("*_first", "*_second"), Layer("{of}, {period}", meaning="chance", percent=True)
        ),
        "*_change": Layer("{of}: change", "{units}", "RdBu_r"),
        "parting_change": Layer(
            "Change in the log share of extremes that nearby cells lack", colours="RdBu_r"
        ),
        "p_value": Layer("p-value of the change"),
        "q_value": Layer("False discovery rate at which the change is significant"),
        "discovery": Layer(
            "Significant change: 1 for wider extremes, -1 for more local ones",
            colours="RdBu_r",
            limits=(-1, 1),
            meaning="extremes became",
            classes=("more local", "no evidence", "wider"),
            heading="Significant change",
            reading="Where the extremes of {quantity} were wider or more local in {second_period} "
            "than in {first_period}. A change may be the product's own.",
            leads=True,
        ),
    },
    plan=Deferred(__name__, "job:plan_change"),
    parts=Deferred(__name__, "job:records_of_periods"),
    summary=Deferred(__name__, "summary:summarize"),
    figure=Deferred(__name__, "figure:plot_change"),
    function=compare,
    format_1_defaults=RAW_VALUES,
    stored_as="change",
)
