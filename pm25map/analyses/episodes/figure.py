"""The figure of `episodes`."""

import base64
import zlib
from typing import Any

import geopandas
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pm25map.analyses.common.figures import ticks_to_the_right
from pm25map.analyses.episodes.summary import date_text, place_text
from pm25map.argument_types import Shapes
from pm25map.errors import InputError, roughly, significant
from pm25map.io.results.legends import MAX_PIXELS
from pm25map.layers import kind_of
from pm25map.raster import crs
from pm25map.raster.grid import Axis, Grid
from pm25map.report.frame import Frame, map_sheet, values_image
from pm25map.report.layout import FONT, Words, styled
from pm25map.report.map_layers import facts
from pm25map.report.scales import Scale

_MAPS = 3
_RED, _UNAFFECTED = "#d55e00", "#ffffff"
_PEAK: dict[str, Any] = {"marker": "*", "ms": 8, "mfc": "#0072b2", "mec": "w", "mew": 0.5, "ls": ""}


@styled
def plot_episodes(
    source: geopandas.GeoDataFrame,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw a result of `episodes`: a timeline, and where the first three were.

    Parameters
    ----------
    source
        That result, or some of its rows.
    outlines, title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_episodes(pm25map.episodes(raster, threshold=60, top=1))
    """
    if kind_of(attrs := getattr(source, "attrs", {})) != "episodes":
        raise InputError("This is no result of `episodes`: give the table that it returns.")
    worst, whole_grid = [*source[:_MAPS].itertuples()], _grid_of(source)
    every = -(-max(whole_grid.shape) // MAX_PIXELS)
    grid = whole_grid.windows(1, every)
    frame = Frame([grid], outlines, cities=True)
    text = (
        f"{len(source):,} of {attrs['count']:,} episodes, in which concentrations were "
        f"{attrs['thresholds']}. From {', '.join(facts(attrs))}. Each area is the largest at any "
        f"one step. {attrs.get('trend', '')}"
    ).strip()
    key = [
        Patch(fc=_RED, label="In the episode"),
        Patch(fc=_UNAFFECTED, ec="0.2", lw=0.4, label="Not in it"),
        Line2D([], [], label="Peak", **_PEAK),
        *frame.key("No data"),
    ]
    headings = [_heading(row, attrs) for row in worst]
    headings += [f"Severity of the episodes\n({attrs['units']} × {attrs['weights']} × days)"]  # noqa: RUF001
    sheet = map_sheet(headings, min(len(headings), 2), frame, Words(text, title, credit), None, key)
    scale = Scale(ListedColormap([_UNAFFECTED, _RED]), Normalize(0, 1), "")
    for index, row in enumerate(worst):
        shapely.prepare(row.geometry)
        inside = shapely.intersects_xy(row.geometry, *np.meshgrid(grid.x, grid.y))
        known = _known_cells(attrs, row.rank)[::every, ::every]
        axes = frame.panel(sheet, index, grid, np.where(inside | known, inside, np.nan), scale)
        x, y = row.peak_lon, row.peak_lat
        if not grid.geographic:
            x, y = crs.transformer(crs.WGS84, grid.wkt).transform(x, y)
        x += values_image(axes).get_extent()[0] - grid.bounds[0]
        axes.add_line(Line2D([x], [y], zorder=9, **_PEAK))
    _timeline(sheet.panel(len(worst)), source)
    return sheet.figure


def _grid_of(source: geopandas.GeoDataFrame) -> Grid:
    west, south, east, north = source.attrs["bounds"]
    rows, columns = source.attrs["shape"]
    height, width = (north - south) / rows, (east - west) / columns
    axes = Axis(south + height / 2, height, rows), Axis(west + width / 2, width, columns)
    return Grid(*axes, source.crs.to_wkt())


def _known_cells(attrs: Any, rank: int) -> np.ndarray:
    """The cells with values during one of the worst episodes, or else at any time."""
    masks = attrs["known_cells"]
    packed = base64.b64decode(masks[rank if rank < len(masks) else 0])
    return np.frombuffer(zlib.decompress(packed), bool).reshape(attrs["shape"])


def _heading(row: Any, attrs: Any) -> str:
    dates = dict.fromkeys(date_text(date, attrs["cadence"]) for date in (row.start, row.end))
    size = f"{roughly(row.area_km2)} km²"
    if np.isfinite(row.return_period):
        size += f", once in {significant(row.return_period, 2):,g} years"
        size += " or more" if row.beyond_record else ""
    return f"No. {row.rank}: {' to '.join(dates)}\nPeak {place_text(row)}\n{size}"


def _timeline(axes: Axes, source: geopandas.GeoDataFrame) -> None:
    def when(date: object) -> np.datetime64:
        """A date of any calendar, to within a few days."""
        return np.datetime64(str(date)[:7], "D") + int(str(date)[8:10]) - 1

    dates, severity = [*map(when, source["peak_date"])], source["severity"].to_numpy()
    colours = [_RED if place < _MAPS else "0.45" for place in range(len(dates))]
    axes.vlines(dates, 0, severity, colors=colours, lw=1)
    axes.scatter(dates, severity, 8, colours)
    for rank, date, height in zip(source["rank"][:_MAPS], dates, severity, strict=False):
        axes.annotate(f" {rank}", (date, height), size=FONT - 1, va="bottom")
    first, last = (when(source.attrs[f"time_coverage_{end}"]) for end in ("start", "end"))
    margin = (last - first) // 30 + 1
    axes.set(xlim=(first - margin, last + margin), ylim=(0, 1.1 * severity.max(initial=0) or 1))
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=6))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    axes.yaxis.set_major_formatter(lambda value, _: _large(value))
    ticks_to_the_right(axes, 0.78)


def _large(value: float) -> str:
    powers = ((12, " trillion"), (9, " billion"), (6, " million"))
    power, word = next((pair for pair in powers if value >= 10 ** pair[0]), (0, ""))
    return f"{value / 10**power:,g}{word}"
