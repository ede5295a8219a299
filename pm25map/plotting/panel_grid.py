"""Draw layers of maps as panels of one figure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pm25map.plotting import hatching
from pm25map.plotting.frame import NO_VALUE, Frame
from pm25map.plotting.map_layers import View, check_panels
from pm25map.plotting.page_layout import Sheet, Words
from pm25map.plotting.scales import scale_of


@dataclass(frozen=True)
class Panel:
    """`scale` names the layer whose colours are used, if not the panel's own."""

    heading: str
    view: View
    layer: str
    scale: str | None = None


def draw_panels(
    panels: Sequence[Panel],
    words: Words,
    *,
    hatch: bool,
    outlines: Any,
    bars: Literal["panel", "row", "column"] = "panel",
    columns: int | None = None,
    key: Sequence[Artist] = (),
) -> Figure:
    """Panels that share a colour bar share their scale. The figure's first axes are the panels."""
    check_panels(len(panels))
    frame = Frame([panel.view.grid for panel in panels], outlines)
    columns = columns or _columns(len(panels), frame.shape)
    hatched = [hatch and p.layer != "flag" and p.view.doubtful.any() for p in panels]
    key = [*key, Patch(facecolor=NO_VALUE, edgecolor="0.2", linewidth=0.4, label="No estimate")]
    if any(hatched):
        key = [*key, hatching.hatch_key("Doubtful: misfit, ties or prior bound")]
    headings, axis_labels = [panel.heading for panel in panels], not frame.geographic
    sheet = Sheet(
        headings, columns, frame.shape, words, bars=bars, key=key, axis_labels=axis_labels
    )

    numbers = np.arange(len(panels))
    group = {"panel": numbers, "row": numbers // columns, "column": numbers % columns}[bars]
    scales, last = {}, {}
    for number in np.unique(group):
        members = [panels[i] for i in numbers[group == number]]
        samples = [panel.view[panel.layer] for panel in members]
        scales[number] = scale_of(members[0].scale or members[0].layer, samples)
        last[number] = int(numbers[group == number][-1])
    for index, panel in enumerate(panels):
        view = panel.view
        axes = frame.panel(sheet, index, view.grid, view[panel.layer], scales[group[index]])
        if hatched[index]:
            hatching.hatch(axes, sheet, view.doubtful)
    for number, scale in scales.items():
        scale.add_bar(sheet, last[number])
    return sheet.figure


def _columns(count: int, shape: float) -> int:
    return min(count, 2 if count == 4 or shape < 0.6 else 3)
