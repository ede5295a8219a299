"""The figure of `evaluate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pm25map.analyses.common.figures import BLUE, GUIDE, ORANGE, draw_bands, label_bands
from pm25map.analyses.evaluate.summary import basis, verdict
from pm25map.errors import InputError
from pm25map.io.results.legends import spell_units
from pm25map.report.layout import NotebookFigure, Words, style_ticks, styled

Check = Mapping[str, Any]


@styled
def plot_evaluation(check: Check, *, title: str | None = None, credit: str | None = None) -> Figure:
    """Draw the result of `evaluate`, or the content of its JSON file.

    Parameters
    ----------
    check
        That result, or a dictionary of the same content.
    title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> cells = raster[:, ::4, ::4].stack(site=("lat", "lon")).reset_index("site")
    >>> check = pm25map.evaluate(raster, cells.assign_coords(site=range(cells.sizes["site"])))
    >>> figure = pm25map.plot_evaluation(check)
    """
    if not isinstance(check, Mapping) or "pm25map_evaluation_format" not in check:
        raise InputError("This is no result of `evaluate`: give one, or the content of its file.")
    figure = NotebookFigure((7.08, 5.8), dpi=150, facecolor="white", layout="constrained")
    upper, lower = np.ravel(np.array(figure.subfigures(2, 1, height_ratios=(1.2, 1))))
    panels = [*upper.subplots(1, 2), *lower.subplots(1, 3)]
    for axes in panels:
        style_ticks(axes)
        axes.spines[["top", "right"]].set_visible(False)
    _dependence(panels[0], check, "correlation", "(a) Correlation of two places' anomalies")
    _dependence(panels[1], check, "chi", "(b) χ: the chance that one is extreme if the other is")
    panels[1].legend(frameon=False)
    _sites(panels[2:], check)
    shading = "Bars are 95% intervals. In shaded bands, the product differs from the monitors."
    text = f"Do monitors agree? {verdict(check)}\n{basis(check)} {shading}"
    Words(text, title, credit).write_on(figure)
    return figure


def _dependence(axes: Axes, check: Check, name: str, title: str) -> None:
    bands = check["dependence"]
    draw_bands(axes, bands, f"{name}_monitors", "Monitors", BLUE, -0.08)
    draw_bands(axes, bands, f"{name}_raster", "The product at their cells", ORANGE, 0.08)
    for place, band in enumerate(bands):
        if band["agreement"] == "differs":
            axes.axvspan(place - 0.5, place + 0.5, color="0.93", lw=0, zorder=-1)
    axes.axhline(1 - check["options"]["tau"] if name == "chi" else 0, **GUIDE)
    label_bands(axes, bands)
    axes.set_title(title, loc="left")


def _sites(panels: list[Axes], check: Check) -> None:
    sites = {name: np.array([site[name] for site in check["sites"]]) for name in check["sites"][0]}
    means, anomalies, caught = panels
    dots: dict[str, Any] = {"s": 9, "color": BLUE, "alpha": 0.7, "lw": 0}
    units = f" ({spell_units(check['units'])})" if check["units"] else ""
    means.scatter(sites["mean_monitor"], sites["mean_raster"], **dots)
    means.axline((sites["mean_monitor"].mean(),) * 2, slope=1, **GUIDE)
    means.set(xlabel=f"Monitor{units}", ylabel=f"Product{units}")
    means.set_title("(c) Each site's mean", loc="left")
    anomalies.scatter(sites["correlation"], sites["spread_ratio"].astype(float), **dots)
    anomalies.axhline(1, **GUIDE)
    anomalies.set_xlim(min(anomalies.get_xlim()[0], 0), 1.03)
    anomalies.set_ylim(0, max(anomalies.get_ylim()[1], 1.2))
    anomalies.set(xlabel="Correlation with the monitor", ylabel="Product's spread over monitor's")
    anomalies.set_title("(d) Each site's anomalies", loc="left")
    caught.hist(
        sites["extremes_caught"] / sites["extremes"], bins=10, range=(0, 1), color=BLUE, rwidth=0.9
    )
    caught.axvline(1 - check["options"]["tau"], **GUIDE | {"zorder": 3})
    caught.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    caught.set(xlabel="Share that the product catches", ylabel="Sites")
    caught.set_title("(e) Each monitor's extremes", loc="left")
