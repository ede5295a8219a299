"""The figure of `levels`."""

import numpy as np
from matplotlib.figure import Figure

from pm25map.analyses.common.amounts import NOT_LEGAL
from pm25map.analyses.common.figures import view_of
from pm25map.argument_types import Shapes
from pm25map.errors import percent
from pm25map.io.descriptions import words_of
from pm25map.io.results.maps import MapLike
from pm25map.layers import WITH_ENDS
from pm25map.report.layout import styled
from pm25map.report.map_figures import MapAppearance, draw_panels, interval_panels
from pm25map.report.map_layers import MAX_PANELS, facts


@styled
def plot_levels(
    source: MapLike,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw each layer of a result of `levels`, and then the ends of its 95% interval.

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
    >>> figure = pm25map.plot_levels(pm25map.levels(raster[:, :8, :8]))
    """
    view = view_of(source, list, "levels")
    every = [name for name in view.names if f"{name}_lower" in view.names]
    rows = every[-(MAX_PANELS // 3) :]
    attrs, step = view.data.attrs, words_of(view.data.attrs)["step"]
    text = (
        f"If every year were like {attrs['year']}, with 95% intervals. A T-year level is passed by "
        f"one {step} in T years, on average. Fitted to {', '.join(facts(attrs))}."
    )
    if attrs["cadence"] == "monthly":
        text += f" {NOT_LEGAL}."
    if rows != every:
        text += f" The {len(every) - len(rows)} shortest periods are not drawn."
    if "poor_fit" in view.names and (poor := np.nanmean(view["poor_fit"])):
        text += f" The fit is poor in {percent(poor)} of the {view.places}."
    panels = interval_panels(view, [name + end for name in rows for end in WITH_ENDS])
    title = title or attrs.get("title")
    look = MapAppearance(outlines=outlines, title=title, credit=credit, hatch=False)
    return draw_panels(panels, text, look, bars="row", columns=3).figure
