"""Figures that are panels of a map's layers."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.io.results.maps import MapLike, layer_names, using_map
from pm25map.layers import is_pooled
from pm25map.report.layer_choices import interval_layers, map_layers, shared_layers, window_layers
from pm25map.report.map_layers import (
    Layers,
    View,
    caption,
    chi_distances,
    listed,
    names_of,
    shared_facts,
)
from pm25map.report.own_axes import AxesLike
from pm25map.report.page_layout import Words, styled
from pm25map.report.panel_grid import Panel, draw_panels, interval_panels
from pm25map.report.scales import Colouring, heading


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
