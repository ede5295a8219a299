"""`compare`: how the dependence of extremes differs between two periods."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.compare import QUESTION, ChangeOptions, job, summary
from pm25map.io.raster.arrays import RasterLike
from pm25map.options import takes_options
from pm25map.report.summary import Summary


@dataclass(frozen=True, kw_only=True)
class _ChangeArguments(ChangeOptions, Run):
    pass


@takes_options(_ChangeArguments)
def compare(raster: RasterLike, options: _ChangeArguments) -> xr.Dataset:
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
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.compare.figure import plot_change  # matplotlib is slow to import

    return plot_change(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    compare,
    plan=job.plan_change,
    parts=job.records_of_periods,
    figure=_draw,
    summarize=lambda result: Summary([summary.summarize(result)]),
)
