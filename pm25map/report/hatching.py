"""Hatch the doubtful windows, thinly enough to leave their colours readable."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.patheffects import Normal, Stroke

from pm25map.report.frame import values_image
from pm25map.report.page_layout import Sheet

_SPACING = 0.06  # inches, along a panel's edge


def hatch(axes: Axes, sheet: Sheet, where: np.ndarray) -> None:
    """Hatch pixels of the panel with thin dark lines, each beside a pale one for dark colours."""
    starts = np.arange(-sheet.height, sheet.width, _SPACING) / sheet.width
    lines = [[(x, 0), (x + sheet.height / sheet.width, 1)] for x in starts]
    strokes = LineCollection(
        lines, transform=axes.transAxes, linewidths=0.35, colors="#000000c0", gid="hatching"
    )
    pale = Stroke(offset=(0.55, 0), foreground="#ffffffc0")
    strokes.set_path_effects([pale, Normal()])
    axes.add_collection(strokes, autolim=False)
    strokes.set_clip_path(_outline(where, values_image(axes).get_extent()), axes.transData)


def hatch_key(label: str) -> Patch:
    return Patch(facecolor="white", edgecolor="0.2", linewidth=0.4, hatch="//////", label=label)


def _outline(where: np.ndarray, extent: tuple[float, ...]) -> Path:
    """One rectangle per run of true pixels along a row."""
    west, east, south, north = extent
    steps = np.diff(where.astype(np.int8), axis=1, prepend=0, append=0)
    (row, first), (_, last) = np.nonzero(steps > 0), np.nonzero(steps < 0)
    x = west + np.stack([first, last, last, first], axis=1) * (east - west) / where.shape[1]
    y = south + (row[:, None] + [0, 0, 1, 1]) * (north - south) / where.shape[0]
    return Path.make_compound_path_from_polys(np.stack([x, y], axis=-1))
