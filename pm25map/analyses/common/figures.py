"""What the figures of several analyses share."""

from typing import Any

from matplotlib.axes import Axes

from pm25map.analyses.common.attributes import check_kind
from pm25map.io.results.maps import MapLike, using_map
from pm25map.report.frame import Frame
from pm25map.report.map_layers import View
from pm25map.report.page_layout import Sheet, Words


def view_of(source: MapLike, choose: Any, name: str, kind: str | None = None) -> View:
    with using_map(source, sites=True) as result:
        check_kind(result, name, kind)
        return View.of(result, choose)


def map_sheet(
    headings: list[str], columns: int, frame: Frame, words: Words, bars: Any, key: Any
) -> Sheet:
    return Sheet(
        headings, columns, frame.shape, words, bars=bars, key=key, axis_labels=not frame.geographic
    )


def ticks_to_the_right(axes: Axes, width: float) -> None:
    """Of a chart beside a map, which keeps that share of its panel's width."""
    axes.tick_params(axis="y", left=False, labelleft=False, right=True, labelright=True)
    box = axes.get_position()
    axes.set_position((box.x0, box.y0, width * box.width, box.height))
