"""The figure of `standard`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pm25map.analyses.common.figures import BLUE, map_sheet, ticks_to_the_right, view_of
from pm25map.analyses.standard.summary import cautions
from pm25map.argument_types import Shapes
from pm25map.io.results.maps import MapLike, using_map
from pm25map.report.frame import Frame
from pm25map.report.layout import Words, styled
from pm25map.report.map_layers import facts
from pm25map.report.scales import scale_of


@styled
def plot_standard(
    source: MapLike,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw a result of `standard`: next year's level, chance and cut, and the record by year.

    Parameters
    ----------
    source
        That result, or its file.
    outlines, title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_standard(pm25map.standard(raster[:, :8, :8], 35))
    """
    view = view_of(source, list, "standard")
    names = ["design_value" if "design_value" in view.names else "annual_mean", "chance", "cut"]
    attrs, frame = view.data.attrs, Frame([view.grid], outlines, cities=True)
    with using_map(source, sites=True) as result:
        what, shares = _shares_above(result)
        text = f"The limit is {attrs['limit_words']}. From {', '.join(facts(attrs))}."
        words = Words(" ".join([text, *cautions(result)]), title, credit)
    headings = [*(view.legend(name).label for name in names), f"Share of {what} above the limit"]
    sheet = map_sheet(headings, 2, frame, words, "panel", frame.key("No forecast"))
    for index, name in enumerate(names):
        scale = scale_of(view.legend(name), [view[name]])
        frame.panel(sheet, index, view.grid, view[name], scale)
        scale.add_bar(sheet, index)
    _timeline(sheet.panel(3), *shares, attrs["forecast_year"])
    return sheet.figure


def _shares_above(result: xr.Dataset) -> tuple[str, tuple[xr.DataArray, float]]:
    """Of what, by year, and as expected in the next."""
    if "region" not in result.dims:
        return "sites", (result["above"].mean("site"), float(result["chance"].mean()))
    total, past, ahead = (result[f"region_{n}"] for n in ("total", "above_observed", "above"))
    whole = (total * result["region_covered"] / result["region_covered"].max("year")).where(
        past.notnull()
    )
    shares = past.sum("region", min_count=1) / whole.sum("region", min_count=1)
    expected = ahead.sum(min_count=1) / total.where(ahead.notnull()).sum(min_count=1)
    return "people" if total.attrs["units"] == "people" else "the area", (shares, float(expected))


def _timeline(axes: Axes, shares: xr.DataArray, expected: float, year: int) -> None:
    axes.bar(shares["year"], shares, color="0.55", label="Observed")
    axes.bar([year], [expected], color=BLUE, label="Expected")
    for lacking in shares["year"].values[np.isnan(shares.values)]:
        axes.plot(lacking, 0.03, "x", color="0.3", ms=3, mew=0.6)
    axes.set(ylim=(0, 1.14), yticks=np.linspace(0, 1, 5))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlabel("Year" + " (x: no finding)" * bool(shares.isnull().any()))
    ticks_to_the_right(axes, 0.9)
    axes.legend(frameon=False, loc="upper left", ncols=2, borderpad=0)
