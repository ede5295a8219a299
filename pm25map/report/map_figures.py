"""Draw layers of maps as panels of one figure.

Figures that are panels of a map's layers.

Dependence ellipses over a map of reach.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse

from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.io.raster.grid import Grid
from pm25map.io.results.maps import MapLike, layer_names, using_map
from pm25map.layers import is_pooled
from pm25map.report.frame import (
    Frame,
    add_hatching,
    add_sample,
    emptiest_corners,
    hatch_key,
    round_down,
    values_image,
)
from pm25map.report.layout import AxesLike, Sheet, Words, sheet_for, styled
from pm25map.report.map_layers import (
    UNDER_ELLIPSES,
    Layers,
    View,
    caption,
    check_panels,
    chi_distances,
    ellipse_layers,
    interval_layers,
    listed,
    map_layers,
    names_of,
    shared_facts,
    shared_layers,
    window_layers,
)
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
    key = [*key, *[hatch_key(_DOUBTFUL)] * any(hatched), *frame.key()]
    headings, axis_labels = [panel.heading for panel in panels], not frame.geographic
    sheet = sheet_for(
        ax, headings, columns, frame.shape, words, bars=bars, key=key, axis_labels=axis_labels
    )
    for index, panel in enumerate(panels):
        view = panel.view
        axes = frame.panel(sheet, index, view.grid, view[panel.layer], scales[group[index]])
        if hatched[index]:
            add_hatching(axes, sheet, view.doubtful)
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


@styled
def plot_map(
    source: MapLike,
    layers: Layers = None,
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
    """Draw one panel per layer of a map.

    Parameters
    ----------
    source
        A map, or its file. One map less another, `a - b`, is drawn on scales even about zero.
    layers
        Any of the map's variables. The default is reach, the ellipse and the other parameters.
    hatch
        Hatch the windows that are flagged as doubtful.
    outlines
        "borders" (with coasts), "coasts", "none", or your own vector file or geometries.
    title, credit
        Plain text for the top and the foot of the figure.
    cities
        Mark the largest cities, unless `outlines` is "none".
    ax
        Your own matplotlib axes, one for each panel, in place of a new figure.
    cmap, vmin, vmax
        The colours of every panel but the flag's, and the values at their ends.

    Returns
    -------
    Figure
        A matplotlib figure, whose first axes are the panels; or the figure that holds `ax`.

    Examples
    --------
    >>> figure = pm25map.plot_map(result, "chi_fitted", cmap="magma", vmin=0, vmax=1)
    >>> figure.axes[0].images[0].get_clim()
    (0.0, 1.0)
    """
    view = View.of(source, partial(map_layers, layers))
    unseen = [name for name in view.names if is_pooled(name) and np.isnan(view[name]).all()]
    names = listed(layers) or [name for name in view.names if name not in ("flag", *unseen)]
    return draw_panels(
        [Panel(heading(view.legend(name)), view, name) for name in names],
        Words(view.caption(names), title, credit),
        hatch=hatch,
        outlines=outlines,
        cities=cities,
        colouring=Colouring(cmap, vmin, vmax),
        ax=ax,
    )


@styled
def plot_intervals(
    source: MapLike,
    layers: Layers = None,
    *,
    interval: str = "posterior",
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
    """Draw a row per parameter: the estimate, then the ends of its 95% interval.

    Parameters
    ----------
    source
        A map, or its file.
    layers
        Variables that have intervals. The default is the parameters.
    interval
        "posterior" or "bootstrap".
    hatch, outlines, title, credit, cities, ax, cmap, vmin, vmax
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_intervals(result, "mean_range", title="Simulated data")
    """
    view = View.of(source, partial(interval_layers, layers, interval))
    names, attrs = [name for name in view.names if name != "flag"], view.data.attrs
    panels = interval_panels(view, names)
    kind = "those of 95% intervals" if any(map(is_pooled, names)) else "posterior quantiles"
    if interval == "bootstrap":
        kind = f"bootstrap percentiles of {attrs.get('bootstrap', 0):,} resamples"
        kind += f" in blocks of {attrs['block']}" if attrs.get("block", 1) > 1 else ""
    words = Words(f"{view.caption(names)} Ends are {kind}.", title, credit)
    colouring = Colouring(cmap, vmin, vmax)
    options: dict[str, Any] = {"hatch": hatch, "outlines": outlines, "cities": cities, "ax": ax}
    return draw_panels(panels, words, bars="row", columns=3, colouring=colouring, **options)


@styled
def plot_windows(
    sources: Sequence[MapLike],
    layers: Layers = None,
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
    """Draw maps side by side, smallest window first, with a row and a colour scale per layer.

    Parameters
    ----------
    sources
        Maps, or their files.
    layers
        Variables of all the maps. The default is chi and the parameters.
    hatch, outlines, title, credit, cities, ax, cmap, vmin, vmax
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> small = pm25map.map_dependence(raster, 8, stride=4)
    >>> figure = pm25map.plot_windows([small, result], "mean_range")
    """
    if isinstance(sources, str | os.PathLike | xr.Dataset) or not sources:
        raise InputError("There are no maps to compare: give a list of maps.")
    with ExitStack() as stack:
        maps = [stack.enter_context(using_map(source)) for source in sources]
        names = window_layers(layers, shared_layers([layer_names(one) for one in maps]))
        files = ["" if isinstance(one, xr.Dataset) else Path(one).name for one in sources]
        views = [View.of(one, lambda _: names) for one in maps]
    views = [replace(view, file=file) for view, file in zip(views, files, strict=True)]
    views.sort(key=lambda view: view.data.attrs.get("window", 0))
    panels = [
        Panel(own if len(views) > 1 else heading(view.legend(name)), view, name)
        for name in names
        for own, view in zip(names_of(views), views, strict=True)
    ]
    words = Words(caption(shared_facts(views)) + chi_distances(views, names), title, credit)
    colouring = Colouring(cmap, vmin, vmax)
    options: dict[str, Any] = {"hatch": hatch, "outlines": outlines, "cities": cities, "ax": ax}
    return draw_panels(
        panels, words, bars="row", columns=len(views), colouring=colouring, **options
    )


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
