"""Draw layers of maps as panels of one figure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pm25map.errors import InputError
from pm25map.report import hatching
from pm25map.report.frame import Frame
from pm25map.report.map_layers import View, check_panels
from pm25map.report.own_axes import AxesLike, sheet_for
from pm25map.report.page_layout import Sheet, Words
from pm25map.report.scales import Colouring, Scale, heading, scale_of

_DOUBTFUL = "Doubtful: misfit, family, ties, prior bound or interpolation"


@dataclass(frozen=True)
class Panel:
    """`scale` names the layer whose colours are used, if not the panel's own."""

    heading: str
    view: View
    layer: str
    scale: str | None = None


def interval_panels(view: View, names: Sequence[str]) -> list[Panel]:
    """From layers in threes: an estimate, and the lower and the upper end of its interval."""
    return [
        Panel(text or heading(view.legend(name)), view, names[3 * row + column], name)
        for row, name in enumerate(names[::3])
        for column, text in enumerate(("", "Lower end", "Upper end"))
    ]


def draw_panels(
    panels: Sequence[Panel],
    words: Words,
    *,
    hatch: bool,
    outlines: Any,
    bars: Literal["panel", "row", "column"] = "panel",
    columns: int | None = None,
    key: Sequence[Artist] = (),
    cities: bool = False,
    colouring: Colouring | None = None,
    ax: AxesLike = None,
    finish: Callable[[Axes, Sheet], None] | None = None,
) -> Figure:
    """Panels that share a colour bar share their scale. The figure's first axes are the panels.

    `finish` draws more in the first panel.
    """
    check_panels(len(panels))
    frame = Frame([panel.view.grid for panel in panels], outlines, cities)
    columns = columns or _columns(len(panels), frame.shape)
    numbers = np.arange(len(panels))
    group = {"panel": numbers, "row": numbers // columns, "column": numbers % columns}[bars]
    members = [numbers[group == number].tolist() for number in np.unique(group)]
    scales = _scales([[panels[i] for i in own] for own in members], colouring or Colouring())

    hatched = [hatch and p.layer != "flag" and p.view.doubtful.any() for p in panels]
    key = [*key, *[hatching.hatch_key(_DOUBTFUL)] * any(hatched), *frame.key()]
    headings, axis_labels = [panel.heading for panel in panels], not frame.geographic
    sheet = sheet_for(
        ax, headings, columns, frame.shape, words, bars=bars, key=key, axis_labels=axis_labels
    )
    for index, panel in enumerate(panels):
        view = panel.view
        axes = frame.panel(sheet, index, view.grid, view[panel.layer], scales[group[index]])
        if hatched[index]:
            hatching.hatch(axes, sheet, view.doubtful)
        if finish and index == 0:
            finish(axes, sheet)
    for scale, own in zip(scales, members, strict=True):
        scale.add_bar(sheet, own[-1])
    return sheet.figure


def _scales(groups: Sequence[Sequence[Panel]], colouring: Colouring) -> list[Scale]:
    units = {p.view.legend(p.layer).units for panels in groups for p in panels if p.layer != "flag"}
    if len(units) > 1 and (colouring.vmin, colouring.vmax) != (None, None):
        raise InputError(
            "vmin and vmax cannot apply to layers with different units: name one layer."
        )
    scales = []
    for panels in groups:
        legends = [panel.view.legend(panel.scale or panel.layer) for panel in panels]
        if len({(legend.units, legend.difference) for legend in legends}) > 1:
            raise InputError(
                f"{legends[0].name} has other units in one map, or is a difference there, so no "
                "one scale fits: draw the maps separately."
            )
        samples = [panel.view[panel.layer] for panel in panels]
        estimates = [
            panel.view[panel.layer] for panel in panels if panel.scale in (None, panel.layer)
        ]
        scale = scale_of(legends[0], estimates or samples, samples)
        scales.append(scale if legends[0].name == "flag" else colouring.over(scale, samples))
    return scales


def _columns(count: int, shape: float) -> int:
    return min(count, 2 if count == 4 or shape < 0.6 else 3)
