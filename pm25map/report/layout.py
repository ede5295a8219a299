"""Letters that the usual font lacks, such as Hindi or Chinese, from any font that is installed.

A page of equal panels with colour bars, a key and a caption, laid out in inches.

Panels in axes that the user made, in place of a page of our own.
"""

import inspect
import io
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, wraps
from string import ascii_lowercase
from typing import Any, Literal, ParamSpec

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.patheffects import withStroke
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from pm25map.errors import InputError, notice
from pm25map.io.files import files_behind

_EAST_ASIAN = ("CJK", "HIRAGANA", "KATAKANA", "HANGUL", "IDEOGRAPHIC", "FULLWIDTH")
# Their letters join or change places, which matplotlib does for them from version 3.11.
_SHAPED = {"ARABIC", "BENGALI", "DEVANAGARI", "GUJARATI", "GURMUKHI", "HEBREW", "KANNADA", "KHMER"}
_SHAPED |= {"MALAYALAM", "MYANMAR", "ORIYA", "SINHALA", "TAMIL", "TELUGU", "TIBETAN"}


def supply_fonts(figure: Figure) -> None:
    """Give each text the further fonts that it needs, or say which to install."""
    for text in figure.findobj(Text):
        letters = {c for c in text.get_text() if not c.isascii() and c.isprintable()}
        if not letters:
            continue
        if matplotlib.__version_info__ < (3, 11) and {*map(_script, letters)} & _SHAPED:
            notice(f"{text.get_text()!r} will be misspelt: upgrade matplotlib to 3.11 or later.")
        lacking = letters - _letters_of(font_manager.findfont(text.get_fontproperties()))
        for path in _installed() if lacking else ():
            if found := lacking & _letters_of(path):
                text.set_fontfamily([*text.get_fontfamily(), _family(path)])
                text.set_fontweight("normal")  # many such fonts have no bold
                if not (lacking := lacking - found):
                    break
        if lacking:
            notice(_advice(min(lacking)))


def _script(letter: str) -> str:
    return unicodedata.name(letter, "UNKNOWN").split()[0]


def _advice(letter: str) -> str:
    script = _script(letter)
    font, package = f"Noto Sans {script.title()}" if letter.isalpha() else "Noto Sans", "core"
    if script in _EAST_ASIAN:
        font, package = "Noto Sans CJK", "cjk"
    return (
        f"No installed font has the letter {letter}, so it is drawn as a box: install {font} "
        f"(fonts-noto-{package} on Debian and Ubuntu), and draw the figure again."
    )


@lru_cache
def _installed() -> list[str]:
    """Plain sans-serif fonts first. Matplotlib's own list lacks those installed since it began."""

    def rank(path: str) -> tuple[bool, ...]:
        name = path.lower()
        styled = any(word in name for word in ("bold", "italic", "oblique", "light", "thin"))
        return styled, "serif" in name, "sans" not in name

    # Last Resort fonts have a box for every letter.
    paths = [path for path in font_manager.findSystemFonts() if "lastresort" not in path.lower()]
    return sorted(sorted(paths), key=rank)


@lru_cache(maxsize=32)
def _letters_of(path: str) -> frozenset[str]:
    try:
        font = FT2Font(str(path))
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(map(chr, font.get_charmap())) if font.scalable else frozenset()


@lru_cache
def _family(path: str) -> str:
    font_manager.fontManager.addfont(path)
    return FT2Font(path).family_name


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
