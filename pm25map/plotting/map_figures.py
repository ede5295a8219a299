"""Figures that are panels of a map's layers."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from pm25map.errors import InputError
from pm25map.outputs.maps import MapLike, layer_names, using_map
from pm25map.plotting.layer_choices import interval_layers, map_layers, shared_layers, window_layers
from pm25map.plotting.map_layers import Layers, View, caption, facts, listed
from pm25map.plotting.page_layout import Words, styled
from pm25map.plotting.panel_grid import Panel, draw_panels
from pm25map.plotting.scales import heading


@styled
def plot_map(
    source: MapLike,
    layers: Layers = None,
    *,
    hatch: bool = True,
    outlines: Any = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw one panel per layer of a map.

    Parameters
    ----------
    source
        A map, or its file.
    layers
        Any of the map's variables. The default is chi, the parameters and the ellipse's shape.
    hatch
        Hatch the windows that are flagged as doubtful.
    outlines
        "borders" (with coasts), "coasts", "none", or your own vector file or GeoDataFrame.
    title, credit
        Plain text for the top and the foot of the figure.
    """
    view = View.of(source, partial(map_layers, layers))
    names = listed(layers) or [name for name in view.names if name != "flag"]
    text = caption(facts(view.data.attrs))
    cells = view.data.attrs.get("chi_distance_cells")
    if cells and {"chi_fitted", "chi_empirical"} & {*names}:
        text += f" χ is for pairs of cells that are {cells} apart."
    panels = [Panel(heading(name), view, name) for name in names]
    return draw_panels(panels, Words(text, title, credit), hatch=hatch, outlines=outlines)


@styled
def plot_intervals(
    source: MapLike,
    layers: Layers = None,
    *,
    interval: str = "posterior",
    hatch: bool = True,
    outlines: Any = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw a row per parameter: the lower end of its 95% interval, the estimate, the upper end.

    `interval` is "posterior" or "bootstrap". The other arguments are those of `plot_map`.
    """
    view = View.of(source, partial(interval_layers, layers, interval))
    names, attrs = [name for name in view.names if name != "flag"], view.data.attrs
    headings = ("Lower (2.5%)", "Estimate", "Upper (97.5%)")
    panels = [Panel(headings[i % 3], view, n, names[i - i % 3 + 1]) for i, n in enumerate(names)]
    kind = "posterior quantiles"
    if interval == "bootstrap":
        kind = f"bootstrap percentiles of {attrs.get('bootstrap', 0):,} resamples"
        kind += f" in blocks of {attrs['block']}" if attrs.get("block", 1) > 1 else ""
    words = Words(f"{caption(facts(attrs))} Ends are {kind}.", title, credit)
    return draw_panels(panels, words, hatch=hatch, outlines=outlines, bars="row", columns=3)


@styled
def plot_windows(
    sources: Sequence[MapLike],
    layers: Layers = None,
    *,
    hatch: bool = True,
    outlines: Any = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw maps side by side, smallest window first, with a row and a colour scale per layer.

    `layers` defaults to chi and the parameters. The other arguments are those of `plot_map`.
    """
    if isinstance(sources, str | os.PathLike | xr.Dataset) or not sources:
        raise InputError("There are no maps to compare: give a list of maps.")
    with ExitStack() as stack:
        maps = [stack.enter_context(using_map(source)) for source in sources]
        names = window_layers(layers, shared_layers([layer_names(one) for one in maps]))
        views = [View.of(one, lambda _: names) for one in maps]
    views.sort(key=lambda view: view.data.attrs.get("window", 0))
    phrases = [facts(view.data.attrs) for view in views]
    shared = [phrase for phrase in phrases[0] if all(phrase in own for own in phrases)]
    headings = [", ".join(phrase for phrase in own if phrase not in shared) for own in phrases]
    panels = [
        Panel(h, view, name) for name in names for h, view in zip(headings, views, strict=True)
    ]
    words = Words(caption(shared), title, credit)
    return draw_panels(
        panels, words, hatch=hatch, outlines=outlines, bars="row", columns=len(views)
    )
