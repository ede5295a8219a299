"""A scorecard as one figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pm25map.analyses.common.figures import BLUE, GUIDE, ORANGE, draw_eras
from pm25map.analyses.validate.printing import METHODS
from pm25map.analyses.validate.verdict import BROADLY, WELL
from pm25map.models.site_pairs import band_name
from pm25map.report.layout import FONT, NotebookFigure, Words, style_ticks, styled

Card = Mapping[str, Any]

_GREY, _SIZE = "0.65", (7.08, 6.0)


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
    if "sites" in card:
        return _of_sites(card, title, credit)
    figure = NotebookFigure(_SIZE, dpi=150, facecolor="white", layout="constrained")
    upper, lower = np.ravel(np.array(figure.subfigures(2, 1, height_ratios=(1.5, 1))))
    panels = [*upper.subplots(1, 2, sharey=True), *lower.subplots(1, 3, width_ratios=(2.1, 1.5, 1))]
    for axes, draw in zip(panels, (_repeats, _agreement, _chi, _years, _sizes), strict=True):
        style_ticks(axes)
        axes.spines[["top", "right"]].set_visible(False)
        draw(axes, card)
    size = card["options"]["window"]
    text = (
        f"{card['inputs']}: {card['shows']}, in {card['halves']}; {card['windows']:,} windows "
        f"of {size} \N{MULTIPLICATION SIGN} {size} cells, τ = {card['options']['tau']:g}."
    )
    Words(text, title, credit).write_on(figure)
    return figure


def _of_sites(card: Card, title: str | None, credit: str | None) -> Figure:
    figure = NotebookFigure((_SIZE[0], 3.4), dpi=150, facecolor="white", layout="constrained")
    pairs, levels = figure.subplots(1, 2, width_ratios=(1.7, 1))
    bands = {band_name(*s["km_apart"])[:-3]: s for s in card["footprints_by_distance"]}
    errors = {"model": "Model", "correlation": METHODS["correlation"], "counting": "Counting"}
    _groups(pairs, {text: [s[f"{k}_error"] for s in bands.values()] for k, text in errors.items()})
    names = [name.replace(" to ", " to\n") + f"\n({s['pairs']:,})" for name, s in bands.items()]
    pairs.set_xticks(range(len(bands)), names)
    pairs.set(
        xlabel="Distance in km (and pairs of sites)", ylabel="RMS error in the other half's chances"
    )
    pairs.set_title("(a) Do footprints predict?", loc="left")
    tried = [("Held out", s) for s in card["levels"]]
    tried += [("Next year", s) for s in card["levels_next_year"]]
    passed = {"passed": "Model", "monthly_passed": "Each month's own quantile"}
    rates = {text: [s[k] / (1 - s["quantile"]) for _, s in tried] for k, text in passed.items()}
    _groups(levels, rates, (BLUE, _GREY))
    levels.axhline(1, **GUIDE)
    levels.set_xticks(range(len(tried)), [f"{name}\n{s['quantile']:g}" for name, s in tried])
    levels.set(xlabel="Years, and quantile", ylabel="Times passed, over times promised")
    levels.set_title("(b) Do levels hold?", loc="left")
    text = (
        f"{card['inputs']}: {card['sites']:,} sites. Footprints are of {card['shows']}, in "
        f"{card['halves']}, at τ = {card['options']['tau']:g}."
    )
    Words(text, title, credit).write_on(figure)
    return figure


def _groups(axes: Axes, series: Card, colours: tuple[str, ...] = (BLUE, ORANGE, _GREY)) -> None:
    """Bars side by side, one of each series at each place."""
    style_ticks(axes)
    axes.spines[["top", "right"]].set_visible(False)
    for number, (label, values) in enumerate(series.items()):
        places = np.arange(len(values)) + (number - (len(series) - 1) / 2) * 0.26
        axes.bar(places, values, 0.25, color=colours[number], label=label[0].upper() + label[1:])
    axes.margins(y=0.3)
    if len(places):
        axes.legend(frameon=False, loc="upper right", borderpad=0, handlelength=1)
    else:
        axes.text(0.5, 0.5, "Too short to try", ha="center", transform=axes.transAxes)


def _bars(axes: Axes, card: Card, key: str) -> None:
    values = [scores.get(key) for scores in card["layers"].values()]
    axes.barh(list(card["layers"]), [value or 0 for value in values], 0.65, color=BLUE)
    for row, value in enumerate(values):
        if value is not None:  # right of zero, where it cannot run into the layer's name
            axes.text(max(value, 0), row, f" {value:.2f}", size=FONT - 1, va="center")


def _repeats(axes: Axes, card: Card) -> None:
    _bars(axes, card, "repeats")
    for limit in (BROADLY, WELL):
        axes.axvline(limit, **GUIDE)
    axes.invert_yaxis()
    axes.set(xlim=(min(axes.get_xlim()[0], 0), 1.1), xlabel="Correlation between the halves")
    axes.set_title("(a) Does the pattern repeat?", loc="left")


def _agreement(axes: Axes, card: Card) -> None:
    _bars(axes, card, "rms_z")
    axes.axvline(1, **GUIDE)
    axes.set_xlim(0, max(axes.get_xlim()[1] * 1.1, 1.3))
    axes.set_xlabel("Difference over stated spread (rms z; up to 1 is fine)")
    axes.set_title("(b) Do the halves' intervals agree?", loc="left")


def _chi(axes: Axes, card: Card) -> None:
    rings = [scores for scores in card.get("reach", ()) if scores["windows"]]
    tasks = {f"τ {s['level']:g}": s for s in card["chi"]} | {f"{s['km']:,} km": s for s in rings}
    for method, colour in zip(METHODS, (BLUE, "#8fc4e3", "#f0c27a", ORANGE, _GREY), strict=True):
        places, errors = [], []
        for place, scores in enumerate(tasks.values()):
            if method in (own := [name for name in METHODS if f"{name}_error" in scores]):
                places.append(place + (own.index(method) - (len(own) - 1) / 2) * 0.18)
                errors.append(scores[f"{method}_error"] or 0)
        if places:
            axes.bar(places, errors, 0.17, color=colour, label=METHODS[method].capitalize())
    axes.set_xticks(range(len(tasks)), list(tasks), rotation=0 if len(tasks) < 6 else 60)
    axes.set(xlabel="Within the window, or on a ring", ylabel="RMS error in the other half's χ")
    axes.margins(y=0.55)
    if tasks:
        axes.legend(
            frameon=False, loc="upper right", borderpad=0, handlelength=1, ncols=2, columnspacing=1
        )
    axes.set_title("(c) Does χ predict?", loc="left")


def _years(axes: Axes, card: Card) -> None:
    dated = card["halves"] == "alternate years"
    draw_eras(axes, card["roughness_by_year"], "Year" if dated else "Block")
    axes.set_title("(d) Has the product eras?", loc="left")


def _sizes(axes: Axes, card: Card) -> None:
    errors = {scores["window"]: scores["local_chi_error"] for scores in card["sizes"]}
    axes.plot(list(errors), list(errors.values()), "o-", color=BLUE, ms=3, lw=1)
    if errors:
        axes.plot(card["best_window"], errors[card["best_window"]], "o", color=ORANGE, ms=5)
    else:
        axes.text(0.5, 0.5, "No other size\nto compare", ha="center", transform=axes.transAxes)
    axes.set(xticks=list(errors), xlabel="Window, in cells", ylabel="RMS error in local χ")
    axes.set_title("(e) Which window?", loc="left")
