"""Chi by distance in a network of monitors, counted and fitted."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from pm25map.analyses.common.figures import BLUE, GUIDE, ORANGE, draw_bands, label_bands
from pm25map.analyses.fit.summary import heading_of, misfit_words
from pm25map.errors import InputError
from pm25map.report.layout import NotebookFigure, Words, style_ticks, styled


@styled
def plot_fit(
    fit: Mapping[str, Any], *, title: str | None = None, credit: str | None = None
) -> Figure:
    """Draw chi by distance, as counted at monitors and as fitted to them.

    Parameters
    ----------
    fit
        The result of `fit_window` for monitors, or the content of its JSON file.
    title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> cells = raster[:, ::8, ::8].stack(site=("lat", "lon")).reset_index("site")
    >>> fit = pm25map.fit_window(cells.assign_coords(site=range(cells.sizes["site"])))
    >>> figure = pm25map.plot_fit(fit)
    """
    if not isinstance(fit, Mapping) or not {"pm25map_fit_format", "dependence"} <= fit.keys():
        raise InputError("This is no fit of monitors: give one, or draw a window with `plot_chi`.")
    figure = NotebookFigure((7.08, 3.7), dpi=150, facecolor="white", layout="constrained")
    levels = sorted({band["tau"] for band in fit["dependence"]})
    for axes, letter, tau in zip(figure.subplots(1, 2), "ab", levels, strict=True):
        bands = [band for band in fit["dependence"] if band["tau"] == tau]
        style_ticks(axes)
        axes.spines[["top", "right"]].set_visible(False)
        draw_bands(axes, bands, "chi_fitted", "Fitted", ORANGE, 0.08, interval="chi_simulated")
        draw_bands(axes, bands, "chi_empirical", "Counted", BLUE, -0.08)
        axes.axhline(1 - tau, **GUIDE)
        label_bands(axes, bands)
        axes.set_title(f"({letter}) χ above the {tau:g} quantile", loc="left")
    figure.axes[0].set_ylabel("Chance that one site is extreme if the other is")
    figure.axes[1].legend(frameon=False)
    estimates = (
        "Mean range {mean_range:,.0f} km, smoothness {smoothness:.2f}, δ {delta:.2f}, nugget "
        "{nugget:.2f}"
    ).format(**fit["estimates"])
    caption = (
        f"{heading_of(fit)}. {estimates}. If the model is right, 95% of the counts fall within the "
        "bars. Gaps and the removal of a season lower both the counts and the bars. The dotted "
        f"line is chance alone. {misfit_words(fit)}"
    )
    Words(caption, title, credit).write_on(figure)
    return figure
