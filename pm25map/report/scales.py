"""Colour scales and their bars, for figures."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize, PowerNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pm25map.errors import InputError
from pm25map.io.results.legends import CLASSES, Legend, classify, finite, heading, meaning
from pm25map.report.layout import Sheet, style_ticks, wrap

LIMIT_COLOUR = "#0050d0"


@dataclass(frozen=True)
class Scale:
    """`label` goes on a bar under a panel, whose heading names the layer. Others get `title`."""

    colours: Colormap
    norm: Normalize
    label: str
    title: str = ""
    extend: str = "neither"
    ticks: dict[float, str] | None = None
    prepare: Callable[[np.ndarray], np.ndarray] = np.asarray
    """Converts a layer's values to the numbers that are coloured."""
    percent: bool = False
    limit: float | None = None
    """A standard's limit, which is drawn as a line on the bar and on the map."""

    def recoloured(self, cmap: Any, vmin: float | None, vmax: float | None) -> "Scale":
        """With a user's colours and ends. Those that are None stay as they are."""
        if not (cmap is None or isinstance(cmap, Colormap) or cmap in colormaps):
            raise InputError(f"cmap is {cmap!r}: give one of matplotlib's, such as 'magma'.")
        scale = self if cmap is None else replace(self, colours=colormaps.get_cmap(cmap))
        if vmin is None and vmax is None:
            return scale
        low, high = float(self.norm.vmin or 0), float(self.norm.vmax or 0)
        if low == -high:  # zero keeps the middle colour
            low, high = -(vmax or 0), -(vmin or 0)
        low, high = low if vmin is None else vmin, high if vmax is None else vmax
        if not -np.inf < low < high < np.inf:
            raise InputError(
                f"The colours would run from {low:g} to {high:g}: set vmin below vmax."
            )
        return replace(scale, norm=Normalize(low, high), ticks=None)

    def with_arrows_for(self, samples: Iterable[Any]) -> "Scale":
        """With an arrow at each end of its bar that some of these values lie beyond."""
        values = finite(map(self.prepare, samples))
        below, above = bool((values < self.norm.vmin).any()), bool((values > self.norm.vmax).any())
        return replace(self, extend=("neither", "min", "max", "both")[below + 2 * above])

    def add_bar(self, sheet: Sheet, index: int) -> None:
        axes, orientation = sheet.bar(index)
        colours = ScalarMappable(self.norm, self.colours)
        bar: Any = sheet.figure.colorbar(
            colours, axes, orientation=orientation, extend=self.extend, extendfrac=0.04
        )
        upright = orientation == "vertical"
        length = max(sheet.height, 1.0) if upright else max(sheet.width, 1.2)  # inches
        if self.ticks:
            bar.set_ticks(list(self.ticks), labels=list(self.ticks.values()))
        else:
            has_long_labels = self.percent or (self.norm.vmin or 0) < 0
            spacing = 0.2 if upright else 0.36 if has_long_labels else 0.26
            bar.set_ticks(MaxNLocator(int(np.clip(length / spacing, 4, 7)), steps=[1, 2, 4, 5, 10]))
            bar.formatter.set_useOffset(False)
        if self.percent:
            bar.formatter = FuncFormatter(lambda share, _: f"{100 * share:.3g}%")
        if self.limit is not None:
            draw_line = axes.axhline if upright else axes.axvline
            draw_line(self.limit, color=LIMIT_COLOUR, lw=1.5, gid="limit")
        bar.set_label(wrap(self.title if upright else self.label, length + 0.2), labelpad=2)
        style_ticks(axes)
        if upright:  # so that the labels of all rows line up
            axes.yaxis.set_label_coords(6.2, 0.5)


def scale_of(legend: Legend, samples: Iterable[Any]) -> Scale:
    """One scale for all these samples of a layer."""
    if legend.name == "flag":
        classes = {index: (colour, word) for index, (word, colour) in enumerate(CLASSES)}
        return replace(_of_classes(classes, "cause of doubt", "Cause of doubt"), prepare=classify)
    values = finite(samples)
    if classes := legend.classes([values]):
        return _of_classes(classes, meaning(legend), heading(legend))
    ramp, title = legend.ramp([legend.shown(values)]), legend.with_units(heading(legend))
    ends = ramp.low, ramp.high
    quarters = {tick: f"{tick:g}" for tick in np.linspace(*ends, 5).tolist()}
    return Scale(
        colormaps[ramp.colours],
        Normalize(*ends) if ramp.power == 1 else PowerNorm(ramp.power, *ends),
        meaning(legend),
        title if legend.limit is None else meaning(legend),
        ticks=quarters if legend.fixed_ends else None,
        prepare=legend.shown,
        percent=legend.percent,
        limit=legend.limit,
    ).with_arrows_for([values])


def _of_classes(classes: dict[int, tuple[str, str]], label: str, title: str) -> Scale:
    first, last = min(classes), max(classes)
    colours = [classes[code][0] if code in classes else "w" for code in range(first, last + 1)]
    ticks: dict[float, str] = {code: word for code, (_, word) in classes.items()}
    norm = Normalize(first - 0.5, last + 0.5)
    return Scale(ListedColormap(colours), norm, label, title, ticks=ticks)
