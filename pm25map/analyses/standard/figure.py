"""The figure of `standard`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pm25map.analyses.common.areas import WELL_COVERED
from pm25map.analyses.common.figures import BLUE, ticks_to_the_right, view_of
from pm25map.analyses.standard.summary import Weights, cautions
from pm25map.argument_types import Shapes
from pm25map.io.results.maps import MapLike, using_map
from pm25map.report.frame import Frame, map_sheet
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
    attrs = view.data.attrs
    frame = Frame([view.grid], outlines, cities=True)
    with using_map(source, sites=True) as result:
        weights, above = Weights.of(result), result["above"]
        observed = weights.share(above == 1, above)
        # A year needs findings for nearly all of a raster, since the rest may be its worst part.
        if "site" not in result.dims:
            judged = weights.share(above.notnull(), result["coverage"])
            observed = np.where(judged >= WELL_COVERED, observed, np.nan)
        expected = weights.share(result["chance"].fillna(0), result["chance"])
        text = f"The limit is {attrs['limit_words']}. From {', '.join(facts(attrs))}."
        words = Words(" ".join([text, *cautions(result)]), title, credit)
    names = ["design_value" if "design_value" in view.names else "annual_mean", "chance", "cut"]
    headings = [view.legend(name).label for name in names]
    headings.append(f"Share of {weights.whole} above the limit")
    sheet = map_sheet(headings, 2, frame, words, "panel", frame.key("No forecast"))
    for index, name in enumerate(names):
        scale = scale_of(view.legend(name), [view[name]])
        frame.panel(sheet, index, view.grid, view[name], scale)
        scale.add_bar(sheet, index)
    _timeline(sheet.panel(3), above["year"].values, observed, attrs["forecast_year"], expected)
    return sheet.figure


def _timeline(
    axes: Axes, years: np.ndarray, shares: np.ndarray, next_year: int, expected: float
) -> None:
    axes.bar(years, shares, color="0.55", label="Observed")
    axes.bar([next_year], [expected], color=BLUE, label="Expected")
    lacking = years[np.isnan(shares)]
    axes.plot(lacking, np.full(len(lacking), 0.03), "x", color="0.3", ms=3, mew=0.6)
    axes.set(ylim=(0, 1.14), yticks=np.linspace(0, 1, 5))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlabel("Year (x: no finding)" if len(lacking) else "Year")
    ticks_to_the_right(axes, 0.9)
    axes.legend(frameon=False, loc="upper left", ncols=2, borderpad=0)
