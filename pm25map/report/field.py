"""One observed field beside its ranks."""

import re

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure

from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.io.descriptions import quantity_of
from pm25map.io.raster.arrays import RasterLike, standardize
from pm25map.io.results.legends import as_shown, spell_units
from pm25map.report.frame import Frame
from pm25map.report.layout import AxesLike, Words, sheet_for, styled
from pm25map.report.map_layers import thin
from pm25map.report.scales import Colouring, Scale, spanning


@styled
def plot_field(
    raster: RasterLike,
    date: object = None,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
    cities: bool = True,
    ax: AxesLike = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Figure:
    """Draw one step of a raster, and beside it each value's rank within its own cell's record.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    date
        Such as "2012-07", or a step's number from 1 if the raster has no dates. The default is the
        step with the highest mean.
    ax
        Two axes of your own.
    cmap, vmin, vmax
        The colours of the values, and the values at their ends.
    outlines, title, credit, cities
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_field(raster, "2012-07")
    """
    raster, grid = thin(as_shown(standardize(raster)))
    step = find_step(raster, date)
    if step is None:
        sums, counts = _computed(raster.sum(grid.dims), raster.count(grid.dims))
        step = int(np.argmax(np.where(counts > 0, sums / np.maximum(counts, 1), -np.inf)))
    field = raster[step].values
    below, equal, valid = _computed(
        *(test.sum("time") for test in (raster < field, raster == field, raster.notnull()))
    )
    ranks = np.where(np.isfinite(field), (below + (equal + 1) / 2) / (valid + 1), np.nan)

    units = spell_units(str(raster.attrs.get("units", "")))
    scales = (
        Colouring(cmap, vmin, vmax).over(spanning([field], "inferno", units, units), [field]),
        Scale(colormaps["viridis"], Normalize(0, 1), "rank / (n + 1)", "Rank / (n + 1)"),
    )
    labels, frame = _labels(raster), Frame([grid], outlines, cities)
    text = (
        f"Values as read. Ranks are among each cell's own {len(labels):,} steps, "
        f"{labels[0]} to {labels[-1]}."
    )
    sheet = sheet_for(
        ax,
        [f"{quantity_of(raster.name, raster.attrs) or 'Values'}, {labels[step]}", "Ranks"],
        2,
        frame.shape,
        Words(text, title, credit),
        bars="panel",
        key=frame.key("No data"),
        axis_labels=not frame.geographic,
    )
    for index, values in enumerate((field, ranks)):
        frame.panel(sheet, index, grid, values, scales[index])
    for index, scale in enumerate(scales):
        scale.add_bar(sheet, index)
    return sheet.figure


def find_step(raster: xr.DataArray, date: object) -> int | None:
    """The one step of a clean raster whose date begins with `date`, if one is given."""
    if date is None:
        return None
    labels, text = _labels(raster), str(date).strip().replace("T", " ")[:19]
    if "time" in raster.coords:
        begins = re.compile(re.escape(text) + r"(?!\d)")
        found = [i for i, stamp in enumerate(_stamps(raster)) if begins.match(stamp)]
    else:
        found = [i for i, label in enumerate(labels) if label == f"step {text}"]
    if len(found) != 1:
        example = labels[found[0] if found else 0].removeprefix("step ")
        raise InputError(
            f"The date {text} matches {len(found)} steps of the data ({labels[0]} to "
            f"{labels[-1]}): name one, such as {example}."
        )
    return found[0]


def _stamps(raster: xr.DataArray) -> list[str]:
    return [str(date)[:19].replace("T", " ") for date in raster["time"].values]


def _labels(raster: xr.DataArray) -> list[str]:
    """The shortest dates that tell the steps apart."""
    if "time" not in raster.coords:
        return [f"step {number + 1}" for number in range(len(raster))]
    stamps = _stamps(raster)
    length = next((n for n in (7, 10, 16) if len({s[:n] for s in stamps}) == len(stamps)), 19)
    return [stamp[:length] for stamp in stamps]


def _computed(*arrays: xr.DataArray) -> list[np.ndarray]:
    """From one reading of the data."""
    together = xr.Dataset({str(i): array.variable for i, array in enumerate(arrays)}).compute()
    return [array.values for array in together.values()]
