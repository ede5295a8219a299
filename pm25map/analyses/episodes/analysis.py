"""`episodes`: the real episodes of a record, worst first."""

from dataclasses import dataclass
from typing import Any

import geopandas

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.episodes import QUESTION, EpisodeOptions, compute, summary
from pm25map.analyses.episodes.held_out import held_out
from pm25map.io.raster.arrays import RasterLike
from pm25map.options import takes_options
from pm25map.report.summary import Summary


@dataclass(frozen=True, kw_only=True)
class _EpisodeArguments(Run, EpisodeOptions):
    pass


@takes_options(_EpisodeArguments)
def episodes(raster: RasterLike, options: _EpisodeArguments) -> geopandas.GeoDataFrame:
    """List the episodes that really happened, worst first.

    An `output` is a CSV file, or a GeoPackage with a CSV file beside it.

    Parameters
    ----------
    raster
        Dated steps on a regular grid.
    {options}

    Returns
    -------
    GeoDataFrame
        A row for each episode, with the outline of all cells that passed the threshold in it. It
        has the dates of its first and last steps as `start` and `end`; its `peak`, and where and
        when that was; its largest `area_km2`; its `severity`; and its `return_period` in years,
        with a 95% interval. If episodes have become rarer or more common, that is for the years
        from `attrs["rates_since"]`. `attrs["columns"]` describes each column.

    Examples
    --------
    >>> worst = pm25map.episodes(raster, threshold=60, top=3)
    >>> worst["rank"].tolist(), worst["beyond_record"].tolist()
    ([1, 2, 3], [True, False, False])
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.episodes.figure import plot_episodes  # matplotlib is slow to import

    return plot_episodes(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    episodes,
    check=compute.check,
    compute=compute.compute,
    figure=_draw,
    held_out=held_out,
    summarize=lambda result: Summary([summary.summarize(result)]),
)
