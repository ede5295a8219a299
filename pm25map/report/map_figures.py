"""Figures whose panels are layers of maps."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse

from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.io.results.legends import heading, widest
from pm25map.io.results.maps import MapLike, layer_names, using_map
from pm25map.layers import distance_of, is_pooled, split_name
from pm25map.options import like, option, takes_options
from pm25map.raster.grid import Grid
from pm25map.report.frame import (
    Frame,
    add_hatching,
    add_sample,
    emptiest_corners,
    hatch_key,
    map_sheet,
    round_down,
    values_image,
)
from pm25map.report.layout import AxesLike, Sheet, Words, styled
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
    parameter_layers,
    shared_facts,
    shared_layers,
    window_layers,
)
from pm25map.report.options import FigureOptions
from pm25map.report.scales import Scale, scale_of

_DOUBTFUL = "Doubtful: misfit, family, ties, prior bound or interpolation"
_OVERVIEW_PIXELS = 800  # more than its panels show at 200 dots per inch
_ELLIPSES_ALONG_LONGER_SIDE = 16
_ROUND_FACTORS = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
_ELLIPSE: dict[str, Any] = {"facecolor": (1, 1, 1, 0.55), "edgecolor": "k", "linewidth": 0.5}


@dataclass(frozen=True, kw_only=True)
class Appearance:
    """What a user may choose for any figure of maps."""

    outlines: Shapes = option(
        "borders", "path", '"borders" (with coasts), "coasts", "none", or a vector file or shapes.'
    )
    title: str | None = like(FigureOptions, "title")
    credit: str | None = like(FigureOptions, "credit")
    cities: bool = option(True, "switch", 'Mark the largest cities, unless `outlines` is "none".')
    ax: AxesLike = option(None, "name", "Matplotlib axes to draw in, one for each panel.")
    cmap: str | Colormap | None = option(None, "name", "The colours, except of flags and ranks.")
    vmin: float | None = option(None, "number", "The value at the lower end of those colours.")
    vmax: float | None = option(None, "number", "The value at their upper end.")

    def sheet(self, frame: Frame, headings: list[str], caption: str, **layout: Any) -> Sheet:
        words = Words(caption, self.title, self.credit)
        return map_sheet(headings, frame=frame, words=words, ax=self.ax, **layout)


@dataclass(frozen=True, kw_only=True)
class MapAppearance(Appearance):
    hatch: bool = like(FigureOptions, "hatch")


@dataclass(frozen=True)
class _ChosenLayers(MapAppearance):
    layers: Layers = None


@dataclass(frozen=True, kw_only=True)
class _ChosenIntervals(_ChosenLayers):
    interval: str = option("posterior", "name", '"posterior" or "bootstrap".')


@dataclass(frozen=True)
class Panel:
    heading: str
    view: View
    layer: str
    scale: str | None = None
    """The layer whose values set the colours, if that is another."""


def interval_panels(view: View, names: Sequence[str]) -> list[Panel]:
    """From layers in threes: an estimate, and the lower and the upper end of its interval."""
    return [
        Panel(text or heading(view.legend(name)), view, names[3 * row + column], name)
        for row, name in enumerate(names[::3])
        for column, text in enumerate(("", "Lower end", "Upper end"))
    ]


def draw_panels(
    panels: Sequence[Panel],
    caption: str,
    look: MapAppearance,
    *,
    bars: Literal["panel", "row", "column"] = "panel",
    columns: int | None = None,
    key: Sequence[Artist] = (),
) -> Sheet:
    """Panels that share a colour bar share their scale. The figure's first axes are the panels."""
    check_panels(len(panels))
    units = {panel.view.legend(panel.layer).units for panel in panels if panel.layer != "flag"}
    if len(units) > 1 and (look.vmin, look.vmax) != (None, None):
        raise InputError(
            "vmin and vmax cannot apply to layers with different units: name one layer."
        )
    frame = Frame([panel.view.grid for panel in panels], look.outlines, look.cities)
    columns = columns or min(len(panels), 2 if len(panels) == 4 or frame.shape < 0.6 else 3)
    indices = np.arange(len(panels))
    bar_of_panel = {"panel": indices, "row": indices // columns, "column": indices % columns}[bars]
    groups = [indices[bar_of_panel == bar].tolist() for bar in np.unique(bar_of_panel)]
    scales = [_shared_scale([panels[index] for index in group], look) for group in groups]

    hatched = [look.hatch and p.layer != "flag" and p.view.doubtful.any() for p in panels]
    key = [*key, *([hatch_key(_DOUBTFUL)] if any(hatched) else []), *frame.key()]
    headings = [panel.heading for panel in panels]
    sheet = look.sheet(frame, headings, caption, columns=columns, bars=bars, key=key)
    for index, panel in enumerate(panels):
        view, scale = panel.view, scales[bar_of_panel[index]]
        axes = frame.panel(sheet, index, view.grid, view[panel.layer], scale)
        if hatched[index]:
            add_hatching(axes, sheet, view.doubtful)
    for scale, group in zip(scales, groups, strict=True):
        scale.add_bar(sheet, group[-1])
    return sheet


def _shared_scale(panels: Sequence[Panel], look: Appearance) -> Scale:
    legends = [panel.view.legend(panel.scale or panel.layer) for panel in panels]
    if len({(legend.units, legend.difference) for legend in legends}) > 1:
        raise InputError(
            f"{legends[0].name} has other units in one map, or is a difference there, so no "
            "one scale fits: draw the maps separately."
        )
    estimates = [panel.view[panel.layer] for panel in panels if panel.scale in (None, panel.layer)]
    scale = scale_of(widest(legends), estimates)
    if legends[0].name != "flag":
        scale = scale.recoloured(look.cmap, look.vmin, look.vmax)
    return scale.with_arrows_for(panel.view[panel.layer] for panel in panels)


def _draw_layers(view: View, names: Sequence[str], look: MapAppearance) -> Figure:
    panels = [Panel(heading(view.legend(name)), view, name) for name in names]
    return draw_panels(panels, view.caption(names), look).figure


def _without_blanks(view: View) -> list[str]:
    """A small map has no value at all in the layers of far reach."""
    return [name for name in view.layers if not (is_pooled(name) and np.isnan(view[name]).all())]


@styled
@takes_options(_ChosenLayers)
def plot_map(source: MapLike, options: _ChosenLayers) -> Figure:
    """Draw one panel per layer of a map.

    Parameters
    ----------
    source
        A map, or its file. A difference of maps, `a - b`, gets scales centred on zero.
    layers
        Any of the map's variables. The default is reach, the ellipse and the other parameters.
    {options}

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
    view = View.of(source, partial(map_layers, options.layers))
    return _draw_layers(view, listed(options.layers) or _without_blanks(view), options)


@styled
def plot_overview(source: MapLike, title: str | None, credit: str | None) -> Figure:
    """The figure of `pm25map map`: reach, and the local size, shape and direction.

    To be quick, it reads only those four layers, and marks no cities.
    """
    with using_map(source) as result:
        usual = map_layers(None, layer_names(result))
        names = [name for name in usual if not distance_of(name)][:4]
        needed = [name for name in layer_names(result) if split_name(name)[0] in (*names, "flag")]
        view = View.of(result[needed], lambda _: names, pixels=_OVERVIEW_PIXELS)
    look = MapAppearance(title=title, credit=credit, cities=False)
    return _draw_layers(view, _without_blanks(view), look)


@styled
@takes_options(MapAppearance)
def plot_parameters(source: MapLike, options: MapAppearance) -> Figure:
    """Draw the five parameters of the Huser-Wadsworth model, as Richards et al. (2024) do.

    The upper row has those of dependence: the range, the smoothness and delta. The lower row has
    those of anisotropy: the stretch and the rotation. Another process gets those that it has.

    Parameters
    ----------
    source
        A map, or its file.
    {options}

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_parameters(result)
    >>> figure.axes[2].get_title(loc="left")
    '(c) Tail dependence δ'
    """
    view = View.of(source, parameter_layers)
    note = "Range, stretch and rotation jump where the long axis passes north or east."
    panels = [Panel(heading(view.legend(name)), view, name) for name in view.layers]
    text = f"{view.caption()} {note}" if "rotation" in view.layers else view.caption()
    return draw_panels(panels, text, options, columns=min(len(panels), 3)).figure


@styled
@takes_options(_ChosenIntervals)
def plot_intervals(source: MapLike, options: _ChosenIntervals) -> Figure:
    """Draw a row per parameter: the estimate, then the ends of its 95% interval.

    Parameters
    ----------
    source
        A map, or its file.
    layers
        Variables that have intervals. The default is the parameters.
    {options}

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_intervals(result, "mean_range", title="Simulated data")
    """
    view = View.of(source, partial(interval_layers, options.layers, options.interval))
    names, attrs = view.layers, view.data.attrs
    kind = "those of 95% intervals" if any(map(is_pooled, names)) else "posterior quantiles"
    if options.interval == "bootstrap":
        kind = f"bootstrap percentiles of {attrs.get('bootstrap', 0):,} resamples"
        kind += f" in blocks of {attrs['block']}" if attrs.get("block", 1) > 1 else ""
    text = f"{view.caption(names)} The ends are {kind}."
    return draw_panels(interval_panels(view, names), text, options, bars="row", columns=3).figure


@styled
@takes_options(_ChosenLayers)
def plot_windows(sources: Sequence[MapLike], options: _ChosenLayers) -> Figure:
    """Draw maps side by side, smallest window first, with a row and a colour scale per layer.

    Parameters
    ----------
    sources
        Maps, or their files.
    layers
        Variables of all the maps. The default is chi and the parameters.
    {options}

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
        names = window_layers(options.layers, shared_layers([*map(layer_names, maps)]))
        views = [View.of(ds, lambda _: names) for ds in maps]
    files = ("" if isinstance(source, xr.Dataset) else Path(source).name for source in sources)
    views = [replace(view, file=file) for view, file in zip(views, files, strict=True)]
    views.sort(key=lambda view: view.data.attrs.get("window", 0))
    panels = [
        Panel(map_name if len(views) > 1 else heading(view.legend(name)), view, name)
        for name in names
        for map_name, view in zip(names_of(views), views, strict=True)
    ]
    text = f"{caption(shared_facts(views))} {chi_distances(views, names)}".strip()
    return draw_panels(panels, text, options, bars="row", columns=len(views)).figure


@styled
@takes_options(MapAppearance)
def plot_ellipses(source: MapLike, options: MapAppearance) -> Figure:
    """Draw how far extremes reach, and over it the local shape of dependence at spaced windows.

    An ellipse joins the places that are one range from its centre, in the model's anisotropic
    distance. All are reduced by one factor, which the key gives.

    Parameters
    ----------
    source
        A map, or its file.
    {options}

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
    grid, (shapes, reduction, typical_km) = view.grid, _ellipses(view)
    size = f"1/{reduction:,.9g} of true size" if reduction > 1 else "true size"
    key = Line2D(
        [], [], ls="", marker="o", mfc="w", mec="k", mew=0.5, label=f"One range, at {size}"
    )
    counts = {name: np.isfinite(view[name]).sum() for name in UNDER_ELLIPSES if name in view.names}
    under = next(name for name, count in counts.items() if 2 * count >= counts["range"])
    panel = Panel(f"{heading(view.legend(under))}, and dependence ellipses", view, under)
    sheet = draw_panels([panel], view.caption([under]), options, key=[key])

    axes = sheet.panels[0]
    shapes[..., 0] += values_image(axes).get_extent()[0] - grid.bounds[0]
    drawn = PolyCollection(list(shapes), gid="ellipses", zorder=4, **_ELLIPSE)
    axes.add_collection(drawn, autolim=False)
    km = round_down(typical_km)
    height, width = 2 * km / reduction / _middle_cell_km(grid) * (grid.rows.step, grid.columns.step)
    corner = emptiest_corners(view[under])[1]  # the scale bar has the first
    circle = Ellipse((0, 0), width, height, **_ELLIPSE)
    add_sample(axes, corner, circle, f"Range\n{km:,.9g} km", "range")
    return sheet.figure


def _middle_cell_km(grid: Grid) -> np.ndarray:
    """Its height and its width."""
    return np.ravel(grid.cell_size_km(grid.y.mean(keepdims=True), grid.x.mean(keepdims=True)))


def _ellipses(view: View) -> tuple[np.ndarray, float, float]:
    """The ellipses' outlines, the factor that they are reduced by, and a typical size.

    The outlines are shaped (ellipses, points, 2), in the grid's coordinates. The size is the upper
    quartile of their long semi-axes, in km.
    """
    grid = view.grid
    sides_km = _middle_cell_km(grid) * grid.shape
    counts = np.clip(
        (_ELLIPSES_ALONG_LONGER_SIDE * sides_km / sides_km.max()).round(), 1, grid.shape
    )
    # Each is in the middle of an equal part of the map, so those along the edges have room too.
    rows, columns = (
        ((np.arange(count) + 0.5) * size / count).astype(int)
        for count, size in zip(counts, grid.shape, strict=True)
    )
    y, x = grid.y[rows], grid.x[columns]
    at = {name: view[name][np.ix_(rows, columns)] for name in view.layers}

    long = at["range"] * np.maximum(at["stretch"], 1)
    shown = np.isfinite(long + at["axis_ratio"] + at["azimuth"])
    room_km = 0.55 * (sides_km / counts).min()
    typical, large = np.percentile(long[shown], [75, 98]) if shown.any() else (room_km, room_km)
    least_reduction = max(large / room_km, 1)
    factors = _ROUND_FACTORS * 10 ** np.floor(np.log10(least_reduction))
    reduction = float(factors[factors >= least_reduction][0])

    angle = np.linspace(0, 2 * np.pi, 48, endpoint=False)[:, None, None]
    along, across = long * np.cos(angle), long / at["axis_ratio"] * np.sin(angle)
    azimuth_on_grid = np.radians(at["azimuth"] - grid.bearings(y, x)[0])
    sin, cos = np.sin(azimuth_on_grid), np.cos(azimuth_on_grid)
    east, north = (along * sin + across * cos) / reduction, (along * cos - across * sin) / reduction
    heights, widths = grid.cell_size_km(y, x)
    points = [x + east / widths * grid.columns.step, y[:, None] + north / heights * grid.rows.step]
    return np.stack(points, axis=-1)[:, shown].transpose(1, 0, 2), reduction, typical
