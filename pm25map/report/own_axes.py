"""Panels in axes that the user made, in place of a page of our own."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from pm25map.errors import InputError
from pm25map.report.page_layout import FONT, Sheet, Words, lettered, style_ticks, wrap

AxesLike = Axes | Sequence[Axes] | np.ndarray | None
_UNDER_TICKS = 0.36  # inches


def sheet_for(
    ax: AxesLike, headings: Sequence[str], columns: int, shape: float, words: Words, **layout: Any
) -> Sheet:
    """The user's axes if there are any, or else a new page. `layout` is that of `Sheet`."""
    if ax is None:
        return Sheet(headings, columns, shape, words, **layout)
    return OwnAxes(ax, headings, shape, words, layout.get("key", ()))


class OwnAxes(Sheet):
    """The key and credit go under the first axes, and bars to the right. There is no caption."""

    def __init__(
        self, ax: Any, headings: Sequence[str], shape: float, words: Words, key: Sequence[Artist]
    ) -> None:
        self._axes = np.ravel(np.array(ax, object)).tolist()
        if len(self._axes) != len(headings) or not all(isinstance(a, Axes) for a in self._axes):
            raise InputError(
                f"ax must hold {len(headings)} matplotlib axes, one for each panel: give that "
                "many, or choose other layers."
            )
        first = self._axes[0]
        self.figure = first.figure.figure  # beyond any subfigure
        width, height = first.bbox.size / self.figure.dpi
        self.width = min(width, height / shape)
        self.height = self.width * shape
        self._headings = lettered(headings)
        if words.title:
            more = f"\n{self._headings[0]}" if len(headings) > 1 else ""
            self._headings[0] = words.title + more
        self._key, self._credit = key, words.credit

    def panel(self, index: int, **options: Any) -> Any:
        axes = self._axes[index]
        axes.set_title(wrap(self._headings[index], self.width + 0.5), loc="left", pad=3, size=FONT)
        style_ticks(axes)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(FONT - 0.5)
        if index == 0:
            below = ScaledTranslation(0, -_UNDER_TICKS, self.figure.dpi_scale_trans)
            axes.legend(
                handles=self._key,
                title=wrap(self._credit or "", self.width),
                title_fontsize=FONT - 1,
                alignment="left",
                loc="upper left",
                bbox_to_anchor=(0, 0),
                bbox_transform=axes.transAxes + below,
                borderaxespad=0,
                frameon=False,
            )
        return axes

    def is_left(self, index: int) -> bool:
        return True

    def is_lowest(self, index: int) -> bool:
        return True

    def bar(self, index: int) -> tuple[Axes, Literal["horizontal", "vertical"]]:
        box = (1 + 0.08 / self.width, 0, 0.085 / self.width, 1)
        return self._axes[index].inset_axes(box), "vertical"
