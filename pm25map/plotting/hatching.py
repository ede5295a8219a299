"""Hatch the doubtful windows, thinly enough to leave their colours readable."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.patheffects import Normal, Stroke

from pm25map.plotting.sheet import Sheet

_SPACING = 0.055  # inches, along a panel's edge


def hatch(axes: Axes, sheet: Sheet, where: np.ndarray, extent: tuple[float, ...]) -> None:
    """Dark lines with a light edge show on every colour. They stop at the pixels' own edges."""
    if not where.any():
        return
    starts = np.arange(-sheet.height, sheet.width, _SPACING) / sheet.width
    lines = [[(x, 0), (x + sheet.height / sheet.width, 1)] for x in starts]
    edge: Any = Stroke(linewidth=0.75, foreground="white", alpha=0.45)
    strokes = LineCollection(
        lines,
        transform=axes.transAxes,
        linewidths=0.28,
        colors=[(0, 0, 0, 0.75)],
        path_effects=[edge, Normal()],
        gid="hatching",
        zorder=2,
    )
    axes.add_collection(strokes, autolim=False)
    strokes.set_clip_path(_outline(where, extent), axes.transData)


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
