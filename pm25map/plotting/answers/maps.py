"""The figures of `levels`, `footprint` and `compare`."""

import json
from dataclasses import replace
from typing import Any

import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.layers import split_name
from pm25map.outputs.maps import MapLike, using_map
from pm25map.plotting import hatching
from pm25map.plotting.frame import Frame, name_place, values_image
from pm25map.plotting.map_layers import View, check_panels, facts
from pm25map.plotting.page_layout import Sheet, Words, styled
from pm25map.plotting.scales import Scale, scale_of, spanning
from pm25map.plotting.scorecard import draw_eras
from pm25map.risk.cautions import NOT_LEGAL

_STAR: dict[str, Any] = {
    "marker": "*",
    "ms": 8,
    "mfc": "#e6194b",
    "mec": "white",
    "mew": 0.5,
    "ls": "",
}
_MAKERS = {
    "levels": "levels",
    "footprint": "footprint",
    "change": "compare",
    "exposure": "exposure",
}


def check_kind(result: Any, kind: str) -> None:
    if not isinstance(result, xr.Dataset) or result.attrs.get("pm25map_kind") != kind:
        raise InputError(f"This is no result of `{_MAKERS[kind]}`: give one, or use plot_map.")


def _view(source: MapLike, kind: str, choose: Any) -> View:
    with using_map(source) as result:
        check_kind(result, kind)
        return View.of(result, choose)


@styled
def plot_levels(
    source: MapLike,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw each layer of a result of `levels` between the ends of its 95% interval.

    Parameters
    ----------
    source
        That result, or its file.
    outlines, title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_levels(pm25map.levels(raster[:, :8, :8]))
    """
    view = _view(source, "levels", list)
    rows = [
        name for name in view.names if not split_name(name)[1] and f"{name}_lower" in view.names
    ]
    check_panels(3 * len(rows))
    attrs, frame = view.data.attrs, Frame([view.grid], outlines, cities=True)
    text = (
        f"If every year were like {attrs['year']}, with 95% intervals. A T-year level is passed by "
        f"one step in T years, on average. Fitted to {', '.join(facts(attrs))}."
    ) + f" {NOT_LEGAL}." * (attrs["cadence"] == "monthly")
    headings = [h for name in rows for h in ("Lower end", view.legend(name).label, "Upper end")]
    sheet = _sheet(headings, 3, frame, Words(text, title, credit), "row", frame.key("No data"))
    levels = [view[name] for name in rows if name.startswith("level")]
    for row, name in enumerate(rows):
        units = view.legend(name).units
        scale = spanning(levels, "YlOrRd", units, units)
        if not name.startswith("level"):
            scale = spanning([view[f"{name}_upper"]], "RdPu", "a year", "a year")
        for column, end in enumerate(("_lower", "", "_upper")):
            frame.panel(sheet, 3 * row + column, view.grid, view[name + end], scale)
        scale.add_bar(sheet, 3 * row + 2)
    return sheet.figure


@styled
def plot_footprint(
    source: MapLike,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw a result of `footprint`: the chance, the plain count, and the ends of the interval.

    Parameters
    ----------
    source
        That result, or its file.
    outlines, title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_footprint(pm25map.footprint(raster[:, :8, :8], at=(-132.65, 1.35)))
    """
    panels = {
        "chance": "Chance, from the model",
        "chance_counted": "Plain count",
        "chance_lower": "Lower end of the 95% interval",
        "chance_upper": "Upper end of the 95% interval",
    }
    view = _view(source, "footprint", lambda _: list(panels))
    attrs, frame = view.data.attrs, Frame([view.grid], outlines, cities=True)
    place = name_place(view.grid, *attrs["at"])
    text = (
        f"The chance that a cell is extreme at a step when {place} is, as it was "
        f"{attrs['extremes']:,} times: {', '.join(facts(attrs))}. "
        f"Unrelated cells have {1 - attrs['tau']:.2g}."
    )
    key = [Line2D([], [], label=place, **_STAR), *frame.key("No data")]
    sheet = _sheet([*panels.values()], 2, frame, Words(text, title, credit), "row", key)
    scale = Scale(colormaps["YlGnBu"], Normalize(0, 1), "probability", "probability")
    for index, name in enumerate(panels):
        axes = frame.panel(sheet, index, view.grid, view[name], scale)
        x = attrs["at"][0] - view.grid.bounds[0] + values_image(axes).get_extent()[0]
        axes.add_line(Line2D([x], [attrs["at"][1]], zorder=9, **_STAR))
        if index % 2:
            scale.add_bar(sheet, index)
    return sheet.figure


@styled
def plot_change(
    source: MapLike,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw a result of `compare`: chi in each period, what changed and where, and the eras.

    Parameters
    ----------
    source
        That result, or its file.
    outlines, title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> change = pm25map.compare(raster, (2001, 2010, 2011, 2020), stride=8, permutations=99)
    >>> figure = pm25map.plot_change(change)
    """
    view = _view(source, "change", _change_layers)
    names, attrs = [name for name in view.names if name != "flag"], view.data.attrs
    frame = Frame([view.grid], outlines)
    headings = [view.legend(name).label for name in names[:-1]]
    headings = [
        h.replace("Geometric mean of the ranges along and across the long axis", "Mean range")
        for h in headings
    ]
    headings += [
        f"Significant, at {100 * attrs['false_discoveries']:g}% false discoveries",
        "Has the product eras?",
    ]
    text = (
        f"Changes are {attrs['second_period']} less {attrs['first_period']}, and may be the "
        f"product's own. {view.caption(names)}"
    )
    key = [
        *[hatching.hatch_key("Doubtful in either period")] * bool(view.doubtful.any()),
        *frame.key(),
    ]
    sheet = _sheet(headings, 3, frame, Words(text, title, credit), "panel", key)
    for index, name in enumerate(names):
        legend = view.legend(name)
        if name == "discovery":
            ticks: dict[float, str] = {-1: "more local", 0: "no evidence", 1: "wider"}
            colours = ListedColormap(["#2166ac", "white", "#b2182b"])
            scale = Scale(colours, Normalize(-1.5, 1.5), "extremes became", ticks=ticks)
        elif index < 2:
            scale = spanning([view[n] for n in names[:2]], "viridis", "probability")
        else:
            scale = scale_of(replace(legend, colours="RdBu_r"), [view[name]])
        axes = frame.panel(sheet, index, view.grid, view[name], scale)
        if view.doubtful.any():
            hatching.hatch(axes, sheet, view.doubtful)
        scale.add_bar(sheet, index)
    axes = sheet.panel(len(names))
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left + 0.2 * width, bottom, 0.8 * width, height))
    axes.tick_params(labelleft=True)
    draw_eras(axes, json.loads(attrs["roughness_by_year"]), "Year")
    return sheet.figure


def _change_layers(names: list[str]) -> list[str]:
    chi = next((name[: -len("_first")] for name in names if name.endswith("_first")), "chi_fitted")
    size = [name for name in ("mean_range_change", "range_change") if name in names][:1]
    return [f"{chi}_first", f"{chi}_second", f"{chi}_change", *size, "discovery"]


def _sheet(
    headings: list[str], columns: int, frame: Frame, words: Words, bars: Any, key: Any
) -> Sheet:
    return Sheet(
        headings, columns, frame.shape, words, bars=bars, key=key, axis_labels=not frame.geographic
    )
