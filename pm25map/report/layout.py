"""The page of a figure: its style and text, and where its panels and colour bars go."""

import inspect
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from string import ascii_lowercase
from typing import Any, Literal, ParamSpec

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.patheffects import withStroke
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from pm25map.errors import InputError, notice
from pm25map.io.files import files_behind
from pm25map.io.results.figures import NotebookFigure

Arguments = ParamSpec("Arguments")
AxesLike = Axes | Sequence[Axes] | np.ndarray | None
Bars = Literal["panel", "row", "column"] | None

FONT = 7.5  # points. All the lengths that follow are in inches.
LETTER, _LINE = 0.56 * FONT / 72, 1.25 * FONT / 72
_WIDTH, _HEIGHT, _LARGEST_PANEL = 7.08, 8.2, 4.6  # a journal's page is 180 mm wide
_EDGE, _GAP, _TICKS_LEFT, _TICKS_BELOW, _AXIS_LABEL = 0.08, 0.16, 0.42, 0.2, 0.16
_BAR, _BAR_BELOW, _BAR_RIGHT = 0.085, 0.5, 0.76

_INPUTS = ("source", "sources", "raster", "outlines")
_STYLE: Any = {
    "font.size": FONT,
    "axes.titlesize": FONT,
    "axes.labelsize": FONT - 0.5,
    "axes.linewidth": 0.5,
    "axes.grid": False,
    "hatch.linewidth": 0.35,
    "legend.fontsize": FONT - 0.5,
    "text.parse_math": False,
    "text.usetex": False,
}


def styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Build a figure in our style, which reads no text as markup.

    The figure remembers the files that it was drawn from, so that saving it never replaces one.
    """

    @wraps(draw)
    def build(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE):
            figure: Any = draw(*arguments, **keywords)
        for text in figure.findobj(Text):
            _add_fallback_fonts(text)
        given = inspect.signature(draw).bind(*arguments, **keywords).arguments
        figure.files_read = files_behind(figure, *map(given.get, _INPUTS))
        return figure

    return build


def _add_fallback_fonts(text: Text) -> None:
    """Extend the text's list of fonts for letters that its font lacks, such as Hindi or Chinese."""
    for letter in sorted({c for c in text.get_text() if not c.isascii() and c.isprintable()}):
        if _has_letter(findfont(text.get_fontproperties()), letter):
            continue
        # Sans-serif fonts come first. Matplotlib's Last Resort font has every letter, as a box.
        fonts = [font for font in fontManager.ttflist if not font.name.startswith("Last Resort")]
        fonts.sort(key=lambda font: ("Sans" not in font.name, font.name))
        if not (fallback := next((f for f in fonts if _has_letter(f.fname, letter)), None)):
            return notice(
                f"No font has the letter {letter}, so it is drawn as a box: install Noto Sans for "
                "its script (fonts-noto-core or fonts-noto-cjk on Debian and Ubuntu), delete "
                f"fontlist-*.json in {matplotlib.get_cachedir()}, and draw the figure again."
            )
        families = dict.fromkeys([*text.get_fontfamily(), fallback.name])
        text.set(fontfamily=list(families), fontweight="normal")  # many such fonts have no bold


def _has_letter(font_file: str, letter: str) -> bool:
    return Path(font_file).exists() and bool(get_font(font_file).get_char_index(ord(letter)))


def wrap(text: str, inches: float) -> str:
    """Break lines so that they fit the width. East Asian letters are twice as wide as others."""
    lines = []
    for line in text.splitlines():
        wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in line)
        letter = LETTER * (1 + wide / max(len(line), 1))
        lines.append(textwrap.fill(line, max(int(inches / letter), 8)))
    return "\n".join(lines)


def casing(width: float, opacity: float) -> list[Any]:
    """A white edge, which makes a dark line or letter visible on any colour."""
    return [withStroke(linewidth=width, foreground="white", alpha=opacity)]


def style_ticks(axes: Axes) -> None:
    axes.tick_params(labelsize=FONT - 1, length=2, width=0.5, pad=1.5)


@dataclass(frozen=True)
class Words:
    """The text around the panels: the user's `title` and `credit`, and our caption."""

    caption: str
    title: str | None = None
    credit: str | None = None

    @property
    def foot(self) -> str:
        return "\n".join(filter(None, (self.caption, self.credit)))

    def write_on(self, figure: Figure) -> None:
        """For a figure of charts, which matplotlib lays out."""
        foot = wrap(self.foot, figure.get_figwidth())
        figure.supxlabel(foot, x=0.01, ha="left", size=FONT - 1, color="0.2")
        if self.title:
            figure.suptitle(self.title, x=0.01, ha="left", size=FONT + 2, weight="bold")


class Sheet:
    """A new figure with one panel per heading, row by row. `shape` is their height over width.

    Room is left for a colour bar under each panel, right of each row, or under each column. It is
    laid out in inches, because a panel's size decides which ticks and cities fit. Matplotlib's
    constrained layout would draw the key over the caption, and takes about 40% longer.
    """

    def __init__(
        self,
        headings: Sequence[str],
        columns: int,
        shape: float,
        words: Words,
        *,
        bars: Bars,
        key: Sequence[Artist] = (),
        axis_labels: bool = False,
    ) -> None:
        self.panels: list[Any] = []
        self._columns, self._bars = columns, bars
        rows, axis_label = -(-len(headings) // columns), _AXIS_LABEL if axis_labels else 0
        self._left, self._ticks = _EDGE + _TICKS_LEFT + axis_label, _TICKS_BELOW + axis_label
        under_last_row = self._ticks + (_BAR_BELOW if bars in ("panel", "column") else 0)
        under_row = under_last_row if bars == "panel" else 0.04

        margins = (
            self._left + _GAP * (columns - 1) + (_BAR_RIGHT if bars == "row" else _GAP) + _EDGE
        )
        widest = (_WIDTH - margins) / columns
        tallest = np.clip(_HEIGHT / rows - under_row - 2 * _LINE, 1, _LARGEST_PANEL)
        self.width = min(widest, tallest / shape, _WIDTH if shape < 0.6 else _LARGEST_PANEL)
        self.height = self.width * shape
        self._column_width = max(self.width, min(1.2, widest))  # a narrow map's heading needs room
        page_width = max(margins + self._column_width * columns, 3.5)

        self._headings = [wrap(text, self._column_width + 0.11) for text in _lettered(headings)]
        above_row = max(map(_height_of, self._headings)) + 0.07
        self._row_height = above_row + self.height + under_row
        title = wrap(words.title or "", (page_width - 2 * _EDGE) / 1.4)
        foot = wrap(words.foot, page_width - 2 * _EDGE)
        key_columns = _key_columns(key, page_width)
        key_bottom = _EDGE + _height_of(foot) + 0.03
        key_top = key_bottom + -(-len(key) // key_columns) * 1.25 * _LINE + 0.03
        panels_top = key_top + rows * self._row_height - under_row + under_last_row
        page_height = panels_top + _EDGE + (1.4 * _height_of(title) + 0.05 if title else 0)
        self._first_bottom = panels_top - above_row - self.height

        size = page_width, page_height
        self.figure: Figure = NotebookFigure(size, dpi=150, facecolor="white")
        self.figure.set_layout_engine("none")
        x, y = _EDGE / page_width, _EDGE / page_height
        self.figure.text(x, y, foot, size=FONT - 1, va="bottom", color="0.2", linespacing=1.35)
        if title:
            self.figure.suptitle(title, x=x, y=1 - y, ha="left", size=FONT + 2, weight="bold")
        if key:
            corner = x, key_bottom / page_height
            self.figure.legend(
                handles=key, loc=corner, ncols=key_columns, frameon=False, borderpad=0
            )

    def panel(self, index: int, **options: Any) -> Any:
        """Add the axes of a panel. Only the outer panels get tick labels."""
        axes = self._axes_at(index, (0, 0, self.width, self.height), **options)
        axes.set_title(self._headings[index], loc="left", pad=3)
        style_ticks(axes)
        axes.tick_params(labelleft=self.is_left(index), labelbottom=self.is_lowest(index))
        self.panels.append(axes)
        return axes

    def is_left(self, index: int) -> bool:
        return index % self._columns == 0

    def is_lowest(self, index: int) -> bool:
        return self._bars == "panel" or index + self._columns >= len(self._headings)

    def bar(self, index: int) -> tuple[Axes, Literal["horizontal", "vertical"]]:
        """Axes for a colour bar beside this panel, and which way it runs."""
        if self._bars == "row":
            length = max(self.height, min(0.8, self._row_height - 0.1))
            return self._axes_at(index, (self.width + 0.08, 0, _BAR, length)), "vertical"
        box = 0.05, -self._ticks - _BAR, self._column_width - 0.1, _BAR
        return self._axes_at(index, box), "horizontal"

    def _axes_at(self, index: int, box: Sequence[float], **options: Any) -> Any:
        """`box` is x, y, width and height, in inches from the lower left corner of a panel."""
        row, column = divmod(index, self._columns)
        x = self._left + column * (self._column_width + _GAP)
        y = self._first_bottom - row * self._row_height
        shares = np.add(box, (x, y, 0, 0)) / np.tile(self.figure.get_size_inches(), 2)
        return self.figure.add_axes(shares.tolist(), **options)


class UsersAxes(Sheet):
    """Panels in axes that the user made, each with its colour bar to the right.

    The key and the credit go under the first. There is no caption.
    """

    def __init__(
        self, ax: Any, headings: Sequence[str], shape: float, words: Words, key: Sequence[Artist]
    ) -> None:
        self.panels = np.ravel(np.array(ax, object)).tolist()
        if len(self.panels) != len(headings) or not all(isinstance(a, Axes) for a in self.panels):
            raise InputError(
                f"ax must hold {len(headings)} matplotlib axes, one for each panel: give that "
                "many, or choose other layers."
            )
        first = self.panels[0]
        self.figure = first.figure.figure  # the whole figure, if the axes are in a subfigure
        width, height = first.bbox.size / self.figure.dpi
        self.width = min(width, height / shape)
        self.height = self.width * shape
        self._columns, self._bars, self._headings = 1, "panel", _lettered(headings)
        if words.title and len(headings) > 1:
            self._headings[0] = f"{words.title}\n{self._headings[0]}"
        elif words.title:
            self._headings = [words.title]
        under_ticks = ScaledTranslation(0, -_TICKS_BELOW - _AXIS_LABEL, self.figure.dpi_scale_trans)
        legend = first.legend(
            handles=key, loc="upper left", alignment="left", borderaxespad=0, frameon=False
        )
        legend.set_bbox_to_anchor((0, 0), first.transAxes + under_ticks)
        legend.set_title(wrap(words.credit or "", self.width), {"size": FONT - 1})

    def panel(self, index: int, **options: Any) -> Any:
        axes = self.panels[index]
        axes.set_title(wrap(self._headings[index], self.width + 0.5), loc="left", pad=3, size=FONT)
        style_ticks(axes)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(FONT - 0.5)
        return axes

    def bar(self, index: int) -> tuple[Axes, Literal["horizontal", "vertical"]]:
        box = (1 + 0.08 / self.width, 0, _BAR / self.width, 1)
        return self.panels[index].inset_axes(box), "vertical"


def sheet_for(
    ax: AxesLike, headings: Sequence[str], columns: int, shape: float, words: Words, **layout: Any
) -> Sheet:
    """The user's axes if there are any, or else a new figure. `layout` is that of `Sheet`."""
    if ax is None:
        return Sheet(headings, columns, shape, words, **layout)
    return UsersAxes(ax, headings, shape, words, layout.get("key", ()))


def _height_of(text: str) -> float:
    return len(text.splitlines()) * _LINE


def _key_columns(key: Sequence[Artist], inches: float) -> int:
    """The most columns in which the key fits the width."""
    widths = np.array([0.45 + LETTER * len(str(entry.get_label())) for entry in key])
    counts = range(len(key), 1, -1)
    return next((n for n in counts if sum(map(max, np.array_split(widths, n))) < inches), 1)


def _lettered(headings: Sequence[str]) -> list[str]:
    if len(headings) == 1:
        return list(headings)
    letters = (ascii_lowercase[i % 26] * (i // 26 + 1) for i in range(len(headings)))
    return [f"({letter}) {text}" for letter, text in zip(letters, headings, strict=True)]
