"""The figure of `footprint`."""

from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pm25map.analyses.common.figures import view_of
from pm25map.argument_types import Shapes
from pm25map.io.descriptions import what_is_extreme, words_of
from pm25map.io.results.maps import MapLike
from pm25map.report.frame import Frame, map_sheet, values_image
from pm25map.report.geography import is_bare
from pm25map.report.layout import Words, styled
from pm25map.report.map_layers import facts, place_asked
from pm25map.report.scales import scale_of

_STAR: dict[str, Any] = {"marker": "*", "ms": 8, "mfc": "#e6194b", "mec": "w", "mew": 0.5, "ls": ""}


@styled
def plot_footprint(
    source: MapLike,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw a result of `footprint`: the chance, the plain count, and the ends of the interval.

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
    >>> figure = pm25map.plot_footprint(pm25map.footprint(raster[:, :8, :8], at=(-132.65, 1.35)))
    """
    panels = {
        "chance": "Chance, from the model",
        "chance_counted": "Plain count",
        "chance_lower": "Lower end of the 95% interval",
        "chance_upper": "Upper end of the 95% interval",
    }
    view = view_of(source, lambda _: list(panels), "footprint")
    attrs, frame = view.data.attrs, Frame([view.grid], outlines, cities=True)
    place, words = place_asked(view, not is_bare(outlines)), words_of(attrs)
    text = (
        f"{view.legend('chance').reading(words | {'place': place})} {what_is_extreme(attrs)} "
        f"There were {attrs['extremes']:,}. From {', '.join(facts(attrs))}."
    )
    years = attrs.get("return_period")
    event = f"passes its {years:,g}-year level" if years else f"has an extreme {words['step']}"
    title = title or f"When {place} {event} of {words['quantity']}"
    if not attrs["extremes"]:
        panels["chance_counted"] += ": none, as the level was never passed"
    key = [Line2D([], [], label=place[0].upper() + place[1:], **_STAR), *frame.key("No data")]
    sheet = map_sheet([*panels.values()], 2, frame, Words(text, title, credit), "row", key)
    scale = scale_of(view.legend("chance"), [view["chance"]])
    scale = replace(scale, title=scale.label)
    for index, name in enumerate(panels):
        axes = frame.panel(sheet, index, view.grid, view[name], scale)
        east = attrs["at"][0] - view.grid.bounds[0]
        x = (east % 360 if view.grid.geographic else east) + values_image(axes).get_extent()[0]
        axes.add_line(Line2D([x], [attrs["at"][1]], zorder=9, **_STAR))
        if index % 2:
            scale.add_bar(sheet, index)
    return sheet.figure
