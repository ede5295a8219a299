"""The figure of `airsheds`."""

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from pm25map.analyses.common.figures import view_of
from pm25map.argument_types import Shapes
from pm25map.io.results.maps import MapLike
from pm25map.report.frame import Frame, map_sheet, values_image
from pm25map.report.layout import FONT, Words, casing, styled
from pm25map.report.map_layers import facts
from pm25map.report.scales import scale_of


@styled
def plot_airsheds(
    source: MapLike,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw a result of `airsheds`: the regions, and their stability.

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
    >>> figure = pm25map.plot_airsheds(pm25map.airsheds(raster[:, :4, :4], 2))
    """
    view = view_of(source, lambda _: ["airshed", "stability"], "airsheds")
    attrs, regions = view.data.attrs, view["airshed"]
    frame = Frame([view.grid], outlines)
    caption = (
        f"Clusters of cells: {', '.join(facts(attrs))}. {attrs['finding']} On held-out "
        f"{attrs['held_out']}, the airsheds explain {attrs['explained']:.1%} of the variance of "
        f"the extremes, a gain of {attrs['gain']:+.1%} over as many compact blocks."
    )
    headings = [f"{attrs['count']} airsheds", view.legend("stability").label]
    sheet = map_sheet(
        headings, 2, frame, Words(caption, title, credit), "panel", frame.key("No data")
    )
    scale = scale_of(view.legend("airshed"), [regions])
    axes = frame.panel(sheet, 0, view.grid, regions, scale)
    shift = values_image(axes).get_extent()[0] - view.grid.bounds[0]
    # Each airshed's number stands at its cell that is farthest from its border.
    for number in np.unique(regions[np.isfinite(regions)]):
        depth = ndimage.distance_transform_edt(np.pad(regions == number, 1))[1:-1, 1:-1]
        row, column = np.unravel_index(depth.argmax(), depth.shape)
        place = view.grid.x[column] + shift, view.grid.y[row]
        label = axes.text(*place, f"{number:.0f}", size=FONT + 1, weight="bold", zorder=9)
        label.set(ha="center", va="center", path_effects=casing(2, 0.9))
    scale = scale_of(view.legend("stability"), [view["stability"]])
    frame.panel(sheet, 1, view.grid, view["stability"], scale)
    scale.add_bar(sheet, 1)
    return sheet.figure
