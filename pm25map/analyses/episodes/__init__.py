"""`episodes`: the real episodes of a record, worst first."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import Analysis, Deferred, Format
from pm25map.analyses.common.options import Output
from pm25map.analyses.episodes.options import COLUMNS, EpisodeOptions, episode_files
from pm25map.options import takes_options

if TYPE_CHECKING:
    import geopandas

    from pm25map.io.raster.arrays import RasterLike


@dataclass(frozen=True, kw_only=True)
class _EpisodeArguments(Output, EpisodeOptions):
    pass


@takes_options(_EpisodeArguments)
def episodes(raster: "RasterLike", options: _EpisodeArguments) -> "geopandas.GeoDataFrame":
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
    from pm25map.analyses.common.running import answer

    return answer(ANALYSIS, raster, options)


ANALYSIS = Analysis(
    "episodes",
    """List the episodes that really happened, worst first.

    Patches above --threshold, or above a --quantile of the anomalies, are followed from step to
    step. Each episode has its dates, peak, area, severity, return period and outline.
    """,
    EpisodeOptions,
    question="Which were the worst episodes?",
    layers=COLUMNS,
    check=Deferred(__name__, "compute:check"),
    compute=Deferred(__name__, "compute:compute"),
    summary=Deferred(__name__, "summary:summarize"),
    figure=Deferred(__name__, "figure:plot_episodes"),
    output=Format("TABLE.gpkg", "A GeoPackage, with a CSV file; or NAME.csv.", episode_files),
    function=episodes,
)
