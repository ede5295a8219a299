"""Colour scales, and the names and units that go with them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize, PowerNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pm25map.errors import InputError
from pm25map.io.results.legends import CLASSES, Legend, classify, finite, span
from pm25map.report.layout import Sheet, style_ticks, wrap


def heading(legend: Legend | str) -> str:
    """A layer's name for people."""
    legend = Legend.of(legend) if isinstance(legend, str) else legend
    if not legend.as_declared:
        return legend.label
    return (legend.declared.heading or legend.long_name) + ", difference" * legend.difference


def meaning(legend: Legend) -> str:
    """What the numbers on a layer's colour bar are."""
    usual = legend.as_declared and not legend.difference and not legend.name.endswith("_sd")
    special = usual and legend.declared.meaning
    return special or legend.units


@dataclass(frozen=True)
class Colouring:
    """A user's choice of colours and limits. What is None stays as it would be."""

    cmap: str | Colormap | None = None
    vmin: float | None = None
    vmax: float | None = None

    def over(self, scale: "Scale", samples: Iterable[Any]) -> "Scale":
        if self.cmap is not None:
            if not isinstance(self.cmap, Colormap) and self.cmap not in colormaps:
                raise InputError(
                    f"cmap is {self.cmap!r}: give one of matplotlib's, such as 'magma'."
                )
            scale = replace(scale, colours=colormaps.get_cmap(self.cmap))
        if self.vmin is None and self.vmax is None:
            return scale
        low, high = float(scale.norm.vmin or 0), float(scale.norm.vmax or 0)
        if low == -high:  # zero keeps the middle colour
            low, high = -(self.vmax or 0), -(self.vmin or 0)
        low, high = (
            low if self.vmin is None else self.vmin,
            high if self.vmax is None else self.vmax,
        )
        if not -np.inf < low < high < np.inf:
            raise InputError(
                f"The colours would run from {low:g} to {high:g}: set vmin below vmax."
            )
        extend = _beyond(finite(map(scale.prepare, samples)), low, high)
        return replace(scale, norm=Normalize(low, high), extend=extend, ticks=None)


@dataclass(frozen=True)
class Scale:
    """`label` goes on a bar under a panel whose heading names the layer, `title` on other bars."""

    colours: Colormap
    norm: Normalize
    label: str
    title: str = ""
    extend: str = "neither"
    ticks: dict[float, str] | None = None
    prepare: Callable[[np.ndarray], np.ndarray] = np.asarray
    """From a layer's values to the numbers that are coloured."""
    percent: bool = False

    def add_bar(self, sheet: Sheet, index: int) -> None:
        axes, orientation = sheet.bar(index)
        bar = sheet.figure.colorbar(
            ScalarMappable(self.norm, self.colours),
            axes,
            orientation=orientation,
            extend=self.extend,
            extendfrac=0.04,
        )
        upright = orientation == "vertical"
        room = max(sheet.height, 1.0) if upright else max(sheet.width, 1.2)
        if self.ticks:
            bar.set_ticks(list(self.ticks), labels=list(self.ticks.values()))
        else:
            apart = 0.2 if upright else 0.36 if self.percent or (self.norm.vmin or 0) < 0 else 0.26
            bar.set_ticks(MaxNLocator(int(np.clip(room / apart, 4, 7)), steps=[1, 2, 4, 5, 10]))
            bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
        if self.percent:
            bar.formatter = FuncFormatter(lambda share, _: f"{100 * share:.3g}%")
        bar.set_label(wrap(self.title if upright else self.label, room + 0.2), labelpad=2)
        style_ticks(axes)
        if upright:  # at one distance in every row
            axes.yaxis.set_label_coords(6.2, 0.5)


def spanning(samples: Iterable[Any], colours: str, label: str, title: str = "") -> Scale:
    """From the 2nd to the 98th percentile of all the samples, with arrows for what lies beyond."""
    values = finite(samples)
    low, high = span(values)
    return Scale(colormaps[colours], Normalize(low, high), label, title, _beyond(values, low, high))


def scale_of(legend: Legend | str, samples: Iterable[Any], ends: Iterable[Any] = ()) -> Scale:
    """One scale for all these samples of a layer. The `ends` of its intervals may pass it."""
    legend = Legend.of(legend) if isinstance(legend, str) else legend
    if legend.name == "flag":
        words, colours = zip(*CLASSES, strict=True)
        norm, labels = Normalize(-0.5, len(words) - 0.5), ("cause of doubt", "Cause of doubt")
        kinds: dict[float, str] = dict(enumerate(words))
        return Scale(ListedColormap(colours), norm, *labels, ticks=kinds, prepare=classify)
    values = legend.shown(finite(samples))
    if classes := legend.classes([values]):
        first, last = min(classes), max(classes)
        few = ListedColormap([classes.get(k, ("w",))[0] for k in range(first, last + 1)])
        kinds = {value: word for value, (_, word) in classes.items()}
        norm = Normalize(first - 0.5, last + 0.5)
        return Scale(few, norm, meaning(legend), heading(legend), ticks=kinds)
    ramp = legend.ramp([values])
    limits = ramp.low, ramp.high
    fifths = np.linspace(*limits, 5).tolist()
    return Scale(
        colormaps[ramp.colours],
        Normalize(*limits) if ramp.power == 1 else PowerNorm(ramp.power, *limits),
        meaning(legend),
        legend.with_units(heading(legend)),
        _beyond(legend.shown(finite([values, *ends])), *limits),
        {tick: f"{tick:g}" for tick in fifths} if legend.limits else None,
        legend.shown,
        legend.percent,
    )


def _beyond(values: np.ndarray, low: float, high: float) -> str:
    """The ends of a colour bar that get an arrow."""
    below, above = bool((values < low).any()), bool((values > high).any())
    return ("neither", "min", "max", "both")[below + 2 * above]
