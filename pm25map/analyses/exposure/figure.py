"""The figure of `exposure`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pm25map.analyses.common.amounts import NOT_LEGAL
from pm25map.analyses.common.areas import WELL_COVERED
from pm25map.analyses.common.attributes import check_kind
from pm25map.analyses.common.figures import BLUE
from pm25map.analyses.exposure.summary import threshold_words
from pm25map.errors import InputError, printable, roughly
from pm25map.report.layout import NotebookFigure, Words, style_ticks, styled
from pm25map.report.map_layers import facts

_MOST_REGIONS, _WIDTH, _ROW = 6, 7.08, 1.25


@styled
def plot_exposure(
    source: xr.Dataset, *, title: str | None = None, credit: str | None = None
) -> Figure:
    """Draw a result of `exposure`: per region, the share by return period, and its history.

    Parameters
    ----------
    source
        That result. The six regions with the most above the threshold are drawn; choose others
        with `source.sel(region=[...])`.
    title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_exposure(pm25map.exposure(raster[:, :4, :4], threshold=50))
    """
    check_kind(source, "exposure")
    source = source if "region" in source.dims else source.expand_dims("region")
    source = source.isel(region=source["total"].values > 0)
    if not source.sizes["region"]:
        raise InputError("None of these regions has figures to draw: choose others.")
    exposure = source["steps_per_year"].mean("at_least") * source["total"]
    chosen = np.argsort(-exposure.values, kind="stable")[:_MOST_REGIONS]
    attrs, unit = source.attrs, source["total"].attrs["units"]
    size = _WIDTH, 1 + _ROW * max(len(chosen), 1.7)
    figure = NotebookFigure(size, dpi=150, facecolor="white", layout="constrained")
    panels = figure.subplots(
        len(chosen), 2, sharex="col", sharey=True, squeeze=False, width_ratios=(1, 1.5)
    )
    for place, (left, right) in zip(chosen, panels, strict=True):
        region = source.isel(region=place)
        _curve(left, region)
        _history(right, region["history"])
        whole = f"{roughly(region['total'])} {unit.replace('km2', 'km²')}"
        part = " (part)" if region["covered"] < WELL_COVERED else ""
        left.set_title(f"{printable(str(region['region'].item())[:30])}{part}: {whole}", loc="left")
        left.set(ylim=(-0.02, 1.02), ylabel="Share above")
        left.yaxis.set_major_formatter(PercentFormatter(1))
        for axes in (left, right):
            style_ticks(axes)
            axes.spines[["top", "right"]].set_visible(False)
    panels[0, 1].set_title("The record as it was", loc="left")
    panels[-1, 0].set_xlabel("Return period (years)")
    panels[0, 0].legend(frameon=False, loc="best", borderpad=0)
    text = (
        f"The share of {'people' if unit == 'people' else 'the area'} above "
        f"{threshold_words(attrs)} at once, from {', '.join(facts(attrs))}."
    )
    if attrs["cadence"] == "monthly":
        text += f" {NOT_LEGAL}."
    if len(exposure) > len(chosen):
        text += f" These are the {len(chosen)} most exposed of {len(exposure):,} regions."
    Words(text, title, credit).write_on(figure)
    return figure


def _curve(axes: Axes, region: xr.Dataset) -> None:
    longest = max(2 * region.attrs["record_years"], region["return_period"].max().item())
    shortest = min(0.5 / region["steps_per_year"].max().clip(1).item(), 0.1)
    shares = np.array([0, *region["at_least"].values, 1])
    middle, late, early, observed = (
        np.array([shortest, *1 / region[f"steps_per_year{end}"].values.clip(1e-7), 1e7])
        for end in ("", "_lower", "_upper", "_observed")
    )
    axes.fill_betweenx(shares, early, late, color=BLUE, alpha=0.2, lw=0, label="95% interval")
    axes.plot(
        middle, shares, color=BLUE, lw=1.2, label=f"If all years were like {region.attrs['year']}"
    )
    last = np.diff(observed, append=np.inf) > 0
    axes.plot(
        observed[last][1:],
        shares[last][1:],
        "o",
        color="0.15",
        ms=1.5,
        label="The record as it was",
    )
    axes.set(xscale="log", xlim=(shortest, longest))
    axes.xaxis.set_major_formatter("{x:g}")


def _history(axes: Axes, history: xr.DataArray) -> None:
    time = history["time"].dt
    axes.vlines(time.year + (time.dayofyear - 1) / 365.25, 0, history, color="0.25", lw=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
