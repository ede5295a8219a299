"""Dependence ellipses over the range map."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pm25map.outputs.maps import MapLike
from pm25map.plotting.layer_choices import ellipse_layers
from pm25map.plotting.map_layers import View, caption, facts
from pm25map.plotting.page_layout import Words, styled
from pm25map.plotting.panel_grid import Panel, draw_panels
from pm25map.plotting.scales import heading

_ALONG_LONGER_SIDE = 17
_ROUND = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
_FILL = (1, 1, 1, 0.55)


@styled
def plot_ellipses(
    source: MapLike,
    *,
    hatch: bool = True,
    outlines: Any = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw the range, and over it the shape and direction of dependence at spaced windows.

    An ellipse joins the places that are one range from its centre in the model's own distance.
    All are reduced by one factor, which the key gives. The arguments are those of `plot_map`.
    """
    view = View.of(source, ellipse_layers)
    shapes, reduction = _ellipses(view)
    size = f"1/{reduction:,.9g} of true size" if reduction > 1 else "true size"
    key = Line2D(
        [], [], ls="", marker="o", mfc="white", mec="k", mew=0.5, label=f"One range, at {size}"
    )
    under = "mean_range" if "mean_range" in view.names else "range"
    panel = Panel(f"{heading(under)} and dependence ellipses", view, under)
    words = Words(caption(facts(view.data.attrs)), title, credit)
    figure = draw_panels([panel], words, hatch=hatch, outlines=outlines, key=[key])
    axes = figure.axes[0]
    shapes[..., 0] += axes.images[0].get_extent()[0] - view.grid.bounds[0]
    axes.add_collection(
        PolyCollection(
            list(shapes),
            facecolors=[_FILL],
            edgecolors="k",
            linewidths=0.5,
            gid="ellipses",
            zorder=4,
        ),
        autolim=False,
    )
    return figure


def _ellipses(view: View) -> tuple[np.ndarray, float]:
    """Outlines shaped (ellipses, points, 2) in the grid's coordinates, and their reduction."""
    grid = view.grid
    height, width = (
        km.item() for km in grid.cell_size_km(*(v.mean(keepdims=True) for v in (grid.y, grid.x)))
    )
    apart_km = max(grid.shape[0] * height, grid.shape[1] * width) / _ALONG_LONGER_SIDE
    every = [max(round(apart_km / km), 1) for km in (height, width)]
    rows, columns = (
        slice((n - 1) % k // 2, None, k) for n, k in zip(grid.shape, every, strict=True)
    )
    y, x = np.meshgrid(grid.y[rows], grid.x[columns], indexing="ij")
    heights, widths = grid.cell_size_km(grid.y[rows], grid.x[columns])
    at = {name: view[name][rows, columns] for name in ellipse_layers(view.names)}

    long = at["range"] * np.maximum(at["stretch"], 1)
    shown = np.isfinite(long + at["axis_ratio"] + at["azimuth"])
    room_km = 0.55 * min(every[0] * height, every[1] * width)
    reduction = _round_up(np.percentile(long[shown], 97) / room_km if shown.any() else 1)
    turn = np.linspace(0, 2 * np.pi, 48, endpoint=False)[:, None, None]
    along, across = long * np.cos(turn), long / at["axis_ratio"] * np.sin(turn)
    on_grid = np.radians(at["azimuth"] - grid.bearings(grid.y[rows], grid.x[columns])[0])
    sin, cos = np.sin(on_grid), np.cos(on_grid)
    east, north = (along * sin + across * cos) / reduction, (along * cos - across * sin) / reduction
    points = [x + east / widths * grid.columns.step, y + north / heights * grid.rows.step]
    shapes = np.stack(points, axis=-1)[:, shown].transpose(1, 0, 2)
    uncut = ((shapes >= grid.bounds[:2]) & (shapes <= grid.bounds[2:])).all(axis=(1, 2))
    return shapes[uncut] if uncut.any() else shapes, reduction


def _round_up(factor: float) -> float:
    if factor <= 1:
        return 1.0
    choices = _ROUND * 10 ** np.floor(np.log10(factor))
    return float(choices[choices >= factor][0])
