"""The figure of `validate`."""

import textwrap
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pm25map.analyses.common.figures import BLUE, GUIDE, ORANGE, draw_eras
from pm25map.analyses.validate.summary import (
    LEVEL_TRIALS,
    METHODS,
    REPEATS_BROADLY,
    REPEATS_WELL,
    Card,
    chi_trials,
    layer_heading,
)
from pm25map.io.descriptions import product_of
from pm25map.models.site_pairs import band_name
from pm25map.report.layout import FONT, NotebookFigure, Words, style_ticks, styled

_METHOD_COLOURS = dict(
    zip(METHODS, (BLUE, "#8fc4e3", "#f0c27a", ORANGE, "0.3", "0.65"), strict=True)
)


@styled
def plot_scorecard(card: Card, *, title: str | None = None, credit: str | None = None) -> Figure:
    """Draw the result of `validate`, or the content of its JSON file.

    Parameters
    ----------
    card
        A scorecard, or a dictionary of the same content.
    title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> card = pm25map.validate(raster[:, :8, :8], 4, stride=2)
    >>> figure = pm25map.plot_scorecard(card)
    """
    size = (7.08, 3.4 if "sites" in card else 6.4)
    figure = NotebookFigure(size, dpi=150, facecolor="white", layout="constrained")
    if "sites" in card:
        panels = [*figure.subplots(1, 2, width_ratios=(1.7, 1))]
        drawings = [_footprints, _levels]
        places = f"{card['sites']:,} sites"
    else:
        upper, lower = np.ravel(np.array(figure.subfigures(2, 1, height_ratios=(1.35, 1))))
        panels = [
            *upper.subplots(1, 2, sharey=True),
            *lower.subplots(1, 3, width_ratios=(7.5, 5, 2.7)),
        ]
        drawings = [_repeats, _agreement, _chi, _years, _sizes]
        side = card["options"]["window"]
        places = f"{card['windows']:,} windows of {side} \N{MULTIPLICATION SIGN} {side} cells"
    for axes, draw in zip(panels, drawings, strict=True):
        style_ticks(axes)
        axes.spines[["top", "right"]].set_visible(False)
        draw(axes, card)
    product = product_of(card["inputs"]) or card["inputs"]
    text = (
        f"{product}: {places}, in {card['halves']}. Extremes are {card['shows']} above "
        f"their {card['options']['tau']:g} quantile."
    )
    Words(text, title, credit).write_on(figure)
    return figure


def _grouped_bars(axes: Axes, groups: Mapping[str, Card], labels: Mapping[str, str]) -> None:
    """For each group, a bar for each of the keys of `labels` that it has."""
    bars = {}
    for place, scores in enumerate(groups.values()):
        keys = [key for key in labels if key in scores]
        for offset, key in enumerate(keys):
            centre = place + 0.18 * (offset - (len(keys) - 1) / 2)
            bars[labels[key]] = axes.bar(centre, scores[key], 0.17, color=_METHOD_COLOURS[key])
    axes.set_xticks(range(len(groups)), list(groups), rotation=0 if len(groups) < 10 else 60)
    axes.margins(y=0.5)
    if bars:
        axes.legend(bars.values(), bars, frameon=False, borderpad=0, handlelength=1, ncols=2)
    else:
        axes.text(0.5, 0.5, "Could not be tested", ha="center", transform=axes.transAxes)


def _footprints(axes: Axes, card: Card) -> None:
    bands = {}
    for scores in card["footprints_by_distance"]:
        name = band_name(*scores["km_apart"]).removesuffix(" km").replace(" to ", " to\n")
        bands[f"{name}\n({scores['pairs']:,})"] = scores
    _grouped_bars(axes, bands, METHODS)
    axes.set(xlabel="Distance in km (and pairs of sites)", ylabel="Typical error in the chance")
    axes.set_title("(a) Do footprints predict?", loc="left")


def _levels(axes: Axes, card: Card) -> None:
    groups = {
        f"{trial}\n{scores['quantile']:g}".replace(" ", "\n", 1): {
            "model_error": scores["passed"] / (1 - scores["quantile"]),
            "counting_error": scores["monthly_passed"] / (1 - scores["quantile"]),
        }
        for key, trial in LEVEL_TRIALS.items()
        for scores in card[key]
    }
    _grouped_bars(axes, groups, {"model_error": "Model", "counting_error": "Monthly quantiles"})
    axes.axhline(1, **GUIDE)
    axes.set(xlabel="Years tested, and quantile", ylabel="Exceedances, over those predicted")
    axes.set_title("(b) Do levels hold?", loc="left")


def _layer_bars(axes: Axes, card: Card, key: str) -> None:
    values = [scores.get(key) for scores in card["layers"].values()]
    headings = [*map(layer_heading, card["layers"])]
    axes.barh(headings, [value or 0 for value in values], 0.65, color=BLUE)
    for row, value in enumerate(values):
        if value is not None:  # right of zero, where it cannot run into the layer's name
            axes.text(max(value, 0), row, f" {value:.2f}", size=FONT - 1, va="center")


def _repeats(axes: Axes, card: Card) -> None:
    _layer_bars(axes, card, "repeats")
    for limit in (REPEATS_BROADLY, REPEATS_WELL):
        axes.axvline(limit, **GUIDE)
    axes.invert_yaxis()
    axes.set(xlim=(min(axes.get_xlim()[0], 0), 1.15), xlabel="Correlation between the halves")
    axes.set_title("(a) Does the pattern repeat?", loc="left")


def _agreement(axes: Axes, card: Card) -> None:
    _layer_bars(axes, card, "rms_z")
    axes.axvline(1, **GUIDE)
    axes.set_xlim(0, max(axes.get_xlim()[1] * 1.1, 1.3))
    axes.set_xlabel("Difference between the halves,\nover its stated error (1 or less is fine)")
    axes.set_title("(b) Are the intervals wide enough?", loc="left")


def _chi(axes: Axes, card: Card) -> None:
    trials = {textwrap.fill(name, 8): scores for name, scores in chi_trials(card).items()}
    _grouped_bars(axes, trials, METHODS)
    axes.set_ylabel("Typical error in the other half's χ")
    axes.set_title("(c) Does χ predict?", loc="left")


def _years(axes: Axes, card: Card) -> None:
    dated = card["halves"] == "alternate years"
    draw_eras(axes, card["roughness_by_year"], "Year" if dated else "Block")
    axes.set_title("(d) Does the product change?", loc="left")


def _sizes(axes: Axes, card: Card) -> None:
    errors = {scores["window"]: scores["local_chi_error"] for scores in card["sizes"]}
    axes.plot(list(errors), list(errors.values()), "o-", color=BLUE, ms=3, lw=1)
    if errors:
        axes.plot(card["best_window"], errors[card["best_window"]], "o", color=ORANGE, ms=5)
    else:
        axes.text(0.5, 0.5, "No other size\nto compare", ha="center", transform=axes.transAxes)
    axes.set(xticks=list(errors), xlabel="Window, in cells", ylabel="Typical error in local χ")
    axes.set_title("(e) Which window?", loc="left")
