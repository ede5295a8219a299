"""Dependence ellipses over a map of reach."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse

from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.io.raster.grids.grid import Grid
from pm25map.io.results.maps import MapLike
from pm25map.report.frame import values_image
from pm25map.report.landmarks import add_sample, emptiest_corners, round_down
from pm25map.report.layer_choices import UNDER_ELLIPSES, ellipse_layers
from pm25map.report.map_layers import View
from pm25map.report.own_axes import AxesLike
from pm25map.report.page_layout import Sheet, Words, styled
from pm25map.report.panel_grid import Panel, draw_panels
from pm25map.report.scales import Colouring, heading

_ALONG_LONGER_SIDE = 16
_ROUND = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
_LOOK: dict[str, Any] = {"facecolor": (1, 1, 1, 0.55), "edgecolor": "k", "linewidth": 0.5}


@styled
def plot_ellipses(
    source: MapLike,
    *,
    hatch: bool = True,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
    cities: bool = True,
    ax: AxesLike = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Figure:
    """Draw how far extremes reach, and over it the local shape of dependence at spaced windows.

    An ellipse joins the places that are one range from its centre in the model's own distance.
    All are reduced by one factor, which the key gives.

    Parameters
    ----------
    source
        A map, or its file.
    hatch, outlines, title, credit, cities, ax, cmap, vmin, vmax
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_ellipses(result, outlines="coasts")
    """
    view = View.of(source, ellipse_layers)
    if any(view.legend(name).difference for name in view.names):
        raise InputError("A difference of maps has no ellipses: draw those of each map.")
    shapes, reduction, typical_km = _ellipses(view)
    size = f"1/{reduction:,.9g} of true size" if reduction > 1 else "true size"
    key = Line2D(
        [], [], ls="", marker="o", mfc="white", mec="k", mew=0.5, label=f"One range, at {size}"
    )
    known = {name: np.isfinite(view[name]).sum() for name in UNDER_ELLIPSES if name in view.names}
    under = next(name for name, count in known.items() if 2 * count >= known["range"])

    def finish(axes: Axes, _: Sheet) -> None:
        shapes[..., 0] += values_image(axes).get_extent()[0] - view.grid.bounds[0]
        drawn = PolyCollection(list(shapes), gid="ellipses", zorder=4, **_LOOK)
        axes.add_collection(drawn, autolim=False)
        km, (height, width) = round_down(typical_km), _middle_cell_km(view.grid)
        across = (
            2
            * km
            / reduction
            * np.array([view.grid.columns.step / width, view.grid.rows.step / height])
        )
        corner = emptiest_corners(view[under])[1]  # the scale bar has the first
        add_sample(axes, corner, Ellipse((0, 0), *across, **_LOOK), f"Range\n{km:,.9g} km", "range")

    return draw_panels(
        [Panel(f"{heading(under)}, and dependence ellipses", view, under)],
        Words(view.caption([under]), title, credit),
        hatch=hatch,
        outlines=outlines,
        key=[key],
        cities=cities,
        colouring=Colouring(cmap, vmin, vmax),
        ax=ax,
        finish=finish,
    )


def _middle_cell_km(grid: Grid) -> tuple[float, float]:
    height, width = grid.cell_size_km(*(v.mean(keepdims=True) for v in (grid.y, grid.x)))
    return height.item(), width.item()


def _ellipses(view: View) -> tuple[np.ndarray, float, float]:
    """Outlines shaped (ellipses, points, 2) in the grid's coordinates; their reduction; and the
    long semi-axis of a fairly large one, in km."""
    grid = view.grid
    sides_km = np.multiply(grid.shape, _middle_cell_km(grid))
    counts = np.clip((_ALONG_LONGER_SIDE * sides_km / sides_km.max()).round(), 1, grid.shape)
    # Each has the middle of an equal part of the map, so those along the edges have room too.
    rows, columns = (
        ((np.arange(count) + 0.5) * size / count).astype(int)
        for count, size in zip(counts, grid.shape, strict=True)
    )
    y, x = np.meshgrid(grid.y[rows], grid.x[columns], indexing="ij")
    heights, widths = grid.cell_size_km(grid.y[rows], grid.x[columns])
    at = {name: view[name][np.ix_(rows, columns)] for name in ellipse_layers(view.names)}

    long = at["range"] * np.maximum(at["stretch"], 1)
    shown = np.isfinite(long + at["axis_ratio"] + at["azimuth"])
    room_km = 0.55 * (sides_km / counts).min()
    typical, large = np.percentile(long[shown], [75, 98]) if shown.any() else (room_km, room_km)
    reduction = _round_up(large / room_km)
    turn = np.linspace(0, 2 * np.pi, 48, endpoint=False)[:, None, None]
    along, across = long * np.cos(turn), long / at["axis_ratio"] * np.sin(turn)
    on_grid = np.radians(at["azimuth"] - grid.bearings(grid.y[rows], grid.x[columns])[0])
    sin, cos = np.sin(on_grid), np.cos(on_grid)
    east, north = (along * sin + across * cos) / reduction, (along * cos - across * sin) / reduction
    points = [x + east / widths * grid.columns.step, y + north / heights * grid.rows.step]
    return np.stack(points, axis=-1)[:, shown].transpose(1, 0, 2), reduction, typical


def _round_up(factor: float) -> float:
    if factor <= 1:
        return 1.0
    choices = _ROUND * 10 ** np.floor(np.log10(factor))
    return float(choices[choices >= factor][0])
