"""A page of equal panels with colour bars, a key and a caption, laid out in inches."""

import inspect
import io
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from string import ascii_lowercase
from typing import Any, Literal, ParamSpec

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from pm25map.io.provenance import files_behind
from pm25map.report.fonts import supply_fonts

Arguments = ParamSpec("Arguments")
_READ = ("source", "sources", "raster", "outlines")

FONT = 7.5
_WIDTH, _HEIGHT, _LARGEST_PANEL = 7.08, 8.2, 4.6  # a journal's page is 180 mm wide
_EDGE, _TICKS_LEFT, _TICKS_BELOW, _AXIS_LABEL, _GAP = 0.08, 0.42, 0.2, 0.16, 0.16
_BAR, _BAR_BELOW, _BAR_RIGHT = 0.085, 0.5, 0.76
_LINE = 1.25 * FONT / 72
LETTER = 0.56 * FONT / 72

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
    """Build a figure under our settings, which read no text as markup, and note its files."""

    @wraps(draw)
    def build(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE):
            figure = draw(*arguments, **keywords)
        supply_fonts(figure)
        given = inspect.signature(draw).bind(*arguments, **keywords).arguments
        read = files_behind(figure, *map(given.get, _READ))  # a user's figure may have some
        figure.files_read = read  # type: ignore[attr-defined]
        return figure

    return build


def wrap(text: str, inches: float) -> str:
    """Break lines so that they fit the width."""
    lines = []
    for line in text.splitlines():
        wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in line)
        letter = LETTER * (1 + wide / max(len(line), 1))
        lines.append(textwrap.fill(line, max(int(inches / letter), 8)))
    return "\n".join(lines)


def casing(width: float, opacity: float) -> list[Any]:
    """A white edge, with which a dark line or letter shows on any colour."""
    return [withStroke(linewidth=width, foreground="white", alpha=opacity)]


def style_ticks(axes: Axes) -> None:
    axes.tick_params(labelsize=FONT - 1, length=2, width=0.5, pad=1.5)


class NotebookFigure(Figure):
    """Shows itself in a notebook, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=130)
        return image.getvalue()


@dataclass(frozen=True)
class Words:
    """The text around the panels: the user's `title` and `credit`, and our caption."""

    caption: str
    title: str | None = None
    credit: str | None = None

    def write_on(self, figure: Figure) -> None:
        """For a figure that matplotlib lays out."""
        foot = wrap("\n".join(filter(None, (self.caption, self.credit))), figure.get_figwidth())
        figure.supxlabel(foot, x=0.01, ha="left", size=FONT - 1, color="0.2")
        if self.title:
            figure.suptitle(self.title, x=0.01, ha="left", size=FONT + 2, weight="bold")


class Sheet:
    """One panel per heading, row by row. `shape` is a panel's height over its width.

    Room is left for a colour bar under each panel, right of each row or under each column.
    """

    def __init__(
        self,
        headings: Sequence[str],
        columns: int,
        shape: float,
        words: Words,
        *,
        bars: Literal["panel", "row", "column"] | None,
        key: Sequence[Artist] = (),
        axis_labels: bool = False,
    ) -> None:
        self._count, self._columns, self._bars = len(headings), columns, bars
        rows = -(-len(headings) // columns)
        left = _EDGE + _TICKS_LEFT + _AXIS_LABEL * axis_labels
        right = _EDGE + (_BAR_RIGHT if bars == "row" else _GAP)
        self._ticks = _TICKS_BELOW + _AXIS_LABEL * axis_labels
        under_last = self._ticks + (_BAR_BELOW if bars in ("panel", "column") else 0)
        under = under_last if bars == "panel" else 0.04
        fixed = left + right + _GAP * (columns - 1)
        tallest = min(max(_HEIGHT / rows - under - 2 * _LINE, 1.0), _LARGEST_PANEL)
        largest = _WIDTH if shape < 0.6 else _LARGEST_PANEL
        self.width = min((_WIDTH - fixed) / columns, tallest / shape, largest)
        self.height = self.width * shape
        self._pitch_x = max(self.width, min(1.2, (_WIDTH - fixed) / columns)) + _GAP
        page = max(fixed + (self._pitch_x - _GAP) * columns, 3.5)

        self._headings = [wrap(text, self._pitch_x - 0.05) for text in lettered(headings)]
        above = max(text.count("\n") + 1 for text in self._headings) * _LINE + 0.07
        self._pitch_y = above + self.height + under
        title = wrap(words.title or "", (page - 2 * _EDGE) / 1.4)
        foot = wrap("\n".join(filter(None, (words.caption, words.credit))), page - 2 * _EDGE)
        key_columns = _key_columns(key, page)
        key_height = -(-len(key) // key_columns) * 1.25 * _LINE + 0.06
        foot_height = _EDGE + len(foot.splitlines()) * _LINE
        top = _EDGE + len(title.splitlines()) * 1.4 * _LINE + 0.05 * bool(title)
        body = rows * self._pitch_y - under + under_last
        self._size = page, top + body + key_height + foot_height
        self._origin = left, self._size[1] - top - above - self.height

        self.figure: Figure = NotebookFigure(self._size, dpi=150, facecolor="white")
        self.figure.set_layout_engine("none")
        x, y = self._share(_EDGE, _EDGE)
        self.figure.text(x, y, foot, size=FONT - 1, va="bottom", color="0.2", linespacing=1.35)
        if title:
            self.figure.suptitle(title, x=x, y=1 - y, ha="left", size=FONT + 2, weight="bold")
        if key:
            corner = self._share(_EDGE, foot_height + 0.03)
            self.figure.legend(
                handles=key, loc=corner, ncols=key_columns, frameon=False, borderpad=0
            )

    def panel(self, index: int, **options: Any) -> Any:
        """Add the axes of a panel. Only the outer ones get tick labels."""
        axes = self.figure.add_axes(
            self._box(*self._corner(index), self.width, self.height), **options
        )
        axes.set_title(self._headings[index], loc="left", pad=3)
        style_ticks(axes)
        axes.tick_params(labelleft=self.is_left(index), labelbottom=self.is_lowest(index))
        return axes

    def is_left(self, index: int) -> bool:
        return index % self._columns == 0

    def is_lowest(self, index: int) -> bool:
        return self._bars == "panel" or index + self._columns >= self._count

    def bar(self, index: int) -> tuple[Axes, Literal["horizontal", "vertical"]]:
        """Axes for a colour bar beside this panel, and which way it runs."""
        x, y = self._corner(index)
        if self._bars == "row":
            length = max(self.height, min(0.8, self._pitch_y - 0.1))
            box = self._box(x + self.width + 0.08, y, _BAR, length)
            return self.figure.add_axes(box), "vertical"
        length = self._pitch_x - _GAP - 0.1
        box = self._box(x + 0.05, y - self._ticks - _BAR, length, _BAR)
        return self.figure.add_axes(box), "horizontal"

    def _corner(self, index: int) -> tuple[float, float]:
        row, column = divmod(index, self._columns)
        return self._origin[0] + column * self._pitch_x, self._origin[1] - row * self._pitch_y

    def _share(self, x: float, y: float) -> tuple[float, float]:
        return x / self._size[0], y / self._size[1]

    def _box(self, x: float, y: float, w: float, h: float) -> tuple[float, float, float, float]:
        return *self._share(x, y), *self._share(w, h)


def _key_columns(key: Sequence[Artist], inches: float) -> int:
    """As many as fit, filled as matplotlib fills them."""
    widths = np.array([0.45 + LETTER * len(str(entry.get_label())) for entry in key])
    counts = range(len(key), 1, -1)
    return next((n for n in counts if sum(map(max, np.array_split(widths, n))) < inches), 1)


def lettered(headings: Sequence[str]) -> list[str]:
    if len(headings) == 1:
        return list(headings)
    letters = (ascii_lowercase[i % 26] * (i // 26 + 1) for i in range(len(headings)))
    return [f"({letter}) {text}" for letter, text in zip(letters, headings, strict=True)]
