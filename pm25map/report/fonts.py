"""Letters that the usual font lacks, such as Hindi or Chinese, from any font that is installed."""

import unicodedata
from functools import lru_cache

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from pm25map.errors import notice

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
