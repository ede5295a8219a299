"""Hatch the doubtful windows, thinly enough to leave their colours readable."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from matplotlib.path import Path

from pm25map.plotting.page_layout import Sheet

_SPACING = 0.055  # inches, along a panel's edge
_LUMA, _DARK = (0.299, 0.587, 0.114), 0.45


def hatch(axes: Axes, sheet: Sheet, where: np.ndarray) -> None:
    """Hatch pixels of the panel's image: in white on dark colours, and in black on light ones."""
    image = axes.images[0]
    dark = image.to_rgba(np.ma.asarray(image.get_array()))[..., :3] @ _LUMA < _DARK
    starts = np.arange(-sheet.height, sheet.width, _SPACING) / sheet.width
    lines = [[(x, 0), (x + sheet.height / sheet.width, 1)] for x in starts]
    for colour, part in (("#ffffffb0", where & dark), ("#000000b0", where & ~dark)):
        if part.any():
            strokes = LineCollection(
                lines, transform=axes.transAxes, linewidths=0.3, colors=colour, gid="hatching"
            )
            axes.add_collection(strokes, autolim=False)
            strokes.set_clip_path(_outline(part, image.get_extent()), axes.transData)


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
