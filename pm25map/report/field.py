"""One observed field beside its ranks."""

import re
from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from pm25map.errors import InputError
from pm25map.io.descriptions import quantity_of
from pm25map.io.results.legends import as_shown, finite, span, spell_units
from pm25map.options import takes_options
from pm25map.raster.arrays import RasterLike, standardize
from pm25map.report.frame import Frame
from pm25map.report.layout import styled
from pm25map.report.map_figures import Appearance
from pm25map.report.map_layers import thin
from pm25map.report.scales import Scale


@dataclass(frozen=True)
class _ChosenStep(Appearance):
    date: object = None


@styled
@takes_options(_ChosenStep)
def plot_field(raster: RasterLike, options: _ChosenStep) -> Figure:
    """Draw one step of a raster, and beside it each value's rank within its own cell's record.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    date
        Such as "2012-07", or a step's number from 1 if the raster has no dates. The default is the
        step with the highest mean.
    {options}

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_field(raster, "2012-07")
    """
    raster, grid = thin(as_shown(standardize(raster)))
    step = find_step(raster, options.date)
    if step is None:
        sums, counts = dask.compute(raster.sum(grid.dims).data, raster.count(grid.dims).data)
        step = int(np.argmax(np.where(counts > 0, sums / np.maximum(counts, 1), -np.inf)))
    field = raster[step].values
    tests = raster < field, raster == field, raster.notnull()
    below, equal, valid = dask.compute(*(test.sum("time").data for test in tests))
    ranks = np.where(np.isfinite(field), (below + (equal + 1) / 2) / (valid + 1), np.nan)

    units = spell_units(str(raster.attrs.get("units", "")))
    usual = Scale(colormaps["inferno"], Normalize(*span(finite([field]))), units, units)
    scales = (
        usual.recoloured(options.cmap, options.vmin, options.vmax).with_arrows_for([field]),
        Scale(colormaps["viridis"], Normalize(0, 1), "rank / (n + 1)", "Rank / (n + 1)"),
    )
    labels, frame = _labels(raster), Frame([grid], options.outlines, options.cities)
    headings = [f"{quantity_of(raster.name, raster.attrs) or 'Values'}, {labels[step]}", "Ranks"]
    text = (
        "Raw values, with season and trend left in. Ranks are among each cell's "
        f"{len(labels):,} steps, {labels[0]} to {labels[-1]}."
    )
    sheet = options.sheet(frame, headings, text, columns=2, bars="panel", key=frame.key("No data"))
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
        steps = [i for i, stamp in enumerate(_stamps(raster)) if begins.match(stamp)]
    else:
        steps = [i for i, label in enumerate(labels) if label == f"step {text}"]
    if len(steps) != 1:
        example = labels[steps[0] if steps else 0].removeprefix("step ")
        raise InputError(
            f"The date {text} matches {len(steps)} steps of the data ({labels[0]} to "
            f"{labels[-1]}): name one, such as {example}."
        )
    return steps[0]


def _stamps(raster: xr.DataArray) -> list[str]:
    return [str(date)[:19].replace("T", " ") for date in raster["time"].values]


def _labels(raster: xr.DataArray) -> list[str]:
    """The shortest dates that tell the steps apart."""
    if "time" not in raster.coords:
        return [f"step {number + 1}" for number in range(len(raster))]
    stamps = _stamps(raster)
    length = next((n for n in (7, 10, 16) if len({s[:n] for s in stamps}) == len(stamps)), 19)
    return [stamp[:length] for stamp in stamps]
